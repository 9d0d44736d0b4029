"""Convert a `Volume` to a layer, whose metadata keeps what is needed to save it again."""

from pathlib import Path
from typing import Any

import numpy as np
from nibabel.orientations import io_orientation

from napari_pde.engine.image import Array
from napari_pde.io import Volume
from napari_pde.io.axes import flipped, transposed
from napari_pde.io.units import LENGTHS
from napari_pde.io.volume import SPATIAL_NAMES
from napari_pde.plugin.layers import display
from napari_pde.plugin.layers.metadata import RECORD_KEY, SOURCE_KEY, Source, register_source

LayerData = tuple[Any, dict[str, Any], str]

_ADJUSTMENTS = (0, *(sign * 2**power for power in range(20) for sign in (1, -1)))  # in the last bits


def to_layer_data(
    volume: Volume,
    name: str,
    coarser_levels: tuple[Any, ...] = (),
    path: Path | None = None,
    series: int | None = None,
) -> LayerData:
    """Convert a volume to napari layer data, with time and channels first.

    A scan is reoriented so that its axes run to inferior, posterior and left. That puts the nose or the
    crown at the top of each view, and mirrors nothing in 3-D. napari cannot slice across any obliquity.
    """
    spatial, reversed_axes, world_axes = _orientation(volume)
    others = [each for each in volume.axes if each not in ("t", "c", *SPATIAL_NAMES)]
    order = [*others, "t", *spatial, "c"] if volume.rgb else [*others, "t", "c", *spatial]
    shown, *coarser = (
        transposed(flipped(volume.with_data(data), reversed_axes), order)
        for data in (volume.data, *coarser_levels)
    )
    levels = [_contiguous(level.data) for level in (shown, *coarser)]
    shape = shown.spatial_shape
    source = Source(
        file_axes=tuple(volume.axes),
        shown_axes=tuple(shown.axes),
        flipped_axes=reversed_axes,
        spatial_shape=shape,
        affine=shown.affine,
        world_axes=world_axes,
        header=volume.header,
        filters=tuple(volume.filters),
        channel_names=tuple(volume.channel_names),
        time_step=volume.time_step,
        details=volume.details,
        spacing=tuple(shown.spacing),
        translate=_translation(shown, world_axes),
        unit=volume.unit,
        path=path,
        series=series,
        dtype=volume.data.dtype,
    )
    leading, contents = shown.spatial_axes[0], volume.details.contents
    labels = tuple(contents[each].holds if each in contents else each for each in source.layer_axes)
    attributes = {
        "name": name,
        "multiscale": bool(coarser),
        "axis_labels": labels if len(set(labels)) == len(labels) else source.layer_axes,
        "scale": (1.0,) * leading + tuple(map(_adjusted_scale, source.spacing, source.translate, shape)),
        "translate": (0.0,) * leading + source.translate,
        "units": ("pixel",) * leading + (volume.unit if volume.unit in LENGTHS else "pixel",) * len(shape),
        "metadata": {SOURCE_KEY: register_source(source)}
        | ({RECORD_KEY: source.filters[-1]} if source.filters else {}),
    }
    if volume.details.labels and not volume.rgb and (numbers := _as_integer_labels(levels)):
        names = {each.value: each.name for each in volume.details.segments}
        if names and len(names) == len(volume.details.segments):  # Slicer's layers may repeat a value.
            attributes["features"] = {"index": list(names), "name": list(names.values())}
        return numbers if coarser else numbers[0], attributes, "labels"
    coarsest = Volume(
        levels[-1], source.layer_axes + ("c",) * volume.rgb, rgb=volume.rgb, details=volume.details
    )
    attributes |= {"rgb": volume.rgb, "contrast_limits": display.contrast_limits(coarsest)}
    channels = volume.details.channels
    if channels and not volume.rgb and all(map(display.is_inverted, channels)):
        attributes["colormap"] = display.channel_colormap(channels[0]) if len(channels) == 1 else "gray_r"
    return levels if coarser else levels[0], attributes, "image"


def _adjusted_scale(size: float, start: float, length: int) -> float:
    """Adjust a voxel size's last bits if napari would count 22.999999999999996 steps and lose a slice."""
    for adjustment in _ADJUSTMENTS:
        step = float(size + adjustment * np.spacing(size))
        if int(((length - 1) * step + start - start) / step) == length - 1:
            return step
    return size


def _as_integer_labels(levels: list[Array]) -> list[Array]:
    """Convert labels stored as floats to integers. Return an empty list if they are not whole numbers."""
    if levels[0].dtype.kind in "biu":
        return levels
    finest = levels[0]
    if not bool(np.all((finest == np.rint(finest)) & (abs(finest) < 2**31))):
        return []
    return [level.astype(np.int32) for level in levels]


def _orientation(volume: Volume) -> tuple[list[str], tuple[str, ...], tuple[int, ...]]:
    """Return the spatial axes in display order, those to flip, and the world axis nearest to each."""
    names = list(volume.sizes)
    if volume.affine is None:
        return sorted(names, reverse=True), (), ()
    world, signs = io_orientation(volume.affine).astype(int).T.tolist()
    columns = sorted(range(len(names)), key=lambda column: -world[column])
    return (
        [names[column] for column in columns],
        tuple(names[column] for column in columns if signs[column] > 0),
        tuple(world[column] for column in (*columns, *range(len(names), 3))),
    )


def _translation(shown: Volume, world_axes: tuple[int, ...]) -> tuple[float, ...]:
    """Return the layer's ``translate``. Of an oblique scan, only the centre is in its true place."""
    if shown.affine is None:
        return tuple(shown.origin)
    middle = (np.array(shown.spatial_shape) - 1) / 2
    centre = shown.affine[:3, : len(middle)] @ middle + shown.affine[:3, 3]
    return tuple((-centre[list(world_axes[: len(middle)])] - middle * shown.spacing).tolist())


def _contiguous(data: Array) -> Array:
    return np.ascontiguousarray(data) if isinstance(data, np.ndarray) else data

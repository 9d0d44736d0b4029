"""Showing a `Volume` as an Image layer, and remembering what saving that layer will need."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from nibabel.orientations import io_orientation

from napari_pde.engine.subject import Array
from napari_pde.io import Volume
from napari_pde.io.layout import flipped, transposed
from napari_pde.io.units import LENGTHS
from napari_pde.io.volume import SPATIAL_NAMES

LayerData = tuple[Any, dict[str, Any], str]

RECORD_KEY = "napari_pde"
SOURCE_KEY = "napari_pde_source"

_SAMPLE_VOXELS = 2**20
_SAMPLE_WIDTH = 1024


@dataclass(frozen=True, eq=False)
class Source:
    """The file behind a layer. It holds no voxels, as it is handed on to every filtered copy."""

    file_axes: tuple[str, ...]
    shown_axes: tuple[str, ...]  # the same names, in the layer's order
    flipped_axes: tuple[str, ...]
    spatial_shape: tuple[int, ...]  # as shown
    affine: np.ndarray | None = field(repr=False)  # from the layer's spatial indices
    world_axes: tuple[int, ...]  # R, A or S (0, 1, 2) for each column of the affine
    header: Any = field(repr=False)
    filters: tuple[dict[str, Any], ...]
    channel_names: tuple[str, ...]
    time_step: float | None
    format_version: int = 1


def to_layer_data(volume: Volume, name: str, coarser_levels: tuple[Any, ...] = ()) -> LayerData:
    """Time and channels lead. A scan is turned so that its axes run to inferior, posterior and left.

    That puts the nose or the crown at the top of each view, and mirrors nothing in 3-D. The obliquity is
    left out, since napari cannot slice across it.
    """
    spatial, reversed_axes, world_axes = _orientation(volume)
    others = [each for each in volume.axes if each not in ("t", "c", *SPATIAL_NAMES)]
    order = [*others, "t", *spatial, "c"] if volume.rgb else [*others, "t", "c", *spatial]
    shown, *coarser = (
        transposed(flipped(volume.with_data(data), reversed_axes), order)
        for data in (volume.data, *coarser_levels)
    )
    levels = [_contiguous(level.data) for level in (shown, *coarser)]
    shape = tuple(shown.data.shape[axis] for axis in shown.spatial_axes)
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
    )
    leading, labels = shown.spatial_axes[0], layer_labels(source)
    attributes = {
        "name": name,
        "rgb": volume.rgb,
        "multiscale": bool(coarser),
        "axis_labels": labels,
        "scale": (1.0,) * leading + tuple(shown.spacing),
        "translate": (0.0,) * leading + _translation(shown, shape, world_axes),
        "units": ("pixel",) * leading + (volume.unit if volume.unit in LENGTHS else "pixel",) * len(shape),
        "contrast_limits": _contrast_limits(Volume(levels[-1], labels + ("c",) * volume.rgb, rgb=volume.rgb)),
        "metadata": {SOURCE_KEY: source} | ({RECORD_KEY: source.filters[-1]} if source.filters else {}),
    }
    return levels if coarser else levels[0], attributes, "image"


def layer_labels(source: Source) -> tuple[str, ...]:
    """Space is (z,) y, x on screen, whichever axes of the file those are."""
    leading = next(index for index, name in enumerate(source.shown_axes) if name in SPATIAL_NAMES)
    return (*source.shown_axes[:leading], *SPATIAL_NAMES[-len(source.spatial_shape) :])


def _orientation(volume: Volume) -> tuple[list[str], tuple[str, ...], tuple[int, ...]]:
    """The spatial axes in the order to show, those to reverse, and the world axis nearest to each."""
    names = [volume.axes[axis] for axis in volume.spatial_axes]
    if volume.affine is None:
        return sorted(names, reverse=True), (), ()
    world, signs = io_orientation(volume.affine).astype(int).T.tolist()
    columns = sorted(range(len(names)), key=lambda column: -world[column])
    return (
        [names[column] for column in columns],
        tuple(names[column] for column in columns if signs[column] > 0),
        tuple(world[column] for column in (*columns, *range(len(names), 3))),
    )


def _translation(shown: Volume, shape: tuple[int, ...], world_axes: tuple[int, ...]) -> tuple[float, ...]:
    """An oblique scan cannot be in its true place everywhere, so its centre is."""
    if shown.affine is None:
        return tuple(shown.origin)
    middle = (np.array(shape) - 1) / 2
    centre = shown.affine[:3, : len(shape)] @ middle + shown.affine[:3, 3]
    return tuple((-centre[list(world_axes[: len(shape)])] - middle * shown.spacing).tolist())


def _contiguous(data: Array) -> Array:
    return np.ascontiguousarray(data) if isinstance(data, np.ndarray) else data


def _contrast_limits(volume: Volume) -> tuple[float, float]:
    """From the least value to the 99.9th percentile, so that a few hot voxels do not darken the rest."""
    if volume.rgb and volume.data.dtype == np.uint8:
        return 0.0, 255.0
    sample = _sample(volume).astype(np.float64)
    values = sample[np.isfinite(sample)]
    if not values.size:
        return 0.0, 1.0
    low, high, highest = np.percentile(values, [0, 99.9, 100]).tolist()
    if volume.rgb:  # The full range of the likely bit depth keeps the colours as they were.
        return 0.0, next((top for top in (1.0, 255.0) if highest <= 1.1 * top), highest)
    return low, next(top for top in (high, highest, low + max(1.0, abs(low))) if top > low)


def _sample(volume: Volume) -> np.ndarray:
    if isinstance(volume.data, np.ndarray):
        stride = volume.data.size // _SAMPLE_VOXELS | 1  # Odd, or it would visit the same few columns.
        return volume.data.ravel()[::stride]
    widths = {"y": _SAMPLE_WIDTH, "x": _SAMPLE_WIDTH, "c": 4}
    region = []
    for name, length in zip(volume.axes, volume.data.shape, strict=True):
        start = max(0, (length - widths.get(name, 1)) // 2)
        region.append(slice(start, start + widths.get(name, 1)))
    return np.asarray(volume.data[tuple(region)])

"""Convert a layer to a `Volume`, in its file's axis order if our reader opened it."""

from dataclasses import replace
from typing import Any

import numpy as np
from napari.utils.transforms import CompositeAffine

from napari_pde.engine.image import Array, reshapable
from napari_pde.io import Volume
from napari_pde.io.axes import flipped, transposed
from napari_pde.io.details import Details
from napari_pde.io.units import in_seconds, length_ratio
from napari_pde.io.volume import SPATIAL_NAMES, default_axes
from napari_pde.plugin.layers.metadata import Source, filters_in, source_in, sources_in_use, voxel_size_in

Attributes = dict[str, Any]  # as in ``layer.as_layer_data_tuple()``

TRANSFORM_PARTS = ("scale", "translate", "rotate", "shear")
_AXES_BY_LABEL = {"time": "t", "frame": "t", "channel": "c", "channels": "c", "ch": "c"}


def to_volume(data: Array, attributes: Attributes) -> Volume:
    """Convert the data and attributes of ``layer.as_layer_data_tuple()``, with the layer's transform."""
    data = reshapable(finest_data(data, attributes))
    source = source_in(attributes.get("metadata"))
    volume, to_world = volume_in_layer_order(data, attributes)
    if matches_source(source, volume):
        return _in_file_order(_with_affine(volume, to_world, source.affine, source.world_axes), source)
    if source.affine is not None and len(volume.spacing) == len(source.spatial_shape):
        # Cropped or resampled since: the header no longer fits, but the screen is still anatomical.
        return _with_affine(volume, to_world, _screen_affine(source.world_axes), source.world_axes)
    return _with_affine(volume, to_world, None, ())


def finest_data(data: Array, attributes: Attributes) -> Array:
    return data[0] if attributes.get("multiscale") else data


def volume_in_layer_order(data: Array, attributes: Attributes) -> tuple[Volume, np.ndarray]:
    """Return a volume in the layer's axis order, without an affine, and its voxel-to-world matrix."""
    metadata, rgb = attributes.get("metadata"), bool(attributes.get("rgb"))
    source = source_in(metadata)
    volume = Volume(data, axis_names(attributes, data.ndim - rgb), rgb=rgb, filters=filters_in(metadata))
    volume, to_world = _calibrated(volume, attributes)
    details = replace(source.details, labels="features" in attributes)
    if not matches_source(source, volume):
        details = replace(details, uneven_gaps=None) if len(volume.spacing) == 2 else details
    elif source.spacing and np.allclose(volume.spacing, source.spacing, rtol=1e-9, atol=0):
        volume = replace(volume, spacing=source.spacing)  # undo the reader's adjustment of the last bits
    names = source.channel_names if len(source.channel_names) == volume.lengths.get("c", 1) else ()
    time_step = volume.time_step or source.time_step
    return replace(volume, channel_names=names, time_step=time_step, details=details), to_world


def matches_source(source: Source, volume: Volume) -> bool:
    return volume.spatial_shape == source.spatial_shape


def source_on_same_grid(shape: tuple[int, ...], attributes: Attributes) -> Source | None:
    """Find the newest open scan whose grid is exactly that of a Labels layer painted in napari."""
    for source in sources_in_use():
        last = slice(-len(source.spatial_shape), None)
        if (
            source.affine is not None
            and shape[last] == source.spatial_shape
            and np.allclose(attributes["scale"][last], source.spacing, rtol=1e-7, atol=0)
            and np.allclose(attributes["translate"][last], source.translate, rtol=1e-7)
        ):
            details = Details(uneven_gaps=source.details.uneven_gaps)
            own = replace(source, filters=(), given=(), channel_names=(), dtype=None, series=None)
            return replace(own, details=details, is_painted=True)
    return None


def has_named_axes(attributes: Attributes, ndim: int) -> bool:
    labels = _labels(attributes, ndim)
    return sum(label in SPATIAL_NAMES for label in labels) >= 2 and len(set(labels)) == ndim


def axis_names(attributes: Attributes, ndim: int) -> list[str]:
    labels = _labels(attributes, ndim)
    if not has_named_axes(attributes, ndim):
        labels = _guessed_names(labels, source_in(attributes.get("metadata")))
    if attributes.get("rgb"):
        return [*("channel" if label == "c" else label for label in labels), "c"]
    return labels


def _labels(attributes: Attributes, ndim: int) -> list[str]:
    contents = source_in(attributes.get("metadata")).details.contents
    names = _AXES_BY_LABEL | {each.holds.strip().lower(): name for name, each in contents.items()}
    labels = [str(label).strip().lower() for label in attributes.get("axis_labels") or [""] * ndim]
    return [names.get(label, label) for label in labels]


def _guessed_names(labels: list[str], source: Source) -> list[str]:
    """Keep the labels that say time or channel, and name the other axes as in the source or by default."""
    kept = {labels.index(name): name for name in "tc" if name in labels[:-2]}
    usual = source.layer_axes if source.shown_axes else default_axes(len(labels))
    if len(kept) == 1 and not source.shown_axes:
        usual = default_axes(max(len(labels), 5))
    free = [name for name in usual if name not in kept.values()]
    names = [
        kept.get(index) or (free.pop() if free else f"extra{index}") for index in reversed(range(len(labels)))
    ]
    return names[::-1]


def _calibrated(volume: Volume, attributes: Attributes) -> tuple[Volume, np.ndarray]:
    """Give a volume the layer's voxel size and unit, and return its voxel-to-world matrix too."""
    ndim = len(volume.axes) - volume.rgb
    parts = {key: attributes[key] for key in TRANSFORM_PARTS if key in attributes}
    matrix = CompositeAffine(
        ndim=ndim, **{"scale": (1,) * ndim, "translate": (0,) * ndim, **parts}
    ).affine_matrix
    if attributes.get("affine") is not None:
        matrix = np.asarray(attributes["affine"]) @ matrix
    units, spatial = attributes.get("units") or [None] * ndim, list(volume.spatial_axes)
    unit = units[spatial[-1]]
    to_world = matrix[np.ix_(spatial, [*spatial, ndim])] * [
        [length_ratio(units[axis], unit)] for axis in spatial
    ]
    spacing = np.linalg.norm(to_world[:, :-1], axis=0).tolist()
    if (given := voxel_size_in(attributes)) is not None:
        sizes = dict(zip(reversed(range(ndim)), reversed(given.sizes), strict=False))
        wanted = [sizes.get(axis, size) for axis, size in zip(spatial, spacing, strict=True)]
        to_world[:, :-1] *= np.divide(wanted, spacing)
        spacing, unit = wanted, given.unit
    time = volume.axes.index("t") if "t" in volume.axes else None
    calibrated = replace(
        volume,
        spacing=spacing,
        unit=None if unit is None else str(unit),
        time_step=None if time is None else in_seconds(matrix[time, time], units[time]),
    )
    return calibrated, to_world


def _with_affine(
    volume: Volume, to_world: np.ndarray, affine: np.ndarray | None, world_axes: tuple[int, ...]
) -> Volume:
    """Give a volume `affine`, moved as the user has moved the layer."""
    count = len(volume.spacing)
    rotation = np.eye(3)
    rotation[:count, :count] = to_world[:, :-1] / volume.spacing
    if affine is None:
        if np.allclose(rotation, np.eye(3)):
            return replace(volume, origin=to_world[:, -1].tolist())
        world_axes = (2, 1, 0) if count == 3 else (1, 0, 2)
        affine = _screen_affine(world_axes)
    screen = _screen_affine(world_axes)[:3, :3]
    middle = np.zeros(3)
    middle[:count] = [(length - 1) / 2 for length in volume.spatial_shape]
    centre = screen.T @ (affine[:3, :3] @ middle + affine[:3, 3])
    centre[:count] = to_world @ [*middle[:count], 1]
    moved = np.eye(4)
    moved[:3, :3] = screen @ rotation @ screen.T @ affine[:3, :3]
    moved[:3, :count] *= volume.spacing / np.linalg.norm(moved[:3, :count], axis=0)
    moved[:3, 3] = screen @ centre - moved[:3, :3] @ middle
    return replace(volume, affine=moved)


def _screen_affine(world_axes: tuple[int, ...]) -> np.ndarray:
    """Return the affine of the screen's axes, which run opposite to R, A and S."""
    affine = np.eye(4)
    affine[:3, :3] = -np.eye(3)[:, list(world_axes)]
    return affine


def _in_file_order(volume: Volume, source: Source) -> Volume:
    """Undo the reader's reorientation. An axis that the file lacked, such as a sweep's, goes first."""
    names = source.names_in_file(volume.axes)
    volume = flipped(replace(volume, axes=names, header=source.header), source.flipped_axes)
    return transposed(volume, [*(name for name in names if name not in source.file_axes), *source.file_axes])

"""Read the axes and voxel size from a layer's file, when the reader that opened it dropped them."""

from contextlib import suppress
from dataclasses import replace
from functools import lru_cache
from itertools import permutations
from pathlib import Path

import numpy as np
from napari.layers import Layer

from napari_pde.io import Volume, read
from napari_pde.io.detection import format_of
from napari_pde.io.formats import SLICES, TIFF, ZARR
from napari_pde.io.units import unit_symbol
from napari_pde.io.volume import SPATIAL_NAMES, default_axes
from napari_pde.messages import collect_warnings
from napari_pde.plugin.layers.layer_to_volume import Attributes, axis_names, has_named_axes
from napari_pde.plugin.layers.metadata import SIZE_KEY, SOURCE_KEY, Source, VoxelSize, voxel_size_in

_ORDERED_FORMATS = (TIFF, ZARR, SLICES)  # every reader keeps the axis order of these formats


def source_path(layer: Layer) -> Path | None:
    """Return the path that a layer, or the layer that it duplicates, was read from."""
    parent = layer.source.parent and layer.source.parent()
    if layer.source.path is None:
        return None if parent is None else source_path(parent)
    with suppress(OSError):
        return Path(layer.source.path).resolve(strict=True)
    return None


def with_file_metadata(attributes: Attributes, shape: tuple[int, ...], path: Path) -> Attributes:
    """Fill in the attributes that a layer lacks from its file; only the path, if the two do not match."""
    metadata, ndim = attributes["metadata"] | {SOURCE_KEY: Source(path=path)}, len(attributes["scale"])
    try:
        volume, messages = read_metadata(path, 0)
        names = _matching_axes(volume, shape, format_of(path) in _ORDERED_FORMATS)
    except (OSError, ValueError):
        names = None
    if names is None or (attributes["rgb"] and names[-1] != "c"):
        return attributes | {"metadata": metadata}
    sizes = volume.sizes
    found = {}
    # A plain stack of pages says no more of its axes than the layer does.
    is_plain = tuple(volume.axes) == default_axes(len(volume.axes), volume.rgb) and sizes.get("z", 1) == 1
    if not is_plain and not has_named_axes(attributes, ndim):
        found = {"axis_labels": tuple(names[:ndim]), "axes_from": path.name}
    if (volume.unit or set(sizes.values()) != {1}) and _has_no_voxel_size(attributes):
        each = tuple(sizes.get(name, 1.0) for name in names[:ndim])
        metadata[SIZE_KEY] = VoxelSize(each, volume.unit, (1.0,) * ndim, path.name, messages)
    if axis_names(attributes | found, ndim) == names:
        metadata[SOURCE_KEY] = Source(
            path=path,
            filters=tuple(volume.filters),
            channel_names=tuple(volume.channel_names),
            time_step=volume.time_step,
            details=replace(volume.details, padding=None),  # the other reader may not have scaled the values
        )
    return attributes | found | {"metadata": metadata}


def read_metadata(path: Path, series: int | None) -> tuple[Volume, tuple[str, ...]]:
    """Return a file's volume without its voxels, and the warnings from reading it."""
    return _read_metadata(path, series, path.stat().st_mtime_ns)


@lru_cache(16)
def _read_metadata(path: Path, series: int | None, modified: int) -> tuple[Volume, tuple[str, ...]]:
    found = format_of(path)
    if found is None or not found.in_napari:
        raise ValueError("this format does not name its axes")
    with collect_warnings() as messages:
        volume = read(path, lazy=True, series=series)
    return volume.with_data(np.broadcast_to(0, volume.data.shape)), tuple(messages)


def _has_no_voxel_size(attributes: Attributes) -> bool:
    return (
        voxel_size_in(attributes) is None
        and set(attributes["scale"]) == {1}
        and np.array_equal(attributes["affine"][:-1, :-1], np.eye(len(attributes["scale"])))
        and unit_symbol(attributes["units"][-1]) is None
    )


def _matching_axes(volume: Volume, shape: tuple[int, ...], in_order: bool) -> list[str] | None:
    """Match a layer's axes to its file's by their lengths. It may be one channel or time point of it."""
    if in_order and volume.data.shape == shape:
        return list(volume.axes)
    lengths = {name: length for name, length in volume.lengths.items() if length > 1}
    sizes = volume.sizes
    long = [length for length in shape if length > 1]
    fitting = [
        names
        for names in permutations(lengths, len(long))
        if [lengths[name] for name in names] == long
        and lengths.keys() & sizes.keys() <= set(names)
        and (not in_order or list(names) == [name for name in lengths if name in names])
    ]
    if len({tuple(sizes.get(name, name) for name in names) for names in fitting}) != 1:
        return None
    found = iter(fitting[0])
    names = [next(found) if length > 1 else f"axis{axis}" for axis, length in enumerate(shape)]
    return names if sum(name in SPATIAL_NAMES for name in names) >= 2 else None

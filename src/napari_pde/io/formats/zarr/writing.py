"""Writing OME-Zarr 0.5: at once, or in steps (`create`, fill the array, `finish`) for a resumable job."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from numpy.typing import DTypeLike
from zarr.codecs import BloscCodec

from napari_pde.io import notes
from napari_pde.io.layout import standard_names, standardised
from napari_pde.io.lazy import block_chunks
from napari_pde.io.pyramid import level_factors, shrunk
from napari_pde.io.streaming import Progress, copy_regions, tiles
from napari_pde.io.units import LENGTHS
from napari_pde.io.volume import Volume

_ORDER = "tczyx"
_COLOURS = ("FF0000", "00FF00", "0000FF", "FFFFFF", "FF00FF", "00FFFF", "FFFF00")


def store_order(volume: Volume) -> tuple[int, ...]:
    """The transposition to the store's axis order: the store holds ``volume.data.transpose(order)``."""
    names = standard_names(volume.axes)
    return tuple(names.index(name) for name in _ORDER if name in names)


def volume_order(volume: Volume) -> tuple[int, ...]:
    """The transposition from the store's axis order back to the volume's."""
    return tuple(np.argsort(store_order(volume)).tolist())


def create(path: Path, volume: Volume, chunks: Sequence[int] | None, dtype: DTypeLike) -> zarr.Array:
    """Start a store for an image like `volume`, and return its empty full-resolution array.

    `chunks` are in the volume's axis order; the array is in the store's. It is no image until `finish`.
    """
    stored = standardised(volume, _ORDER)
    if chunks is not None:
        chunks = [chunks[axis] for axis in store_order(volume)]
    group = zarr.open_group(path, mode="w-", zarr_format=3, attributes={notes.KEY: notes.UNFINISHED})
    return _create_level(group, 0, stored, stored.data.shape, dtype, chunks)


def full_resolution(path: Path) -> zarr.Array:
    """The array that `create` returned, opened again for writing."""
    return zarr.open_array(path / "0", mode="r+")


def finish(path: Path, volume: Volume, progress: Progress | None = None) -> None:
    """Build the pyramid from the full resolution, then describe the image. Safe to repeat.

    Only the shape of ``volume.data`` is looked at.
    """
    stored, group = standardised(volume, _ORDER), zarr.open_group(path, mode="r+")
    group.attrs.put({notes.KEY: notes.UNFINISHED})
    levels, finer = level_factors(stored), full_resolution(path)
    shapes = [[math.ceil(n / f) for n, f in zip(finer.shape, factors, strict=True)] for factors in levels]
    done, total = 0, sum(map(math.prod, shapes[1:]))
    for index in range(1, len(levels)):
        level = _create_level(group, index, stored, shapes[index], finer.dtype)
        steps = np.floor_divide(levels[index], levels[index - 1]).tolist()
        for region in tiles(level.shape, level.chunks):
            level[region] = values = shrunk(finer, region, steps)
            done += values.size
            if progress:
                progress(done / total)
        finer = level
    ome: dict[str, Any] = {"version": "0.5", "multiscales": [_multiscale(stored, levels)]}
    if stored.channel_names or stored.rgb:
        ome["omero"] = _channel_display(stored, finer)
    group.attrs.put({"ome": ome, notes.KEY: notes.note_of(stored)})


def write(path: Path, volume: Volume, dtype: np.dtype, progress: Progress | None) -> None:
    report = progress or (lambda fraction: None)
    array = create(path, volume, None, dtype)
    data = volume.data.transpose(store_order(volume))
    copy_regions(data, array, lambda fraction: report(0.8 * fraction), array.chunks)
    finish(path, volume, lambda fraction: report(0.8 + 0.2 * fraction))


def _create_level(
    group: zarr.Group,
    index: int,
    stored: Volume,
    shape: Sequence[int],
    dtype: DTypeLike,
    chunks: Sequence[int] | None = None,
) -> zarr.Array:
    return group.create_array(
        str(index),
        shape=tuple(map(int, shape)),
        dtype=np.dtype(dtype),
        chunks=tuple(map(int, chunks or block_chunks(shape, stored.axes))),
        compressors=BloscCodec(cname="lz4", clevel=5, shuffle="shuffle"),
        dimension_names=list(stored.axes),
        overwrite=True,
    )


def _multiscale(stored: Volume, levels: list[tuple[int, ...]]) -> dict[str, Any]:
    leading = len(stored.axes) - len(stored.spacing)
    scale = np.array(
        [*((stored.time_step or 1) if name == "t" else 1 for name in stored.axes[:leading]), *stored.spacing]
    )
    origin = np.array([0] * leading + list(stored.origin))
    datasets = [
        {
            "path": str(index),
            "coordinateTransformations": [
                {"type": "scale", "scale": (scale * factors).tolist()},
                # A mean lies at the centre of the voxels it was taken over.
                {
                    "type": "translation",
                    "translation": (origin + scale * (np.array(factors) - 1) / 2).tolist(),
                },
            ],
        }
        for index, factors in enumerate(levels)
    ]
    return {
        "name": "image",
        "type": "mean",
        "axes": [_axis(stored, name) for name in stored.axes],
        "datasets": datasets,
    }


def _axis(stored: Volume, name: str) -> dict[str, str]:
    axis = {"name": name, "type": {"t": "time", "c": "channel"}.get(name, "space")}
    if name == "t" and stored.time_step:
        axis["unit"] = "second"
    if axis["type"] == "space" and stored.unit in LENGTHS:
        axis["unit"] = LENGTHS[stored.unit].name
    return axis


def _channel_display(stored: Volume, coarsest: zarr.Array) -> dict[str, Any]:
    channels = []
    for index in range(1 if stored.channel_axis is None else coarsest.shape[stored.channel_axis]):
        values = np.asarray(
            coarsest[tuple({"t": 0, "c": index}.get(name, slice(None)) for name in stored.axes)]
        )
        finite = values[np.isfinite(values)].real
        low, high = float(finite.min(initial=0)), float(finite.max(initial=1))
        channel = {
            "color": "FFFFFF" if stored.channel_axis is None else _COLOURS[index % len(_COLOURS)],
            "active": True,
            "window": {"min": low, "max": high, "start": low, "end": high},
        }
        channels.append(channel | ({"label": stored.channel_names[index]} if stored.channel_names else {}))
    return {"channels": channels}

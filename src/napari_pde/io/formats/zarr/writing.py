"""Write OME-Zarr 0.5, at once or in steps (`create`, fill the array, `finish`) for a resumable job."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from numpy.typing import DTypeLike
from zarr.codecs import BloscCodec

from napari_pde.engine.progress import Progress, unreported
from napari_pde.io import display, json_metadata
from napari_pde.io.axes import axis_codes, standard_names, to_standard_axes
from napari_pde.io.calibration import stored_time_step
from napari_pde.io.details import Channel
from napari_pde.io.formats.zarr.pyramid import downsample, level_factors
from napari_pde.io.formats.zarr.stores import FolderStore
from napari_pde.io.lazy import block_chunks
from napari_pde.io.streaming import copy_regions, tiles
from napari_pde.io.units import LENGTHS, length_ratio
from napari_pde.io.volume import Volume

_ORDER = "tczyx"
_UNFINISHED = {json_metadata.KEY: json_metadata.UNFINISHED}
_COLOURS = ("red", "green", "blue", "gray", "magenta", "cyan", "yellow")
_COLOURS_BY_EMISSION = {490: "blue", 560: "green", 650: "red", math.inf: "magenta"}  # up to, in nm
# By the end that an axis runs to.
_ORIENTATIONS = {
    "R": "left-to-right",
    "L": "right-to-left",
    "A": "posterior-to-anterior",
    "P": "anterior-to-posterior",
    "S": "inferior-to-superior",
    "I": "superior-to-inferior",
}


def store_order(volume: Volume) -> tuple[int, ...]:
    """Return the order for which the store holds ``volume.data.transpose(order)``."""
    names = standard_names(volume.axes)
    return tuple(names.index(name) for name in _ORDER if name in names)


def volume_order(volume: Volume) -> tuple[int, ...]:
    """Return the transposition from the store's axis order back to the volume's."""
    return tuple(np.argsort(store_order(volume)).tolist())


def create(path: Path, volume: Volume, chunks: Sequence[int] | None, dtype: DTypeLike) -> zarr.Array:
    """Start a store for an image like `volume`, and return its empty full-resolution array.

    `chunks` are in the volume's axis order; the array is in the store's. It is no image until `finish`.
    """
    stored = to_standard_axes(volume, _ORDER)
    if chunks is not None:
        chunks = [chunks[axis] for axis in store_order(volume)]
    group = zarr.open_group(FolderStore(path), mode="w-", zarr_format=3, attributes=dict(_UNFINISHED))
    return _create_level(group, 0, stored, stored.data.shape, dtype, chunks)


def full_resolution(path: Path) -> zarr.Array:
    """Reopen for writing the array that `create` returned."""
    return zarr.open_array(FolderStore(path / "0"), mode="r+")


def finish(path: Path, volume: Volume, progress: Progress | None = None) -> None:
    """Build the pyramid from the full resolution, then describe the image. Safe to repeat.

    Only the shape of ``volume.data`` is looked at.
    """
    stored, group = to_standard_axes(volume, _ORDER), zarr.open_group(FolderStore(path), mode="r+")
    group.attrs.put(dict(_UNFINISHED))
    levels, finer = level_factors(stored), full_resolution(path)
    shapes = [[math.ceil(n / f) for n, f in zip(finer.shape, factors, strict=True)] for factors in levels]
    done, total = 0, sum(map(math.prod, shapes[1:]))
    for index in range(1, len(levels)):
        level = _create_level(group, index, stored, shapes[index], finer.dtype)
        steps = np.floor_divide(levels[index], levels[index - 1]).tolist()
        for region in tiles(level.shape, level.chunks):
            level[region] = values = downsample(finer, region, steps, labels=stored.details.labels)
            done += values.size
            if progress:
                progress(done / total)
        finer = level
    ome: dict[str, Any] = {"version": "0.5", "multiscales": [_multiscale(stored, levels)]}
    if stored.details.labels and finer.dtype.kind in "iu":
        ome["image-label"] = {}
    if stored.channel_names or stored.rgb or stored.details.channels:
        ome["omero"] = _channel_display(stored, finer)
    group.attrs.put({"ome": ome, json_metadata.KEY: json_metadata.metadata_of(stored)})


def write(path: Path, volume: Volume, dtype: np.dtype, progress: Progress | None) -> None:
    report = progress or unreported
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
    steps = {"t": stored_time_step(stored) or 1, "c": 1, **stored.sizes}
    scale = np.array([steps[name] for name in stored.axes])
    origin = np.pad(translation(stored), (len(stored.axes) - len(stored.spacing), 0))
    # A mean lies at the centre of the voxels it was taken over.
    shift = 0 if stored.details.labels else scale / 2
    datasets = [
        {
            "path": str(index),
            "coordinateTransformations": [
                {"type": "scale", "scale": (scale * factors).tolist()},
                {"type": "translation", "translation": (origin + shift * (np.array(factors) - 1)).tolist()},
            ],
        }
        for index, factors in enumerate(levels)
    ]
    return {
        "name": "image",
        "type": "nearest" if stored.details.labels else "mean",
        "axes": [_axis(stored, name) for name in stored.axes],
        "datasets": datasets,
    }


def translation(stored: Volume) -> np.ndarray:
    """Return the first voxel's position along each spatial axis.

    OME-Zarr cannot rotate an image, so a scan's position in the patient is measured along its own axes.
    """
    count = len(stored.spacing)
    if stored.affine is not None:
        directions = stored.affine[:3, :3] / np.linalg.norm(stored.affine[:3, :3], axis=0)
        return np.linalg.solve(directions, stored.affine[:3, 3])[:count]
    if any(stored.origin) or stored.unit not in LENGTHS:
        return np.array(stored.origin)
    stage = [stored.details.stage_position.get(name, 0) for name in stored.sizes]
    return np.multiply(stage, length_ratio("µm", stored.unit))


def _axis(stored: Volume, name: str) -> dict[str, Any]:
    axis: dict[str, Any] = {"name": name, "type": {"t": "time", "c": "channel"}.get(name, "space")}
    if name == "t" and stored_time_step(stored):
        axis["unit"] = "second"
    if axis["type"] == "space" and stored.unit in LENGTHS:
        axis["unit"] = LENGTHS[stored.unit].name
    if axis["type"] == "space" and stored.affine is not None:
        code = axis_codes(stored)[list(stored.sizes).index(name)]
        axis["orientation"] = {"type": "anatomical", "value": _ORIENTATIONS[code]}
    return axis


def default_colour(channel: Channel, index: int | None) -> display.Colour:
    """Choose a colour for a channel that has none. `index` is None if there is no channel axis."""
    name = "gray" if index is None else _COLOURS[index % len(_COLOURS)]
    if index is not None and channel.emission_nm:
        name = next(each for longest, each in _COLOURS_BY_EMISSION.items() if channel.emission_nm <= longest)
    return display.COLOURS[name]


def _channel_display(stored: Volume, coarsest: zarr.Array) -> dict[str, Any]:
    channels = []
    for index in range(stored.lengths.get("c", 1)):
        picked = {"t": 0, "c": index}
        values = np.asarray(coarsest[tuple(picked.get(name, slice(None)) for name in stored.axes)])
        finite = values[np.isfinite(values)].real
        low, high = float(finite.min(initial=0)), float(finite.max(initial=1))
        own = stored.details.channels[index] if stored.details.channels else Channel()
        colour = display.single_colour(own) or default_colour(own, index if "c" in stored.axes else None)
        start, end = own.display_range or (low, high)
        channel: dict[str, Any] = {
            "color": bytes(colour).hex().upper(),
            "active": True,
            "window": {"min": min(low, start), "max": max(high, end), "start": start, "end": end},
        }
        if np.array_equal(display.table_of(own), display.ramp(colour)[:, ::-1]):
            channel["inverted"] = True
        channels.append(channel | ({"label": stored.channel_names[index]} if stored.channel_names else {}))
    return {"channels": channels}

"""Reading TIFF: plain, ImageJ and OME, in the file's axis order."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
import zarr

from napari_pde.io import notes
from napari_pde.io.formats.tiff.calibration import calibration_of
from napari_pde.io.lazy import block_chunks, check_unchanged, file_stamp, is_lazy, load
from napari_pde.io.problems import FileError, reading, truncated, warn_of_missing_voxel_size
from napari_pde.io.raw import RawLayout, RawReader
from napari_pde.io.volume import SPATIAL_NAMES, Volume
from napari_pde.notices import warn

_SIGNS_OF_LOST_PLANES = ("page offset", "first page", "corrupted", "missing", "failed to read")
_COLOUR = (tifffile.PHOTOMETRIC.RGB, tifffile.PHOTOMETRIC.YCBCR)


def read(path: Path, lazy: bool | None) -> Volume:
    with _lost_planes_refused(path), _opened(path) as file:
        series = file.series[0]
        if len(file.series) > 1:
            warn(f"{path.name} holds {len(file.series)} images: reading the first, of shape {series.shape}")
        if series.keyframe.photometric == tifffile.PHOTOMETRIC.PALETTE and not file.is_imagej:
            warn(f"{path.name} has a colour table: reading the stored values, not their colours")
        axes = _axis_names(series.axes)
        data, calibration = _voxels(path, file, axes, lazy), calibration_of(file)
        rgb = "S" in series.axes and series.keyframe.photometric in _COLOUR
    note = notes.note_in_text(calibration.comment)
    spatial = [name for name in axes if name in SPATIAL_NAMES]
    if not note and (missing := [name for name in spatial if name not in calibration.sizes]):
        warn_of_missing_voxel_size(path, "".join(missing))
    channels = data.shape[axes.index("c")] if "c" in axes else 1
    volume = Volume(
        data,
        axes,
        [calibration.sizes.get(name, 1.0) for name in spatial],
        calibration.unit or note.get("unit"),
        header=calibration.header,
        origin=[calibration.origin.get(name, 0.0) for name in spatial],
        rgb=rgb and channels in (3, 4),
        channel_names=calibration.channel_names if len(calibration.channel_names) == channels else (),
        time_step=calibration.time_step if "t" in axes else None,
    )
    return notes.with_note(volume, note)


@contextmanager
def _lost_planes_refused(path: Path) -> Iterator[None]:
    """On a cut file tifffile only logs, and goes on with fewer planes or with zeros."""
    losses = []

    def is_harmless(record: logging.LogRecord) -> bool:
        if any(sign in record.getMessage() for sign in _SIGNS_OF_LOST_PLANES):
            losses.append(record.getMessage().rpartition("> ")[2])
            return False
        return True

    logger = logging.getLogger("tifffile")
    level = logger.level
    logger.setLevel(logging.WARNING)
    logger.addFilter(is_harmless)
    try:
        yield
    finally:
        logger.removeFilter(is_harmless)
        logger.setLevel(level)
    if losses:
        raise truncated(path, losses[0])


def _opened(path: Path) -> tifffile.TiffFile:
    with tifffile.TiffFile(path) as file:
        # A stack that a script saved plane by plane describes each plane as an image of its own.
        is_plane_by_plane = file.is_shaped and len(file.series) > 1 and len(file.series[0].pages) == 1
    return tifffile.TiffFile(path, is_shaped=False) if is_plane_by_plane else tifffile.TiffFile(path)


def _axis_names(codes: str) -> list[str]:
    known = {"T": "t", "Z": "z", "Y": "y", "X": "x", ("S" if "S" in codes else "C"): "c"}
    names = [known.get(code, f"axis{index}") for index, code in enumerate(codes)]
    # Axes that the file does not name are taken as those of a bare array.
    unnamed = [index for index, code in enumerate(codes) if code in "QI"]
    free = [name for name in ("zct" if len(unnamed) > 2 else "ztc") if name not in names]
    for index, name in zip(reversed(unnamed), free, strict=False):
        names[index] = name
    return names


def _voxels(path: Path, file: tifffile.TiffFile, axes: list[str], lazy: bool | None) -> Any:
    series = file.series[0]
    if series.dataoffset is not None and not series.is_multifile:
        layout = RawLayout(path, series.dataoffset, series.shape, series.dtype.newbyteorder(file.byteorder))
        return load(RawReader(layout), block_chunks(series.shape, axes), lazy)
    if (compression := series.keyframe.compression) not in tifffile.TIFF.DECOMPRESSORS:
        raise FileError(
            f"{path.name} uses the compression {compression!r}, which we cannot decode; re-save it"
        )
    if (last := series.pages[-1]) is not None:
        end = max(map(sum, zip(last.dataoffsets, last.databytecounts, strict=False)), default=0)
        if end > last.parent.filehandle.size:
            raise truncated(path, "its last plane ends beyond the file")
    if not is_lazy(series, lazy):
        return series.asarray()
    # Whole planes unless they are tiled or vast, since strips are too thin to be worth a task each.
    chunks = [
        min(length, 1024 if series.keyframe.is_tiled else 4096) if code in "YXS" else 1
        for length, code in zip(series.shape, series.axes, strict=True)
    ]
    return load(_Segments(path, series.shape, series.dtype), chunks, lazy=True)


class _Segments:
    """The strips or tiles of a TIFF, decoded on demand. It holds no open file, so it can be pickled."""

    def __init__(self, path: Path, shape: tuple[int, ...], dtype: np.dtype) -> None:
        self.path, self.stamp = path, file_stamp(path)
        self.shape, self.ndim, self.dtype = shape, len(shape), dtype

    def __getitem__(self, key: Any) -> np.ndarray:
        check_unchanged(self.path, self.stamp)
        with reading(self.path):
            return np.asarray(_indexed(self.path, self.stamp)[key], self.dtype)


@lru_cache(maxsize=8)
def _indexed(path: Path, stamp: tuple[int, int]) -> zarr.Array:
    """Kept for each process and version of the file, as finding a plane means passing all before it."""
    with _opened(path) as file:
        return zarr.open_array(file.series[0].aszarr(level=0), mode="r")

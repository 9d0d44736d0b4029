"""Wrap file readers as dask arrays, and choose their chunks."""

import math
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from napari_pde.engine.grid import Region
from napari_pde.io.errors import changed, file_errors
from napari_pde.io.volume import SPATIAL_NAMES

LAZY_ABOVE_BYTES = 256 * 2**20
_CHUNK_LENGTHS = {"z": 32, "y": 256, "x": 256}
_PLANE_CHUNK_LENGTH = 1024
_PLANES_BYTES = 8 * 2**20


def block_chunks(shape: Sequence[int], axes: Sequence[str]) -> tuple[int, ...]:
    """Choose chunks small enough for showing one slice, and thick enough for filtering in 3-D."""
    lengths = _CHUNK_LENGTHS if "z" in axes else dict.fromkeys(SPATIAL_NAMES, _PLANE_CHUNK_LENGTH)
    return tuple(min(length, lengths.get(name, 1)) for length, name in zip(shape, axes, strict=True))


def plane_chunks(shape: Sequence[int], axes: Sequence[str], itemsize: int) -> tuple[int, ...]:
    """Choose chunks of a few megabytes of whole planes, for a file that is slow to open."""
    chunks = [length if name in ("y", "x") else 1 for length, name in zip(shape, axes, strict=True)]
    for axis in reversed(range(len(shape))):
        fitting = max(1, _PLANES_BYTES // (math.prod(chunks) * itemsize))
        chunks[axis] = min(shape[axis], chunks[axis] * fitting)
    return tuple(chunks)


def should_be_lazy(source: Any, lazy: bool | None) -> bool:
    return math.prod(source.shape) * source.dtype.itemsize > LAZY_ABOVE_BYTES if lazy is None else lazy


def load(source: Any, chunks: Sequence[int], lazy: bool | None) -> Any:
    """Return a picklable array-like as a dask array, or in memory, as `should_be_lazy` decides."""
    if not should_be_lazy(source, lazy):
        return source[(slice(None),) * len(source.shape)]
    import dask.array as da  # slow to import
    from dask.base import tokenize

    meta = np.empty((0,) * len(source.shape), source.dtype)
    return da.from_array(source, tuple(chunks), name=f"read-{tokenize(source)}", fancy=False, meta=meta)


def file_stamp(path: Path) -> tuple[int, int]:
    status = path.stat()
    return status.st_size, status.st_mtime_ns


def check_unchanged(path: Path, stamp: tuple[int, int]) -> None:
    """Raise if a file has changed since it was opened, as its old layout would give wrong voxels."""
    if file_stamp(path) != stamp:
        raise changed(path)


class RegionReader:
    """Base class of array-likes that read a region. They open the file per read, so they pickle."""

    def __init__(self, path: Path, shape: Sequence[int], dtype: np.dtype) -> None:
        self.path, self.stamps = path, {path: file_stamp(path)}  # A subclass adds any further files.
        self.shape, self.ndim, self.dtype = tuple(map(int, shape)), len(shape), dtype

    def read(self, region: Region) -> np.ndarray:
        """Read a non-empty region, given as one slice per axis with a start, a stop and no step."""
        raise NotImplementedError

    def files_of(self, region: Region) -> Iterable[Path]:
        """Return the files that must be unchanged for a region to be read."""
        return self.stamps

    def __getitem__(self, key: Any) -> np.ndarray:
        key = key if isinstance(key, tuple) else (key,)
        key += (slice(None),) * (self.ndim - len(key))
        picked = [range(length)[each] for length, each in zip(self.shape, key, strict=True)]
        spans = [each if isinstance(each, range) else range(each, each + 1) for each in picked]
        if not all(spans):
            return np.empty([len(each) for each in picked if isinstance(each, range)], self.dtype)
        region = tuple(slice(min(span[0], span[-1]), max(span[0], span[-1]) + 1) for span in spans)
        for path in self.files_of(region):
            check_unchanged(path, self.stamps[path])
        with file_errors(self.path):
            box = self.read(region)
        return box[tuple(slice(None, None, each.step) if isinstance(each, range) else 0 for each in picked)]

"""Arrays that stay in their file until a region is asked for."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
from dask.base import tokenize

from napari_pde.io.problems import FileError
from napari_pde.io.volume import SPATIAL_NAMES

LAZY_ABOVE_BYTES = 256 * 2**20
_CHUNK_LENGTHS = {"z": 32, "y": 256, "x": 256}
_PLANE_CHUNK_LENGTH = 1024


def block_chunks(shape: Sequence[int], axes: Sequence[str]) -> tuple[int, ...]:
    """Chunks small enough for showing one slice, and thick enough for filtering in 3-D."""
    lengths = _CHUNK_LENGTHS if "z" in axes else dict.fromkeys(SPATIAL_NAMES, _PLANE_CHUNK_LENGTH)
    return tuple(min(length, lengths.get(name, 1)) for length, name in zip(shape, axes, strict=True))


def is_lazy(source: Any, lazy: bool | None) -> bool:
    return math.prod(source.shape) * source.dtype.itemsize > LAZY_ABOVE_BYTES if lazy is None else lazy


def load(source: Any, chunks: Sequence[int], lazy: bool | None) -> Any:
    """The picklable array-like `source` as a dask array if `is_lazy`, else in memory."""
    if not is_lazy(source, lazy):
        return source[(slice(None),) * len(source.shape)]
    meta = np.empty((0,) * len(source.shape), source.dtype)
    return da.from_array(source, tuple(chunks), name=f"read-{tokenize(source)}", fancy=False, meta=meta)


def file_stamp(path: Path) -> tuple[int, int]:
    status = path.stat()
    return status.st_size, status.st_mtime_ns


def check_unchanged(path: Path, stamp: tuple[int, int]) -> None:
    """What we know of a file's layout would turn a replaced file into plausible nonsense."""
    if file_stamp(path) != stamp:
        raise FileError(f"{path.name} has changed since it was opened; open it again")

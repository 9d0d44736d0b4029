"""Load a NRRD's voxels, whether attached to its header or in separate files."""

import io
import math
import sys
from pathlib import Path
from typing import Any

import nrrd
import numpy as np

from napari_pde.io.binary import load_array
from napari_pde.io.errors import FileError, data_file, truncated
from napari_pde.io.formats.nrrd.header import Header
from napari_pde.io.lazy import LAZY_ABOVE_BYTES
from napari_pde.io.raw import RawLayout

_COMPRESSIONS = {"raw": "", "gzip": "gz", "gz": "gz", "bzip2": "bz2", "bz2": "bz2"}
_TEXT = ("ascii", "text", "txt")


def data_files(path: Path, header: Header, listed: list[str]) -> list[Path]:
    given = header.get("data file", "")
    words = given.split()
    if listed or not given:
        names = listed
    elif "%" in given and len(words) in (4, 5):
        first, last, step = map(int, words[1:4])
        names = (words[0] % number for number in range(first, last + (1 if step > 0 else -1), step))  # type: ignore[assignment]
    else:
        names = [given]
    return [data_file(path, name) for name in names]


def load_voxels(
    path: Path, header: Header, end: int, files: list[Path], axes: list[str], lazy: bool | None
) -> Any:
    """Load the voxels, with the fastest axis first."""
    encoding, shape = header["encoding"], tuple(map(int, header["sizes"]))
    if header["type"] == "block" or encoding not in (*_COMPRESSIONS, *_TEXT):
        raise FileError(
            f"{path.name} holds {header['type']} as {encoding}, which we do not read; save it as raw"
        )
    dtype = _dtype(header)
    if len(files) < 2:
        return _part(files[0] if files else path, 0 if files else end, header, shape, dtype, axes, lazy)
    lazy = math.prod(shape) * dtype.itemsize > LAZY_ABOVE_BYTES if lazy is None else lazy
    inner = max(count for count in range(len(shape)) if math.prod(shape[count:]) >= len(files))
    share = (*shape[:inner], math.prod(shape[inner:]) // len(files))
    parts = [_part(each, 0, header, share, dtype, axes[: inner + 1], lazy).T for each in files]
    return np.concatenate(parts).reshape(shape[::-1]).T


def _dtype(header: Header) -> np.dtype:
    """Return the stored dtype, by having pynrrd read an empty array of it."""
    empty = {"type": header["type"], "dimension": 1, "sizes": np.array([0]), "encoding": "raw"}
    if endian := sys.byteorder if header["encoding"] in _TEXT else header.get("endian"):
        empty["endian"] = endian
    return nrrd.read_data(empty, io.BytesIO()).dtype


def _part(
    path: Path,
    start: int,
    header: Header,
    shape: tuple[int, ...],
    dtype: np.dtype,
    axes: list[str],
    lazy: bool | None,
) -> Any:
    encoding, skip = header["encoding"], header.get("byte skip", 0)
    with path.open("rb") as file:
        file.seek(start)
        for _ in range(header.get("line skip", 0)):
            if not file.readline():
                raise truncated(path, "it ends within the lines to skip")
        start = file.tell()
        # Text, and voxels that end a stream of unknown length, have no place that we could know.
        if encoding in _TEXT or (skip < 0 and _COMPRESSIONS[encoding]):
            own = {"sizes": np.array(shape), "dimension": len(shape), "line skip": 0}
            found = nrrd.read_data(header | own | {"data file": None}, file)
            return found.astype(dtype.newbyteorder("="))
    if compression := _COMPRESSIONS[encoding]:
        return load_array(RawLayout(path, skip, shape, dtype, "F"), axes, lazy, compression, start)
    at_end = max(start, path.stat().st_size - math.prod(shape) * dtype.itemsize)
    return load_array(RawLayout(path, at_end if skip < 0 else start + skip, shape, dtype, "F"), axes, lazy)

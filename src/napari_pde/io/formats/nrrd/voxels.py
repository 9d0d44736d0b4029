"""Load a NRRD's voxels, whether attached to its header or in separate files."""

import math
from pathlib import Path
from typing import Any

import nrrd
import numpy as np
from nrrd.reader import _determine_datatype

from napari_pde.io.body import load_body
from napari_pde.io.formats.nrrd.header import Header
from napari_pde.io.lazy import LAZY_ABOVE_BYTES
from napari_pde.io.problems import FileError, truncated
from napari_pde.io.raw import RawLayout

_PACKINGS = {"raw": "", "gzip": "gz", "gz": "gz", "bzip2": "bz2", "bz2": "bz2"}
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
    files = []
    for name in names:
        if not (path.parent / name).is_file():
            raise FileNotFoundError(f"{path.name} needs its data file {name} beside it")
        files.append(path.parent / name)
    return files


def load_voxels(
    path: Path, header: Header, end: int, files: list[Path], axes: list[str], lazy: bool | None
) -> Any:
    """Load the voxels, with the fastest axis first."""
    encoding, shape = header["encoding"], tuple(map(int, header["sizes"]))
    if header["type"] == "block" or encoding not in (*_PACKINGS, *_TEXT):
        raise FileError(
            f"{path.name} holds {header['type']} as {encoding}, which we do not read; save it as raw"
        )
    dtype = _determine_datatype(header)
    if len(files) < 2:
        return _part(files[0] if files else path, 0 if files else end, header, shape, dtype, axes, lazy)
    lazy = math.prod(shape) * dtype.itemsize > LAZY_ABOVE_BYTES if lazy is None else lazy
    inner = max(count for count in range(len(shape)) if math.prod(shape[count:]) >= len(files))
    share = (*shape[:inner], math.prod(shape[inner:]) // len(files))
    parts = [_part(each, 0, header, share, dtype, axes[: inner + 1], lazy).T for each in files]
    return np.concatenate(parts).reshape(shape[::-1]).T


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
        if encoding in _TEXT or (skip < 0 and _PACKINGS[encoding]):
            own = {"sizes": np.array(shape), "dimension": len(shape), "line skip": 0}
            found = nrrd.read_data(header | own | {"data file": None}, file)
            return found.astype(dtype.newbyteorder("="))
    if packing := _PACKINGS[encoding]:
        return load_body(RawLayout(path, skip, shape, dtype, "F"), axes, lazy, packing, start)
    at_end = max(start, path.stat().st_size - math.prod(shape) * dtype.itemsize)
    return load_body(RawLayout(path, at_end if skip < 0 else start + skip, shape, dtype, "F"), axes, lazy)

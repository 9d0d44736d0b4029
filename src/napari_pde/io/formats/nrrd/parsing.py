"""Parse a NRRD's header with pynrrd, and load its voxels, whether attached or in separate files."""

import io
import math
import re
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

import nrrd
import numpy as np

from napari_pde.io.binary import load_array
from napari_pde.io.errors import FileError, data_file, truncated
from napari_pde.io.lazy import LAZY_ABOVE_BYTES
from napari_pde.io.raw import RawLayout
from napari_pde.io.units import decode_text

LPS = "left-posterior-superior"
_SIGNS = {"ras": (1, 1, 1), "las": (-1, 1, 1), "lps": (-1, -1, 1)}
_LONGEST_LINE = 2**24
_COMPRESSIONS = {"raw": "", "gzip": "gz", "gz": "gz", "bzip2": "bz2", "bz2": "bz2"}
_TEXT = ("ascii", "text", "txt")


class Header(dict[str, Any]):
    """A NRRD header's fields, with its key/value pairs kept separately in `pairs`."""

    pairs: dict[str, str]


def read_header(path: Path) -> tuple[Header, list[str], int]:
    """Return the header, the names after ``data file: LIST``, and the offset where the header ends."""
    with path.open("rb") as file:
        if file.read(4) != b"NRRD":
            raise truncated(path, "it does not begin as NRRD does")
        file.seek(0)
        lines, end = list(_lines(file)), file.tell()
    last = next((i for i, line in enumerate(lines) if re.match(r"data ?file: +LIST\b", line)), len(lines))
    lines, listed = lines[: last + 1], lines[last + 1 :]
    matches = [re.fullmatch(r"((?:(?!: ).)*?):=(.*)", line) for line in lines]
    plain = [_normalise_field(line) for line, match in zip(lines[1:], matches[1:], strict=True) if not match]
    header = Header(nrrd.read_header([lines[0], *plain]))
    header.pairs = {match[1].strip(): _unescaped(match[2].strip()) for match in matches if match}
    return header, listed, end


def _lines(file: BinaryIO) -> Iterator[str]:
    """Yield the header's lines, decoded here because pynrrd would drop the µ of µm."""
    while line := file.readline(_LONGEST_LINE).rstrip():
        if not line.startswith(b"#"):
            yield decode_text(line)


def _normalise_field(line: str) -> str:
    """Rewrite a field in the one spelling that pynrrd accepts, of those that the format allows."""
    name, _, value = line.partition(":")
    name = re.sub(r"^(data|line|byte|axis|old)(?=\w)", r"\1 ", name.lower()).replace("centers", "centerings")
    if name in ("space directions", "space origin", "measurement frame"):
        value = re.sub(r"\s*,\s*|\(\s+|\s+\)", lambda match: match[0].strip(), value)
    return f"{name}:{value.lower() if name in ('type', 'endian', 'encoding', 'centerings') else value}"


def _unescaped(text: str) -> str:
    return re.sub(r"\\([n\\])", lambda match: "\n" if match[1] == "n" else "\\", text)


def escaped(text: str) -> str:
    return text.replace("\\", "\\\\").replace("\n", "\\n")


def is_anatomical(space: str) -> bool:
    return _initials(space) in _SIGNS


def signs_to_ras(space: str) -> np.ndarray:
    """Return the signs that convert `space` to RAS. One that is not anatomical is taken for LPS."""
    return np.array(_SIGNS.get(_initials(space), _SIGNS["lps"]), float)


def _initials(space: str) -> str:
    words = space.lower().replace("_", "-").split("-")
    return words[0][:3] if len(words) == 1 else "".join(word[:1] for word in words[:3])


def data_files(path: Path, header: Header, listed: list[str]) -> list[Path]:
    """Return the files that hold the voxels, or none if they follow the header."""
    given = header.get("data file", "")
    if listed or not given:
        return [data_file(path, name) for name in listed]
    if "%" not in given or len(words := given.split()) not in (4, 5):
        return [data_file(path, given)]
    first, last, step = map(int, words[1:4])
    return [data_file(path, words[0] % n) for n in range(first, last + (1 if step > 0 else -1), step)]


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

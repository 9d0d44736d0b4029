"""Parse a NRRD header with pynrrd, and interpret its anatomical space."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

import nrrd
import numpy as np

from napari_pde.io.errors import truncated

LPS = "left-posterior-superior"
_SIGNS = {"ras": (1, 1, 1), "las": (-1, 1, 1), "lps": (-1, -1, 1)}
_LONGEST_LINE = 2**24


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
    fields = nrrd.read_header([lines[0], *plain])
    header = Header(fields)
    header.pairs = {match[1].strip(): _unescaped(match[2].strip()) for match in matches if match}
    return header, listed, end


def _lines(file: BinaryIO) -> Iterator[str]:
    """Yield the header's lines, decoded here because pynrrd would drop the µ of µm."""
    while line := file.readline(_LONGEST_LINE).rstrip():
        if not line.startswith(b"#"):
            try:
                yield line.decode()
            except UnicodeDecodeError:
                yield line.decode("latin-1")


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


def signs_to_ras(space: str) -> np.ndarray | None:
    """Return the signs that convert `space` to RAS, or None if it is not anatomical."""
    words = space.lower().replace("_", "-").split("-")
    signs = _SIGNS.get(words[0][:3] if len(words) == 1 else "".join(word[:1] for word in words[:3]))
    return None if signs is None else np.array(signs, float)

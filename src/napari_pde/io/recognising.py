"""Detect the format of a path from its name and first bytes, without importing any format's library."""

import os
import re
from collections import Counter
from contextlib import suppress
from pathlib import Path
from urllib.parse import unquote, urlsplit

from napari_pde.io.formats import DICOM, FORMATS, PICTURES, SLICES, TIFF, ZARR, Format, named_format
from napari_pde.io.signatures import holds_dicom, is_zarr_store, starts_like_dicom

_SLICE_SUFFIXES = (".tif", ".tiff", *PICTURES.suffixes)


def is_url(path: object) -> bool:
    """Return whether `path` is a URL, which `Path` would corrupt. A one-letter scheme is a drive."""
    return isinstance(path, str) and re.match(r"[a-zA-Z][a-zA-Z0-9+.-]+://", path) is not None


def absolute(path: str | os.PathLike[str]) -> Path:
    """Make a path absolute and remove `..`, without following links."""
    return Path(os.path.abspath(Path(path).expanduser()))  # noqa: PTH100


def name_of(path: str | os.PathLike[str]) -> str:
    """Return the last part of a path or a URL."""
    if not is_url(path):
        return Path(path).name
    parts = urlsplit(str(path))
    return unquote(parts.path).rstrip("/").rpartition("/")[2] or parts.hostname or ""


def format_of(path: Path | str) -> Format | None:
    if is_url(path):
        name = name_of(path).lower()
        return None if any(name.endswith(each.suffixes) for each in FORMATS if each is not ZARR) else ZARR
    path = Path(path)
    if path.is_dir():
        if is_zarr_store(path) or path.suffix.lower() == ".zarr":
            return ZARR
        return SLICES if slice_candidates(path) and not holds_dicom(path) else DICOM
    if starts_like_dicom(path, marked_only=True) and not path.name.lower().endswith(TIFF.suffixes):
        return DICOM  # Whatever its name: some scanners' files end in .img.
    return named_format(path) or (DICOM if starts_like_dicom(path) else None)


def slice_candidates(folder: Path) -> list[str]:
    """List the names of a folder's TIFF, PNG and JPEG files, except hidden ones."""
    with os.scandir(folder) as entries:
        return [
            each.name
            for each in entries
            if each.name[0] != "." and each.name.lower().endswith(_SLICE_SUFFIXES) and not each.is_dir()
        ]


def naturally(name: str | Path) -> list[str | int]:
    """Return a sort key that puts 2 before 10."""
    return [int(part) if index % 2 else part for index, part in enumerate(re.split(r"([0-9]+)", str(name)))]


def unnumbered(name: str) -> str:
    """Replace the numbers in a file name, so that the slices of one stack compare equal."""
    return re.sub(r"[0-9]+", "/", name.lower()).replace(".tiff", ".tif")


def holds_numbered_slices(folder: Path) -> bool:
    with suppress(OSError):
        return max(Counter(map(unnumbered, slice_candidates(folder))).values(), default=0) > 1
    return False

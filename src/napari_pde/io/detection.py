"""Detect the format of a path from its name and first bytes, without importing any format's library."""

import os
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from pathlib import Path

from napari_pde.io.formats import DICOM, FORMATS, PNG_JPEG, SLICES, TIFF, ZARR, Format, format_by_suffix
from napari_pde.io.paths import is_url, name_of

_SLICE_SUFFIXES = (".tif", ".tiff", *PNG_JPEG.suffixes)
ZARR_MARKERS = ("zarr.json", ".zgroup", ".zarray")
_MAX_DEPTH = 8  # folders below the one given; the standard's own limit for a disc
_MAX_ENTRIES = 2000  # of one folder
_MAX_FILES = (20, 20, 4)  # of one folder, by `_dicom_rank`


def format_of(path: Path | str) -> Format | None:
    if is_url(path):
        name = name_of(path).lower()
        return None if any(name.endswith(each.suffixes) for each in FORMATS if each is not ZARR) else ZARR
    path = Path(path)
    if path.is_dir():
        if is_zarr_store(path) or path.suffix.lower() == ".zarr":
            return ZARR
        return SLICES if slice_candidates(path) and not contains_dicom(path) else DICOM
    if starts_like_dicom(path, marked_only=True) and not path.name.lower().endswith(TIFF.suffixes):
        return DICOM  # Whatever its name: some scanners' files end in .img.
    return format_by_suffix(path) or (DICOM if starts_like_dicom(path) else None)


def slice_candidates(folder: Path) -> list[str]:
    """List the names of a folder's TIFF, PNG and JPEG files, except hidden ones."""
    with os.scandir(folder) as entries:
        return [
            each.name
            for each in entries
            if each.name[0] != "." and each.name.lower().endswith(_SLICE_SUFFIXES) and not each.is_dir()
        ]


def without_numbers(name: str) -> str:
    """Replace the numbers in a file name, so that the slices of one stack compare equal."""
    return re.sub(r"[0-9]+", "/", name.lower()).replace(".tiff", ".tif")


def contains_numbered_slices(folder: Path) -> bool:
    with suppress(OSError):
        return max(Counter(map(without_numbers, slice_candidates(folder))).values(), default=0) > 1
    return False


def is_zarr_store(path: Path) -> bool:
    return any((path / marker).is_file() for marker in ZARR_MARKERS)


def starts_like_dicom(path: Path, *, marked_only: bool = False) -> bool:
    """Return whether a file has DICOM's magic or, as old ones do, starts with group 2 or 8."""
    with path.open("rb") as file:
        start = file.read(132)
    is_bare = start[:2] in (b"\x02\x00", b"\x08\x00") and start[3:4] == b"\x00"
    return start[128:] == b"DICM" or (is_bare and not marked_only)


def dicom_candidates(folder: Path) -> Iterator[Path]:
    """Yield a folder's files that start like DICOM or have its suffix, except hidden ones."""
    return filter(_is_dicom_candidate, folder.iterdir())


def _is_dicom_candidate(path: Path) -> bool:
    if path.name.startswith(".") or not os.access(path, os.R_OK) or not path.is_file():
        return False
    return path.suffix.lower() in DICOM.suffixes or starts_like_dicom(path)


def walk_folders(folder: Path, most_entries: int | None = None) -> Iterator[tuple[Path, list[str]]]:
    """Yield a folder and its subfolders with their file names, depth first and each once."""
    waiting, seen, root = [(folder, 0)], set(), folder.resolve()
    while waiting:
        current, depth = waiting.pop()
        try:
            if (real := current.resolve()) in seen or real in root.parents:
                continue  # A link to a folder already seen, or to a parent.
            seen.add(real)
            with os.scandir(current) as scan:
                entries = {
                    each.name: os.path.isdir(each) if each.is_symlink() else each.is_dir()  # noqa: PTH112
                    for each in islice(scan, most_entries)
                    if each.name[0] != "."
                }
        except PermissionError:
            if depth:  # Such as a disk's lost+found.
                continue
            raise
        if depth and "zarr.json" in entries:
            continue
        yield current, sorted(name for name, is_folder in entries.items() if not is_folder)
        if depth < _MAX_DEPTH:
            inner = (name for name, is_folder in entries.items() if is_folder and not name.endswith(".zarr"))
            waiting.extend((current / name, depth + 1) for name in sorted(inner, reverse=True))


def contains_dicom(folder: Path, most_folders: int = 200) -> bool:
    """Return whether a bounded search finds DICOM in a folder or its subfolders."""
    with suppress(OSError):
        for current, names in islice(walk_folders(folder, _MAX_ENTRIES), most_folders):
            for rank, (kind, name) in enumerate(sorted((_dicom_rank(name), name) for name in names)):
                if rank < _MAX_FILES[kind] and _is_dicom_candidate(current / name):
                    return True
    return False


def _dicom_rank(name: str) -> int:
    """Rank a name, the likeliest DICOM first. Such files often have no suffix, or a numeric one."""
    suffix = Path(name).suffix.lower()
    return 0 if suffix in DICOM.suffixes else 1 + suffix[1:].isalpha()

"""Telling at a glance, with no library loaded, what a path holds."""

import os
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from pathlib import Path

DICOM_SUFFIXES = (".dcm", ".dicom", ".ima")
ZARR_MARKERS = ("zarr.json", ".zgroup", ".zarray")
_DEEPEST = 8  # folders below the one given; the standard's own limit for a disc
_GLANCED_ENTRIES = 2000  # of one folder
_GLANCED_FILES = (20, 20, 4)  # of one folder, by `_unlikeliness`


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
    return path.suffix.lower() in DICOM_SUFFIXES or starts_like_dicom(path)


def folders_below(folder: Path, most_entries: int | None = None) -> Iterator[tuple[Path, list[str]]]:
    """Yield a folder and its subfolders with their file names, depth first and each once."""
    waiting, seen, root = [(folder, 0)], set(), folder.resolve()
    while waiting:
        place, depth = waiting.pop()
        try:
            if (real := place.resolve()) in seen or real in root.parents:
                continue  # A link back, or up.
            seen.add(real)
            with os.scandir(place) as listing:
                entries = {
                    each.name: os.path.isdir(each) if each.is_symlink() else each.is_dir()  # noqa: PTH112
                    for each in islice(listing, most_entries)
                    if each.name[0] != "."
                }
        except PermissionError:
            if depth:  # Such as a disk's lost+found.
                continue
            raise
        if depth and "zarr.json" in entries:
            continue
        yield place, sorted(name for name, is_folder in entries.items() if not is_folder)
        if depth < _DEEPEST:
            inner = (name for name, is_folder in entries.items() if is_folder and not name.endswith(".zarr"))
            waiting.extend((place / name, depth + 1) for name in sorted(inner, reverse=True))


def holds_dicom(folder: Path, *, below: bool = True, most_folders: int = 200) -> bool:
    """Return whether a bounded search finds DICOM in a folder or, with `below`, in its subfolders."""
    with suppress(OSError):
        for place, names in islice(folders_below(folder, _GLANCED_ENTRIES), most_folders if below else 1):
            for rank, (kind, name) in enumerate(sorted((_unlikeliness(name), name) for name in names)):
                if rank < _GLANCED_FILES[kind] and _is_dicom_candidate(place / name):
                    return True
    return False


def _unlikeliness(name: str) -> int:
    """Rank a name, the likeliest DICOM first. Such files often have no suffix, or a numeric one."""
    suffix = Path(name).suffix.lower()
    return 0 if suffix in DICOM_SUFFIXES else 1 + suffix[1:].isalpha()

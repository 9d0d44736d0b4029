"""Telling at a glance, with no library loaded, what a path holds."""

import os
from collections.abc import Iterator
from itertools import islice
from pathlib import Path

DICOM_SUFFIXES = (".dcm", ".dicom", ".ima")
ZARR_MARKERS = ("zarr.json", ".zgroup", ".zarray")


def is_zarr_store(path: Path) -> bool:
    return any((path / marker).is_file() for marker in ZARR_MARKERS)


def starts_like_dicom(path: Path, *, marked_only: bool = False) -> bool:
    """Whether a file has DICOM's mark or, as old ones do, begins with an element of group 2 or 8."""
    with path.open("rb") as file:
        start = file.read(132)
    is_bare = start[:2] in (b"\x02\x00", b"\x08\x00") and start[3:4] == b"\x00"
    return start[128:] == b"DICM" or (is_bare and not marked_only)


def dicom_candidates(folder: Path) -> Iterator[Path]:
    """The files of a folder that begin like DICOM or are named so. Hidden ones are a file manager's."""
    for path in folder.iterdir():
        if not path.name.startswith(".") and path.is_file() and os.access(path, os.R_OK):
            is_named_so = path.suffix.lower() in DICOM_SUFFIXES
            if is_named_so or starts_like_dicom(path):
                yield path


def wrapped_folder(folder: Path) -> Path:
    """An export wraps a series in a folder for the patient and one for the study: look inside those."""
    inner = list(islice((each for each in folder.iterdir() if each.is_dir() and each.name[0] != "."), 2))
    has_images = any(path.name.upper() != "DICOMDIR" for path in dicom_candidates(folder))
    return folder if has_images or len(inner) != 1 or inner[0].is_symlink() else wrapped_folder(inner[0])

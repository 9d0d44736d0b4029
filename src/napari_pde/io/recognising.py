"""Which format a path is in."""

from pathlib import Path

from napari_pde.io.formats import DICOM, FORMATS, TIFF, ZARR, Format
from napari_pde.io.signatures import is_zarr_store, starts_like_dicom


def format_of(path: Path) -> Format | None:
    """Found without loading any library."""
    if path.is_dir():
        return ZARR if is_zarr_store(path) or path.suffix.lower() == ".zarr" else DICOM
    name = path.name.lower()
    if starts_like_dicom(path, marked_only=True) and not name.endswith(TIFF.suffixes):
        return DICOM  # Whatever its name: some scanners' files end in .img.
    named = next((each for each in FORMATS if name.endswith(each.suffixes)), None)
    return named or (DICOM if starts_like_dicom(path) else None)

"""Choosing the format for a path. Each format's module, and so its library, is imported on first use."""

import os
from importlib import import_module
from pathlib import Path

import dask.array as da
import numpy as np
from numpy.typing import DTypeLike

from napari_pde.io.problems import FileError, reading
from napari_pde.io.publish import check_target, publishing
from napari_pde.io.signatures import DICOM_SUFFIXES, is_zarr_store, starts_like_dicom
from napari_pde.io.streaming import Progress
from napari_pde.io.volume import Volume

_READERS = {
    "nifti": (".nii", ".nii.gz", ".nii.bz2", ".hdr", ".img", ".hdr.gz", ".img.gz"),
    "tiff": (".tif", ".tiff", ".btf", ".tf2", ".tf8"),
    "zarr": (".zarr",),
    "npy": (".npy",),
    "pictures": (".png", ".jpg", ".jpeg"),
    "dicom": DICOM_SUFFIXES,
}
# The first suffix that fits wins.
_WRITERS = {
    ".nii": ("nifti", "write"),
    ".nii.gz": ("nifti", "write_compressed"),
    ".ome.tif": ("tiff.writing", "write_ome"),
    ".ome.tiff": ("tiff.writing", "write_ome"),
    ".tif": ("tiff.writing", "write"),
    ".tiff": ("tiff.writing", "write"),
    ".zarr": ("zarr.writing", "write"),
    ".npy": ("npy", "write"),
    ".png": ("pictures", "write"),
}


def read(path: str | os.PathLike[str], *, lazy: bool | None = None) -> Volume:
    """Read NIfTI, Analyze, DICOM, TIFF, zarr, OME-Zarr, .npy, PNG or JPEG.

    Parameters
    ----------
    path
        A file, a zarr store, a folder of DICOM files, or any one file of a DICOM series.
    lazy
        True leaves the voxels on disk behind a dask array, where the format allows (all but compressed
        NIfTI, PNG and JPEG); False loads them. By default zarr is lazy, and so is any image over 256 MiB.

    Raises
    ------
    ValueError, OSError
        With one line that names the cause. What can be worked around, such as a missing voxel size, is a
        warning.
    """
    # Absolute, because a lazy array is read later, and perhaps by a process in another folder.
    path = Path(os.path.abspath(Path(path).expanduser()))  # noqa: PTH100
    if not path.exists():
        raise FileNotFoundError(f"{path} does not exist")
    name = format_of(path)
    if name is None:
        raise FileError(
            f"{path.name} is not in a format we read: NIfTI, Analyze, DICOM, TIFF, zarr, .npy, PNG or JPEG"
        )
    module = import_module(f"{__package__}.formats.{name}")
    with reading(path):
        volume: Volume = module.read(path, lazy)
    return volume


def write(
    path: str | os.PathLike[str],
    volume: Volume,
    *,
    overwrite: bool = False,
    dtype: DTypeLike | None = None,
    progress: Progress | None = None,
) -> None:
    """Write a volume, with its geometry and its record of filters, in the format that `path` ends in.

    A lazy volume is computed a region at a time. Nothing has the name `path` until it is complete.

    Parameters
    ----------
    path
        Ends in .nii, .nii.gz, .tif, .ome.tif, .zarr, .npy or .png.
    volume
        What to write; a bare array stands for ``Volume(array)``.
    overwrite
        Replace what is at `path`. A folder that is not a zarr store is never replaced.
    dtype
        The type to store, by default that of the data. Integers are rounded and clipped, and NaN becomes 0.
    progress
        Called with the fraction done; raising from it cancels.
    """
    path = Path(path).expanduser()
    module, function = _writer_of(path)
    volume = volume if isinstance(volume, Volume) else Volume(volume)
    if not isinstance(volume.data, np.ndarray | da.Array):
        volume = volume.with_data(da.from_array(volume.data, getattr(volume.data, "chunks", None) or "auto"))
    stored = _stored_dtype(volume, dtype)
    with publishing(path, overwrite=overwrite) as draft:
        getattr(import_module(f"{__package__}.formats.{module}"), function)(draft, volume, stored, progress)


def check_output(path: Path, *, overwrite: bool) -> None:
    """Raise, before any work is done, if `write` would refuse this path."""
    _writer_of(path)
    check_target(path, overwrite=overwrite)


def format_of(path: Path) -> str | None:
    """The name of the module that reads `path`, found without loading it."""
    if path.is_dir():
        return "zarr" if is_zarr_store(path) or path.suffix.lower() == ".zarr" else "dicom"
    if starts_like_dicom(path, marked_only=True) and not path.name.lower().endswith(_READERS["tiff"]):
        return "dicom"  # Whatever its name: some scanners' files end in .img.
    for name, suffixes in _READERS.items():
        if path.name.lower().endswith(suffixes):
            return name
    return "dicom" if starts_like_dicom(path) else None


def _writer_of(path: Path) -> tuple[str, str]:
    for suffix, writer in _WRITERS.items():
        if path.name.lower().endswith(suffix):
            return writer
    raise ValueError(f"cannot write {path.name}: the name must end in one of {', '.join(_WRITERS)}")


def _stored_dtype(volume: Volume, dtype: DTypeLike | None) -> np.dtype:
    try:
        stored = np.dtype(volume.data.dtype if dtype is None else dtype).newbyteorder("=")
    except TypeError as error:
        raise ValueError(
            f"dtype must be a type of number, such as float32 or uint16, not {dtype!r}"
        ) from error
    if stored.kind not in ("c" if volume.data.dtype.kind == "c" else "buif"):
        raise ValueError(f"{volume.data.dtype} values cannot be stored as {stored}")
    return np.dtype(np.uint8) if stored.kind == "b" else stored

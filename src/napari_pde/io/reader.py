"""Read an image in any supported format."""

import json
import os
from contextlib import suppress
from pathlib import Path
from types import ModuleType
from typing import Any

from napari_pde.io.detection import format_of
from napari_pde.io.errors import FileError, file_errors
from napari_pde.io.formats import PARREC, READ_TITLES, format_by_suffix, split_name
from napari_pde.io.paths import absolute, is_url, name_of
from napari_pde.io.series import Series, series_index
from napari_pde.io.volume import Volume, with_details
from napari_pde.messages import collect_warnings


def read(
    path: str | os.PathLike[str], *, lazy: bool | None = None, series: int | str | None = None
) -> Volume:
    """Read an image with its geometry.

    Scans may be NIfTI, Analyze, DICOM, NRRD, MGH, MetaImage, MINC or PAR/REC; micrographs TIFF (plain,
    ImageJ, OME, Micro-Manager), LSM, zarr, OME-Zarr, MRC, HDF5, Imaris, ND2, LIF or CZI; and anything
    .npy, PNG or JPEG.

    Parameters
    ----------
    path
        A file; any one file of a DICOM series or an OME-TIFF set; a folder of DICOM files or of numbered
        slices; or a zarr store, which may be zipped or at a URL.
    lazy
        True leaves the voxels on disk behind a dask array, where the format allows; False loads them. By
        default zarr is lazy, and so is any image over 256 MiB.
    series
        Which of several images to read: its number, from 0, or its name, as ``napari-pde info`` lists them.

    Raises
    ------
    ValueError, OSError
        With one line that names the cause. What can be worked around, such as a missing voxel size, is a
        warning.
    """
    source, module = _find_reader(path)
    with file_errors(Path(name_of(source))):
        number = _series_number(source, series)
        volume = module.read(source, lazy, number) if hasattr(module, "series") else module.read(source, lazy)
        return _with_modality(volume, source)


def list_series(path: str | os.PathLike[str]) -> list[Series]:
    """List the images at a path, without reading their voxels. Most files hold one."""
    source, module = _find_reader(path)
    if not hasattr(module, "series"):
        return [Series(split_name(name_of(source))[0], "")]
    with file_errors(Path(name_of(source))):
        return module.series(source)


def coarser_levels(path: str | os.PathLike[str], series: int | str | None = None) -> list[Any]:
    """Return the lower pyramid levels as lazy arrays, finest first. Most formats have none."""
    source, module = _find_reader(path)
    if not hasattr(module, "coarser_levels"):
        return []
    return module.coarser_levels(source, _series_number(source, series))


def _series_number(source: Path | str, series: int | str | None) -> int | None:
    return None if series is None else series_index(series, list_series(source), name_of(source))


def _with_modality(volume: Volume, source: Path | str) -> Volume:
    """Add the kind of scanner, from a DICOM header, a BIDS sidecar, b-values or a format only for MRI."""
    modality = volume.details.modality or getattr(volume.header, "Modality", None)
    if not modality and isinstance(source, Path):
        stem = split_name(source.name)[0]
        with suppress(OSError, ValueError, AttributeError):
            modality = json.loads(source.with_name(f"{stem}.json").read_bytes()).get("Modality")
        if not modality and (format_by_suffix(source) is PARREC or volume.details.b_values):
            modality = "MR"
    return with_details(volume, modality=modality) if modality and isinstance(modality, str) else volume


def _find_reader(path: str | os.PathLike[str]) -> tuple[Path | str, ModuleType]:
    if is_url(path):
        if (remote := format_of(str(path))) is None:
            raise FileError(f"only zarr can be read by URL; download {name_of(path)} first")
        return str(path), remote.module
    # Absolute, because a lazy array is read later, and perhaps by a process in another folder.
    path = absolute(path)
    if not path.exists():
        raise FileNotFoundError(f"{path} does not exist")
    found = format_of(path)
    if found is None:
        raise FileError(f"{path.name} is not in a format we read: {READ_TITLES}")
    return path, found.module


def has_filter_record(path: Path) -> bool:
    """Return whether a file has a record of our filters. We never advise overwriting any other."""
    try:
        with collect_warnings():
            return bool(read(path, lazy=True).filters)
    except (ValueError, OSError, ImportError, MemoryError):
        return False

"""Reading and writing any format."""

import inspect
import os
from contextlib import ExitStack
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from napari_pde.engine.progress import Progress
from napari_pde.engine.subject import reshapable
from napari_pde.io.formats import READ_TITLES, split_name, writer_of
from napari_pde.io.problems import FileError, reading
from napari_pde.io.publish import accompanied_by, check_target, publishing
from napari_pde.io.recognising import absolute, format_of, is_url, name_of
from napari_pde.io.series import Series, number_of
from napari_pde.io.volume import Volume
from napari_pde.notices import warn


def read(
    path: str | os.PathLike[str], *, lazy: bool | None = None, series: int | str | None = None
) -> Volume:
    """Read an image with its geometry.

    Scans may be NIfTI, Analyze, DICOM, NRRD, MGH, MetaImage, MINC or PAR/REC; micrographs TIFF (plain,
    ImageJ, OME, Micro-Manager), LSM, zarr, OME-Zarr, MRC, HDF5, ND2, LIF or CZI; and anything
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
    place, module = _located(path)
    with reading(Path(name_of(place))):
        if series is None:
            return module.read(place, lazy)
        number = number_of(series, series_in(path), name_of(place))
        return module.read(place, lazy, number) if hasattr(module, "series") else module.read(place, lazy)


def series_in(path: str | os.PathLike[str]) -> list[Series]:
    """List the images at a path, without reading their voxels. Most files hold one."""
    place, module = _located(path)
    with reading(Path(name_of(place))):
        return (
            module.series(place) if hasattr(module, "series") else [Series(split_name(name_of(place))[0], "")]
        )


def coarser_levels(path: str | os.PathLike[str], series: int | str | None = None) -> list[Any]:
    """Return the lower pyramid levels as lazy arrays, finest first. Most formats have none."""
    place, module = _located(path)
    if not hasattr(module, "coarser_levels"):
        return []
    number = None if series is None else number_of(series, series_in(path), name_of(place))
    return list(module.coarser_levels(place, number))


def _located(path: str | os.PathLike[str]) -> tuple[Path | str, ModuleType]:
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
        Ends in .nii, .nii.gz, .nrrd, .mgz, .mgh, .mrc, .tif, .ome.tif, .zarr, .npy or .png. A diffusion scan
        written as NIfTI gets a .bval and a .bvec beside it.
    volume
        What to write; a bare array stands for ``Volume(array)``.
    overwrite
        Replace what is at `path`, and those. A folder that is not a zarr store is never replaced.
    dtype
        The type to store, by default that of the data. Integers are rounded and clipped, and NaN becomes 0.
    progress
        Called with the fraction done; raising from it cancels.
    """
    if is_url(path):
        raise ValueError(f"cannot write to a URL; write {name_of(path)} to a folder, and upload it")
    path = Path(path).expanduser()
    volume = volume if isinstance(volume, Volume) else Volume(volume)
    volume = volume.with_data(reshapable(volume.data))
    check_output(path, overwrite=overwrite, volume=volume)
    write_checked(path, volume, overwrite=overwrite, dtype=dtype, progress=progress)


def write_checked(
    path: Path, volume: Volume, *, overwrite: bool, dtype: DTypeLike | None, progress: Progress | None
) -> None:
    """Write a volume whose path has already passed `check_output`.

    If another program has opened `path` since then, the result is kept under another name.
    """
    writer, volume = writer_of(path), volume.with_data(reshapable(volume.data))
    stored, companions = stored_dtype(volume, dtype), _companions(path, volume)
    with ExitStack() as drafts:  # They are published last to first, so the image leads.
        for target, text in companions.items():
            if text is not None:
                drafts.enter_context(accompanied_by(target, text, overwrite=overwrite))
        writer(drafts.enter_context(publishing(path, overwrite=overwrite)), volume, stored, progress)
    warn(*(stale_warning(target, path) for target, text in companions.items() if text is None))


def stale_warning(companion: Path, image: Path) -> str:
    return f"{companion.name} was not written with {image.name}, and may not fit it; remove it if it is stale"


def check_output(path: Path, *, overwrite: bool, volume: Volume | None = None) -> None:
    """Raise, before any work is done, if `write` would refuse this path or its sidecar files."""
    writer_of(path)
    check_target(path, overwrite=overwrite)
    for target, text in _companions(path, volume).items() if volume else ():
        if text is not None:
            check_target(target, overwrite=overwrite)


def _companions(path: Path, volume: Volume) -> dict[Path, bytes | None]:
    """Return the contents of each sidecar file that is missing or differs; None marks a stale one.

    A writer's module may define ``sidecars(volume) -> {suffix: text}``, with None where there is no text.
    """
    hook = getattr(inspect.getmodule(writer_of(path)), "companions", None)
    found = {}
    for suffix, text in (hook(volume) if hook else {}).items():
        target = path.with_name(split_name(path.name)[0] + suffix)
        wanted = None if text is None else text.encode()
        if wanted != (target.read_bytes() if target.is_file() else None):
            found[target] = wanted
    return found


def stored_dtype(volume: Volume, dtype: DTypeLike | None) -> np.dtype:
    try:
        stored = np.dtype(volume.data.dtype if dtype is None else dtype).newbyteorder("=")
    except TypeError as error:
        raise ValueError(
            f"dtype must be a type of number, such as float32 or uint16, not {dtype!r}"
        ) from error
    if stored.kind not in ("c" if volume.data.dtype.kind == "c" else "buif"):
        raise ValueError(f"{volume.data.dtype} values cannot be stored as {stored}")
    return np.dtype(np.uint8) if stored.kind == "b" else stored

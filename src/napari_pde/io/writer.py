"""Write a volume in the format that its file name asks for."""

import inspect
import os
from contextlib import ExitStack
from pathlib import Path

import numpy as np
from numpy.typing import DTypeLike

from napari_pde.engine.image import reshapable
from napari_pde.engine.progress import Progress
from napari_pde.io.atomic import atomic_sidecar, atomic_write, check_target
from napari_pde.io.formats import split_name, writer_of
from napari_pde.io.paths import is_url, name_of
from napari_pde.io.volume import Volume
from napari_pde.messages import warn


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
        Replace what is at `path`, and its sidecar files. A folder that is not a zarr store is never replaced.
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
    stored, sidecars = stored_dtype(volume, dtype), _sidecars(path, volume)
    with ExitStack() as pending:  # Exited in reverse, so the image is moved into place first.
        for target, text in sidecars.items():
            if text is not None:
                pending.enter_context(atomic_sidecar(target, text, overwrite=overwrite))
        writer(pending.enter_context(atomic_write(path, overwrite=overwrite)), volume, stored, progress)
    warn(*(stale_warning(target, path) for target, text in sidecars.items() if text is None))


def stale_warning(sidecar: Path, image: Path) -> str:
    return f"{sidecar.name} was not written with {image.name}, and may not fit it; remove it if it is stale"


def check_output(path: Path, *, overwrite: bool, volume: Volume | None = None) -> None:
    """Raise, before any work is done, if `write` would refuse this path or its sidecar files."""
    writer_of(path)
    check_target(path, overwrite=overwrite)
    for target, text in _sidecars(path, volume).items() if volume else ():
        if text is not None:
            check_target(target, overwrite=overwrite)


def _sidecars(path: Path, volume: Volume) -> dict[Path, bytes | None]:
    """Return the contents of each sidecar file that is missing or differs; None marks a stale one.

    A writer's module may define ``sidecars(volume) -> {suffix: text}``, with None where there is no text.
    """
    hook = getattr(inspect.getmodule(writer_of(path)), "sidecars", None)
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

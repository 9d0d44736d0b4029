"""Errors and warnings about files that are damaged, unsupported or implausible."""

import errno
import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType

import numpy as np
from numpy.typing import DTypeLike

from napari_pde.io.units import LENGTHS
from napari_pde.messages import warn

_MOST_BYTES = 2**54  # ten times the largest image yet taken
_BEST_COMPRESSION = 100_000  # zstd shrinks zeros about 30,000 times
_HARMLESS_BYTES = 2**28
_PLAUSIBLE_METRES = (1e-12, 0.1)
_MOST_ELONGATED = 5000
_SCREEN_DOTS_AN_INCH = (72, 96)


class FileError(ValueError):
    """A file that cannot be read; the message names it and the cause."""


class LibraryError(FileError, ImportError):
    """A file that cannot be read because a library is missing or has the wrong version."""


class MissingVoxelSize(str):
    """The missing-voxel-size warning, typed so that a caller who knows the size can drop it."""


def warn_of_missing_voxel_size(path: Path, axes: str) -> None:
    text = f"{path.name} has no voxel size for {', '.join(axes)}: taking 1; give the spacing if that is wrong"
    warn(MissingVoxelSize(text))


def warn_of_absurd_voxel_size(path: Path, sizes: Mapping[str, float], unit: str | None) -> None:
    """Warn if the voxel sizes that a file gives, by axis name, are implausible."""
    if not sizes:
        return
    least, most = min(sizes.values()), max(sizes.values())
    metres = LENGTHS[unit].metres if unit in LENGTHS else None
    dots = LENGTHS["inch"].metres / (sizes.get("x", math.inf) * metres) if metres else 0
    if any(math.isclose(dots, each, rel_tol=2e-4) for each in _SCREEN_DOTS_AN_INCH):
        reason = f"is a screen's {dots:.0f} dots an inch"
    elif most > _MOST_ELONGATED * least or (
        metres and not _PLAUSIBLE_METRES[0] <= least * metres <= most * metres <= _PLAUSIBLE_METRES[1]
    ):
        reason = "is absurd for a microscope or a scanner"
    else:
        return
    stated = size_text(sizes, unit)
    warn(f"the voxel size of {path.name}, {stated}, {reason}; give the spacing if it is wrong")


def size_text(sizes: Mapping[str, float], unit: str | None) -> str:
    return f"{', '.join(f'{name} {size:.4g}' for name, size in sizes.items())} {unit or ''}".strip()


def truncated(path: Path, detail: str) -> FileError:
    return FileError(f"{path.name} is truncated or damaged ({detail}); copy or export it again")


def changed(path: Path) -> FileError:
    return FileError(f"{path.name} has changed since it was opened; open it again")


def data_file(header: Path, name: str) -> Path:
    """Return the path of a data file that a header names, raising if it is missing."""
    if not (path := header.parent / name).is_file():
        raise FileNotFoundError(f"{header.name} needs its data file {name} beside it")
    return path


def check_shape(path: Path, shape: Sequence[int], dtype: DTypeLike, stored_bytes: int | None = None) -> None:
    """Raise if a header's shape is impossible, or no compression could fit it into `stored_bytes`."""
    claimed = math.prod(map(int, shape)) * np.dtype(dtype).itemsize
    most = _MOST_BYTES if stored_bytes is None else max(stored_bytes * _BEST_COMPRESSION, _HARMLESS_BYTES)
    if claimed > min(most, _MOST_BYTES) or min(shape, default=0) < 0:
        raise truncated(path, f"its header claims an absurd size, {' × '.join(map(str, shape))} voxels")


@contextmanager
def file_errors(path: Path) -> Iterator[None]:
    """Convert any exception from a library into a one-line error that names the file and the cause."""
    try:
        yield
    except (FileError, FileNotFoundError, ConnectionError, MemoryError, Warning):
        raise
    except Exception as error:
        # A library that seeks to an offset from a damaged header gets EINVAL, with no file's name.
        if isinstance(error, OSError) and error.errno and (error.filename or error.errno != errno.EINVAL):
            raise  # The system's own error, such as a denied permission, is already clear.
        detail = " ".join(str(error).split())[:200] or type(error).__name__
        if _is_library_error(error):
            raise LibraryError(
                f"{path.name} cannot be read with the libraries installed ({detail}); install or upgrade them"
            ) from error
        if isinstance(error, NotImplementedError):
            raise FileError(f"{path.name} is of a kind that we cannot read ({detail}); convert it") from error
        raise truncated(path, detail) from error


def _is_library_error(error: BaseException) -> bool:
    """Return whether an exception comes from a missing or incompatible library."""
    return (
        isinstance(error, ImportError | NameError)
        or (isinstance(error, AttributeError) and isinstance(error.obj, ModuleType | type))
        or (isinstance(error, TypeError) and "unexpected keyword argument" in str(error))
        or type(error).__name__ == "UnknownCodecError"
        or (error.__cause__ is not None and _is_library_error(error.__cause__))
    )

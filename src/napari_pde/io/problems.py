"""How faults and findings in a file reach the user."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from napari_pde.notices import warn


class FileError(ValueError):
    """A file that cannot be read; the message names it and the cause."""


def warn_of_missing_voxel_size(path: Path, axes: str) -> None:
    warn(f"{path.name} has no voxel size for {', '.join(axes)}: taking 1; give the spacing if that is wrong")


def truncated(path: Path, detail: str) -> FileError:
    return FileError(f"{path.name} is truncated or damaged ({detail}); copy or export it again")


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn the many things that libraries raise on a broken file into one line that names it."""
    try:
        yield
    except (FileError, FileNotFoundError, MemoryError, Warning):
        raise
    except Exception as error:
        if isinstance(error, OSError) and error.errno is not None:
            raise  # The system's own complaint, such as a denied permission, is already clear.
        raise truncated(path, " ".join(str(error).split())[:200] or type(error).__name__) from error

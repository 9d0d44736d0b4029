"""Write files and stores atomically, so that a failure leaves the earlier output and no partial one."""

import ctypes
import errno
import glob
import os
import platform
import secrets
import sys
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path

import psutil

from napari_pde.io import windows
from napari_pde.io.detection import is_zarr_store
from napari_pde.io.filesystem import discard, find_locked_file, is_access_denied, move, retry_while_denied
from napari_pde.io.reader import has_filter_record
from napari_pde.messages import warn

CHUNK_PATH_LENGTH = len("/0/c/100/10/100/10/01234567.tmp")  # below a store
TEMPORARY_NAME_LENGTH = 30  # of a name, with a process id of six digits


class TargetInUseError(PermissionError):
    """The target could not be replaced, so the finished result was saved as `kept`."""

    kept: Path
    number: int  # in its name


def check_target(target: Path, *, overwrite: bool) -> None:
    """Raise now what `move_into_place` would raise after the work is done."""
    _check_permitted(target, overwrite=overwrite)
    inside = CHUNK_PATH_LENGTH if target.suffix.lower() == ".zarr" else len(".plain")
    windows.check_path_length(target, max(TEMPORARY_NAME_LENGTH, len(target.name)) + inside)
    windows.check_replaceable(target)


def _check_permitted(target: Path, *, overwrite: bool) -> None:
    windows.check_name(target)
    if not target.parent.is_dir():
        raise FileNotFoundError(f"the folder {target.parent} does not exist; create it first")
    if not os.access(target.parent, os.W_OK):
        raise PermissionError(f"the folder {target.parent} is not writable; choose another")
    if target.is_dir() and not is_zarr_store(target) and any(target.iterdir()):
        raise IsADirectoryError(
            f"{target} is a folder but not a zarr store, so it is kept; choose another name"
        )
    if target.exists() and not overwrite:
        if has_filter_record(target):
            raise FileExistsError(f"{target} already exists; choose another name, or ask to overwrite it")
        raise FileExistsError(
            f"{target} already exists, and we do not overwrite what may be an original; choose another name"
        )


@contextmanager
def temporary_path(target: Path) -> Iterator[Path]:
    """Yield a temporary path beside `target`, deleted on exit or, after a kill, by the next write."""
    remove_abandoned_files(target)
    temporary, kept = temporary_name(target), None
    try:
        yield temporary
    except TargetInUseError as error:
        kept = error.kept
        raise
    finally:
        if temporary != kept:
            discard(temporary)


@contextmanager
def disk_full_errors(target: Path) -> Iterator[None]:
    """Make a disk-full error name `target` instead of a temporary file."""
    try:
        yield
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise
        cause = os.strerror(error.errno)
        full = OSError(
            error.errno, f"no space left to write {target} ({cause}); free some, or write elsewhere"
        )
        for note in getattr(error, "__notes__", ()):
            full.add_note(note)
        raise full from error


@contextmanager
def atomic_write(target: Path, *, overwrite: bool) -> Iterator[Path]:
    """Yield a temporary path for a file or folder, and move it to `target` if the block succeeds."""
    _check_permitted(target, overwrite=overwrite)
    with disk_full_errors(target), temporary_path(target) as temporary:
        yield temporary
        move_into_place(temporary, target, overwrite=overwrite)


@contextmanager
def atomic_sidecar(target: Path, content: bytes, *, overwrite: bool) -> Iterator[None]:
    """Write a sidecar file after the block's image, renaming it likewise if the image is in use."""
    with atomic_write(target, overwrite=overwrite) as temporary:
        temporary.write_bytes(content)
        try:
            yield
        except TargetInUseError as error:
            kept = _free_name(target, error.number)[1]
            with suppress(OSError):
                move(temporary, kept)
                error.add_note(f"likewise rename {kept.name} to {target.name}")
            raise


def move_into_place(finished: Path, target: Path, *, overwrite: bool) -> None:
    """Move `finished` to `target` on the same file system, or to another name if `target` is in use."""
    _check_permitted(target, overwrite=overwrite)
    target = target.resolve()
    try:
        if finished.is_file():
            retry_while_denied(lambda: _flush(finished))
        if not target.exists() or (finished.is_file() and target.is_file()):
            move(finished, target)
        else:
            _replace_folder(finished, target)
    except OSError as error:
        if not is_access_denied(error):
            raise
        raise _save_under_other_name(finished, target) from error


def _flush(path: Path) -> None:
    with path.open("rb+") as file:
        os.fsync(file.fileno())  # Some file systems report a full disk only now.


def _save_under_other_name(finished: Path, target: Path) -> TargetInUseError:
    number, kept = _free_name(target, 1)
    try:
        move(finished, kept)
    except OSError:
        kept = finished
        message = (
            f"the finished result {kept} cannot be moved, perhaps because of a virus scanner; "
            f"rename it to {target} yourself"
        )
    else:
        locked = find_locked_file(target) or target
        message = (
            f"{windows.locked_message(locked)}, so the finished result is kept as {kept}; "
            f"close the former, and rename the result to {target.name}"
        )
    error = TargetInUseError(message)
    error.kept, error.number = kept, number
    return error


def _free_name(target: Path, least: int) -> tuple[int, Path]:
    """Return an unused name beside `target`, with the same suffix, and the number in that name."""
    names = ((n, target.resolve().with_name(f"new{n if n > 1 else ''}-{target.name}")) for n in count(least))
    return next(each for each in names if not os.path.lexists(each[1]))


def _replace_folder(finished: Path, target: Path) -> None:
    """Replace `target` when either path is a folder. No OSError is raised once `finished` has moved."""
    if _exchange_atomically(finished, target):
        earlier = finished
    else:
        # A visible name that is never cleaned up: a kill between the renames leaves the earlier output here.
        earlier = target.with_name(f"earlier-{secrets.token_hex(3)}-{target.name}")
        try:
            move(target, earlier)
            move(finished, target)
        except BaseException:
            if not target.exists():
                move(earlier, target)
            raise
    with suppress(OSError):  # A temporary name is cleaned up later, even if we die while deleting it.
        move(earlier, temporary := temporary_name(target))
        earlier = temporary
    if not discard(earlier):
        warn(f"part of the earlier {target.name} could not be deleted; delete {earlier}")


def _exchange_atomically(first: Path, second: Path) -> bool:
    """Swap two names in one step, if the system and the file system can; `os` has no call for it."""
    if sys.platform == "win32":
        return False
    libc, names = ctypes.CDLL(None), (os.fsencode(first), os.fsencode(second))
    current_folder, exchange = -100, 2
    if hasattr(libc, "renameat2"):
        return bool(libc.renameat2(current_folder, names[0], current_folder, names[1], exchange) == 0)
    return hasattr(libc, "renamex_np") and libc.renamex_np(*names, exchange) == 0


def temporary_name(target: Path) -> Path:
    """Return a new hidden name beside `target`. It is short, as Windows limits a path's length."""
    target = target.resolve()
    return target.with_name(f"{_prefix(target)}{os.getpid()}-{secrets.token_hex(3)}.partial")


def remove_abandoned_files(target: Path) -> None:
    """Delete the temporary files of `target` whose process has died."""
    target = target.resolve()
    for prefix in (_prefix(target), _prefix_of_first_release(target)):
        for temporary in target.parent.glob(f"{glob.escape(prefix)}*.partial*"):
            process = temporary.name.removeprefix(prefix).partition("-")[0]
            if process.isdecimal() and not psutil.pid_exists(int(process)):
                discard(temporary)


def _prefix(target: Path) -> str:
    # Process ids mean something on one machine only, and the folder may be shared by a cluster.
    return f".{zlib.crc32(os.fsencode(f'{platform.node()}/{target.name}')):08x}"


def _prefix_of_first_release(target: Path) -> str:
    return f".{target.name[:50]}.{zlib.crc32(platform.node().encode()):08x}-"

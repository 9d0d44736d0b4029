"""Write files and stores atomically, so that a failure leaves the earlier output and no partial one."""

import ctypes
import errno
import os
import secrets
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path

from napari_pde.io import windows
from napari_pde.io.drafts import DRAFT_LENGTH, draft_path, remove_abandoned_drafts
from napari_pde.io.in_use import discard, held_in, is_refusal, move, patiently
from napari_pde.io.signatures import is_zarr_store
from napari_pde.notices import gathering, warn

CHUNK_PATH_LENGTH = len("/0/c/100/10/100/10/01234567.tmp")  # below a store


class KeptAsideError(PermissionError):
    """The target could not be replaced, so the finished result was saved as `kept`."""

    kept: Path
    number: int  # in its name


def check_target(target: Path, *, overwrite: bool) -> None:
    """Raise now what `move_into_place` would raise after the work is done."""
    _check_permitted(target, overwrite=overwrite)
    inside = CHUNK_PATH_LENGTH if target.suffix.lower() == ".zarr" else len(".plain")
    windows.check_room(target, max(DRAFT_LENGTH, len(target.name)) + inside)
    windows.check_replaceable(target)


def _check_permitted(target: Path, *, overwrite: bool) -> None:
    windows.check_name(target)
    if not target.parent.is_dir():
        raise FileNotFoundError(f"the folder {target.parent} does not exist; create it first")
    if not os.access(target.parent, os.W_OK):
        raise PermissionError(f"the folder {target.parent} is not writable; choose another")
    if target.is_dir() and not is_zarr_store(target) and any(target.iterdir()):
        raise IsADirectoryError(f"{target} is a folder but no zarr store, so it is kept; choose another name")
    if target.exists() and not overwrite:
        if is_our_result(target):
            raise FileExistsError(f"{target} already exists; choose another name, or ask to overwrite it")
        raise FileExistsError(
            f"{target} already exists, and we do not overwrite what may be an original; choose another name"
        )


def is_our_result(path: Path) -> bool:
    """Return whether a file has a record of our filters. We never advise overwriting any other."""
    from napari_pde.io.access import read  # which writes through this module

    try:
        with gathering():
            return bool(read(path, lazy=True).filters)
    except (ValueError, OSError, ImportError, MemoryError):
        return False


@contextmanager
def scratch_beside(target: Path) -> Iterator[Path]:
    """Yield a temporary path beside `target`, deleted on exit or, after a kill, by the next write."""
    remove_abandoned_drafts(target)
    draft, kept = draft_path(target), None
    try:
        yield draft
    except KeptAsideError as error:
        kept = error.kept
        raise
    finally:
        if draft != kept:
            discard(draft)


@contextmanager
def needing_space(target: Path) -> Iterator[None]:
    """Make a disk-full error name `target` instead of a temporary file."""
    try:
        yield
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise
        message = (
            f"no space left to write {target} ({os.strerror(error.errno)}); free some, or write elsewhere"
        )
        full = OSError(error.errno, message)
        for note in getattr(error, "__notes__", ()):
            full.add_note(note)
        raise full from error


@contextmanager
def publishing(target: Path, *, overwrite: bool) -> Iterator[Path]:
    """Yield a temporary path for a file or folder, and move it to `target` if the block succeeds."""
    _check_permitted(target, overwrite=overwrite)
    with needing_space(target), scratch_beside(target) as draft:
        yield draft
        publish(draft, target, overwrite=overwrite)


@contextmanager
def accompanied_by(target: Path, content: bytes, *, overwrite: bool) -> Iterator[None]:
    """Write a sidecar file after the block's image, renaming it likewise if the image is in use."""
    with publishing(target, overwrite=overwrite) as draft:
        draft.write_bytes(content)
        try:
            yield
        except KeptAsideError as error:
            kept = _free_name(target, error.number)[1]
            with suppress(OSError):
                move(draft, kept)
                error.add_note(f"likewise rename {kept.name} to {target.name}")
            raise


def publish(finished: Path, target: Path, *, overwrite: bool) -> None:
    """Move `finished` to `target` on the same file system, or to another name if `target` is in use."""
    _check_permitted(target, overwrite=overwrite)
    target = target.resolve()
    try:
        if finished.is_file():
            patiently(lambda: _flush(finished))
        if not target.exists() or (finished.is_file() and target.is_file()):
            move(finished, target)
        else:
            _replace_folder(finished, target)
    except OSError as error:
        if not is_refusal(error):
            raise
        raise _kept_aside(finished, target) from error


def _flush(path: Path) -> None:
    with path.open("rb+") as file:
        os.fsync(file.fileno())  # Some file systems report a full disk only now.


def _kept_aside(finished: Path, target: Path) -> KeptAsideError:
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
        message = (
            f"{windows.open_elsewhere(held_in(target) or target)}, so the finished result is kept as {kept}; "
            f"close the former, and rename the result to {target.name}"
        )
    error = KeptAsideError(message)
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
        # A visible name that is never swept up: a kill between the renames leaves the earlier output here.
        earlier = target.with_name(f"earlier-{secrets.token_hex(3)}-{target.name}")
        try:
            move(target, earlier)
            move(finished, target)
        except BaseException:
            if not target.exists():
                move(earlier, target)
            raise
    with suppress(OSError):  # Under a draft's name, so that it is swept up even if we die while deleting it.
        move(earlier, draft := draft_path(target))
        earlier = draft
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

"""Putting a finished file or store in place, so that no failure costs an earlier one or leaves half."""

import ctypes
import errno
import glob
import os
import platform
import secrets
import shutil
import sys
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import psutil

from napari_pde.io.signatures import is_zarr_store
from napari_pde.notices import gathering


def check_target(target: Path, *, overwrite: bool) -> None:
    """Raise now what `publish` would raise after the work is done."""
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
    """Whether it holds a record of our filters. Nobody is ever advised to overwrite anything else."""
    from napari_pde.io.access import read  # which writes through this module

    try:
        with gathering():
            return bool(read(path, lazy=True).filters)
    except (ValueError, OSError, ImportError, MemoryError):
        return False


@contextmanager
def scratch_beside(target: Path) -> Iterator[Path]:
    """A name for work on the way to `target`, removed at the end, or after a kill by the next write."""
    target = target.resolve()
    _remove_abandoned_drafts(target)
    draft = _draft_path(target)
    try:
        yield draft
    finally:
        _remove(draft)


@contextmanager
def publishing(target: Path, *, overwrite: bool) -> Iterator[Path]:
    """Give a path beside `target` to write a file or folder at, and publish it if the block succeeds."""
    check_target(target, overwrite=overwrite)
    try:
        with scratch_beside(target) as draft:
            yield draft
            publish(draft, target, overwrite=overwrite)
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            message = f"no space left to write {target} ({error.strerror}); free some, or write elsewhere"
            raise OSError(error.errno, message) from error
        raise


def publish(finished: Path, target: Path, *, overwrite: bool) -> None:
    """Move the file or folder `finished` to `target`, on the same file system."""
    check_target(target, overwrite=overwrite)
    target = target.resolve()
    if finished.is_file():
        with finished.open("rb+") as file:
            os.fsync(file.fileno())  # Some file systems report a full disk only now.
    if not target.exists() or (finished.is_file() and target.is_file()):
        finished.replace(target)
        return
    # Under a draft's name, so that the earlier output is swept up even if we die while deleting it.
    draft = _draft_path(target)
    finished.rename(draft)
    try:
        if not _exchange_atomically(draft, target):
            _exchange_by_renaming(draft, target)
    except BaseException:
        if draft.exists():
            draft.rename(finished)
        raise
    _remove(draft)


def _exchange_atomically(first: Path, second: Path) -> bool:
    """Swap two names in one step, if the system and the file system can; `os` has no call for it."""
    if sys.platform == "win32":
        return False
    libc, names = ctypes.CDLL(None), (os.fsencode(first), os.fsencode(second))
    current_folder, exchange = -100, 2
    if hasattr(libc, "renameat2"):
        return bool(libc.renameat2(current_folder, names[0], current_folder, names[1], exchange) == 0)
    return hasattr(libc, "renamex_np") and libc.renamex_np(*names, exchange) == 0


def _exchange_by_renaming(draft: Path, target: Path) -> None:
    # A visible name that is never swept up: a kill between the renames leaves the earlier output here.
    earlier = target.with_name(f"earlier-{secrets.token_hex(3)}-{target.name}")
    try:
        target.rename(earlier)
        draft.rename(target)
    except BaseException:
        if not target.exists():
            earlier.rename(target)
        raise
    earlier.rename(draft)


def _draft_prefix(target: Path) -> str:
    # Process ids mean something on one machine only, and the folder may be shared by a cluster.
    return f".{target.name[:50]}.{zlib.crc32(platform.node().encode()):08x}-"


def _draft_path(target: Path) -> Path:
    return target.with_name(f"{_draft_prefix(target)}{os.getpid()}-{secrets.token_hex(4)}.partial")


def _remove_abandoned_drafts(target: Path) -> None:
    prefix = _draft_prefix(target)
    for draft in target.parent.glob(f"{glob.escape(prefix)}*.partial*"):
        process = draft.name.removeprefix(prefix).partition("-")[0]
        if process.isdecimal() and not psutil.pid_exists(int(process)):
            _remove(draft)


def _remove(path: Path) -> None:
    if path.is_dir():
        shutil.rmtree(path, ignore_errors=True)
    else:
        path.unlink(missing_ok=True)

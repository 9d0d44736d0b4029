"""The hidden names of unfinished files. They are short, as Windows ends a path at 260 characters."""

import glob
import os
import platform
import secrets
import zlib
from pathlib import Path

import psutil

from napari_pde.io.in_use import discard

DRAFT_LENGTH = 30  # of a name, with a process id of six digits


def draft_path(target: Path) -> Path:
    """Return a new hidden name beside `target`. It is short, as Windows limits a path's length."""
    target = target.resolve()
    return target.with_name(f"{_prefix(target)}{os.getpid()}-{secrets.token_hex(3)}.partial")


def remove_abandoned_drafts(target: Path) -> None:
    """Delete the temporary files of `target` whose process has died."""
    target = target.resolve()
    for prefix in (_prefix(target), _prefix_of_first_release(target)):
        for draft in target.parent.glob(f"{glob.escape(prefix)}*.partial*"):
            process = draft.name.removeprefix(prefix).partition("-")[0]
            if process.isdecimal() and not psutil.pid_exists(int(process)):
                discard(draft)


def _prefix(target: Path) -> str:
    # Process ids mean something on one machine only, and the folder may be shared by a cluster.
    return f".{zlib.crc32(os.fsencode(f'{platform.node()}/{target.name}')):08x}"


def _prefix_of_first_release(target: Path) -> str:
    return f".{target.name[:50]}.{zlib.crc32(platform.node().encode()):08x}-"

"""Check paths against the rules that only Windows has."""

import ctypes
import os
import re
import secrets
import sys
from pathlib import Path

from napari_pde.io.filesystem import discard, find_locked_file

RULES_APPLY = sys.platform == "win32"
_LONGEST_PATH = 259  # unless long paths are turned on
_FORBIDDEN = re.compile(r'[<>:"|?*\x00-\x1f]')
_DEVICE = re.compile(r"(con|prn|aux|nul|com[1-9]|lpt[1-9]) *(\.|$)", re.IGNORECASE)


def is_device(name: str) -> bool:
    """Return whether Windows reserves this name for a device, whatever its suffix."""
    return _DEVICE.match(name) is not None


def check_name(target: Path) -> None:
    """Raise if Windows forbids the name. A colon would write to a hidden stream of another file."""
    if RULES_APPLY and (found := _FORBIDDEN.search(target.name)):
        raise ValueError(f"Windows allows no {found[0]!r} in a name such as {target.name}; choose another")
    if RULES_APPLY and is_device(target.name):
        raise ValueError(f"Windows takes {target.name} for a device; choose another name")


def check_path_length(target: Path, longest_name: int) -> None:
    """Raise unless a name of `longest_name` characters can be created in the target's folder.

    It is tried, because a setting lifts the limit and `os.access` calls every folder writable.
    """
    if not RULES_APPLY:
        return
    folder = target.resolve().parent
    probe = folder / f".{secrets.token_hex(4)}".ljust(min(longest_name, 255), "-")
    try:
        probe.touch()
    except PermissionError:
        raise PermissionError(f"the folder {target.parent} is not writable; choose another") from None
    except OSError:
        if (excess := len(str(probe)) - _LONGEST_PATH) <= 0:
            raise
        raise OSError(
            f"the path {target} is too long for Windows, with the files made on the way to it; "
            f"choose a folder whose path is at least {excess} characters shorter, or turn on long paths"
        ) from None
    discard(probe)


def check_replaceable(target: Path) -> None:
    if not RULES_APPLY or not target.exists():
        return
    if target.is_file() and not os.access(target, os.W_OK):
        raise PermissionError(f"{target} is read-only; make it writable, or choose another name")
    if held := find_locked_file(target.resolve()):
        raise PermissionError(f"{locked_message(held)}; close it, or choose another name")


def ascii_path(path: Path) -> str:
    """Return Windows' short form of a non-ASCII path, if it has one, for libraries that need ASCII."""
    if sys.platform == "win32" and not str(path).isascii():
        short = ctypes.create_unicode_buffer(2**15)
        if ctypes.windll.kernel32.GetShortPathNameW(str(path), short, len(short)):
            return short.value
    return str(path)


def locked_message(held: Path) -> str:
    return f"{held} is open in a program, or protected"

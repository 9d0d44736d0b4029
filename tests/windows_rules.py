"""Windows' rules for files, imposed on this process on Linux. On Windows, they are the real ones."""

import errno
import io
import os
import sys
from contextlib import suppress
from pathlib import Path

import pytest

from napari_pde.io import filesystem, windows


def open_within(path):
    """List the files at or below a path that this process has open or mapped."""
    if sys.platform == "win32":
        return list(filter(None, [filesystem.find_locked_file(path)]))
    held = [line.split(maxsplit=5)[-1] for line in Path("/proc/self/maps").read_text().splitlines()]
    for handle in Path("/proc/self/fd").iterdir():
        with suppress(OSError):
            held += [str(handle.readlink())] * handle.is_file()
    return [each for each in held if f"{each}/".startswith(f"{path}/")]


def impose(monkeypatch):
    monkeypatch.setattr(filesystem, "_RETRY_DELAYS", (0, 0, 0, 0))
    if sys.platform == "win32":
        _guard(monkeypatch, os, "replace", _check_move)  # Wine moves a folder whose files are open.
        return
    if sys.platform != "linux":
        pytest.skip("needs /proc to tell which files are open")
    monkeypatch.setattr(windows, "RULES_APPLY", True)
    monkeypatch.setattr("napari_pde.io.atomic._exchange_atomically", lambda *names: False)
    access = os.access
    # By the file's mode alone, whoever asks.
    monkeypatch.setattr(
        os, "access", lambda path, mode: not _is_read_only(path) if mode == os.W_OK else access(path, mode)
    )
    for name in ("rename", "replace"):
        _guard(monkeypatch, os, name, _check_move)
    _guard(monkeypatch, os, "unlink", _check_delete)
    limit_paths(monkeypatch)


def limit_paths(monkeypatch):
    for module, name, longest in ((io, "open", 259), (os, "open", 259), (os, "mkdir", 247)):
        _guard(
            monkeypatch, module, name, lambda path, *_, longest=longest, **__: _check_length(path, longest)
        )


def _guard(monkeypatch, module, name, check):
    original = getattr(module, name)

    def guarded(*arguments, **keywords):
        check(*arguments, **keywords)
        return original(*arguments, **keywords)

    monkeypatch.setattr(module, name, guarded)


def _is_read_only(path):
    return Path(path).is_file() and not Path(path).stat().st_mode & 0o200


def _check_length(path, longest):
    if not isinstance(path, int) and len(os.fspath(path)) > longest:
        raise FileNotFoundError(errno.ENOENT, "The system cannot find the path specified", os.fspath(path))


def _check_delete(path, *, dir_fd=None):
    path = Path(path if dir_fd is None else f"/proc/self/fd/{dir_fd}/{path}").resolve()
    if open_within(path) or _is_read_only(path):
        raise PermissionError(errno.EACCES, "Access is denied", str(path))


def _check_move(source, target):
    source, target = Path(source).resolve(), Path(target).resolve()
    _check_length(target, 259)
    if open_within(source) or (source != target and target.is_dir()):
        raise PermissionError(errno.EACCES, "Access is denied", str(source))
    if source != target and target.exists():
        _check_delete(target)

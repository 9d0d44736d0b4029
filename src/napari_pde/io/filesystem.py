"""Move and delete files with retries, as Windows refuses both while a program has a file open."""

import errno
import os
import secrets
import shutil
import stat
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

_RETRY_DELAYS = (0.02, 0.1, 0.3, 0.6, 1.0, 2.0)  # in seconds; a virus scanner soon releases a file
_FEW_RETRIES = 3  # the number of retries where failure is harmless
_MOST_PROBED = 300  # files and folders of a store


def is_access_denied(error: BaseException) -> bool:
    """Return whether access was denied. A Windows share mounted elsewhere reports that as busy."""
    return isinstance(error, OSError) and error.errno in (errno.EACCES, errno.EPERM, errno.EBUSY)


def retry_while_denied(action: Callable[[], object], *, briefly: bool = False) -> None:
    """Call `action`, retrying for a few seconds while access is denied."""
    for pause in _RETRY_DELAYS[: _FEW_RETRIES if briefly else None]:
        try:
            action()
            return
        except OSError as error:
            if not is_access_denied(error):
                raise
        time.sleep(pause)
    action()


def move(source: Path, target: Path) -> None:
    retry_while_denied(lambda: source.replace(target))


def write_bytes_atomically(path: Path, content: Any) -> None:
    """Write a file under a short temporary name and rename it, so that it is never seen incomplete."""
    temporary = path.with_name(f"{secrets.token_hex(4)}.tmp")
    file = temporary.open("xb")
    try:
        with file:
            file.write(content)
        move(temporary, path)
    except BaseException:
        discard(temporary)
        raise


def discard(path: Path) -> bool:
    """Delete as much of a file or folder as possible, and return whether it is gone. Never raises."""

    def delete() -> None:
        try:
            _delete(path)
        except PermissionError:
            for each in _walk(path):  # Windows deletes nothing that is marked read-only.
                if not each.is_symlink() and not os.access(each, os.W_OK):
                    each.chmod(each.stat().st_mode | stat.S_IWRITE)
            _delete(path)

    with suppress(OSError):
        retry_while_denied(delete, briefly=True)
    if os.path.lexists(path):
        shutil.rmtree(path, ignore_errors=True)
    return not os.path.lexists(path)


def find_locked_file(path: Path) -> Path | None:
    """Return a locked file at `path` or among the first files in it. Only Windows locks files."""
    # Files first: a folder is refused on account of any file in it, which is the one to name.
    for each in sorted(islice(_walk(path), _MOST_PROBED), key=Path.is_dir):
        try:
            retry_while_denied(partial(each.rename, each), briefly=True)
        except OSError as error:
            if is_access_denied(error):
                return each
    return None


def _walk(path: Path) -> Iterator[Path]:
    yield path
    for folder, folders, files in os.walk(path):
        yield from (Path(folder, name) for name in (*files, *folders))


def _delete(path: Path) -> None:
    if path.is_dir():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)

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

_PAUSES = (0.02, 0.1, 0.3, 0.6, 1.0, 2.0)  # in seconds; a virus scanner or an indexer soon lets go
_BRIEF = 3  # so many of those, where giving up loses nothing
_MOST_PROBED = 300  # files and folders of a store


def is_refusal(error: BaseException) -> bool:
    """Return whether access was denied. A Windows share mounted elsewhere reports that as busy."""
    return isinstance(error, OSError) and error.errno in (errno.EACCES, errno.EPERM, errno.EBUSY)


def patiently(action: Callable[[], object], *, briefly: bool = False) -> None:
    """Call `action`, retrying for a few seconds while access is denied."""
    for pause in _PAUSES[: _BRIEF if briefly else None]:
        try:
            action()
            return
        except OSError as error:
            if not is_refusal(error):
                raise
        time.sleep(pause)
    action()


def move(source: Path, target: Path) -> None:
    patiently(lambda: source.replace(target))


def write_whole(path: Path, content: Any) -> None:
    """Write a file under a short temporary name and rename it, so that it is never seen incomplete."""
    draft = path.with_name(f"{secrets.token_hex(4)}.tmp")
    file = draft.open("xb")
    try:
        with file:
            file.write(content)
        move(draft, path)
    except BaseException:
        discard(draft)
        raise


def discard(path: Path) -> bool:
    """Delete as much of a file or folder as possible, and return whether it is gone. Never raises."""

    def delete() -> None:
        try:
            _delete(path)
        except PermissionError:
            for each in _within(path):  # Windows deletes nothing that is marked read-only.
                if not each.is_symlink() and not os.access(each, os.W_OK):
                    each.chmod(each.stat().st_mode | stat.S_IWRITE)
            _delete(path)

    with suppress(OSError):
        patiently(delete, briefly=True)
    if os.path.lexists(path):
        shutil.rmtree(path, ignore_errors=True)
    return not os.path.lexists(path)


def held_in(path: Path) -> Path | None:
    """Return a locked file at `path` or among the first files in it. Only Windows locks files."""
    # Files first: a folder is refused on account of any file in it, which is the one to name.
    for each in sorted(islice(_within(path), _MOST_PROBED), key=Path.is_dir):
        try:
            patiently(partial(each.rename, each), briefly=True)
        except OSError as error:
            if is_refusal(error):
                return each
    return None


def _within(path: Path) -> Iterator[Path]:
    yield path
    for folder, folders, files in os.walk(path):
        yield from (Path(folder, name) for name in (*files, *folders))


def _delete(path: Path) -> None:
    if path.is_dir():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)

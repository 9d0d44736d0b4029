"""The folder beside an output that holds its unfinished work, and knows which blocks are done.

    OUTPUT.partial/lock
    OUTPUT.partial/run-DIGEST/state.json    what is being computed; without it the rest counts for nothing
    OUTPUT.partial/run-DIGEST/done/S/B      an empty file, made once block B of stage S is written
    OUTPUT.partial/run-DIGEST/stage-S/      the blocks

Each change is one file made, renamed or removed, so the folder is sound wherever a kill falls.
"""

import errno
import hashlib
import json
import logging
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from napari_pde.io.publish import publish

log = logging.getLogger(__name__)

FORMAT_VERSION = 1


class Workspace:
    def __init__(self, folder: Path, identity: Any) -> None:
        state = json.dumps({"format_version": FORMAT_VERSION, "identity": identity}, indent=1).encode()
        # Named by its work, so that a straggler from another run cannot write into it.
        self._run = folder / f"run-{hashlib.sha256(state).hexdigest()[:16]}"
        self._state = self._run / "state.json"
        if not (self._state.is_file() and self._state.read_bytes() == state):
            if any(folder.glob("run-*/state.json")):
                log.info(
                    "the unfinished work in %s is for another input or other settings; starting anew", folder
                )
            _clear(folder)
            self._run.mkdir()
            self._state.write_bytes(state)

    def stage_folder(self, stage: int) -> Path:
        return self._run / f"stage-{stage}"

    def finished_blocks(self, stage: int) -> set[int]:
        return {int(mark.name) for mark in self._marks(stage).glob("[0-9]*") if mark.name.isdecimal()}

    def finish_block(self, stage: int, block: int) -> None:
        self._marks(stage).mkdir(parents=True, exist_ok=True)
        (self._marks(stage) / str(block)).touch()

    def remove_blocks(self, stage: int) -> None:
        shutil.rmtree(self.stage_folder(stage), ignore_errors=True)

    def publish(self, stage: int, target: Path, *, overwrite: bool) -> None:
        """Move a stage's store to its final name."""
        for leftover in list(self.stage_folder(stage).rglob("*.partial")):  # of chunks cut short by a kill
            leftover.unlink(missing_ok=True)
        # Once the store starts to move, the marks of its blocks may be lies.
        withdrawn = self._state.replace(self._state.with_suffix(".withdrawn"))
        try:
            publish(self.stage_folder(stage), target, overwrite=overwrite)
        except OSError:
            withdrawn.replace(self._state)
            raise

    def _marks(self, stage: int) -> Path:
        return self._run / "done" / str(stage)


def workspace_folder(target: Path) -> Path:
    target = target.resolve()
    return target.with_name(f"{target.name}.partial")


@contextmanager
def opened_workspace(target: Path, identity: Any = None) -> Iterator[Workspace]:
    """Holds the output's workspace for this run alone, and removes it after success.

    After a failure, finished blocks are kept for a run of equal ``identity``; with none, nothing is kept.
    """
    folder = workspace_folder(target)
    try:
        with _locked(folder, target):
            try:
                yield Workspace(folder, identity or secrets.token_hex())
            except BaseException as error:
                if identity and any(folder.glob("run-*/done/*/*")):
                    error.add_note(f"running the same again resumes from the blocks kept in {folder.name}")
                else:
                    _clear(folder)
                raise
            _clear(folder)
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            full = OSError(error.errno, f"no space left to write {target}; free some, or write elsewhere")
            full.__notes__ = getattr(error, "__notes__", [])
            raise full from error
        raise


@contextmanager
def _locked(folder: Path, target: Path) -> Iterator[None]:
    """The system lets go of this lock when its process dies, however it dies."""
    if folder.is_file():
        raise FileExistsError(f"the file {folder} is in the way of our working folder; rename it")
    folder.mkdir(exist_ok=True)
    lock = FileLock(folder / "lock", timeout=0)
    try:
        lock.acquire()
    except Timeout:
        raise FileExistsError(
            f"another run is writing {target}; wait for it, or choose another name"
        ) from None
    try:
        yield
    finally:
        with suppress(
            OSError
        ):  # Before letting go, or it could be another run's. Windows does it on release.
            (folder / "lock").unlink()
        lock.release()
        with suppress(OSError):
            folder.rmdir()


def _clear(folder: Path) -> None:
    for run in folder.glob("run-" + "[0-9a-f]" * 16):
        (run / "state.json").unlink(missing_ok=True)
        shutil.rmtree(run, ignore_errors=True)

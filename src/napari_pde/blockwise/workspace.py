"""Keep an unfinished run in a folder beside its output, and record which blocks are done.

    OUTPUT.partial/lock
    OUTPUT.partial/run-DIGEST/state.json    what is being computed; without it the rest is ignored
    OUTPUT.partial/run-DIGEST/done/S/B      an empty file, made once block B of stage S is written
    OUTPUT.partial/run-DIGEST/S/            the blocks

Each change is one file made, renamed or removed, so a kill at any time leaves the folder valid. Names are
short for the sake of Windows; a run of the first release has a longer DIGEST, and stage-S for S.
"""

import hashlib
import json
import logging
import secrets
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from napari_pde.io import windows
from napari_pde.io.atomic import CHUNK_PATH_LENGTH, TargetInUseError, disk_full_errors, move_into_place
from napari_pde.io.filesystem import discard, move, retry_while_denied

log = logging.getLogger(__name__)

FORMAT_VERSION = 1
_DIGITS, _FIRST_RELEASE_DIGITS = 7, 16  # of a digest


class Workspace:
    """Opens the unfinished run with this ``identity`` in a folder, or else clears it for a new one."""

    def __init__(self, folder: Path, identity: Any) -> None:
        state = json.dumps({"format_version": FORMAT_VERSION, "identity": identity}, indent=1).encode()
        # Named by its work, so that a late task from another run cannot write into it.
        digest = hashlib.sha256(state).hexdigest()
        for digits, stage_prefix in ((_FIRST_RELEASE_DIGITS, "stage-"), (_DIGITS, "")):
            self._run, self._stage_prefix = folder / f"run-{digest[:digits]}", stage_prefix
            self._state = self._run / "state.json"
            if self._state.is_file() and self._state.read_bytes() == state and self._has_its_blocks():
                return
        if any(folder.glob("run-*/state.json")):
            log.info(
                "the unfinished work in %s is for another input or other settings; starting anew", folder
            )
        _clear(folder)
        if self._run.exists():
            raise PermissionError(f"{windows.locked_message(self._run)}; close what is in it, and run again")
        self._run.mkdir()
        self._state.write_bytes(state)

    def stage_folder(self, stage: int) -> Path:
        return self._run / f"{self._stage_prefix}{stage}"

    def finished_blocks(self, stage: int) -> set[int]:
        return {int(marker.name) for marker in self._markers(stage).glob("[0-9]*") if marker.name.isdecimal()}

    def finish_block(self, stage: int, block: int) -> None:
        self._markers(stage).mkdir(parents=True, exist_ok=True)
        (self._markers(stage) / str(block)).touch()

    def remove_blocks(self, stage: int) -> None:
        discard(self.stage_folder(stage))

    def publish(self, stage: int, target: Path, *, overwrite: bool) -> None:
        """Move a stage's store to its final name."""
        store, withdrawn = self.stage_folder(stage), self._state.with_suffix(".withdrawn")
        # A killed run leaves temporary files of chunks: .tmp, or .partial if it was of the first release.
        for leftover in [each for each in store.rglob("*.*") if each.suffix in (".tmp", ".partial")]:
            discard(leftover)
        move(self._state, withdrawn)  # Once the store starts to move, its markers cannot be trusted.
        try:
            move_into_place(store, target, overwrite=overwrite)
        except OSError:
            if store.exists():
                move(withdrawn, self._state)
            raise

    def _has_its_blocks(self) -> bool:
        """Tell whether the last stage's folder still exists; the user may have moved a finished store."""
        stages = [int(each.name) for each in self._run.glob("done/[0-9]*") if each.name.isdecimal()]
        return not stages or self.stage_folder(max(stages)).is_dir()

    def _markers(self, stage: int) -> Path:
        return self._run / "done" / str(stage)


def workspace_folder(target: Path) -> Path:
    target = target.resolve()
    return target.with_name(f"{target.name}.partial")


@contextmanager
def opened_workspace(target: Path, identity: Any = None) -> Iterator[Workspace]:
    """Lock and open the output's workspace, and remove it after success.

    After a failure, finished blocks are kept for a run of equal ``identity``; with none, nothing is kept.
    """
    folder = workspace_folder(target)
    windows.check_path_length(target, len(f"{folder.name}/run-/10") + _DIGITS + CHUNK_PATH_LENGTH)
    with disk_full_errors(target), _locked(folder, target):
        try:
            yield Workspace(folder, identity or secrets.token_hex())
        except TargetInUseError as error:
            if folder not in error.kept.parents:
                _clear(folder)
            elif identity:
                error.add_note("or run the same again, which resumes")
            raise
        except BaseException as error:
            if identity and any(folder.glob("run-*/done/*/*")):
                error.add_note(f"running the same again resumes from the blocks kept in {folder.name}")
            else:
                _clear(folder)
            raise
        _clear(folder)


@contextmanager
def _locked(folder: Path, target: Path) -> Iterator[None]:
    """Create and lock the workspace folder. The system releases the lock however the process ends."""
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
        with suppress(OSError):
            (folder / "lock").unlink()  # Before releasing it, or it could be another run's.
        lock.release()
        if windows.RULES_APPLY:  # Windows cannot delete a lock file while any run holds it.
            discard(folder / "lock")
        with suppress(OSError):
            folder.rmdir()


def _clear(folder: Path) -> None:
    for digits in (_DIGITS, _FIRST_RELEASE_DIGITS):
        for run in folder.glob("run-" + "[0-9a-f]" * digits):
            retry_while_denied(partial((run / "state.json").unlink, missing_ok=True))
            discard(run)

"""Run a job into a file or an OME-Zarr store, stage by stage and block by block."""

import logging
import os
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from napari_pde.blockwise.output import Output
from napari_pde.blockwise.stages import Stage, choose_stages
from napari_pde.blockwise.stores import RawStore, Store
from napari_pde.blockwise.tasks import Task
from napari_pde.blockwise.workers import ClusterWorkers, ThreadWorkers, connected, run_tasks
from napari_pde.blockwise.workspace import Workspace, opened_workspace
from napari_pde.engine.job import Job
from napari_pde.engine.progress import Progress, phase, unreported
from napari_pde.io import Volume
from napari_pde.io.alpha import split_alpha
from napari_pde.io.atomic import check_target
from napari_pde.io.filesystem import discard
from napari_pde.messages import warn

if TYPE_CHECKING:
    from distributed import Client

log = logging.getLogger(__name__)

FILTERING_SHARE = 0.85  # of the progress; the pyramid or the file takes the rest


def job_to_store(
    job: Job,
    volume: Volume,
    path: str | os.PathLike[str],
    *,
    progress: Progress | None = None,
    overwrite: bool = False,
) -> None:
    """Run a job into an OME-Zarr, on its threads or on the current dask.distributed client.

    The job is planned on ``volume.data``, or on the three colours of an RGBA volume, whose alpha is copied.
    The store gets the volume's geometry and ``filters``, so add the job's record to those first. An array
    cannot tell whether it has changed, so a failed or cancelled run leaves nothing to resume.
    """
    output = Output(Path(path).expanduser().absolute(), volume, job.dtype, overwrite)
    if not output.is_store:
        raise ValueError(f"{output.path.name} is no name for an OME-Zarr; end it in .zarr")
    shape = tuple(volume.data.shape)
    if job.grid.shape != split_alpha(volume)[0].shape:
        raise ValueError(f"the job is for shape {job.grid.shape}, but the volume has shape {shape}")
    output.check()
    with connected() as client:
        run_in_blocks(job, output, client, progress or unreported)


def run_in_blocks(
    job: Job,
    output: Output,
    client: "Client | None",
    progress: Progress,
    identify: Callable[[], Any] = lambda: None,
) -> None:
    """Run a job into any output, resuming an unfinished run if there is one.

    ``identify`` returns a description of the current inputs and parameters. Work is resumed only if that is
    unchanged, and never if it is None.
    """
    identity = identify()
    stages = choose_stages(job, output.chunks, partial(progress, 0.0))
    layout = [[stage.steps.start, stage.steps.stop, *stage.block] for stage in stages]
    with opened_workspace(output.path, identity and [identity, output.chunks, layout]) as workspace:
        check_target(output.path, overwrite=output.overwrite)  # another run may have just finished it
        run = _StageRunner(job, output, stages, workspace, client)
        run.run_stages(phase(progress, 0, FILTERING_SHARE))
        if identify() != identity:
            raise ValueError("an input changed while it was being filtered; run again once it is complete")
        messages = run.review()
        run.finish(phase(progress, FILTERING_SHARE, 1))
    warn(*messages)
    progress(1.0)


@dataclass(frozen=True)
class _StageRunner:
    """Runs the stages of a job, each from the store of the one before, and writes the output."""

    job: Job
    output: Output
    stages: list[Stage]
    workspace: Workspace
    client: "Client | None"

    @property
    def last(self) -> int:
        return len(self.stages) - 1

    def run_stages(self, progress: Progress) -> None:
        if finished := sum(len(self.workspace.finished_blocks(index)) for index in range(len(self.stages))):
            total = sum(len(stage.regions()) for stage in self.stages)
            log.info("resuming: %d of %d blocks are already done", finished, total)
        costs = np.cumsum([0, *(stage.cost for stage in self.stages)])
        shares = (costs / costs[-1]).tolist()
        for index in range(len(self.stages)):
            self._run_stage(index, phase(progress, *shares[index : index + 2]))
            if index:
                self.workspace.remove_blocks(index - 1)

    def review(self) -> tuple[str, ...]:
        return self.job.review(self._store(self.last).to_dask()) if self.job.review else ()

    def finish(self, progress: Callable[[float], None]) -> None:
        if not self.output.is_store:
            self.output.write(self._raw_store(self.last).to_dask(), progress)
            return
        self._copy_alpha()
        self.output.finish_store(self.workspace.stage_folder(self.last), progress)
        self.workspace.publish(self.last, self.output.path, overwrite=self.output.overwrite)

    def _run_stage(self, index: int, progress: Progress) -> None:
        stage, finished = self.stages[index], self.workspace.finished_blocks(index)
        job, regions = replace(self.job, scheme=stage.scheme), stage.regions()
        if not finished:
            self._create_store(index)
        state, target = self._raw_store(index - 1) if index else None, self._store(index)
        numbers = [number for number in range(len(regions)) if number not in finished]

        def files_read_by(number: int) -> list[Path]:
            return state.files_in(job.needed_for(regions[number], len(stage.steps))) if state else []

        readers = Counter(file for number in numbers for file in files_read_by(number))

        def finish(number: int) -> None:
            """Mark a block as done, and delete files that no other needs, to keep one copy on disk."""
            self.workspace.finish_block(index, number)
            for file in files_read_by(number):
                readers[file] -= 1
                if not readers[file]:
                    discard(file)

        run_tasks(
            ClusterWorkers(self.client)
            if self.client
            else ThreadWorkers(self.job.threads, len(numbers), stage.task_bytes),
            ((number, Task.of(job, stage.steps, regions[number], state, target)) for number in numbers),
            finish,
            lambda done: progress((len(finished) + done) / len(regions)),
        )

    def _raw_store(self, index: int) -> RawStore:
        stage = self.stages[index]
        return RawStore(self.workspace.stage_folder(index), stage.shape, stage.block, self.job.dtype)

    def _store(self, index: int) -> Store:
        if index == self.last and self.output.is_store:
            return self.output.store_in(self.workspace.stage_folder(index))
        return self._raw_store(index)

    def _create_store(self, index: int) -> None:
        self.workspace.remove_blocks(index)
        store = self._store(index)
        if isinstance(store, RawStore):
            store.folder.mkdir(exist_ok=True)
        else:
            self.output.create_store(store.folder)

    def _copy_alpha(self) -> None:
        alpha, axis = split_alpha(self.output.volume)[1], self.output.volume.channel_axis
        if alpha is None or axis is None:
            return
        for region in self.stages[-1].regions():
            if region[axis].start == 0:
                target = (*region[:axis], slice(3, 4), *region[axis + 1 :])
                self._store(self.last).write(target, np.asarray(alpha[region]))

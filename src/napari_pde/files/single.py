"""Filtering any file that we read into any that we write."""

import logging
import os
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import DTypeLike

from napari_pde.blockwise.output import Output
from napari_pde.blockwise.runner import FILTERING_SHARE, run_in_blocks
from napari_pde.blockwise.workers import connected
from napari_pde.declaring.definition import check_progress, definition_of, reviewed
from napari_pde.engine.grid import whole
from napari_pde.engine.progress import Progress, part_of, phase, unreported
from napari_pde.engine.subject import Array
from napari_pde.files import earlier_runs, sidecars
from napari_pde.files.inputs import Input
from napari_pde.files.lengths import Spacing, with_spacing
from napari_pde.files.steps import Planned, Step
from napari_pde.io import Volume, read
from napari_pde.io.atomic import temporary_path
from napari_pde.io.filesystem import discard
from napari_pde.io.writer import check_output, stale_warning, stored_dtype, write_checked
from napari_pde.notices import gathering, warn
from napari_pde.recipe import with_alpha

if TYPE_CHECKING:
    from distributed import Client

log = logging.getLogger(__name__)

PathLike = str | os.PathLike[str]

IN_MEMORY_BYTES = 256 * 2**20  # of a result; one pass over so little is quicker than scratch files


def filter_file(
    function: Callable[..., Array],
    source: PathLike,
    target: PathLike,
    *,
    spacing: Spacing | None = None,
    slice_by_slice: bool = False,
    mask: PathLike | Array | None = None,
    series: int | str | None = None,
    dtype: DTypeLike | None = None,
    overwrite: bool = False,
    threads: int | None = None,
    scheduler: "str | Client | None" = None,
    progress: Progress | None = None,
    **parameters: Any,
) -> dict[str, Any]:
    """Filter a file into another, whatever its size, with the voxel size and the axes that it declares.

    Time points and channels stay apart; RGB shares its edges and keeps its alpha. Nothing has the name
    `target` until it is complete. A large job that was interrupted resumes if it is called again unchanged.
    A .bval, .bvec or .json beside `source` is copied beside `target`.

    Parameters
    ----------
    function : callable
        One of our filters, such as `perona_malik`.
    source, target : path
        Anything that `read` takes, and any name that `write` takes.
    spacing : float, sequence or mapping, optional
        In place of the file's voxel size, and in its unit: one number, one for each spatial axis in the
        file's order, or some by name, as in ``{"z": 2}``.
    slice_by_slice : bool
        Filter each z slice on its own.
    mask : path or array, optional
        Filter only where it is non-zero.
    series : int or str, optional
        Which of several images in `source`, as for `read`.
    dtype : dtype or "source", optional
        What to store, rounded and clipped. Default: float32, or float64 for float64.
    overwrite : bool
        Replace an earlier `target`. An input is never replaced.
    threads : int, optional
        Default: ``NAPARI_PDE_THREADS``, or else all cores.
    scheduler : str or distributed.Client, optional
        The cluster to run on. Default: the current client if there is one, or else this machine.
    progress : callable, optional
        Called with the fraction done. Raising from it cancels.
    **parameters
        The filter's own. A direction field may be a path, and a length may have a unit, as in ``"2mm"``.

    Returns
    -------
    dict
        The record stored in the output: the ``"filter"`` and its ``"parameters"``, automatic ones filled in.
    """
    check_progress(progress)
    step = Step.typed(definition_of(function), parameters, slice_by_slice, mask)
    planned = FileJob.of([step], source, target, Options(spacing, series, dtype, overwrite, threads))
    with connected(scheduler) as client:
        planned.run(client, progress or unreported)
    return planned.first.record


@dataclass(frozen=True)
class Options:
    spacing: Spacing | None = None
    series: int | str | None = None
    dtype: DTypeLike | None = None
    overwrite: bool = False
    threads: int | None = None

    def read(self, source: PathLike) -> Input:
        return Input.of(os.fspath(source), "the image", series=self.series)


@dataclass(frozen=True)
class FileJob:
    """Steps from one file to another, checked, and with the first's automatic parameters settled."""

    steps: Sequence[Step]
    plans: list[Planned]  # all on the input, so those after the first only show what will be done
    image: Input
    output: Output
    earlier_run: dict[str, Any] | None = None  # the identity of one by the first release, which this resumes

    @classmethod
    def of(cls, steps: Sequence[Step], source: PathLike, target: PathLike, options: Options) -> Self:
        path = Path(target).expanduser().absolute()
        check_output(path, overwrite=options.overwrite)
        return cls.plan(steps, options.read(source), path, options)

    @classmethod
    def plan(
        cls,
        steps: Sequence[Step],
        image: Input,
        target: Path,
        options: Options,
        progress: Progress | None = None,
    ) -> Self:
        if len(steps) == 1 and (left := earlier_runs.identity_left_at(target)):
            step = earlier_runs.with_values_of(left, steps[0])
            with suppress(ValueError):
                with gathering() as said:
                    job = cls._planned(
                        [step], earlier_runs.with_files_of(left, image), target, options, progress
                    )
                if (job := replace(job, earlier_run=left))._identity() == left:
                    log.info("the unfinished run keeps the automatic values that it was started with")
                    warn(*said)
                    return job
        return cls._planned(steps, image, target, options, progress)

    @classmethod
    def _planned(
        cls, steps: Sequence[Step], image: Input, target: Path, options: Options, progress: Progress | None
    ) -> Self:
        volume = (
            steps[0].calibrated(image)
            if options.spacing is None
            else with_spacing(image.volume, options.spacing)
        )
        for each in (image, *(guide for step in steps for guide in step.guides)):
            each.check_spared_by(target)
        stored = (
            volume.data.dtype
            if isinstance(options.dtype, str) and options.dtype == "source"
            else options.dtype
        )
        likely = volume.data.dtype if steps[-1].definition.on_labels else np.float32
        Output(target, volume, likely if stored is None else stored, options.overwrite).check()
        if image.named and target.exists():
            sidecars.check(image.named, target)
        plans = [steps[0].plan(volume, options.threads, progress)]
        steps[0].check_noise(plans[0])
        with gathering():  # they warn when their turn comes
            for step in steps[1:]:
                plans.append(step.plan(plans[-1].volume, options.threads))
        stored = stored_dtype(volume, plans[-1].job.dtype if stored is None else stored)
        return cls(steps, plans, image, Output(target, plans[-1].volume, stored, options.overwrite))

    @property
    def first(self) -> Planned:
        return self.plans[0]

    @property
    def cost(self) -> float:
        """As `Job.cost`."""
        return sum(each.job.cost(whole(each.job.grid.shape)) for each in self.plans)

    def run(self, client: "Client | None", progress: Progress) -> Volume | None:
        """Gives the result, if it came to be in memory."""
        source, target = self.image.named, self.output.path
        spared = [] if target.exists() else sidecars.beside(target)  # they are another image's
        with gathering() as said:
            result = self._filter(client, progress)
        carried = sidecars.carry(source, target, spared) if source else []
        untrue = [stale_warning(each, target) for each in carried]
        warn(*(each for each in said if each not in untrue))
        return result

    def _filter(self, client: "Client | None", progress: Progress) -> Volume | None:
        output, is_large = self.output, client or self.first.job.nbytes > IN_MEMORY_BYTES
        if len(self.steps) == 1 and not self.first.turn and (is_large or output.is_store):
            run_in_blocks(self.first.job, output, client, progress, self._identity)
            return None
        filtering, writing = phase(progress, 0, FILTERING_SHARE), phase(progress, FILTERING_SHARE, 1)
        with temporary_path(output.path) as scratch:
            result = self._take_steps(client, scratch if is_large else None, filtering)
            write_checked(
                output.path, result, overwrite=output.overwrite, dtype=output.dtype, progress=writing
            )
        return None if is_large else result

    def _take_steps(self, client: "Client | None", scratch: Path | None, progress: Progress) -> Volume:
        """Each result is kept in memory, or else in the folder `scratch`."""
        planned, count = self.first, len(self.steps)
        for index, step in enumerate(self.steps):
            if index:
                planned = step.plan(planned.volume, planned.job.threads)
                step.check_noise(planned)
            job, report = planned.job, part_of(progress, index, count)
            turned = planned.turn.volume(planned.volume)
            if scratch is None:
                filtered = job.compute(progress=report)
                warn(*reviewed(job, filtered))
                data = with_alpha(turned, filtered)
            else:
                scratch.mkdir(exist_ok=True)
                run_in_blocks(job, Output(scratch / f"{index}.npy", turned, job.dtype, False), client, report)
                discard(scratch / f"{index - 1}.npy")
                with gathering():
                    data = read(scratch / f"{index}.npy", lazy=True).data
            planned = replace(planned, volume=planned.volume.with_data(planned.turn.undone(data)))
        return planned.volume

    def _identity(self) -> dict[str, Any] | None:
        fingerprints = [each.fingerprint() for each in (self.image, *self.steps[0].guides)]
        if None in fingerprints:
            return None
        identity = {
            "napari_pde": self.first.record["version"],
            "inputs": fingerprints,
            "axes": list(self.output.volume.axes),
            "record": self.first.record,
            "dtype": str(self.output.dtype),
        }
        return earlier_runs.as_then(identity, self.earlier_run) if self.earlier_run else identity

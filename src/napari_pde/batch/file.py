"""Run a pipeline from an input file to an output file."""

import logging
import os
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from napari_pde.batch import resuming, sidecars
from napari_pde.blockwise.output import Output
from napari_pde.blockwise.runner import FILTERING_SHARE, run_in_blocks
from napari_pde.blockwise.workers import connected
from napari_pde.engine.axis_checks import looks_like_colour
from napari_pde.engine.grid import Grid, whole
from napari_pde.engine.image import Array
from napari_pde.engine.job import Job
from napari_pde.engine.progress import Progress, part_of, phase, unreported
from napari_pde.io import Volume, read
from napari_pde.io.alpha import with_alpha
from napari_pde.io.atomic import temporary_path
from napari_pde.io.filesystem import discard
from napari_pde.io.writer import check_output, stale_warning, stored_dtype, write_checked
from napari_pde.messages import collect_warnings, warn
from napari_pde.pipeline.adapting import with_recorded_spacing
from napari_pde.pipeline.input_file import InputFile
from napari_pde.pipeline.lengths import Spacing, with_spacing
from napari_pde.pipeline.pipeline import Pipeline
from napari_pde.pipeline.step import Step
from napari_pde.registry.filter import check_progress, filter_of, result_warnings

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
    mask: PathLike | ArrayLike | None = None,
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
    pipeline = Pipeline((Step.for_files(filter_of(function), parameters, slice_by_slice, mask),))
    run = FileRun.of(pipeline, source, target, Options(spacing, series, dtype, overwrite, threads))
    with connected(scheduler) as client:
        run.execute(client, progress or unreported)
    return run.records[0]


@dataclass(frozen=True)
class Options:
    """Holds the keywords of `filter_file` that concern the files, and not the filter."""

    spacing: Spacing | None = None
    series: int | str | None = None
    dtype: DTypeLike | None = None
    overwrite: bool = False
    threads: int | None = None

    def read(self, source: PathLike) -> InputFile:
        return InputFile.of(os.fspath(source), "the image", series=self.series)


@dataclass(frozen=True)
class FileRun:
    """Holds a validated run of a pipeline from one file to another, with its first step resolved."""

    pipeline: Pipeline
    jobs: list[Job]  # as `Pipeline.resolve` returns them
    source: InputFile
    output: Output  # its volume holds the input's data, and the result's records
    earlier_run: dict[str, Any] | None = None  # the identity of an earlier release's run, which this resumes

    @classmethod
    def of(cls, pipeline: Pipeline, source: PathLike, target: PathLike, options: Options) -> Self:
        path = Path(target).expanduser().absolute()
        check_output(path, overwrite=options.overwrite)
        return cls.plan(pipeline, options.read(source), path, options)

    @classmethod
    def plan(
        cls,
        pipeline: Pipeline,
        source: InputFile,
        target: Path,
        options: Options,
        progress: Progress | None = None,
    ) -> Self:
        """Plan a run, with the automatic values of an earlier release's unfinished one if it is the same."""
        if len(pipeline.steps) == 1 and (unfinished := resuming.unfinished_identity(target)):
            as_started = Pipeline((resuming.with_recorded_values(unfinished, pipeline.steps[0]),))
            with suppress(ValueError):
                with collect_warnings() as warnings:
                    files = resuming.with_first_release_files(unfinished, source)
                    run = cls._resolve(as_started, files, target, options, progress)
                if (run := replace(run, earlier_run=unfinished))._identity() == unfinished:
                    log.info("the unfinished run keeps the automatic values that it was started with")
                    warn(*warnings)
                    return run
        return cls._resolve(pipeline, source, target, options, progress)

    @classmethod
    def _resolve(
        cls, pipeline: Pipeline, source: InputFile, target: Path, options: Options, progress: Progress | None
    ) -> Self:
        steps = pipeline.steps
        if options.spacing is None:
            volume = with_recorded_spacing(source, steps[0].layout)
        else:
            volume = with_spacing(source.volume, options.spacing)
        if source.is_npy and looks_like_colour(Grid.of(volume.data.shape)):
            warn(
                f"the file does not name its axes, and the last, of length {volume.data.shape[-1]}, is "
                "filtered as space; if it holds colours, save it as RGB, or use channel_axis=-1 on the array"
            )
        for each in (source, *(other for step in steps for other in step.sources)):
            each.check_not_overwritten_by(target)
        keeps_dtype = isinstance(options.dtype, str) and options.dtype == "source"
        dtype = volume.data.dtype if keeps_dtype else options.dtype
        expected_dtype = volume.data.dtype if steps[-1].filter.on_labels else np.float32
        Output(target, volume, expected_dtype if dtype is None else dtype, options.overwrite).check()
        if source.given_path and target.exists():
            sidecars.check_replaceable(source.given_path, target)
        jobs, recorded = pipeline.resolve(volume, options.threads, progress)
        dtype = stored_dtype(volume, jobs[-1].dtype if dtype is None else dtype)
        return cls(pipeline, jobs, source, Output(target, recorded, dtype, options.overwrite))

    @property
    def records(self) -> list[dict[str, Any]]:
        return list(self.output.volume.filters[-len(self.jobs) :])

    @property
    def cost(self) -> float:
        """The estimated work of all steps, in the unit of `Job.cost`."""
        return sum(job.cost(whole(job.grid.shape)) for job in self.jobs)

    def execute(self, client: "Client | None", progress: Progress) -> Volume | None:
        """Filter and write. Return the result if it was computed in memory."""
        source, target = self.source.given_path, self.output.path
        protected = [] if target.exists() else sidecars.find(target)  # they are another image's
        with collect_warnings() as warnings:
            result = self._filter(client, progress)
        copied = sidecars.copy(source, target, protected) if source else []
        outdated = [stale_warning(each, target) for each in copied]
        warn(*(each for each in warnings if each not in outdated))
        return result

    def _filter(self, client: "Client | None", progress: Progress) -> Volume | None:
        output, first = self.output, self.jobs[0]
        is_large = client or first.nbytes > IN_MEMORY_BYTES
        if len(self.jobs) == 1 and (is_large or output.is_store):
            run_in_blocks(first, output, client, progress, self._identity)
            return None
        filtering, writing = phase(progress, 0, FILTERING_SHARE), phase(progress, FILTERING_SHARE, 1)

        def compute(index: int, job: Job, volume: Volume) -> Array:
            report = part_of(filtering, index, len(self.jobs))
            if not is_large:
                filtered = job.compute(progress=report)
                warn(*result_warnings(job, filtered))
                return with_alpha(volume, filtered)
            scratch.mkdir(exist_ok=True)
            run_in_blocks(job, Output(scratch / f"{index}.npy", volume, job.dtype, False), client, report)
            discard(scratch / f"{index - 1}.npy")
            with collect_warnings():
                return read(scratch / f"{index}.npy", lazy=True).data

        with temporary_path(output.path) as scratch:
            result = self.pipeline.run(first, output.volume, compute)
            write_checked(
                output.path, result, overwrite=output.overwrite, dtype=output.dtype, progress=writing
            )
        return None if is_large else result

    def _identity(self) -> dict[str, Any] | None:
        """Describe the run so that an unfinished one can be recognised, or return None if it cannot be."""
        fingerprints = [each.fingerprint() for each in (self.source, *self.pipeline.steps[0].sources)]
        if None in fingerprints:
            return None
        identity = {
            "napari_pde": self.records[0]["version"],
            "inputs": fingerprints,
            "axes": list(self.output.volume.axes),
            "record": self.records[0],
            "dtype": str(self.output.dtype),
        }
        return resuming.in_earlier_format(identity, self.earlier_run) if self.earlier_run else identity

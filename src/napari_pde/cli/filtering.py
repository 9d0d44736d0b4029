"""Run ``napari-pde FILTER`` and ``napari-pde replay``, on one file or on a study."""

import logging
import os
import sys
import time
from argparse import Namespace
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from tqdm import tqdm

from napari_pde.batch.commands import format_call
from napari_pde.batch.file import FileRun, Options, PathLike
from napari_pde.batch.report import Report
from napari_pde.batch.results import Row
from napari_pde.batch.study import Study
from napari_pde.blockwise.workers import connected
from napari_pde.cli.info import shape_text, spacing_text
from napari_pde.cli.numbers import AmbiguousSizes
from napari_pde.cli.progress import progress_bar
from napari_pde.cli.terminal import UsageError, print_message, with_flag_names
from napari_pde.engine.threads import thread_count
from napari_pde.io.details import is_scan
from napari_pde.io.detection import format_of
from napari_pde.io.formats import DICOM, split_name
from napari_pde.io.paths import absolute
from napari_pde.io.reader import has_filter_record
from napari_pde.messages import collect_warnings, warn
from napari_pde.noise.summary import in_words
from napari_pde.pipeline.input_file import InputFile
from napari_pde.pipeline.pipeline import Pipeline
from napari_pde.pipeline.step import Step

if TYPE_CHECKING:
    from distributed import Client

_DASK_THREADS = "DASK_NUM_WORKERS"


class _CommandOptions(Options):
    def read(self, source: PathLike) -> InputFile:
        """Read an image, and accept a spacing such as 3,2 only if it has two spatial axes."""
        image = super().read(source)
        if isinstance(self.spacing, AmbiguousSizes):
            if len(image.volume.sizes) != 2:
                raise UsageError(self.spacing.refusal)
            warn(self.spacing.warning)
        return image


def run_command(arguments: Namespace) -> int:
    """Run a filter or a replay, and return the exit status."""
    if arguments.quiet:
        logging.getLogger("napari_pde").setLevel(logging.WARNING)
    options = _CommandOptions(
        arguments.spacing, arguments.series, arguments.dtype, arguments.overwrite, arguments.threads
    )
    with _dask_threads(thread_count(arguments.threads)), connected(arguments.scheduler) as client:
        execute = _run_one if arguments.output_dir is None else _run_study
        return execute(arguments, _pipeline(arguments), options, client)


@contextmanager
def _dask_threads(count: int) -> Iterator[None]:
    """Limit dask's threads, which read the sample and feed the writers, without the slow import of dask."""
    if dask := sys.modules.get("dask"):
        with dask.config.set(num_workers=count):
            yield
        return
    before = os.environ.get(_DASK_THREADS)
    os.environ[_DASK_THREADS] = str(count)  # read when it is imported
    try:
        yield
    finally:  # another program may have called us
        del os.environ[_DASK_THREADS]
        if before is not None:
            os.environ[_DASK_THREADS] = before
        if dask := sys.modules.get("dask"):
            dask.config.refresh()


def _pipeline(arguments: Namespace) -> Pipeline:
    if arguments.command == "replay":
        return Pipeline.from_result(arguments.result, arguments.mask)
    definition, typed = arguments.definition, vars(arguments)
    parameters = {each.name: typed[each.name] for each in definition.with_flags if each.name in typed}
    return Pipeline((Step.for_files(definition, parameters, arguments.slice_by_slice, arguments.mask),))


def _run_one(arguments: Namespace, pipeline: Pipeline, options: Options, client: "Client | None") -> int:
    target, started, report = absolute(arguments.output), time.monotonic(), None
    if target.is_file() and not options.overwrite and not has_filter_record(target):
        raise FileExistsError(
            f"{arguments.output} already exists, and may be an original; choose another name or, "
            "if it is a second input, give --output-dir"
        )
    if arguments.report:
        beside = Path(arguments.output).parent / f"{split_name(target.name)[0]}.html"
        page = beside if arguments.report is True else arguments.report
        report = Report(absolute(page), target.parent, overwrite=False)
    with collect_warnings(echo=True) as warnings:
        run = FileRun.of(pipeline, arguments.input, arguments.output, options)
        if not arguments.quiet:
            _print_plan(arguments, run)
        with progress_bar(hidden=arguments.quiet) as progress:
            progress.expect(run.cost, run.jobs[0].threads)
            result = run.execute(client, progress)
    if report:
        seconds = time.monotonic() - started
        row = Row(arguments.input, arguments.output, "done", seconds=seconds, warnings=warnings).with_run(run)
        report.add(row, lambda: run.output.volume, result or target)
        report.write([row], "One image.")
    if not arguments.quiet:
        print(f"wrote {arguments.output}" + (f" and {page}" if report else ""))
    return 0


def _print_plan(arguments: Namespace, run: FileRun) -> None:
    volume = run.output.volume
    space = ", ".join(volume.axes[axis] for axis in run.jobs[0].grid.axes)
    print(f"{arguments.input}: {shape_text(volume)}, voxel {spacing_text(volume)}, filtered along {space}")
    files = {name: str(value) for name, value in vars(arguments).items() if isinstance(value, Path)}
    for each in run.records:
        print(format_call(each["filter"], each["parameters"] | files), flush=True)
    if profiles := run.jobs[0].image.measured.get("noise"):
        print(f"found {in_words(profiles, run.jobs[0].image.modality)}", flush=True)
    for job in run.jobs:
        if job.summary:
            print(job.summary, flush=True)
    for hint in _hints(run):
        print_message(hint)


def _hints(run: FileRun) -> list[str]:
    job, hints, path = run.jobs[0], [], run.source.path
    if run.pipeline.steps[0].layout:  # the values are no longer the user's to set
        return []
    volume = run.source.volume
    profiles = () if is_scan(volume.affine, volume.details) else job.image.measured.get("noise", ())
    if job.parameters.get("repair_outliers") is False and any(each.lone_voxels for each in profiles):
        hints.append(
            "some single voxels differ greatly from their neighbours; if they are a camera's hot pixels "
            "and not anatomy, --repair-outliers replaces them"
        )
    if job.parameters.get("noise_model") == "gaussian" and path and format_of(path) is DICOM:
        from napari_pde.io.formats.dicom.image_type import is_magnitude_mr  # pydicom is slow to import

        if is_magnitude_mr(volume.header):
            hints.append(
                "this is magnitude MRI; --noise-model rician also removes the bias in its dark parts"
            )
    return hints


def _run_study(arguments: Namespace, pipeline: Pipeline, options: Options, client: "Client | None") -> int:
    naming = {name: vars(arguments)[name] for name in ("suffix", "format", "choose", "report")}
    values = f"as recorded in {arguments.result}" if arguments.command == "replay" else ""
    study = Study(pipeline, arguments.inputs, arguments.output_dir, options, **naming, values=values)
    hints = Counter[str]()

    def on_plan(left: int, run: FileRun) -> None:
        progress.expect(run.cost * left, run.jobs[0].threads)
        hints.update(_hints(run))

    def on_row(row: Row) -> None:
        if row.status != "skipped":
            warn(*(f"{row.input}: {each}" for each in row.warnings))
        if row.error:
            print_message(f"error: {row.input}: {with_flag_names(row.error)}")
        elif row.status == "done" and not arguments.quiet:
            tqdm.write(f"{row.input}: {row.summary}", sys.stdout)

    with progress_bar(hidden=arguments.quiet) as progress:
        result = study.run(progress, client, on_plan, on_row)
    if not arguments.quiet:
        for each, count in hints.items():
            print_message(f"for {count} of the images: {each}")
        print(result.summary)
    return int(bool(result.failed))

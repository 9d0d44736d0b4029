"""``napari-pde FILTER`` and ``napari-pde replay``, on one file or on a study."""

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

from napari_pde.blockwise.workers import connected
from napari_pde.cli.info import shape_text, spacing_text
from napari_pde.cli.terminal import say, with_flags
from napari_pde.cli.waiting import waiting
from napari_pde.engine.threads import thread_count
from napari_pde.files.commands import as_typed, flagged
from napari_pde.files.outcome import Row, described
from napari_pde.files.report import Report
from napari_pde.files.single import FileJob, Options
from napari_pde.files.steps import Step, recorded_steps
from napari_pde.files.study import Study
from napari_pde.io.detection import format_of
from napari_pde.io.formats import DICOM, split_name
from napari_pde.io.paths import absolute
from napari_pde.io.reader import has_filter_record
from napari_pde.noise.summary import in_words
from napari_pde.notices import gathering, warn

if TYPE_CHECKING:
    from distributed import Client

_DASK_THREADS = "DASK_NUM_WORKERS"


def run_filter(arguments: Namespace) -> int:
    """Gives the exit status."""
    if arguments.quiet:
        logging.getLogger("napari_pde").setLevel(logging.WARNING)
    options = Options(
        arguments.spacing, arguments.series, arguments.dtype, arguments.overwrite, arguments.threads
    )
    with _dask_threads(thread_count(arguments.threads)), connected(arguments.scheduler) as client:
        run = _run_one if arguments.output_dir is None else _run_study
        return run(arguments, _steps(arguments), options, client)


@contextmanager
def _dask_threads(count: int) -> Iterator[None]:
    """dask's own read the sample and feed the writers. It is slow to import, and a small run never does."""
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


def _steps(arguments: Namespace) -> list[Step]:
    if arguments.command == "replay":
        return recorded_steps(arguments.result, arguments.mask)
    definition, typed = arguments.definition, vars(arguments)
    parameters = {each.name: typed[each.name] for each in flagged(definition) if each.name in typed}
    return [Step.typed(definition, parameters, arguments.slice_by_slice, arguments.mask)]


def _run_one(arguments: Namespace, steps: list[Step], options: Options, client: "Client | None") -> int:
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
    with gathering(echo=True) as said:
        planned = FileJob.of(steps, arguments.input, arguments.output, options)
        if not arguments.quiet:
            _announce(arguments, planned)
        with waiting(hidden=arguments.quiet) as progress:
            progress.expect(planned.cost, planned.first.job.threads)
            result = planned.run(client, progress)
    if report:
        row = Row(
            arguments.input, arguments.output, "done", seconds=time.monotonic() - started, warnings=said
        )
        row = described(row, planned)
        report.add(row, lambda: planned.first.volume, result or target)
        report.write([row], "One image.")
    if not arguments.quiet:
        print(f"wrote {arguments.output}" + (f" and {page}" if report else ""))
    return 0


def _announce(arguments: Namespace, planned: FileJob) -> None:
    volume, space = planned.output.volume, ", ".join(planned.first.filtered_axes)
    print(f"{arguments.input}: {shape_text(volume)}, voxel {spacing_text(volume)}, filtered along {space}")
    files = {name: str(value) for name, value in vars(arguments).items() if isinstance(value, Path)}
    for step, each in zip(planned.steps, planned.plans, strict=True):
        print(as_typed(step.definition, each.record["parameters"] | files), flush=True)
    if profiles := planned.first.job.subject.findings.get("noise"):
        print(f"found {in_words(profiles)}", flush=True)
    for advice in _advice(planned):
        say(advice)


def _advice(planned: FileJob) -> list[str]:
    job, advice, path = planned.first.job, [], planned.image.path
    if planned.steps[0].frame:  # the values are no longer the user's to set
        return []
    profiles = job.subject.findings.get("noise", ())
    if job.parameters.get("repair_outliers") is False and any(each.lone_voxels for each in profiles):
        advice.append(
            "some lone voxels lie far outside their neighbours; if they are a camera's hot pixels and not "
            "anatomy, --repair-outliers replaces them"
        )
    if job.parameters.get("noise_model") == "gaussian" and path and format_of(path) is DICOM:
        from napari_pde.io.formats.dicom.image_type import is_magnitude_mr  # pydicom is slow to import

        if is_magnitude_mr(planned.image.volume.header):
            advice.append(
                "this is magnitude MRI; --noise-model rician also removes the bias in its dark parts"
            )
    return advice


def _run_study(arguments: Namespace, steps: list[Step], options: Options, client: "Client | None") -> int:
    naming = {name: vars(arguments)[name] for name in ("suffix", "format", "choose", "report")}
    values = f"as recorded in {arguments.result}" if arguments.command == "replay" else ""
    study = Study(steps, arguments.inputs, arguments.output_dir, options, **naming, values=values)
    advice = Counter[str]()

    def on_plan(left: int, planned: FileJob) -> None:
        progress.expect(planned.cost * left, planned.first.job.threads)
        advice.update(_advice(planned))

    def on_row(row: Row) -> None:
        if row.status != "skipped":
            warn(*(f"{row.input}: {each}" for each in row.warnings))
        if row.error:
            say(f"error: {row.input}: {with_flags(row.error)}")
        elif row.status == "done" and not arguments.quiet:
            tqdm.write(f"{row.input}: {row.in_brief}", sys.stdout)

    with waiting(hidden=arguments.quiet) as progress:
        outcome = study.run(progress, client, on_plan, on_row)
    if not arguments.quiet:
        for each, count in advice.items():
            say(f"for {count} of the images: {each}")
        print(outcome.summary)
    return int(bool(outcome.failed))

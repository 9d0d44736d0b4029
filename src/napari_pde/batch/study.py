"""Run a pipeline on the many files of a study."""

import hashlib
import json
import os
import time
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

from numpy.typing import ArrayLike, DTypeLike

from napari_pde.batch.discovery import StudyItem, find_items
from napari_pde.batch.file import FileRun, Options, PathLike
from napari_pde.batch.log import Entry, StudyLog, fingerprint, input_fingerprint
from napari_pde.batch.prefetch import Prefetched, prefetch
from napari_pde.batch.report import Report
from napari_pde.batch.results import Row, StudyResult
from napari_pde.blockwise.workers import connected
from napari_pde.engine.image import Array
from napari_pde.engine.progress import Progress, part_of, unreported
from napari_pde.engine.threads import thread_count
from napari_pde.io.paths import absolute
from napari_pde.io.reader import has_filter_record
from napari_pde.io.writer import check_output
from napari_pde.messages import cause_of, collect_warnings, warn
from napari_pde.pipeline.input_file import InputFile
from napari_pde.pipeline.lengths import Spacing
from napari_pde.pipeline.pipeline import Pipeline
from napari_pde.pipeline.step import Step
from napari_pde.registry.filter import check_progress, filter_of

if TYPE_CHECKING:
    from distributed import Client

REPORT_NAME = "napari-pde-report.html"


def filter_files(
    function: Callable[..., Array],
    sources: PathLike | Iterable[PathLike],
    output_dir: PathLike,
    *,
    suffix: str = "",
    format: str | None = None,
    choose: Literal["each", "once"] = "each",
    report: bool | PathLike = False,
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
) -> list[dict[str, Any]]:
    """Filter a whole study into a folder, mirroring the tree below the inputs' common folder.

    A file that fails gives a warning, and the rest go on. What an earlier call finished is skipped, if the
    input and the settings are unchanged. The folder gets a table, ``napari-pde-study.csv``. Keywords that are
    not described here are those of `filter_file`.

    Parameters
    ----------
    sources : path or paths
        Files, patterns such as ``"sub-*/anat/*.nii.gz"`` or ``"**/*.tif"``, or folders to search.
    output_dir : path
        It is made if need be.
    suffix : str
        Added to each name, before its extension.
    format : str, optional
        An extension that `write` takes, such as ``".nii.gz"``. Default: each file's own, where that can be
        written.
    choose : str
        Whether automatic values are chosen for ``"each"`` image, or ``"once"``, on the first, for all.
    report : bool or path
        Write an HTML page with each file's middle slice before, after and removed.

    Returns
    -------
    list of dict
        For each image its ``"input"`` and ``"output"`` paths; its ``"status"``, which is ``"done"``,
        ``"skipped"`` or ``"failed"``; the ``"noise"`` of each channel, the ``"parameters"``, the
        ``"seconds"``, its ``"warnings"``, and its ``"error"`` or None.
    """
    check_progress(progress)
    pipeline = Pipeline((Step.for_files(filter_of(function), parameters, slice_by_slice, mask),))
    options = Options(spacing, series, dtype, overwrite, threads)
    study = Study(
        pipeline, sources, output_dir, options, suffix=suffix, format=format, choose=choose, report=report
    )
    with connected(scheduler) as client:
        result = study.run(progress or unreported, client)
    warn(*(f"{row.input}: {each}" for row in result.rows if row.status == "done" for each in row.warnings))
    warn(*(f"{row.input} failed: {row.error}" for row in result.rows if row.error))
    sources_by_name = {each.name: each.source for each in study.items}
    return [
        {
            "input": sources_by_name[row.input],
            "output": study.folder / row.output,
            "status": row.status,
            "noise": row.noise,
            "parameters": row.records[-1]["parameters"] if row.records else {},
            "seconds": row.seconds,
            "warnings": row.warnings,
            "error": row.error or None,
        }
        for row in result.rows
    ]


class Study:
    """Runs a pipeline on many files. Creating it validates the call; nothing is written until `run`."""

    def __init__(
        self,
        pipeline: Pipeline,
        sources: PathLike | Iterable[PathLike],
        folder: PathLike,
        options: Options,
        *,
        suffix: str = "",
        format: str | None = None,
        choose: str = "each",
        report: bool | PathLike = False,
        values: str = "",
    ) -> None:
        """Validate the call. ``values`` says where the parameters come from, if none is automatic."""
        if choose not in ("each", "once"):
            raise ValueError(f"choose is {choose!r}; give 'each' or 'once'")
        thread_count(options.threads)
        self.pipeline, self.options, self.folder = pipeline, options, absolute(folder)
        if self.folder.exists() and not self.folder.is_dir():
            raise NotADirectoryError(f"{self.folder} is a file; give a folder for the results")
        self._log = StudyLog(self.folder)
        path = self.folder / REPORT_NAME if report is True else absolute(report) if report else None
        self._report = Report(path, self.folder, options.overwrite) if path else None
        listed = [sources] if isinstance(sources, str | os.PathLike) else sources
        own_outputs = self._log.written | {self.folder / REPORT_NAME}
        self.items = find_items(listed, self.folder, suffix, format, own_outputs)
        self._settings = _settings_digest(pipeline, options, choose)
        self._values, self._must_choose = values or "chosen for each image", choose == "once"
        if self._must_choose and (chosen := self._log.chosen.get(self._settings)):
            self._use_choices(chosen)
        self._is_cancelled = False

    def run(
        self,
        progress: Progress,
        client: "Client | None" = None,
        on_plan: Callable[[int, FileRun], None] = lambda left, run: None,
        on_row: Callable[[Row], None] = lambda row: None,
    ) -> StudyResult:
        """Filter every image that is not up to date. ``on_plan`` also gets the number that are left."""

        def cancellable(fraction: float) -> None:
            try:
                progress(fraction)
            except BaseException:
                self._is_cancelled = True  # so that the error is not reported as the file's
                raise

        self.folder.mkdir(parents=True, exist_ok=True)
        done = {each: entry for each in self.items if (entry := self._up_to_date_entry(each))}
        rows, filtered, count = [], 0, len(self.items) - len(done)
        try:
            for loaded in prefetch(self.items, done, self.options):
                item = loaded.item
                if item in done:
                    rows.append(self._skip(item, done[item]))
                else:
                    left, part = count - filtered, part_of(cancellable, filtered, count)
                    rows.append(self._filter(loaded, part, client, partial(on_plan, left)))
                    filtered += 1
                on_row(rows[-1])
                cancellable(filtered / max(count, 1))
        finally:
            table = self._log.write_table(rows)
        result = StudyResult(rows, self._values, table, self._report.path if self._report else None)
        if self._report:
            self._report.write(rows, f"{result.headline}.")
        progress(1.0)
        return result

    def _output_name(self, item: StudyItem) -> str:
        return item.target.relative_to(self.folder).as_posix()

    def _unmodified_entry(self, item: StudyItem) -> Entry | None:
        entry = self._log.finished.get(self._output_name(item))
        return entry if entry and entry.output_stamp == fingerprint([item.target]) else None

    def _up_to_date_entry(self, item: StudyItem) -> Entry | None:
        """Return the image's log entry if its input, its result and the settings are all unchanged."""
        entry = self._unmodified_entry(item)
        if entry is None or entry.settings != self._settings or entry.files[0] != str(item.source):
            return None
        return entry if entry.input_stamp == input_fingerprint(entry.files) else None

    def _skip(self, item: StudyItem, entry: Entry) -> Row:
        row = replace(entry.row, input=item.name, status="skipped")
        if self._report:
            self._report.add(row, lambda: self.options.read(item.source).volume, item.target)
        return row

    def _filter(
        self,
        loaded: Prefetched,
        progress: Progress,
        client: "Client | None",
        on_plan: Callable[[FileRun], object],
    ) -> Row:
        item, started = loaded.item, time.monotonic()
        row = Row(item.name, self._output_name(item), "done")
        with collect_warnings() as warnings:
            warn(*loaded.warnings)
            try:
                if loaded.image is None:
                    raise loaded.error or AssertionError
                files = list(dict.fromkeys(map(str, (item.source, *loaded.image.volume.details.files))))
                is_unchanged = input_fingerprint(files[:1]) == loaded.fingerprint
                before = input_fingerprint(files) if is_unchanged else ""
                run = self._plan(item, loaded.image, progress)
                on_plan(run)
                row = replace(row, values=self._values).with_run(run)
                self._log.append(started=row.output)
                result = run.execute(client, progress)
            except BaseException as error:
                if row.output in self._log.started and not has_filter_record(item.target):
                    self._log.append(abandoned=row.output)
                if self._is_cancelled or not isinstance(error, Exception):
                    raise
                return Row(row.input, row.output, "failed", warnings=warnings, error=cause_of(error))
        row = replace(row, seconds=loaded.seconds + time.monotonic() - started, warnings=warnings)
        self._log.append(made=Entry(row, self._settings, files, before, fingerprint([item.target])))
        if self._report:
            self._report.add(row, lambda: run.output.volume, result or item.target)
        return row

    def _plan(self, item: StudyItem, image: InputFile, progress: Progress) -> FileRun:
        entry, name = self._unmodified_entry(item), self._output_name(item)
        if entry and not self.options.overwrite:
            if entry.files[0] != str(item.source) and Path(entry.files[0]).exists():
                raise FileExistsError(
                    f"{name} is the result of {entry.files[0]}; choose another folder, or a suffix"
                )
            if entry.settings != self._settings:
                raise FileExistsError(
                    f"{name} was made with other settings; choose another folder, or ask to overwrite it"
                )
        is_own_output = bool(entry) or (name in self._log.started and has_filter_record(item.target))
        options = replace(self.options, overwrite=self.options.overwrite or is_own_output)
        image.check_not_overwritten_by(item.target)
        item.target.parent.mkdir(parents=True, exist_ok=True)
        check_output(item.target, overwrite=options.overwrite)
        if self._must_choose:  # Planned again below, or only this image would keep its own noise map.
            first = FileRun.plan(self.pipeline, image, item.target, options, lambda _: progress(0.0))
            step = self.pipeline.first_choices(first.jobs[0], first.output.volume)
            self._log.append(chosen={"on": item.name, "step": step}, settings=self._settings)
            self._use_choices(self._log.chosen[self._settings])
        return FileRun.plan(self.pipeline, image, item.target, options, lambda _: progress(0.0))

    def _use_choices(self, chosen: dict[str, Any]) -> None:
        self.pipeline = self.pipeline.with_choices(chosen["step"])
        self._values, self._must_choose = f"chosen once for all, on {chosen['on']}", False


def _settings_digest(pipeline: Pipeline, options: Options, choose: str) -> str:
    steps = [
        (
            step.filter.name,
            sorted(each for each in step.parameters.items() if each[0] not in step.fields),
            step.slice_by_slice,
            step.layout and step.layout.to_dict(),
            [each.fingerprint() or time.time_ns() for each in step.sources],  # a lazy array may have changed
        )
        for step in pipeline.steps
    ]
    settings = [steps, options.spacing, options.series, options.dtype, choose]
    return hashlib.sha256(json.dumps(settings, default=repr).encode()).hexdigest()

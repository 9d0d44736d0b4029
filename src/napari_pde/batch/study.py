"""Filtering many files in one go."""

import hashlib
import json
import os
import time
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

from numpy.typing import DTypeLike

from napari_pde.batch.discovery import Member, members_of
from napari_pde.batch.file import FileRun, Options, PathLike
from napari_pde.batch.log import Entry, Ledger, input_stamp, stamp
from napari_pde.batch.prefetch import Reading, readings
from napari_pde.batch.report import Report
from napari_pde.batch.results import Outcome, Row, described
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
    mask: PathLike | Array | None = None,
    series: int | str | None = None,
    dtype: DTypeLike | None = None,
    overwrite: bool = False,
    threads: int | None = None,
    scheduler: "str | Client | None" = None,
    progress: Progress | None = None,
    **parameters: Any,
) -> list[dict[str, Any]]:
    """Filter a whole study into a folder, mirroring the tree below the inputs' common folder.

    A bad file stops nothing, and ends in a warning. What an earlier call finished is skipped, if the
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
        outcome = study.run(progress or unreported, client)
    warn(*(f"{row.input}: {each}" for row in outcome.rows if row.status == "done" for each in row.warnings))
    warn(*(f"{row.input} failed: {row.error}" for row in outcome.rows if row.error))
    sources_by_name = {each.name: each.source for each in study.members}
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
        for row in outcome.rows
    ]


class Study:
    """Checked as a whole when it is made; nothing is read or written until it runs."""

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
        """``values`` says where the values come from, if none is left to choose."""
        if choose not in ("each", "once"):
            raise ValueError(f"choose is {choose!r}; give 'each' or 'once'")
        thread_count(options.threads)
        self.pipeline, self.options, self.folder = pipeline, options, absolute(folder)
        if self.folder.exists() and not self.folder.is_dir():
            raise NotADirectoryError(f"{self.folder} is a file; give a folder for the results")
        self._ledger = Ledger(self.folder)
        path = self.folder / REPORT_NAME if report is True else absolute(report) if report else None
        self._report = Report(path, self.folder, options.overwrite) if path else None
        listed = [sources] if isinstance(sources, str | os.PathLike) else sources
        ours = self._ledger.written | {self.folder / REPORT_NAME}
        self.members = members_of(listed, self.folder, suffix, format, ours)
        self._settings = _digest(pipeline, options, choose)
        self._values, self._must_choose = values or "chosen for each image", choose == "once"
        if self._must_choose and (chosen := self._ledger.chosen.get(self._settings)):
            self._adopt(chosen)
        self._is_cancelled = False

    def run(
        self,
        progress: Progress,
        client: "Client | None" = None,
        on_plan: Callable[[int, FileRun], None] = lambda left, run: None,
        on_row: Callable[[Row], None] = lambda row: None,
    ) -> Outcome:
        """``on_plan`` is also told how many images are still to do."""

        def cancellable(fraction: float) -> None:
            try:
                progress(fraction)
            except BaseException:
                self._is_cancelled = True  # which is no fault of the file's
                raise

        self.folder.mkdir(parents=True, exist_ok=True)
        done = {each: entry for each in self.members if (entry := self._current_entry(each))}
        rows, turn, count = [], 0, len(self.members) - len(done)
        try:
            for reading in readings(self.members, done, self.options):
                member = reading.member
                if member in done:
                    rows.append(self._skip(member, done[member]))
                else:
                    left, part = count - turn, part_of(cancellable, turn, count)
                    rows.append(self._filter(reading, part, client, partial(on_plan, left)))
                    turn += 1
                on_row(rows[-1])
                cancellable(turn / max(count, 1))
        finally:
            table = self._ledger.write_table(rows)
        outcome = Outcome(rows, self._values, table, self._report.path if self._report else None)
        if self._report:
            self._report.write(rows, f"{outcome.headline}.")
        progress(1.0)
        return outcome

    def _output_name(self, member: Member) -> str:
        return member.target.relative_to(self.folder).as_posix()

    def _untouched_entry(self, member: Member) -> Entry | None:
        entry = self._ledger.made.get(self._output_name(member))
        return entry if entry and entry.output_stamp == stamp([member.target]) else None

    def _current_entry(self, member: Member) -> Entry | None:
        """If its result is still what this run would make."""
        entry = self._untouched_entry(member)
        if entry is None or entry.settings != self._settings or entry.files[0] != str(member.source):
            return None
        return entry if entry.input_stamp == input_stamp(entry.files) else None

    def _skip(self, member: Member, entry: Entry) -> Row:
        row = replace(entry.row, input=member.name, status="skipped")
        if self._report:
            self._report.add(row, lambda: self.options.read(member.source).volume, member.target)
        return row

    def _filter(
        self,
        reading: Reading,
        progress: Progress,
        client: "Client | None",
        on_plan: Callable[[FileRun], object],
    ) -> Row:
        member, started = reading.member, time.monotonic()
        row = Row(member.name, self._output_name(member), "done")
        with collect_warnings() as said:
            warn(*reading.warnings)
            try:
                if reading.image is None:
                    raise reading.error or AssertionError
                files = list(dict.fromkeys(map(str, (member.source, *reading.image.volume.details.files))))
                before = input_stamp(files) if input_stamp(files[:1]) == reading.stamp else ""
                run = self._plan(member, reading.image, progress)
                on_plan(run)
                row = described(replace(row, values=self._values), run)
                self._ledger.add(started=row.output)
                result = run.execute(client, progress)
            except BaseException as error:
                if row.output in self._ledger.started and not has_filter_record(member.target):
                    self._ledger.add(abandoned=row.output)
                if self._is_cancelled or not isinstance(error, Exception):
                    raise
                return Row(row.input, row.output, "failed", warnings=said, error=cause_of(error))
        row = replace(row, seconds=reading.seconds + time.monotonic() - started, warnings=said)
        self._ledger.add(made=Entry(row, self._settings, files, before, stamp([member.target])))
        if self._report:
            self._report.add(row, lambda: run.output.volume, result or member.target)
        return row

    def _plan(self, member: Member, image: InputFile, progress: Progress) -> FileRun:
        entry, name = self._untouched_entry(member), self._output_name(member)
        if entry and not self.options.overwrite:
            if entry.files[0] != str(member.source) and Path(entry.files[0]).exists():
                raise FileExistsError(
                    f"{name} is the result of {entry.files[0]}; choose another folder, or a suffix"
                )
            if entry.settings != self._settings:
                raise FileExistsError(
                    f"{name} was made with other settings; choose another folder, or ask to overwrite it"
                )
        is_ours = bool(entry) or (name in self._ledger.started and has_filter_record(member.target))
        options = replace(self.options, overwrite=self.options.overwrite or is_ours)
        image.check_spared_by(member.target)
        member.target.parent.mkdir(parents=True, exist_ok=True)
        check_output(member.target, overwrite=options.overwrite)
        if self._must_choose:  # It is planned again below, or it alone would keep its own map of the noise.
            first = FileRun.plan(self.pipeline, image, member.target, options, lambda _: progress(0.0))
            chosen = {
                "on": member.name,
                "step": self.pipeline.first_choices(first.jobs[0], first.output.volume),
            }
            self._ledger.add(chosen=chosen, settings=self._settings)
            self._adopt(self._ledger.chosen[self._settings])
        return FileRun.plan(self.pipeline, image, member.target, options, lambda _: progress(0.0))

    def _adopt(self, chosen: dict[str, Any]) -> None:
        self.pipeline = self.pipeline.with_choices(chosen["step"])
        self._values, self._must_choose = f"chosen once for all, on {chosen['on']}", False


def _digest(pipeline: Pipeline, options: Options, choose: str) -> str:
    treatment = [
        (
            step.filter.name,
            sorted(each for each in step.parameters.items() if each[0] not in step.fields),
            step.slice_by_slice,
            step.layout and step.layout.to_dict(),
            [each.fingerprint() or time.time_ns() for each in step.sources],  # a lazy array may have changed
        )
        for step in pipeline.steps
    ]
    settings = [treatment, options.spacing, options.series, options.dtype, choose]
    return hashlib.sha256(json.dumps(settings, default=repr).encode()).hexdigest()

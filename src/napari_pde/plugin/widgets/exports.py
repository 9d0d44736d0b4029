"""Save a widget's result, copy the steps that made it as a script or a command, or apply them to files."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

from napari.components import LayerList
from napari.layers import Layer
from qtpy.QtCore import QObject
from qtpy.QtWidgets import QApplication

from napari_pde.engine.progress import Progress
from napari_pde.messages import collect_warnings, warn
from napari_pde.plugin.layers.layer_run import LayerRun
from napari_pde.plugin.layers.layer_to_volume import to_volume
from napari_pde.plugin.layers.metadata import channel_in
from napari_pde.plugin.layers.script import Call, as_python, call_that_made, calls_up_to
from napari_pde.plugin.layers.source_layers import SourceLayers, whole_image
from napari_pde.plugin.widgets.panels.run import RunPanel
from napari_pde.plugin.widgets.run_cache import Request
from napari_pde.plugin.widgets.wording import step_description, step_title

Shown = tuple[SourceLayers, Request | None]  # the input, and the widget's step if it is part of the picture
Copied = tuple[str, list[str], str]  # the text, the titles of its steps, and what to do with it

_ALL_CHANNELS = "Here one channel is filtered, but in the files every channel will be."
_STUDY_STOPPED = "Stopped. The files that are finished are kept, and are skipped if you start again."


class Exports(QObject):
    """These actions import the code for files on first use, so that a widget opens sooner."""

    def __init__(self, layers: LayerList, run: RunPanel, read_shown: Callable[[], Shown]) -> None:
        super().__init__()
        self._layers, self._run, self._read_shown = layers, run, read_shown
        self.save_dialog: Any = None
        self.files_dialog: Any = None
        self._listed: Any = None  # what the dialog of files is open for

    def copy_as_python(self) -> None:
        def to_text(source: SourceLayers, run: LayerRun | None) -> Copied:
            last = Call.on(source.layers, run.step) if run else call_that_made(source.layers)
            if last is None:
                raise ValueError("this layer was copied or edited, so no script gives it; select its source")
            calls = calls_up_to(last, available)
            titles = [step_title(each.step.filter.name, each.step.parameters) for each in calls]
            return as_python(calls), titles, "Paste it into napari's console or a script."

        available = list(self._layers)
        self._copy(to_text)

    def copy_as_command(self) -> None:
        from napari_pde.plugin.layers.for_files import applied_steps, command_of

        def to_text(source: SourceLayers, run: LayerRun | None) -> Copied:
            steps = applied_steps(source, run)
            titles = [step_title(record["filter"], record["parameters"]) for record, _ in steps]
            command, path = command_of(source, steps)
            if path is None:
                return command, titles, "No file holds this layer, so put file names for INPUT and OUTPUT."
            return command, titles, f"In a terminal, it filters {path.name} as that is on disk."

        self._copy(to_text)

    def save(self, layers: list[Layer]) -> None:
        from napari_pde.plugin.widgets.dialogs import SaveDialog

        self.save_dialog = SaveDialog(self._run, layers)
        self.save_dialog.finished.connect(self._save)
        self.save_dialog.open()

    def apply_to_files(self) -> None:
        from napari_pde.plugin.layers.for_files import applied_steps
        from napari_pde.plugin.widgets.dialogs import FilesDialog

        with self._run.showing_errors():
            (source, request), suffix = self._read_shown(), ""
            titles = [
                step_description(record["filter"], record["parameters"], given, record["layout"]["unit"])
                for record, given in applied_steps(source)
            ]
            if request:
                step = replace(request.step, options={})  # of an evolution or a sweep, the plain result
                request = replace(request, step=step)
                titles.append(step_description(step.filter.name, step.parameters, request.given, source.unit))
                suffix = "_removed" * (("removed" in step.parameters) != request.is_top_hat)
            if self.files_dialog is None:  # it keeps what was typed, for the next run
                self.files_dialog = FilesDialog(self._run)
                self.files_dialog.accepted.connect(self._run_study)
            self._listed = source, request
            is_one_channel = channel_in(source.layer.metadata) and not source.is_joined
            self.files_dialog.open_for(
                source.geometry.source, titles, suffix, _ALL_CHANNELS if is_one_channel else ""
            )

    def _copy(self, to_text: Callable[[SourceLayers, LayerRun | None], Copied]) -> None:
        def work(progress: Progress) -> Copied:
            return to_text(source, request.plan(progress) if request else None)

        def finish(copied: Copied) -> str:
            text, titles, advice = copied
            clipboard: Any = QApplication.clipboard()
            clipboard.setText(text)
            return f"Copied {', then '.join(titles)}. {advice}"

        with self._run.showing_errors():
            source, request = self._read_shown()
            self._run.start("Choosing parameters…", work, finish, source.layers)

    def _save(self, accepted: int) -> None:
        from napari_pde.plugin.layers.saving import save

        dialog, self.save_dialog = self.save_dialog, None
        dialog.deleteLater()
        if not accepted:
            return

        def work(progress: Progress) -> None:
            warn(*messages)
            write(progress)

        with self._run.showing_errors():
            with collect_warnings() as messages:
                volume, path = to_volume(*whole_image(dialog.layers)), dialog.path
            write = partial(save, volume, path, dialog.stored_dtype, dialog.replaces)
            saved = f"Saved {path.name} in {path.parent}."
            self._run.start("Saving…", work, lambda _: saved, cancelled="Cancelled. Nothing was saved.")

    def _run_study(self) -> None:
        from napari_pde.plugin.layers.for_files import applied_steps, pipeline_of

        dialog, (source, request), self._listed = self.files_dialog, self._listed, None
        study, ticked = dialog.study(), [box.isChecked() for box in dialog.steps]
        choose_again = dialog.values.value == "each"

        def work(progress: Progress) -> str:
            steps = applied_steps(source, request and request.plan(progress))
            kept = [step for step, is_ticked in zip(steps, ticked, strict=True) if is_ticked]
            outcome = study(pipeline_of(source, kept, choose_again)).run(progress)
            if outcome.failed:
                warn(f"{outcome.failed[0].input} failed: {outcome.failed[0].error}")
            return outcome.summary + "\n"

        self._run.start("Filtering files…", work, str, cancelled=_STUDY_STOPPED)

"""Save a widget's result, copy the steps that made it as a script or a command, or apply them to files."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, Protocol, cast
from weakref import proxy

from napari.components import ViewerModel
from napari.layers import Layer
from qtpy.QtCore import QObject
from qtpy.QtWidgets import QApplication

from napari_pde.engine.progress import Progress
from napari_pde.messages import collect_warnings, warn
from napari_pde.pipeline.step import Step
from napari_pde.plugin.layers.channels import sibling_channels
from napari_pde.plugin.layers.layer_run import LayerRun
from napari_pde.plugin.layers.layer_to_volume import to_volume
from napari_pde.plugin.layers.script import Call, as_python, call_that_made, calls_up_to
from napari_pde.plugin.layers.source_layers import SourceLayers, whole_image
from napari_pde.plugin.widgets.layer_list import PREVIEW_LAYERS, SOURCE_LAYERS, covering_layer
from napari_pde.plugin.widgets.panels.input import InputPanel
from napari_pde.plugin.widgets.panels.output import OutputPanel
from napari_pde.plugin.widgets.panels.run import Finish, RunPanel, Work
from napari_pde.plugin.widgets.preview.panel import PreviewPanel
from napari_pde.plugin.widgets.run_cache import RunCache
from napari_pde.plugin.widgets.wording import step_description, step_title

_STUDY_STOPPED = "Stopped. The files that are finished are kept, and are skipped if you start again."

Plan = Callable[[Progress], LayerRun | None]


class Widget(Protocol):
    """The part of a `FilterWidget` that its exports use."""

    viewer: ViewerModel
    inputs: InputPanel
    output: OutputPanel
    preview: PreviewPanel
    run: RunPanel
    shows_input: bool

    @property
    def gives_removed(self) -> bool: ...
    def apply_then(self, on_added: Callable[[list[Layer]], object]) -> None: ...
    def start(self, status: str, prepare: Callable[[RunCache], tuple[Work, Finish]]) -> None: ...
    def step(self, whole: bool = False) -> tuple[RunCache, Step]: ...
    def user_set_names(self, values: dict[str, Any]) -> frozenset[str]: ...


class Exports(QObject):
    """These actions import the code for files on first use, so that a widget opens sooner."""

    def __init__(self, widget: Widget) -> None:
        super().__init__()
        self._widget = cast(Widget, proxy(widget))
        self._layers, self._run = widget.viewer.layers, widget.run
        self.save_dialog: Any = None
        self.files_dialog: Any = None
        self._listed: tuple[SourceLayers, Plan] | None = None  # what the dialog of files is open for

    @property
    def result(self) -> list[Layer]:
        """Return the selected or else the newest of the results in sight, with its other channels."""
        layers = self._layers
        results = [each for each in SOURCE_LAYERS if each in layers and each not in PREVIEW_LAYERS]
        results = [each for each in results if each.visible and not covering_layer(layers, each)] or results
        chosen = [each for each in results if each in layers.selection] or results
        return sibling_channels(chosen[-1], layers) if chosen else []

    def copy_as_python(self) -> None:
        def to_text(source: SourceLayers, run: LayerRun | None) -> tuple[str, list[str]]:
            last = Call.on(source.layers, run.step) if run else call_that_made(source.layers)
            if last is None:
                raise ValueError("this layer was copied or edited, so no script gives it; select its source")
            calls = calls_up_to(last, available)
            return as_python(calls), [
                step_title(each.step.filter.name, each.step.parameters) for each in calls
            ]

        available = list(self._layers)
        self._copy(to_text, "Paste it into napari's console or a script.")

    def copy_as_command(self) -> None:
        from napari_pde.plugin.layers.for_files import applied_steps, command_of

        def to_text(source: SourceLayers, run: LayerRun | None) -> tuple[str, list[str]]:
            steps = applied_steps(source, run)
            titles = [step_title(record["filter"], record["parameters"]) for record, _ in steps]
            return command_of(source, steps), titles

        self._copy(to_text, "In a terminal, it filters the file with the same settings.")

    def save_result(self) -> None:
        """Save what is on screen. A preview is applied first."""
        if self._widget.preview.is_showing and not self._widget.output.to_disk:
            self._widget.apply_then(self._open_save_dialog)
        elif self.result:
            self._open_save_dialog(self.result)

    def apply_to_files(self) -> None:
        from napari_pde.plugin.layers.for_files import applied_steps
        from napari_pde.plugin.widgets.dialogs import FilesDialog

        widget = self._widget
        try:
            source, _ = self._listed = self._shown(as_stack=False)
            listed = [
                (record["filter"], record["parameters"], given, record["layout"]["unit"])
                for record, given in applied_steps(source)
            ]
            if not widget.shows_input:
                step = widget.step(whole=True)[1]
                given = widget.user_set_names(dict(step.parameters))
                listed.append((step.filter.name, step.parameters, given, source.unit))
        except ValueError as error:
            self._run.fail(error)
            return
        if self.files_dialog is None:  # it keeps what was typed, for the next run
            self.files_dialog = FilesDialog(self._run, source.geometry.source)
            self.files_dialog.accepted.connect(self._run_study)
        self.files_dialog.list_steps([step_description(*each) for each in listed])
        self.files_dialog.propose_suffix("_removed" * (widget.gives_removed and not widget.shows_input))
        self.files_dialog.open()

    def _shown(self, as_stack: bool = True) -> tuple[SourceLayers, Plan]:
        """Return the input, and a function that plans the widget's step if that is part of the picture."""
        widget = self._widget
        if widget.shows_input:
            return widget.inputs.read(), lambda _: None
        runs, step = widget.step(whole=True)
        step, given = (
            step if as_stack else replace(step, options={}),
            widget.user_set_names(dict(step.parameters)),
        )
        return runs.source, lambda progress: replace(runs.plan(step, progress), given=given)

    def _copy(
        self, to_text: Callable[[SourceLayers, LayerRun | None], tuple[str, list[str]]], advice: str
    ) -> None:
        def finish(copied: tuple[str, list[str]]) -> str:
            clipboard: Any = QApplication.clipboard()
            clipboard.setText(copied[0])
            return f"Copied {', then '.join(copied[1])}. {advice}"

        def prepare(_: object) -> tuple[Work, Finish]:
            source, plan = self._shown()
            return lambda progress: to_text(source, plan(progress)), finish

        self._widget.start("Choosing parameters…", prepare)

    def _open_save_dialog(self, layers: list[Layer]) -> None:
        from napari_pde.plugin.widgets.dialogs import SaveDialog

        self.save_dialog = SaveDialog(self._run, layers)
        self.save_dialog.finished.connect(self._save)
        self.save_dialog.open()

    def _save(self, accepted: int) -> None:
        from napari_pde.plugin.layers.saving import save

        dialog, self.save_dialog = self.save_dialog, None
        dialog.deleteLater()

        def prepare() -> tuple[Work, Finish]:
            path, dtype, replaces = dialog.path, dialog.stored_dtype, dialog.replaces
            with collect_warnings() as messages:
                volume = to_volume(*whole_image(dialog.layers))

            def work(progress: Progress) -> None:
                warn(*messages)
                save(volume, path, dtype, replaces, progress)

            return work, lambda _: f"Saved {path.name} in {path.parent}."

        if accepted:
            self._run.start("Saving…", prepare, "Cancelled. Nothing was saved.")

    def _run_study(self) -> None:
        from napari_pde.plugin.layers.for_files import applied_steps, pipeline_of

        def prepare() -> tuple[Work, Finish]:
            assert self._listed is not None
            dialog, (source, plan), self._listed = self.files_dialog, self._listed, None
            study, ticked = dialog.study(), [box.isChecked() for box in dialog.steps]
            choose_again = dialog.values.value == "each"

            def work(progress: Progress) -> str:
                steps = applied_steps(source, plan(progress))
                kept = [step for step, is_ticked in zip(steps, ticked, strict=True) if is_ticked]
                outcome = study(pipeline_of(source, kept, choose_again)).run(progress)
                if outcome.failed:
                    warn(f"{outcome.failed[0].input} failed: {outcome.failed[0].error}")
                return outcome.summary + "\n"

            return work, str

        self._run.start("Filtering files…", prepare, _STUDY_STOPPED)

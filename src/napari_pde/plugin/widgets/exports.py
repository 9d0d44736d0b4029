"""Save a widget's result, copy its settings as a script or a command, or apply them to files."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from napari.components import LayerList
from napari.layers import Layer
from qtpy.QtCore import QObject
from qtpy.QtWidgets import QApplication

from napari_pde.engine.progress import Progress
from napari_pde.messages import collect_warnings, warn
from napari_pde.pipeline.step import Step
from napari_pde.plugin.layers.channels import sibling_channels
from napari_pde.plugin.layers.layer_run import LayerRun
from napari_pde.plugin.layers.layer_to_volume import to_volume
from napari_pde.plugin.layers.script import as_python
from napari_pde.plugin.layers.source_layers import whole_image
from napari_pde.plugin.widgets.layer_list import PREVIEW_LAYERS, SOURCE_LAYERS
from napari_pde.plugin.widgets.panels.output import OutputPanel
from napari_pde.plugin.widgets.panels.run import Finish, RunPanel, Work
from napari_pde.plugin.widgets.run_cache import RunCache

_STUDY_STOPPED = "Stopped. The files that are finished are kept, and are skipped if you start again."


class Exports(QObject):
    """These actions import the code for files on first use, so that a widget opens sooner."""

    def __init__(
        self,
        layers: LayerList,
        run: RunPanel,
        output: OutputPanel,
        step: Callable[..., tuple[RunCache, Step]],
        start: Callable[..., None],
        user_set_names: Callable[[dict[str, Any]], set[str]],
    ) -> None:
        """Take a `FilterWidget`'s panels, and its methods of the same names as the last three arguments."""
        super().__init__()
        self._layers, self._run, self._output = layers, run, output
        self._step, self._start, self._user_set_names = step, start, user_set_names
        self.save_dialog: Any = None
        self.files_dialog: Any = None

    @property
    def result(self) -> list[Layer]:
        """Return the selected result layer, or else the newest, with its other channels."""
        layers = self._layers
        results = [each for each in SOURCE_LAYERS if each in layers and each not in PREVIEW_LAYERS]
        chosen = [each for each in results if each in layers.selection] or results
        return sibling_channels(chosen[-1], layers) if chosen else []

    def copy_as_python(self) -> None:
        self._copy(as_python, "Copied. Paste it into napari's console or a script.")

    def copy_as_command(self) -> None:
        from napari_pde.plugin.layers.for_files import command_of

        self._copy(command_of, "Copied. In a terminal, it filters the file with the same settings.")

    def save_result(self) -> None:
        from napari_pde.plugin.widgets.dialogs import SaveDialog

        if self.result:
            self.save_dialog = SaveDialog(self._run, self.result)
            self.save_dialog.finished.connect(self._save)
            self.save_dialog.open()

    def apply_to_files(self) -> None:
        from napari_pde.plugin.widgets.dialogs import FilesDialog

        try:
            path = self._step()[0].source.geometry.source.path
        except ValueError as error:
            self._run.fail(error)
            return
        if self.files_dialog is None:  # it keeps what was typed, for the next run
            self.files_dialog = FilesDialog(self._run, path)
            self.files_dialog.accepted.connect(self._run_study)
        self.files_dialog.propose_suffix("_removed" * self._output.removed)
        self.files_dialog.open()

    def _copy(self, to_text: Callable[[LayerRun], str], message: str) -> None:
        def finish(text: str) -> str:
            clipboard: Any = QApplication.clipboard()
            clipboard.setText(text)
            return message

        def prepare(_: object) -> tuple[Work, Finish]:
            runs, step = self._step(whole=True)
            return lambda progress: to_text(runs.plan(step, progress)), finish

        self._start("Choosing parameters…", prepare)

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
        from napari_pde.plugin.layers.for_files import pipeline_of

        dialog = self.files_dialog

        def prepare() -> tuple[Work, Finish]:
            (runs, step), study = self._step(whole=True), dialog.study()
            kept = None if dialog.values.value == "all" else self._user_set_names(dict(step.parameters))

            def work(progress: Progress) -> str:
                outcome = study(pipeline_of(runs.plan(replace(step, options={}), progress), kept)).run(
                    progress
                )
                if outcome.failed:
                    warn(f"{outcome.failed[0].input} failed: {outcome.failed[0].error}")
                return outcome.summary + "\n"

            return work, str

        self._run.start("Filtering files…", prepare, _STUDY_STOPPED)

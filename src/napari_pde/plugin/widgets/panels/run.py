"""The run panel holds the action buttons, and shows the progress and outcome of their tasks."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from napari.components import LayerList
from napari.layers import Layer
from qtpy.QtWidgets import QProgressBar

from napari_pde.engine.progress import Progress
from napari_pde.messages import collect_warnings
from napari_pde.plugin.widgets.qt.controls import MessageLabel, Panel, button, hbox
from napari_pde.plugin.widgets.qt.worker import Worker
from napari_pde.plugin.widgets.wording import error_message, sentences


class RunPanel(Panel):
    def __init__(self, layers: LayerList, reword: Callable[[str], str]) -> None:
        """`reword` puts the library's messages into the widget's words."""
        super().__init__()
        self._worker, self._reword = Worker(layers), reword
        self.note, self.bar = MessageLabel(), QProgressBar()
        self._cancelled = ""
        self.error: Exception | None = None  # of the last task
        self.warnings: list[str] = []
        self.depends_on: Sequence[Layer] = ()  # removing one of these cancels the task
        self.apply_button = button("Apply", "Filter the whole image.")
        self.apply_button.native.setStyleSheet("font-weight: bold;")
        self.save_button = button(
            "Save result…", "Save the result that you see as a file, with its geometry."
        )
        self.files_button = button(
            "Apply to files…", "Run all the steps that made this picture on many files, or a whole study."
        )
        self.copy_button = button("Copy as Python", "Copy a script that gives exactly this result.")
        self.command_button = button(
            "Copy as command", "Copy a command that takes the file through the same steps."
        )
        self.cancel_button = button("Cancel", "Stop.")
        self.cancel_button.changed.connect(self.cancel, max_args=0)
        self._idle_row = hbox(self.apply_button, self.save_button, stretch=self.apply_button)
        self._busy_row = hbox(self.bar, self.cancel_button, stretch=self.bar)
        self._copy_row = hbox(self.files_button, self.copy_button, self.command_button)
        for part in (self._idle_row, self._busy_row, self._copy_row):
            self.column.addWidget(part)
        self._set_idle("")

    @property
    def busy(self) -> bool:
        return self._worker.busy

    @contextmanager
    def showing_errors(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            self._fail(error)

    def start(
        self,
        status: str,
        work: Callable[[Progress], Any],
        finish: Callable[[Any], str],
        depends_on: Sequence[Layer] = (),
        cancelled: str = "Cancelled.",
    ) -> None:
        """Do `work` in the background. `finish` gets its result on the GUI thread, and gives a message."""
        self._cancelled, self.depends_on = cancelled, depends_on
        self.error, self.warnings = None, []

        def gathered(progress: Progress) -> tuple[Any, list[str]]:
            with collect_warnings() as messages:
                return work(progress), messages

        def on_result(outcome: tuple[Any, list[str]]) -> None:
            result, self.warnings = outcome
            with self.showing_errors():
                text = f"{finish(result)} {sentences(map(self._reword, self.warnings))}"
                self._set_idle(text.replace("\n ", "\n").strip(), warning=bool(self.warnings))

        self._worker.submit(gathered, on_result, self._fail, self._on_progress)
        self.note.show_text(status)
        self.bar.setRange(0, 0)
        self._idle_row.hide()
        self._busy_row.show()
        self._copy_row.setEnabled(False)

    def cancel(self, message: str = "") -> None:
        if self.busy:
            self._set_idle(message or self._cancelled)

    def release(self) -> None:
        self._worker.cancel()

    def _on_progress(self, fraction: float) -> None:
        if fraction > 0:
            self.bar.setRange(0, 100)
            self.bar.setValue(int(100 * fraction))

    def _fail(self, error: Exception) -> None:
        self.error = error
        self._set_idle(self._reword(error_message(error)), error=True)

    def _set_idle(self, message: str, error: bool = False, warning: bool = False) -> None:
        self._worker.cancel()
        self.depends_on = ()
        self._busy_row.hide()
        self._idle_row.show()
        self._copy_row.setEnabled(True)
        self.note.show_text(message, error, warning)

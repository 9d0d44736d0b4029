"""The buttons, and the progress and outcome of whatever they started."""

from collections.abc import Callable
from typing import Any

from magicgui.widgets import PushButton
from napari.components import LayerList
from qtpy.QtWidgets import QProgressBar

from napari_pde.engine.threads import Progress
from napari_pde.plugin.widgets.qt.parts import Note, Panel, side_by_side, wrapped
from napari_pde.plugin.widgets.qt.worker import Worker, explain

Work = Callable[[Progress], Any]
Finish = Callable[[Any], str]  # takes the work's result on the GUI thread, and gives the message to show


class RunPanel(Panel):
    def __init__(self, layers: LayerList) -> None:
        super().__init__()
        self._worker = Worker(layers)
        self.note, self.bar = Note(), QProgressBar()
        self.apply_button = PushButton(text="Apply", tooltip=wrapped("Filter the whole image."))
        self.apply_button.native.setStyleSheet("font-weight: bold;")
        self.copy_button = PushButton(
            text="Copy as Python", tooltip=wrapped("Copy a script that gives exactly this result.")
        )
        self.cancel_button = PushButton(text="Cancel", tooltip=wrapped("Stop. No layer is added."))
        self.cancel_button.changed.connect(self._on_cancel)
        self._idle_row = side_by_side(self.apply_button, self.copy_button, stretch=self.apply_button)
        self._busy_row = side_by_side(self.bar, self.cancel_button, stretch=self.bar)
        for part in (self._idle_row, self._busy_row):
            self.column.addWidget(part)
        self._conclude("")

    @property
    def busy(self) -> bool:
        return self._worker.busy

    def start(self, doing: str, prepare: Callable[[], tuple[Work, Finish]]) -> None:
        """An error in preparing, working or finishing ends up in the note."""
        try:
            work, finish = prepare()
        except Exception as error:
            self._on_error(error)
            return

        def on_result(result: Any) -> None:
            try:
                self._conclude(finish(result))
            except Exception as error:
                self._on_error(error)

        self._worker.submit(work, on_result, self._on_error, self._on_progress)
        self.note.say(doing)
        self.bar.setRange(0, 0)
        self._idle_row.hide()
        self._busy_row.show()

    def cancel(self, message: str = "Cancelled.") -> None:
        if self.busy:
            self._conclude(message)

    def abandon(self) -> None:
        """Stop without touching the controls, which Qt has deleted."""
        self._worker.cancel()

    def _on_cancel(self) -> None:
        self.cancel()

    def _on_progress(self, fraction: float) -> None:
        if fraction > 0:
            self.bar.setRange(0, 100)
            self.bar.setValue(int(100 * fraction))

    def _on_error(self, error: Exception) -> None:
        self._conclude(explain(error), error=True)

    def _conclude(self, message: str, error: bool = False) -> None:
        self._worker.cancel()
        self._busy_row.hide()
        self._idle_row.show()
        self.note.say(message, error)

"""Asking which of the images in a file or a folder to open."""

from collections.abc import Sequence

import napari
from qtpy.QtCore import Qt, QThread
from qtpy.QtWidgets import (
    QAbstractItemView,
    QDialog,
    QDialogButtonBox,
    QLabel,
    QListWidget,
    QVBoxLayout,
    QWidget,
)

from napari_pde.io.series import Series
from napari_pde.plugin.napari_versions import canvas_widget


def window_to_ask_in() -> QWidget | None:
    """napari's, if it is on screen and this is its thread."""
    viewer = napari.current_viewer()
    canvas = None if viewer is None else canvas_widget(viewer)
    if canvas is None or canvas.thread() != QThread.currentThread() or not canvas.window().isVisible():
        return None
    return canvas.window()


def is_interactive() -> bool:
    """Not while a script has yet to call ``napari.run()``."""
    thread: QThread | None = QThread.currentThread()
    return thread is not None and thread.loopLevel() > 0


class SeriesDialog(QDialog):
    def __init__(self, parent: QWidget, holder: str, found: Sequence[Series]) -> None:
        super().__init__(parent)
        self.setWindowTitle("Open which?")
        self.resize(860, 400)
        heading = QLabel(f"{holder} holds {len(found)} images. Choose one or several.")
        heading.setTextFormat(Qt.TextFormat.PlainText)
        heading.setWordWrap(True)
        self.list = QListWidget()
        self.list.addItems(
            [f"{n}:  {each.name}    {each.description}".strip() for n, each in enumerate(found)]
        )
        self.list.setSelectionMode(QAbstractItemView.SelectionMode.ExtendedSelection)
        self.list.setCurrentRow(0)
        self.list.itemDoubleClicked.connect(self.accept)
        buttons = QDialogButtonBox(
            QDialogButtonBox.StandardButton.Open | QDialogButtonBox.StandardButton.Cancel
        )
        buttons.accepted.connect(self.accept)
        buttons.rejected.connect(self.reject)
        column = QVBoxLayout(self)
        for part in (heading, self.list, buttons):
            column.addWidget(part)

    def ask(self) -> list[int]:
        """None are chosen if the user cancels."""
        chosen = sorted(index.row() for index in self.list.selectedIndexes()) if self.exec() else []
        self.deleteLater()
        return chosen

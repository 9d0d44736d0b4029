"""This dialog asks which of the images in a file or folder to open."""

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
from napari_pde.plugin.napari_compat import canvas_widget


def visible_window() -> QWidget | None:
    """Return napari's window if it is visible and this is the GUI thread."""
    viewer = napari.current_viewer()
    canvas = None if viewer is None else canvas_widget(viewer)
    if canvas is None or canvas.thread() != QThread.currentThread() or not canvas.window().isVisible():
        return None
    return canvas.window()


def is_interactive() -> bool:
    """Tell whether Qt's event loop is running, which in a script starts at ``napari.run()``."""
    thread: QThread | None = QThread.currentThread()
    return thread is not None and thread.loopLevel() > 0


class SeriesDialog(QDialog):
    def __init__(self, parent: QWidget, file_name: str, found: Sequence[Series]) -> None:
        super().__init__(parent)
        self.setWindowTitle("Open which?")
        self.resize(860, 400)
        heading = QLabel(f"{file_name} holds {len(found)} images. Choose one or several.")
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
        """Show the dialog and return the chosen series numbers, or none if the user cancels."""
        chosen = sorted(index.row() for index in self.list.selectedIndexes()) if self.exec() else []
        self.deleteLater()
        return chosen

"""Fit a dock widget on a small screen, and detect when it is hidden or closed."""

from typing import Any, ClassVar
from weakref import ref

from psygnal import Signal
from qtpy.QtCore import QEvent, QObject, QSize, Qt, QTimer
from qtpy.QtWidgets import QDockWidget, QFrame, QMainWindow, QScrollArea, QVBoxLayout, QWidget

_WIDTH = 320


class ScrollingColumn(QScrollArea):
    def __init__(self, *parts: QWidget) -> None:
        super().__init__()
        self._content = QWidget()
        column = QVBoxLayout(self._content)
        column.setContentsMargins(0, 0, 2, 0)
        column.setSpacing(4)
        for part in parts:
            column.addWidget(part)
        column.addStretch()
        self.setWidget(self._content)
        self.setWidgetResizable(True)
        self.setFrameShape(QFrame.Shape.NoFrame)
        self.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)

    def scroll_to_end(self) -> None:
        QTimer.singleShot(50, self._scroll_to_end)  # once new rows have been laid out

    def _scroll_to_end(self) -> None:
        self.ensureVisible(0, self._content.height())

    def minimumSizeHint(self) -> QSize:
        return QSize(_WIDTH, 80)

    def sizeHint(self) -> QSize:
        return QSize(_WIDTH, self._content.sizeHint().height())


def separator() -> QWidget:
    line = QFrame()
    line.setFixedHeight(1)
    line.setStyleSheet("background: rgba(128, 128, 128, 90);")
    return line


class DockWatcher(QObject):
    """This tells a widget's owner when the widget is hidden, closed or destroyed, which napari does not.

    It keeps itself alive and its owner not, as Qt may destroy the widget while Python collects the owner.
    """

    hidden, closed, deleted = Signal(bool), Signal(), Signal()  # psygnal holds methods weakly
    _watching: ClassVar[set["DockWatcher"]] = set()

    def __init__(self, widget: Any) -> None:
        super().__init__()
        self._dock: Any = None
        self._watching.add(self)
        widget.installEventFilter(self)
        widget.destroyed.connect(self._finish)

    def eventFilter(self, widget: Any, event: Any) -> bool:
        kind = event.type()
        # Closing a dock only takes the widget's parent away.
        if kind == QEvent.Type.Close or (kind == QEvent.Type.ParentChange and widget.parent() is None):
            self._dock = None
            self.closed.emit()
        elif kind == QEvent.Type.ParentChange and isinstance(widget.parent(), QDockWidget):
            self._dock = ref(widget.parent())
            widget.parent().visibilityChanged.connect(self._on_dock_visibility)
            QTimer.singleShot(0, self._tabify)
        elif kind in (QEvent.Type.Hide, QEvent.Type.Show) and not event.spontaneous():
            self.hidden.emit(kind == QEvent.Type.Hide)
        return False

    def _on_dock_visibility(self, visible: bool) -> None:
        """Report the dock's visibility, which also changes when another tab is chosen."""
        self.hidden.emit(not visible)

    def _tabify(self) -> None:
        """Tab this dock with another of ours. Stacked, each would get three rows on a small screen."""
        dock = self._dock and self._dock()
        if dock is None or not isinstance(window := dock.parent(), QMainWindow):
            return
        for other in filter(None, (each._dock and each._dock() for each in list(self._watching))):
            if (
                other is not dock
                and other.parent() is window
                and other.isVisible()
                and not other.isFloating()
            ):
                window.tabifyDockWidget(other, dock)
                dock.show()
                dock.raise_()
                return

    def _finish(self) -> None:
        self._dock = None
        self.deleted.emit()
        self._watching.discard(self)

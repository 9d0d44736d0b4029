"""Living in a dock: fitting a small screen, and noticing being hidden or closed."""

from collections.abc import Callable
from typing import Any

from qtpy.QtCore import QEvent, QObject, QSize, Qt
from qtpy.QtWidgets import QFrame, QScrollArea, QVBoxLayout, QWidget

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

    def minimumSizeHint(self) -> QSize:
        return QSize(_WIDTH, 80)

    def sizeHint(self) -> QSize:
        return QSize(_WIDTH, self._content.sizeHint().height())


def rule() -> QWidget:
    line = QFrame()
    line.setFixedHeight(1)
    line.setStyleSheet("background: rgba(128, 128, 128, 90);")
    return line


class Presence(QObject):
    """napari tells a widget nothing when its dock is closed; it only takes the widget's parent away."""

    def __init__(
        self,
        widget: QWidget,
        set_hidden: Callable[[bool], None],
        on_close: Callable[[], None],
        on_destroy: Callable[[], None],
    ) -> None:
        super().__init__(widget)
        self._set_hidden, self._on_close = set_hidden, on_close
        widget.installEventFilter(self)
        widget.destroyed.connect(lambda: on_destroy())

    def eventFilter(self, widget: Any, event: Any) -> bool:
        kind = event.type()
        if kind == QEvent.Type.Close or (kind == QEvent.Type.ParentChange and widget.parent() is None):
            self._set_hidden(True)
            self._on_close()
        elif kind in (QEvent.Type.Hide, QEvent.Type.Show) and not event.spontaneous():
            self._set_hidden(kind == QEvent.Type.Hide)
        return False

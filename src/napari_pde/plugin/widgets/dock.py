"""Living in a dock: fitting a small screen, and noticing being hidden or closed."""

from collections.abc import Callable
from typing import Any, ClassVar
from weakref import WeakMethod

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
    """Tells a widget's owner when it is hidden, closed or destroyed, which napari does not.

    It keeps itself alive and its owner not, as Qt may destroy the widget while Python collects the owner.
    """

    _watching: ClassVar[set["Presence"]] = set()

    def __init__(
        self,
        widget: Any,
        set_hidden: Callable[[bool], None],
        on_close: Callable[[], None],
        on_destroy: Callable[[], None],
    ) -> None:
        super().__init__()
        self._set_hidden = WeakMethod(set_hidden)
        self._on_close = WeakMethod(on_close)
        self._on_destroy = WeakMethod(on_destroy)
        self._watching.add(self)
        widget.installEventFilter(self)
        widget.destroyed.connect(self._finish)

    def eventFilter(self, widget: Any, event: Any) -> bool:
        kind = event.type()
        # Closing a dock only takes the widget's parent away.
        if kind == QEvent.Type.Close or (kind == QEvent.Type.ParentChange and widget.parent() is None):
            _tell(self._on_close)
        elif kind in (QEvent.Type.Hide, QEvent.Type.Show) and not event.spontaneous():
            _tell(self._set_hidden, kind == QEvent.Type.Hide)
        return False

    def _finish(self) -> None:
        _tell(self._on_destroy)
        self._watching.discard(self)


def _tell(listener: WeakMethod[Any], *arguments: Any) -> None:
    if (method := listener()) is not None:
        method(*arguments)

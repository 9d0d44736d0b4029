"""Small parts that the panels are made of."""

import html
from collections.abc import Callable, Iterable
from typing import Any
from weakref import WeakSet

from magicgui.widgets import ComboBox
from napari.components import LayerList
from napari.layers import Layer
from qtpy.QtCore import QEvent, QObject, Qt, Signal
from qtpy.QtWidgets import QComboBox, QHBoxLayout, QLabel, QSizePolicy, QVBoxLayout, QWidget

PREVIEW_LAYERS: WeakSet[Layer] = WeakSet()  # of all widgets; none is ever offered as an input

_LABEL_WIDTH = 108
_ERROR_STYLE = "border-left: 3px solid #e5484d; padding-left: 4px;"


class Panel(QWidget):
    """Labelled rows. Unlike magicgui's containers, the labels of all panels line up."""

    changed = Signal()

    def __init__(self) -> None:
        super().__init__()
        self._rows: dict[QWidget, QWidget] = {}
        self.column = QVBoxLayout(self)
        self.column.setContentsMargins(0, 0, 0, 0)
        self.column.setSpacing(3)

    def add_row(self, label: str, control: Any, tooltip: str) -> None:
        text = QLabel(label)
        text.setMinimumWidth(_LABEL_WIDTH)
        row = side_by_side(text, control, stretch=control)
        row.setToolTip(wrapped(tooltip))
        native(control).setToolTip(wrapped(tooltip))
        native(control).setAccessibleName(label)
        self._rows[native(control)] = row
        self.column.addWidget(row)

    def show_row(self, control: Any, shown: bool) -> None:
        self._rows[native(control)].setVisible(shown)

    def announce(self, *_: object) -> None:
        self.changed.emit()


class Note(QLabel):
    """Wrapped plain text, as it may quote a layer's name or a path. It takes no room when it is empty."""

    def __init__(self, text: str = "") -> None:
        super().__init__()
        self.is_error = False
        self.setTextFormat(Qt.TextFormat.PlainText)
        self.setTextInteractionFlags(Qt.TextInteractionFlag.TextSelectableByMouse)
        self.setWordWrap(True)
        self.setMinimumWidth(1)  # a long path must not widen the dock
        self.say(text)

    def say(self, text: str, error: bool = False) -> None:
        if error != self.is_error:
            self.is_error = error
            self.setStyleSheet(_ERROR_STYLE if error else "")
        self.setText(text)
        if not text or self.parent() is not None:
            self.setVisible(bool(text))


class Choice(ComboBox):
    """A drop-down list that long entries do not widen."""

    def __init__(self, choices: Iterable[Any] = (), **options: Any) -> None:
        super().__init__(choices=list(choices), **options)
        self.native.setSizeAdjustPolicy(QComboBox.SizeAdjustPolicy.AdjustToMinimumContentsLengthWithIcon)
        self.native.setMinimumContentsLength(8)
        leave_wheel_to_scrolling(self.native)

    def offer(self, choices: list[tuple[str, Any]]) -> None:
        """Replace the entries in silence, and keep the value if it is still among them."""
        values = [value for _, value in choices]
        kept = values.index(self.value) if self.native.count() and self.value in values else 0
        with self.changed.blocked():
            self.native.clear()
            self.choices = choices
            self.native.setCurrentIndex(kept)


def layer_choices(layers: LayerList, kind: Any) -> list[tuple[str, Layer]]:
    return [
        (layer.name, layer)
        for layer in reversed(layers)
        if isinstance(layer, kind) and layer not in PREVIEW_LAYERS
    ]


class Subscriptions:
    """Connections to napari's events, to be dropped together."""

    def __init__(self) -> None:
        self._connections: list[tuple[Any, Callable[..., None]]] = []

    def add(self, owner: Any, names: Iterable[str], callback: Callable[..., None]) -> None:
        """For those of the events that the owner has."""
        for name in names:
            if owner is not None and name in owner.events.emitters:
                owner.events[name].connect(callback, position="last")
                self._connections.append((owner.events[name], callback))

    def clear(self) -> None:
        while self._connections:
            emitter, callback = self._connections.pop()
            emitter.disconnect(callback)


def native(control: Any) -> QWidget:
    return getattr(control, "native", control)


def side_by_side(*controls: Any, stretch: Any = None) -> QWidget:
    row = QWidget()
    layout = QHBoxLayout(row)
    layout.setContentsMargins(0, 0, 0, 0)
    layout.setSpacing(4)
    for control in controls:
        layout.addWidget(native(control), int(control is stretch))
    row.setSizePolicy(QSizePolicy.Policy.Preferred, QSizePolicy.Policy.Fixed)
    return row


def wrapped(tooltip: str) -> str:
    """Qt breaks the lines of a tooltip only if it is rich text."""
    return f"<p>{html.escape(tooltip, quote=False)}</p>"


def leave_wheel_to_scrolling(widget: Any) -> None:
    """Or scrolling down the panel would change whichever control passes under the pointer."""
    widget.setFocusPolicy(Qt.FocusPolicy.StrongFocus)
    widget.installEventFilter(_WheelGuard(widget))


class _WheelGuard(QObject):
    def eventFilter(self, widget: Any, event: Any) -> bool:
        if event.type() == QEvent.Type.Wheel and not widget.hasFocus():
            event.ignore()
            return True
        return False

"""Small parts that the panels are made of."""

import html
import re
from collections.abc import Callable, Iterable
from typing import Any
from weakref import WeakSet

from magicgui.widgets import ComboBox
from napari.components import LayerList
from napari.layers import Layer
from qtpy.QtCore import QEvent, QObject, QSize, Qt, Signal
from qtpy.QtWidgets import QComboBox, QHBoxLayout, QLabel, QSizePolicy, QToolButton, QVBoxLayout, QWidget

PREVIEW_LAYERS: WeakSet[Layer] = WeakSet()  # of all widgets; none is ever offered as an input


_WIDEST_LIST = 900
_MARKED = "border-left: 3px solid {}; padding-left: 4px;"
_ERROR_COLOUR, _WARNING_COLOUR = "#e5484d", "#e0a030"
_BREAK = "\N{ZERO WIDTH SPACE}"


class Panel(QWidget):
    """Labelled rows. Unlike magicgui's containers, the labels of all panels line up."""

    changed = Signal()
    label_width = 108

    def __init__(self) -> None:
        super().__init__()
        self._rows: dict[QWidget, QWidget] = {}
        self.column = QVBoxLayout(self)
        self.column.setContentsMargins(0, 0, 0, 0)
        self.column.setSpacing(3)

    def add_row(self, label: str, control: Any, tooltip: str) -> None:
        text = QLabel(label)
        text.setMinimumWidth(self.label_width)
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
        self.is_error = self.is_warning = False
        self.setTextFormat(Qt.TextFormat.PlainText)
        self.setTextInteractionFlags(Qt.TextInteractionFlag.TextSelectableByMouse)
        self.setWordWrap(True)
        self.setMinimumWidth(1)  # a long path must not widen the dock
        self.say(text)

    def text(self) -> str:
        return super().text().replace(_BREAK, "")

    def say(self, text: str, error: bool = False, warning: bool = False) -> None:
        if (error, warning) != (self.is_error, self.is_warning):
            self.is_error, self.is_warning = error, warning
            colour = _ERROR_COLOUR if error else _WARNING_COLOUR
            self.setStyleSheet(_MARKED.format(colour) if error or warning else "")
        self.setText(re.sub(r"([^\s/-]{28})(?=\S)", rf"\1{_BREAK}", text))  # or Qt would cut a long name off
        if not text or self.parent() is not None:
            self.setVisible(bool(text))


class Fold(QToolButton):
    """A line of text that shows and hides what is seldom needed."""

    def __init__(self, title: str, content: QWidget, tooltip: str) -> None:
        super().__init__()
        self._title = title
        self.setCheckable(True)
        self.setToolTip(wrapped(tooltip))
        self.setToolButtonStyle(Qt.ToolButtonStyle.ToolButtonTextOnly)
        self.setStyleSheet("background: transparent; border: none; padding: 2px 0;")
        self.toggled.connect(content.setVisible)
        self.toggled.connect(self._on_toggle)
        content.hide()
        self.entitle(title)

    def entitle(self, title: str) -> None:
        self._title = title
        self.setText(f"{'▾' if self.isChecked() else '▸'} {title.replace('&', '&&')}")

    def minimumSizeHint(self) -> QSize:
        return QSize(1, super().minimumSizeHint().height())

    def _on_toggle(self) -> None:
        self.entitle(self._title)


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
        # The list that drops down is as wide as its entries.
        widths = [self.native.fontMetrics().horizontalAdvance(text) for text, _ in choices]
        self.native.view().setMinimumWidth(min(max(widths, default=0) + 40, _WIDEST_LIST))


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
    if not isinstance(stretch, Note):  # whose height follows its width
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

"""The panels are built from these small controls and layout helpers."""

import html
import re
from collections.abc import Callable, Iterable
from typing import Any

from magicgui.widgets import ComboBox, PushButton
from qtpy.QtCore import QEvent, QObject, QSize, Qt, Signal
from qtpy.QtWidgets import QComboBox, QHBoxLayout, QLabel, QSizePolicy, QToolButton, QVBoxLayout, QWidget

_MAX_LIST_WIDTH = 900
_HIGHLIGHT_STYLE = "border-left: 3px solid {}; padding-left: 4px;"
_ERROR_COLOUR, _WARNING_COLOUR = "#e5484d", "#e0a030"
_BREAK = "\N{ZERO WIDTH SPACE}"


class Panel(QWidget):
    """A panel is a column of labelled rows. Unlike in magicgui, the labels of all panels line up."""

    changed = Signal()
    label_width = 108

    def __init__(self) -> None:
        super().__init__()
        self.view_events, self.layer_events = EventConnections(), EventConnections()
        self._rows: dict[QWidget, QWidget] = {}
        self.column = QVBoxLayout(self)
        self.column.setContentsMargins(0, 0, 0, 0)
        self.column.setSpacing(3)

    def add_row(self, label: str, control: Any, tooltip: str) -> None:
        text = QLabel(label)
        text.setMinimumWidth(self.label_width)
        row = hbox(text, control, stretch=control)
        row.setToolTip(wrap_tooltip(tooltip))
        native(control).setToolTip(wrap_tooltip(tooltip))
        native(control).setAccessibleName(label)
        self._rows[native(control)] = row
        self.column.addWidget(row)

    def show_row(self, control: Any, shown: bool) -> None:
        self._rows[native(control)].setVisible(shown)

    def emit_changed(self, *_: object) -> None:
        self.changed.emit()

    def release(self) -> None:
        """Stop following the viewer. Qt is deleting the controls, so they must not be touched."""
        self.view_events.clear()
        self.layer_events.clear()


class MessageLabel(QLabel):
    """This label wraps plain text, which may quote a layer's name or a path. It is hidden when empty."""

    def __init__(self, text: str = "") -> None:
        super().__init__()
        self.is_error = self.is_warning = False
        self.setTextFormat(Qt.TextFormat.PlainText)
        self.setTextInteractionFlags(Qt.TextInteractionFlag.TextSelectableByMouse)
        self.setWordWrap(True)
        self.setMinimumWidth(1)  # a long path must not widen the dock
        self.show_text(text)

    def text(self) -> str:
        return super().text().replace(_BREAK, "")

    def show_text(self, text: str, error: bool = False, warning: bool = False) -> None:
        if (error, warning) != (self.is_error, self.is_warning):
            self.is_error, self.is_warning = error, warning
            colour = _ERROR_COLOUR if error else _WARNING_COLOUR
            self.setStyleSheet(_HIGHLIGHT_STYLE.format(colour) if error or warning else "")
        self.setText(re.sub(r"([^\s/-]{28})(?=\S)", rf"\1{_BREAK}", text))  # or Qt would cut a long name off
        if not text or self.parent() is not None:
            self.setVisible(bool(text))


class CollapseButton(QToolButton):
    """This text button expands and collapses another widget."""

    def __init__(self, title: str, content: QWidget, tooltip: str) -> None:
        super().__init__()
        self._title = title
        self.setCheckable(True)
        self.setToolTip(wrap_tooltip(tooltip))
        self.setToolButtonStyle(Qt.ToolButtonStyle.ToolButtonTextOnly)
        self.setStyleSheet("background: transparent; border: none; padding: 2px 0;")
        self.toggled.connect(content.setVisible)
        self.toggled.connect(self._on_toggle)
        content.hide()
        self.set_title(title)

    def set_title(self, title: str) -> None:
        self._title = title
        self.setText(f"{'▾' if self.isChecked() else '▸'} {title.replace('&', '&&')}")

    def minimumSizeHint(self) -> QSize:
        return QSize(1, super().minimumSizeHint().height())

    def _on_toggle(self) -> None:
        self.set_title(self._title)


class DropDown(ComboBox):
    """This drop-down list does not grow wider for long entries."""

    def __init__(self, choices: Iterable[Any] = (), **options: Any) -> None:
        super().__init__(choices=list(choices), **options)
        self.native.setSizeAdjustPolicy(QComboBox.SizeAdjustPolicy.AdjustToMinimumContentsLengthWithIcon)
        self.native.setMinimumContentsLength(8)
        ignore_wheel(self.native)

    def set_entries(self, choices: list[tuple[str, Any]], value: Any = None) -> None:
        """Replace the entries without emitting a signal. Choose `value`, the present one, or the first."""
        values, value = [each for _, each in choices], self.value if value is None else value
        with self.changed.blocked():
            self.native.clear()
            self.choices = choices
            self.native.setCurrentIndex(values.index(value) if value in values else 0)
        # The list that drops down is as wide as its entries.
        widths = [self.native.fontMetrics().horizontalAdvance(text) for text, _ in choices]
        self.native.view().setMinimumWidth(min(max(widths, default=0) + 40, _MAX_LIST_WIDTH))


class EventConnections:
    """This holds connections to napari's events, so that they can be disconnected together."""

    def __init__(self) -> None:
        self._connections: list[tuple[Any, Callable[..., None]]] = []

    def add(self, owner: Any, names: Iterable[str], callback: Callable[..., None]) -> None:
        """Connect a callback to those of the named events that the owner has."""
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


def hbox(*controls: Any, stretch: Any = None) -> QWidget:
    row = QWidget()
    layout = QHBoxLayout(row)
    layout.setContentsMargins(0, 0, 0, 0)
    layout.setSpacing(4)
    for control in controls:
        layout.addWidget(native(control), int(control is stretch))
    if not isinstance(stretch, MessageLabel):  # whose height follows its width
        row.setSizePolicy(QSizePolicy.Policy.Preferred, QSizePolicy.Policy.Fixed)
    return row


def button(text: str, tooltip: str) -> PushButton:
    return PushButton(text=text, tooltip=wrap_tooltip(tooltip))


def wrap_tooltip(tooltip: str) -> str:
    """Escape a tooltip as rich text, which is the only kind that Qt wraps."""
    return f"<p>{html.escape(tooltip, quote=False)}</p>"


def ignore_wheel(widget: Any) -> None:
    """Keep the mouse wheel from changing a control that passes under the pointer as the panel scrolls."""
    widget.setFocusPolicy(Qt.FocusPolicy.StrongFocus)
    widget.installEventFilter(_WheelFilter(widget))


class _WheelFilter(QObject):
    def eventFilter(self, widget: Any, event: Any) -> bool:
        if event.type() == QEvent.Type.Wheel and not widget.hasFocus():
            event.ignore()
            return True
        return False

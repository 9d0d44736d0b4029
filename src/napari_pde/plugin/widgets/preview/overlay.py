"""Draw the wipe's line, the outline of a partial preview and the patient's sides over napari's canvas."""

from contextlib import suppress
from typing import Any

import numpy as np
from qtpy.QtCore import QEvent, QObject, QPointF, QRectF, Qt, Signal
from qtpy.QtGui import QColor, QPainter, QPen
from qtpy.QtWidgets import QWidget

_COLOUR = QColor("#ffd24a")
_HANDLE_WIDTH = 25
_TEXT_TOP = 38  # below the letter of the patient's side
_SIDES = {"top": (0.5, 0), "bottom": (0.5, 1), "left": (0, 0.5), "right": (1, 0.5)}
_MARGIN = 12  # from the canvas's edge to the middle of a letter


class CanvasOverlay(QObject):
    """These marks are Qt widgets and not layers, so the layer list and saved pictures stay free of them."""

    wipe_moved = Signal()

    def __init__(self, canvas: Any) -> None:
        """Draw nothing if ``canvas`` is None because the viewer has no window."""
        super().__init__()
        self.position = 0.5  # of the wipe, as a share of the canvas's width
        self.has_wipe = False
        self.outline: QRectF | None = None
        self.letters: dict[str, str] = {}  # by the side of the canvas
        self.handle: Any = None
        self._marks: Any = None
        if canvas is not None:
            self._marks, self.handle = QWidget(canvas), QWidget(canvas)
            self._marks.setAttribute(Qt.WidgetAttribute.WA_TransparentForMouseEvents)
            self.handle.setCursor(Qt.CursorShape.SplitHCursor)
            for part in (self._marks, self.handle):
                part.setStyleSheet("background: transparent; font-weight: bold;")
                part.hide()
                part.installEventFilter(self)
            canvas.resized.connect(self._place)

    def show(self, has_wipe: bool = False, outline: QRectF | None = None) -> None:
        self.has_wipe, self.outline = has_wipe, outline
        self._place()

    def show_letters(self, letters: dict[str, str]) -> None:
        self.letters = letters
        self._place()

    def _place(self) -> None:
        if self._marks is not None:
            with suppress(RuntimeError):  # the canvas goes before the widget when napari closes
                area = self._marks.parentWidget().rect()
                self._marks.setGeometry(area)
                left = round(self.position * area.width()) - _HANDLE_WIDTH // 2
                self.handle.setGeometry(left, 0, _HANDLE_WIDTH, area.height())
                self._marks.setVisible(bool(self.has_wipe or self.outline or self.letters))
                self.handle.setVisible(self.has_wipe)
                self._marks.update()

    def remove(self) -> None:
        parts, self._marks, self.handle = (self._marks, self.handle), None, None
        for part in filter(None, parts):
            with suppress(RuntimeError):
                part.deleteLater()

    def eventFilter(self, part: Any, event: Any) -> bool:
        kind, kinds = event.type(), QEvent.Type
        if kind == kinds.Paint and part is getattr(self, "_marks", None):
            self._paint()
            return True
        presses = (kinds.MouseButtonPress, kinds.MouseButtonDblClick, kinds.MouseButtonRelease)
        if kind == kinds.MouseMove and event.buttons() & Qt.MouseButton.LeftButton:
            share = (part.x() + event.pos().x()) / part.parentWidget().width()
            self.position = min(max(share, 0.01), 0.99)
            self.wipe_moved.emit()
            return True
        return kind in presses  # or napari would pan

    def _paint(self) -> None:
        painter = QPainter(self._marks)
        if self.outline is not None:
            for pen in (QPen(QColor("black"), 1), QPen(_COLOUR, 1, Qt.PenStyle.DashLine)):
                painter.setPen(pen)
                painter.drawRect(self.outline)
        width, height = self._marks.width(), self._marks.height()
        painter.setPen(_COLOUR)
        if self.has_wipe:
            x = round(self.position * width)
            painter.drawLine(x, 0, x, height)
            for text, sign in (("Original", -1), ("Filtered", 1)):
                offset = painter.fontMetrics().horizontalAdvance(text) / 2 + 8
                _write(painter, text, x + sign * offset, _TEXT_TOP)
            painter.setRenderHint(QPainter.RenderHint.Antialiasing)
            painter.setBrush(QColor("black"))
            painter.drawEllipse(QPointF(x + 0.5, height / 2), 11, 11)
            painter.drawText(QRectF(x - 10.5, height / 2 - 12, 22, 22), Qt.AlignmentFlag.AlignCenter, "↔")
        for side, letter in self.letters.items():
            x, y = _MARGIN + np.multiply(_SIDES[side], (width - 2 * _MARGIN, height - 2 * _MARGIN))
            _write(painter, letter, x, y)
        painter.end()


def _write(painter: QPainter, text: str, x: float, y: float) -> None:
    """Write on a black box whose middle is at a point."""
    box = QRectF(0, 0, painter.fontMetrics().horizontalAdvance(text) + 8, painter.fontMetrics().height() + 2)
    box.moveCenter(QPointF(x, y))
    painter.fillRect(box, QColor("black"))
    painter.drawText(box, Qt.AlignmentFlag.AlignCenter, text)

"""Plot the Perona–Malik diffusivity and flux over a histogram of the image's gradients."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from qtpy.QtCore import QPointF, QRectF, Qt, Signal
from qtpy.QtGui import QColor, QPainter, QPen, QPolygonF
from qtpy.QtWidgets import QWidget

from napari_pde.engine.image import CheckedImage
from napari_pde.noise.sample import cubes_of
from napari_pde.numerics.flux import LAWS, diffusivity_curve
from napari_pde.plugin.widgets.qt.controls import wrap_tooltip
from napari_pde.plugin.widgets.wording import format_number

_SLOPES = np.concatenate([[0], np.geomspace(0.02, 1000, 400)])  # in kappas
_MAX_GRADIENTS = 50_000
_BINS = 40
# Both read well on the light and the dark theme, and apart to the colour-blind.
_DIFFUSIVITY_COLOUR, _FLUX_COLOUR = QColor("#2f8fe0"), QColor("#d9730d")


@dataclass(frozen=True)
class PlotData:
    gradients: dict[str, np.ndarray]  # a sorted sample, for each setting of ``gradient``
    curves: dict[str, np.ndarray]  # at ``_SLOPES``, for each diffusivity

    @classmethod
    def of(cls, image: CheckedImage) -> "PlotData":
        """Sample an image's gradients. This reads voxels and may compile, so keep it off the GUI thread."""
        faces, magnitudes = [np.empty(0)], [np.empty(0)]
        count = image.grid.channels
        for patch in (each for channel in range(count) for each in cubes_of(image, channel)[::count]):
            squares = np.zeros(patch.shape)
            for axis, size in enumerate(image.grid.relative_spacing):
                if patch.shape[axis] > 1:
                    faces.append(np.abs(np.diff(patch, axis=axis)).ravel() / size)
                    squares += np.gradient(patch, size, axis=axis) ** 2
            magnitudes.append(np.sqrt(squares).ravel())
        gradients = {"face": _subsample(faces), "full": _subsample(magnitudes)}
        return cls(gradients, {name: diffusivity_curve(name, _SLOPES) for name in LAWS})


class DiffusivityPlot(QWidget):
    kappa_dragged = Signal(float)

    def __init__(self) -> None:
        super().__init__()
        self.data: PlotData | None = None
        self.kappa: float | None = None
        self._diffusivity = self._gradient = ""
        self._dragged_end: float | None = None  # the axis stays as it is during a drag
        self.setFixedHeight(104)
        self.setCursor(Qt.CursorShape.SplitHCursor)
        self.setToolTip(
            wrap_tooltip(
                "Grey: how common each brightness step between neighbours is in this image. Blue: how freely "
                "such a step is smoothed. Orange: how much brightness flows across it. Drag the edge "
                "threshold (κ) above the noise, which is the grey hump, and below the edges to keep."
            )
        )

    def set_parameters(self, kappa: float | None, diffusivity: str, gradient: str) -> None:
        self.kappa, self._diffusivity, self._gradient = kappa, diffusivity, gradient
        self.update()

    @property
    def end(self) -> float | None:
        """Return the gradient at the right end of the axis, or None if there is nothing to plot."""
        if self.data is None or self.kappa is None or self.kappa <= 0:
            return None
        gradients = self.data.gradients[self._gradient]
        end = max(float(gradients[int(0.98 * len(gradients))]) if len(gradients) else 0, 1e-30)
        while end < 1.3 * self.kappa:  # in jumps, so that the line moves and not the histogram
            end *= 2
        return self._dragged_end or end

    def mousePressEvent(self, event: Any) -> None:
        if event.button() == Qt.MouseButton.LeftButton:
            self._dragged_end = self.end
            self.mouseMoveEvent(event)

    def mouseMoveEvent(self, event: Any) -> None:
        if self._dragged_end is not None:
            share = min(max(event.pos().x() - 1, 1) / (self.width() - 2), 1)
            self.kappa_dragged.emit(float(f"{share * self._dragged_end:.3g}"))

    def mouseReleaseEvent(self, event: Any) -> None:
        self._dragged_end = None
        self.update()

    def paintEvent(self, event: Any) -> None:
        if (end := self.end) is None or self.data is None or self.kappa is None:
            return
        gradients = self.data.gradients[self._gradient]
        text_colour, line = self.palette().windowText().color(), self.fontMetrics().height()
        area = QRectF(1, line + 2, self.width() - 2, self.height() - 2 * line - 4)
        steps = np.linspace(0, end, 120)
        diffusivity = np.interp(steps / self.kappa, _SLOPES, self.data.curves[self._diffusivity])
        flux = steps * diffusivity
        counts, edges = np.histogram(gradients, _bin_edges(gradients, end))

        def points(x: np.ndarray, y: np.ndarray) -> QPolygonF:
            across = area.left() + area.width() * np.clip(x / end, 0, 1)
            up = area.bottom() - area.height() * y / (y.max() or 1)
            return QPolygonF([QPointF(*point) for point in zip(across.tolist(), up.tolist(), strict=True)])

        painter = QPainter(self)
        painter.setRenderHint(QPainter.RenderHint.Antialiasing)
        painter.setPen(Qt.PenStyle.NoPen)
        painter.setBrush(QColor(128, 128, 128, 110))
        painter.drawPolygon(points(np.repeat(edges, 2), np.pad(np.repeat(counts, 2), 1)))
        right = float(self.width() - 2)
        for name, colour, curve in (
            ("flow", _FLUX_COLOUR, flux),
            ("smoothing", _DIFFUSIVITY_COLOUR, diffusivity),
        ):
            painter.setPen(QPen(colour, 2))
            painter.drawPolyline(points(steps, curve))
            painter.drawText(QRectF(0, 0, right, line), Qt.AlignmentFlag.AlignRight, name)
            right -= self.fontMetrics().horizontalAdvance(name) + 8
        painter.setPen(QPen(text_colour, 1, Qt.PenStyle.DashLine))
        at = area.left() + area.width() * self.kappa / end
        painter.drawLine(QPointF(at, area.top()), QPointF(at, area.bottom()))
        painter.drawText(QPointF(max(at - 4, 0), line - 2), "κ")
        below = QRectF(area.left(), area.bottom() + 2, area.width(), line)
        painter.drawText(below, Qt.AlignmentFlag.AlignLeft, "0")
        painter.drawText(below, Qt.AlignmentFlag.AlignHCenter, "brightness step (gradient)")
        painter.drawText(below, Qt.AlignmentFlag.AlignRight, format_number(end))
        painter.end()


def _subsample(parts: list[np.ndarray]) -> np.ndarray:
    """Return a sorted subsample without zeros, which a blank background would be full of."""
    values = np.concatenate(parts)
    values = values[:: len(values) // _MAX_GRADIENTS | 1]
    return np.sort(values[values > 0])


def _bin_edges(gradients: np.ndarray, end: float) -> np.ndarray:
    """Choose bins no finer than the image's grey levels, or integer images would leave empty ones."""
    smallest = gradients[0] if len(gradients) else end
    width = smallest * np.ceil(end / _BINS / smallest)
    return np.arange(smallest / 2, end + smallest / 2 + width, width)

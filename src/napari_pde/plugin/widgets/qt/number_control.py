"""A numeric parameter has a slider scaled to the image, and a text box that takes any value."""

import math
from contextlib import suppress
from numbers import Real

from qtpy.QtCore import QSignalBlocker, Qt, Signal
from qtpy.QtWidgets import QCheckBox, QHBoxLayout, QLabel, QLineEdit, QSlider, QWidget

from napari_pde.plugin.widgets.qt.controls import ignore_wheel
from napari_pde.plugin.widgets.wording import format_number
from napari_pde.registry.parameters import Parameter

_TICKS = 200
# By kind: the slider's end in typical values, and the power that gives small values more of its length.
_RANGES = {
    "amount": (2, 1),
    "grey": (30, 3),
    "length": (8, 2),
    "number": (2, 1),
    "count": (10, 1),
    "level": (1, 1),
}
_FALLBACK_TYPICAL = {"amount": 1.0, "grey": 1.0, "length": 1.0, "number": 0.125, "count": 10, "level": 0.0}


class NumberBox(QLineEdit):
    """This box shows three digits and keeps all. Unlike a spin box, it suits both 1e-6 and 1e6."""

    edited = Signal(float)

    def __init__(self) -> None:
        super().__init__()
        self.value: float | None = None
        self.setFixedWidth(58)
        self.setAlignment(Qt.AlignmentFlag.AlignRight)
        self.editingFinished.connect(self._read)

    def display(self, value: float | None) -> None:
        self.value = value
        if not (self.hasFocus() and self.isModified()):
            self.setText("" if value is None else format_number(value))

    def _read(self) -> None:
        typed = math.nan
        if self.isModified():
            with suppress(ValueError):
                typed = float(self.text().replace(",", "."))
        self.setModified(False)
        self.display(typed if math.isfinite(typed) else self.value)
        if math.isfinite(typed):
            self.edited.emit(typed)


class NumberControl(QWidget):
    """This control's value is a multiple of the noise level or the voxel size, until the user sets it."""

    changed = Signal()

    def __init__(self, parameter: Parameter) -> None:
        super().__init__()
        about = parameter.about
        self.kind = about.kind
        self._default = None if parameter.required or parameter.optional else parameter.default
        self._multiple = about.typical or self._default
        self._scale: float | None = None if self.kind == "grey" else 1.0
        self._user_value: float | None = None
        self._chosen: float | None = None
        self.slider, self.box, self.unit = QSlider(Qt.Orientation.Horizontal), NumberBox(), QLabel()
        self.auto = QCheckBox("auto")
        self.can_be_automatic = parameter.optional and (about.expert or about.typical is None)
        self.auto.setChecked(self.can_be_automatic)
        self.unit.setTextFormat(Qt.TextFormat.PlainText)
        layout = QHBoxLayout(self)
        layout.setContentsMargins(0, 0, 0, 0)
        layout.setSpacing(4)
        for part in (self.slider, self.box, self.unit, self.auto):
            layout.addWidget(part)
        self.auto.setVisible(self.can_be_automatic)
        self.unit.setVisible(self.kind == "length")
        if self.kind == "level":  # it has no natural range to slide over
            self.slider.hide()
            layout.insertStretch(0)
        self.slider.setMinimumWidth(50)
        self.slider.setRange(
            0 if self.kind in ("length", "amount") else 1,
            round(self._slider_max) if self.kind == "count" else _TICKS,
        )
        ignore_wheel(self.slider)
        self.slider.valueChanged.connect(self._on_slide)
        self.box.edited.connect(self.set_value)
        self.auto.toggled.connect(self._on_auto)
        self._display()

    @property
    def value(self) -> float | None:
        """Return the value, or None if auto is ticked or the noise level is still unknown."""
        return None if self.auto.isChecked() else self.shown

    @value.setter
    def value(self, value: float | None) -> None:
        self.set_value(value)

    @property
    def shown(self) -> float | None:
        if self.auto.isChecked():
            return self._chosen
        if self._user_value is not None:
            return self._user_value
        return self.typical if self._default is None else self._default

    @property
    def is_set(self) -> bool:
        return self._user_value is not None

    def set_value(self, value: float | None) -> None:
        """Set the value. None restores the automatic or default one."""
        if value is not None and not (isinstance(value, Real) and math.isfinite(value)):
            raise ValueError(f"{value!r} is not a finite number")
        self._user_value = None if value is None else round(value) if self.kind == "count" else float(value)
        with QSignalBlocker(self.auto):
            self.auto.setChecked(value is None and self.can_be_automatic)
        self._display()
        self.changed.emit()

    def set_scale(self, scale: float | None, unit: str = "") -> None:
        """Set the noise level or finest spacing. A length that was set keeps its size in voxels."""
        if self.kind == "length" and self._user_value and scale and self._scale and scale != self._scale:
            self._user_value = float(f"{self._user_value * scale / self._scale:.12g}")
        self._scale = scale
        self.unit.setText(unit)
        self._display()

    def set_typical(self, multiple: float | None) -> None:
        """Change the starting value and with it the slider's range, in voxels or noise levels."""
        self._multiple = multiple
        self._display()

    def show_chosen(self, value: float | None) -> None:
        if self.auto.isChecked() and value != self._chosen:
            self._chosen = value
            self._display()

    @property
    def typical(self) -> float | None:
        typical = self._multiple or _FALLBACK_TYPICAL[self.kind]
        return round(typical) if self.kind == "count" else self._scale and typical * self._scale

    @property
    def _slider_max(self) -> float:
        if self.kind == "number" and not self._multiple:
            return 1.2 * (self._chosen or _FALLBACK_TYPICAL["number"])  # a safe time step is near its limit
        return _RANGES[self.kind][0] * (self.typical or 1.0)

    def _on_slide(self, tick: int) -> None:
        value = self._slider_max * (tick / _TICKS) ** _RANGES[self.kind][1]
        self.set_value(tick if self.kind == "count" else float(f"{value:.3g}"))

    def _on_auto(self, ticked: bool) -> None:
        self.set_value(None if ticked else self.typical if self._chosen is None else self._chosen)

    def _display(self) -> None:
        value = self.shown
        self.box.display(value)
        self.slider.setEnabled(self._scale is not None)
        share = min(max(value or 0, 0) / self._slider_max, 1.0) ** (1 / _RANGES[self.kind][1])
        if not self.slider.isSliderDown():
            with QSignalBlocker(self.slider):
                self.slider.setValue(round(share * self.slider.maximum()))

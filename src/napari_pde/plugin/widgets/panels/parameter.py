"""A control for each parameter that a filter declares."""

from collections.abc import Mapping
from typing import Any

from magicgui.widgets import CheckBox
from napari.components import ViewerModel
from qtpy.QtCore import QSignalBlocker, Qt
from qtpy.QtWidgets import QToolButton

from napari_pde.declaring.parameters import Parameter
from napari_pde.plugin.layers.layer_input import LayerInput
from napari_pde.plugin.widgets.panels.direction import DirectionPanel
from napari_pde.plugin.widgets.qt.number import Number, number_text
from napari_pde.plugin.widgets.qt.parts import Choice, Panel, wrapped

_AUTOMATIC = "auto"


class ParameterPanel(Panel):
    """``panel[name]`` is a parameter's control, with its ``value``. The expert ones are in ``expert``."""

    def __init__(self, viewer: ViewerModel, parameters: tuple[Parameter, ...]) -> None:
        super().__init__()
        self.declared = {parameter.name: parameter for parameter in parameters}
        self.direction: DirectionPanel | None = None
        self.expert = Panel()
        self.expert.hide()
        self.expert_toggle = QToolButton()
        self.expert_toggle.setCheckable(True)
        self.expert_toggle.setToolTip(wrapped("Settings that are seldom needed."))
        self.expert_toggle.setToolButtonStyle(Qt.ToolButtonStyle.ToolButtonTextOnly)
        self.expert_toggle.setStyleSheet("background: transparent; border: none; padding: 2px 0;")
        self.expert_toggle.toggled.connect(self._unfold)
        self._unfold(False)
        self._controls: dict[str, Any] = {}
        for parameter in parameters:
            about = parameter.about
            panel = self.expert if about.expert else self
            if about.kind == "direction":
                control = self.direction = DirectionPanel(viewer, about)
                panel.column.addWidget(control)
            else:
                control = _control_for(parameter)
                panel.add_row(about.label, control, about.help)
            control.changed.connect(self.announce)
            self._controls[parameter.name] = control

    def __getitem__(self, name: str) -> Any:
        return self._controls[name]

    @property
    def numbers(self) -> dict[str, Number]:
        return {name: control for name, control in self._controls.items() if isinstance(control, Number)}

    def read(self, source: LayerInput) -> dict[str, Any]:
        return {
            name: control.read(source) if isinstance(control, DirectionPanel) else control.value
            for name, control in self._controls.items()
            if not self.is_automatic(name)
        }

    def is_automatic(self, name: str) -> bool:
        return self.declared[name].default in (None, _AUTOMATIC) and self[name].value in (None, _AUTOMATIC)

    def describe(self, values: dict[str, Any]) -> str:
        """Values under the labels of their controls."""
        parts = []
        for name, value in values.items():
            if value is None:
                continue
            if isinstance(self[name], Number):
                value = f"{number_text(value)} {self[name].unit.text()}".strip()
            parts.append(f"{self.declared[name].about.label.lower()} {value}")
        return ", ".join(parts)

    def fill(self, values: dict[str, Any]) -> None:
        """Set these parameters, and all others but the sharing of edges to their defaults."""
        with QSignalBlocker(self):
            for name, control in self._controls.items():
                if name in values:
                    control.value = values[name]
                elif name != "shared_edges":
                    control.value = None if isinstance(control, Number) else self.declared[name].default
        self.changed.emit()

    def suit(self, source: LayerInput, unit: str, new_layer: bool) -> None:
        """Fit the controls to an image, in silence. Grey levels wait for `set_noise`."""
        with QSignalBlocker(self):
            for number in self.numbers.values():
                number.show_chosen(None)
                if number.kind == "length":
                    number.set_scale(source.grid.finest, unit)
                elif number.kind == "grey" and new_layer:
                    number.set_scale(None)
                    number.set_value(None)
            if self.direction is not None:
                self.direction.set_ndim(source.grid.ndim)
            if (shared := self._controls.get("shared_edges")) is not None:
                self.expert.show_row(shared, source.grid.channel_axis is not None)
                if new_layer:
                    shared.value = source.layer.rgb

    def set_noise(self, level: float) -> None:
        for number in self.numbers.values():
            if number.kind == "grey":
                number.set_scale(level)

    def show_chosen(self, parameters: Mapping[str, Any]) -> None:
        for name, number in self.numbers.items():
            number.show_chosen(parameters.get(name))

    def _unfold(self, unfolded: bool) -> None:
        self.expert_toggle.setText(f"{'▾' if unfolded else '▸'} Expert settings")
        self.expert.setVisible(unfolded)


def _control_for(parameter: Parameter) -> Any:
    if parameter.about.kind not in ("choice", "flag"):
        return Number(parameter)
    if parameter.optional:
        return Choice([_AUTOMATIC, *(parameter.choices or (True, False))])
    if parameter.about.kind == "flag":
        return CheckBox(value=parameter.default, text="")
    return Choice(parameter.choices, value=parameter.default)

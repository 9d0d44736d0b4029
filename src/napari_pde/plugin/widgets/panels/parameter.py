"""The parameter panel has a control for each parameter that a filter declares."""

from collections.abc import Callable, Mapping
from typing import Any
from weakref import WeakKeyDictionary, ref

from magicgui.widgets import CheckBox, Container, Widget
from magicgui.widgets.bases import ValuedContainerWidget
from napari.components import ViewerModel
from napari.layers import Layer
from qtpy.QtCore import QSignalBlocker

from napari_pde.plugin.layers.source_layers import SourceLayers
from napari_pde.plugin.widgets.panels.direction import DirectionPanel
from napari_pde.plugin.widgets.qt.controls import CollapseButton, DropDown, Panel, native, wrap_tooltip
from napari_pde.plugin.widgets.qt.number_control import NumberControl
from napari_pde.plugin.widgets.wording import choice_label, tooltip_of
from napari_pde.registry.parameters import Parameter

_AUTOMATIC = "auto"


class ParameterPanel(Panel):
    """``panel[name]`` is a parameter's control, which has a ``value``. ``expert`` holds the expert ones."""

    def __init__(self, viewer: ViewerModel, parameters: tuple[Parameter, ...], owner: Container) -> None:
        """Add a magicgui widget for each parameter to `owner`, and then lay them out here."""
        super().__init__()
        self.declared = {parameter.name: parameter for parameter in parameters}
        self.direction: DirectionPanel | None = None
        # Grey levels depend on the image, so those that the user set are kept for each layer.
        self._grey_levels: WeakKeyDictionary[Layer, dict[str, float | None]] = WeakKeyDictionary()
        self._layer: Callable[[], Layer | None] = lambda: None
        self.expert = Panel()
        self.expert_toggle = CollapseButton(
            "Expert settings", self.expert, "Settings that are seldom needed."
        )
        self._controls: dict[str, Any] = {}
        for parameter in parameters:
            if parameter.about.kind == "direction":
                control = self.direction = DirectionPanel(viewer, parameter.about)
            else:
                control = _control_for(parameter)
                native(control).setToolTip(wrap_tooltip(tooltip_of(parameter)))
            control.changed.connect(self.emit_changed)
            self._controls[parameter.name] = control
            widget = control if isinstance(control, Widget) else _ValueWidget(control)
            widget.name = parameter.name
            owner.append(widget)
        for parameter, widget in zip(parameters, owner, strict=True):
            panel = self.expert if parameter.about.expert else self
            if parameter.about.kind == "direction":
                panel.column.addWidget(widget.native)
            else:
                panel.add_row(parameter.about.label, widget, tooltip_of(parameter))
        if not any(parameter.about.expert for parameter in parameters):
            self.expert_toggle.hide()

    def __getitem__(self, name: str) -> Any:
        return self._controls[name]

    @property
    def numbers(self) -> dict[str, NumberControl]:
        return {name: each for name, each in self._controls.items() if isinstance(each, NumberControl)}

    def read(self, source: SourceLayers) -> dict[str, Any]:
        return {
            name: control.read(source) if isinstance(control, DirectionPanel) else control.value
            for name, control in self._controls.items()
            if not self.is_automatic(name)
        }

    def is_automatic(self, name: str) -> bool:
        return self.declared[name].default in (None, _AUTOMATIC) and self[name].value in (None, _AUTOMATIC)

    @property
    def following_noise(self) -> set[str]:
        """Name the parameters whose values are just what the filter would choose for this image."""
        return {
            name
            for name, each in self.numbers.items()
            if each.kind == "grey" and not (each.is_set or self.declared[name].required)
        }

    def fill(self, values: dict[str, Any]) -> None:
        """Set these parameters, and reset all others except ``shared_edges`` to their defaults."""
        with QSignalBlocker(self):
            for name, control in self._controls.items():
                if name in values:
                    control.value = values[name]
                elif name != "shared_edges":
                    control.value = None if name in self.numbers else self.declared[name].default
        self.changed.emit()

    def adapt_to(self, source: SourceLayers, new_layer: bool) -> None:
        """Scale the controls to an image without emitting a signal. Grey levels wait for `set_noise`."""
        if new_layer:
            if (former := self._layer()) is not None:
                self._grey_levels[former] = {name: n.value for name, n in self.numbers.items() if n.is_set}
            self._layer = ref(source.layer)
        with QSignalBlocker(self):
            for name, number in self.numbers.items():
                number.show_chosen(None)
                if number.kind == "length":
                    number.set_scale(source.grid.finest, source.unit)
                elif number.kind == "grey" and new_layer:
                    number.set_scale(None)
                    number.set_value(self._grey_levels.get(source.layer, {}).get(name))
            if self.direction is not None:
                self.direction.adapt_to(source)
            if (shared := self._controls.get("shared_edges")) is not None:
                self.expert.show_row(shared, source.grid.channel_axis is not None)
                if new_layer:
                    shared.value = source.geometry.volume.rgb

    def set_noise(self, level: float) -> None:
        for number in self.numbers.values():
            if number.kind == "grey":
                number.set_scale(level)

    def show_chosen(self, parameters: Mapping[str, Any]) -> None:
        for name, number in self.numbers.items():
            number.show_chosen(parameters.get(name))


class _ValueWidget(ValuedContainerWidget[Any]):
    """This presents one of our Qt controls as a magicgui widget. A disabled one's value is None."""

    def __init__(self, control: Any) -> None:
        self._control = control
        super().__init__(labels=False, nullable=True)
        self.margins = (0, 0, 0, 0)
        self.native.layout().addWidget(control)
        control.changed.connect(self._emit_value)

    def get_value(self) -> Any:
        return self._control.value if self._control.isEnabledTo(self.native) else None

    def set_value(self, value: Any) -> None:
        self._control.value = value

    def _emit_value(self) -> None:
        self.changed.emit(self.value)


def _control_for(parameter: Parameter) -> Any:
    if parameter.about.kind not in ("choice", "flag"):
        return NumberControl(parameter)
    if parameter.optional:
        return DropDown(
            [(choice_label(each), each) for each in (_AUTOMATIC, *(parameter.choices or (True, False)))]
        )
    if parameter.about.kind == "flag":
        return CheckBox(value=parameter.default, text="")
    return DropDown([(choice_label(each), each) for each in parameter.choices], value=parameter.default)

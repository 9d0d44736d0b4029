"""Present one of our Qt controls as a magicgui widget."""

from typing import Any

from magicgui.widgets.bases import ValuedContainerWidget


class ValueWidget(ValuedContainerWidget[Any]):
    """This holds a Qt control that has ``value`` and ``changed``. A disabled one's value is None."""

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

"""The direction panel holds the controls for a parameter of the kind "direction"."""

from contextlib import suppress
from typing import Any

from magicgui.widgets import Slider
from napari.components import ViewerModel
from napari.layers import Image, Layer, Shapes, Vectors
from qtpy.QtCore import QSignalBlocker, Signal

from napari_pde.engine.grid import Grid
from napari_pde.plugin.layers.directions import PRESETS, from_angles, from_line
from napari_pde.plugin.layers.geometry import PLACEMENT, Geometry
from napari_pde.plugin.layers.source_layers import SourceLayers
from napari_pde.plugin.widgets.layer_list import layer_choices
from napari_pde.plugin.widgets.qt.controls import DropDown, Panel
from napari_pde.plugin.widgets.wording import format_number
from napari_pde.registry.parameters import About

_KINDS = [
    ("At an angle", "angles"),
    ("Along a drawn line", "line"),
    ("Along a field", "field"),
    ("Swirl", "swirl"),
    ("Radial", "radial"),
]


class DirectionPanel(Panel):
    field_edited = Signal()

    def __init__(self, viewer: ViewerModel, about: About) -> None:
        super().__init__()
        self._viewer, self._ndim = viewer, 3
        self._image: tuple[Geometry, Grid] | None = None
        self._vector: tuple[float, ...] = ()  # as a script gave it
        self.kind, self.guide = DropDown(_KINDS), DropDown()
        self.angle, self.tilt = Slider(min=0, max=180), Slider(min=-90, max=90, value=0)
        self.add_row(about.label, self.kind, f"{about.help} Swirl and radial are about the image's centre.")
        self.add_row("Angle (°)", self.angle, "Within a slice: 0 is left to right, 90 is up and down.")
        self.add_row("Tilt (°)", self.tilt, "Out of the slice: 0 stays in it, 90 goes straight through.")
        self.add_row(
            "From layer",
            self.guide,
            "For a line, a Shapes layer: the last line drawn counts. For a field, a Vectors layer, or an "
            "Image layer with one component for each axis.",
        )
        self.kind.changed.connect(self._on_kind)
        self.guide.changed.connect(self._follow_guide)
        self.angle.changed.connect(self.emit_changed)
        self.tilt.changed.connect(self.emit_changed)
        self._on_kind()

    @property
    def value(self) -> Any:
        """Return the direction as `filter_layer` takes it, or None if its layer or line is missing."""
        with suppress(ValueError):
            return self._read()
        return None

    @value.setter
    def value(self, value: Any) -> None:
        with QSignalBlocker(self):
            if isinstance(value, Layer):
                self.kind.value = "line" if isinstance(value, Shapes) else "field"
                self.guide.value = value
            elif isinstance(value, str):
                self.kind.value = value
            elif value is not None:
                self._vector = tuple(map(float, value))
                self.kind.set_entries([*_KINDS, (", ".join(map(format_number, self._vector)), "vector")])
                self.kind.value = "vector"
        self.changed.emit()

    def read(self, source: SourceLayers) -> Any:
        self.adapt_to(source)
        return self._read()

    def _read(self) -> Any:
        kind, guide = self.kind.value, self.guide.value
        if kind in PRESETS:
            return kind
        if kind == "vector":
            return self._vector
        if kind == "angles":
            return from_angles(self.angle.value, self.tilt.value, self._ndim)
        if guide is None or self._image is None:
            needed = "a Shapes layer and draw a line in it" if kind == "line" else "a Vectors or Image layer"
            raise ValueError(f"for the direction, add {needed}")
        return from_line(guide, *self._image) if kind == "line" else guide

    def adapt_to(self, source: SourceLayers) -> None:
        self._image, self._ndim = (source.geometry, source.grid), source.grid.ndim
        self._show_tilt()

    def update_layers(self) -> None:
        before, layers = self.guide.value, self._viewer.layers
        offered = {
            "line": layer_choices(layers, Shapes),
            "field": layer_choices(layers, Vectors) + layer_choices(layers, Image),
        }
        self.guide.set_entries(offered.get(self.kind.value, []))
        if self.guide.value is not before:
            self._follow_guide()

    def _show_tilt(self) -> None:
        self.show_row(self.tilt, self.kind.value == "angles" and self._ndim == 3)

    def _on_kind(self) -> None:
        self.show_row(self.angle, self.kind.value == "angles")
        self.show_row(self.guide, self.kind.value in ("line", "field"))
        self._show_tilt()
        self.update_layers()
        self.changed.emit()

    def _follow_guide(self) -> None:
        self.layer_events.clear()
        self.layer_events.add(self.guide.value, ("data", *PLACEMENT), self._on_guide_edit)
        self._on_guide_edit()

    def _on_guide_edit(self) -> None:
        self.field_edited.emit()
        self.changed.emit()

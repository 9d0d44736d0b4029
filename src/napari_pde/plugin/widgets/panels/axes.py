"""The axes panel shows the meaning and voxel size of each axis, and lets the user correct them."""

from typing import NamedTuple

from napari.layers import Layer
from qtpy.QtWidgets import QLabel

from napari_pde.io.units import LENGTHS
from napari_pde.io.volume import SPATIAL_NAMES
from napari_pde.plugin.layers.geometry import Geometry
from napari_pde.plugin.layers.metadata import SIZE_KEY, VoxelSize
from napari_pde.plugin.layers.source_layers import SourceLayers
from napari_pde.plugin.widgets.qt.controls import CollapseButton, DropDown, MessageLabel, Panel, hbox
from napari_pde.plugin.widgets.qt.number_control import NumberBox
from napari_pde.plugin.widgets.wording import sentences

_TITLES = {"z": "z", "y": "y", "x": "x", "t": "time", "c": "channel"}


class AxisRow(NamedTuple):
    title: QLabel
    meaning: DropDown
    size: NumberBox


class AxesPanel(Panel):
    """This panel stores corrections in the layer, so that every widget, script and writer sees them."""

    def __init__(self) -> None:
        super().__init__()
        self._layers: list[Layer] = []
        self._geometry: Geometry | None = None
        self.rows: list[AxisRow] = []
        self._table, self.note, self.unit = Panel(), MessageLabel(), DropDown()
        self._table.add_row("Unit", self.unit, "Of the voxel size.")
        self.fold = CollapseButton(
            "Axes", self._table, "What each axis is taken for. Unfold to correct that, or the voxel size."
        )
        for part in (self.fold, self._table, self.note):
            self.column.addWidget(part)
        self.unit.changed.connect(self._on_size)

    def update_for(self, layers: list[Layer], geometry: Geometry | None) -> None:
        self._layers, self._geometry = layers, geometry
        self.setVisible(geometry is not None)
        if geometry is None:
            return
        names = geometry.layer_names
        words = ", ".join(axis_title(geometry, axis) for axis in range(len(names)))
        self.fold.set_title(f"Axes{' (guessed)' * geometry.is_guessed}: {words}")
        while len(self.rows) < len(names):
            self._add_row()
        for axis, row in enumerate(self.rows):
            row.title.parentWidget().setVisible(axis < len(names))
            if axis < len(names):
                other = f"axis{axis}" if names[axis] in _TITLES else names[axis]
                row.title.setText(f"Axis {axis} ({geometry.shape[axis]})")
                meanings = [*((word, name) for name, word in _TITLES.items()), ("other", other)]
                row.meaning.set_entries(meanings, names[axis])
                row.size.setEnabled(axis in geometry.space)
                row.size.display(geometry.spacing[axis] if axis in geometry.space else None)
        units = dict.fromkeys([*LENGTHS, *filter(None, [geometry.unit])])
        self.unit.set_entries([("pixels", ""), *((unit, unit) for unit in units)], geometry.unit or "")

    def show_warnings(self, source: SourceLayers | None) -> None:
        messages = [source.geometries[0].file_note, *source.warnings] if source else []
        self.note.show_text(sentences(messages), warning=bool(source and source.warnings))
        if source and source.warnings and source.geometries[0].ambiguous_axis is not None:
            self.fold.setChecked(True)

    def _add_row(self) -> None:
        row = AxisRow(QLabel(), DropDown(), NumberBox())
        row.title.setMinimumWidth(self._table.label_width)
        row.size.setToolTip("The size of a voxel along this axis.")
        self._table.column.insertWidget(len(self.rows), hbox(*row, stretch=row.meaning))
        row.meaning.changed.connect(self._on_meaning)
        row.size.edited.connect(self._on_size)
        self.rows.append(row)

    def _on_meaning(self) -> None:
        """Relabel an axis. If another axis had the chosen meaning, the two are swapped."""
        geometry = self._geometry
        assert geometry is not None
        names = list(geometry.layer_names)
        chosen = [row.meaning.value for row in self.rows[: len(names)]]
        axis = next((axis for axis, name in enumerate(names) if name != chosen[axis]), None)
        if axis is None:
            return
        if chosen[axis] in names:
            chosen[names.index(chosen[axis])] = names[axis]
        if sum(name in SPATIAL_NAMES for name in chosen) < 2:
            self.update_for(self._layers, geometry)
            self.note.show_text("At least two axes must be space.", error=True)
            return
        for layer in list(self._layers):
            layer.axis_labels = tuple(chosen)
            layer.events.axis_labels()  # napari emits none if only the file's names differed

    def _on_size(self) -> None:
        geometry = self._geometry
        assert geometry is not None
        sizes = tuple(
            (row.size.value or 0.0) if axis in geometry.space else geometry.spacing[axis]
            for axis, row in enumerate(self.rows[: len(geometry.shape)])
        )
        if min(sizes) <= 0:
            self.update_for(self._layers, geometry)
            self.note.show_text("A voxel's size must be above zero.", error=True)
            return
        unit = self.unit.value or None
        for layer in list(self._layers):
            layer.metadata[SIZE_KEY] = VoxelSize(sizes, unit, tuple(layer.scale))
            layer.events.metadata()


def axis_title(geometry: Geometry, axis: int) -> str:
    name, contents = geometry.names[axis], geometry.volume.details.contents
    return contents[name].holds.partition(" in ")[0] if name in contents else _TITLES.get(name, name)

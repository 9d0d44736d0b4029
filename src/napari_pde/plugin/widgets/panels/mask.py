"""The mask panel chooses a mask layer, and the axes to extend it along."""

from typing import Any

import numpy as np
from napari.components import ViewerModel
from napari.layers import Labels, Layer, Shapes
from qtpy.QtCore import Signal
from qtpy.QtWidgets import QCheckBox, QGridLayout, QWidget

from napari_pde.engine.image import is_lazy
from napari_pde.plugin.layers.geometry import PLACEMENT, Geometry
from napari_pde.plugin.layers.masks import layer_mask, unbroadcast
from napari_pde.plugin.widgets.layer_list import layer_choices
from napari_pde.plugin.widgets.panels.axes import axis_title
from napari_pde.plugin.widgets.qt.controls import DropDown, Panel

_BOXES_IN_A_ROW = 3


class MaskPanel(Panel):
    redrawn = Signal()

    def __init__(self, viewer: ViewerModel) -> None:
        super().__init__()
        self._viewer = viewer
        self._geometry: Geometry | None = None
        self._carried: np.ndarray | None = None  # the painted mask as it was last extended
        self.layer = DropDown()
        self.through: dict[str, QCheckBox] = {}  # by the name of an axis
        self._boxes = QWidget()
        self._grid = QGridLayout(self._boxes)
        self._grid.setContentsMargins(0, 0, 0, 0)
        self.add_row(
            "Mask",
            self.layer,
            "Filter only where this Labels layer is painted, or inside the shapes of this Shapes layer. The "
            "rest is left as it is.",
        )
        self.add_row(
            "Carry through", self._boxes, "What is drawn on any slice along these axes counts on all."
        )
        self.layer.changed.connect(self._follow_mask)
        self.view_events.add(viewer.dims, ("order",), self._show_boxes)

    def read(self) -> dict[str, Any]:
        """Return the mask's keywords for `filter_layer`."""
        return {"mask": self._mask, "mask_through": self._ticked if self._mask is not None else ()}

    def update_for(self, geometry: Geometry | None) -> None:
        self._geometry = geometry
        for axis, name in enumerate(geometry.layer_names if geometry else ()):
            if name not in self.through:
                self.through[name] = QCheckBox(self._boxes)
                self.through[name].toggled.connect(self._on_edit)
            assert geometry is not None
            self.through[name].setText(axis_title(geometry, axis).replace("&", "&&"))
        self._show_boxes()

    def update_layers(self) -> None:
        before = self._mask
        self.layer.set_entries([("(whole image)", ""), *layer_choices(self._viewer.layers, Labels | Shapes)])
        if self._mask is not before:
            self._follow_mask()

    @property
    def _mask(self) -> Layer | None:
        return self.layer.value if isinstance(self.layer.value, Layer) else None

    @property
    def _ticked(self) -> tuple[str, ...]:
        names = self._geometry.layer_names if self._geometry else ()
        return tuple(name for name in names if self.through[name].isChecked())

    def _show_boxes(self) -> None:
        """Show a check box for each axis that has a slider."""
        geometry, offered = self._geometry, []
        if geometry is not None:
            on_screen = [
                axis - self._viewer.dims.ndim + len(geometry.shape) for axis in self._viewer.dims.order[-2:]
            ]
            offered = [
                name
                for axis, (name, length) in enumerate(zip(geometry.names, geometry.shape, strict=False))
                if name in self._ticked or (length > 1 and axis not in on_screen)
            ]
        for name, box in self.through.items():
            box.setVisible(name in offered)
        for index, name in enumerate(offered):
            self._grid.addWidget(self.through[name], *divmod(index, _BOXES_IN_A_ROW))
        self.show_row(self._boxes, self._mask is not None and bool(offered))

    def _follow_mask(self) -> None:
        mask = self._mask
        self.layer_events.clear()
        self.layer_events.add(mask, ("data", "paint", *PLACEMENT), self._on_edit)
        if isinstance(mask, Labels) and not is_lazy(mask.data):
            self.layer_events.add(mask, ("set_data",), self._on_redraw)
        self._show_boxes()
        self._on_edit()

    def _on_edit(self, *_: object) -> None:
        self._carried = self._carry()
        self.changed.emit()

    def _on_redraw(self) -> None:
        """Check for an undo, which does not reach the copy that is made of an extended mask."""
        if self._carried is not None and not np.array_equal(self._carried, self._carry()):
            self._on_edit()
        self.redrawn.emit()

    def _carry(self) -> Any:
        mask = self._mask
        if self._geometry is None or not (self._ticked and isinstance(mask, Labels)) or is_lazy(mask.data):
            return None
        return unbroadcast(np.asarray(layer_mask(self._geometry, mask, self._ticked)))

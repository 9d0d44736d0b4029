"""What to filter: the layer, its axes, its voxel size and a mask."""

from contextlib import suppress
from itertools import combinations
from typing import Any

from napari.components import ViewerModel
from napari.layers import Image, Labels
from qtpy.QtCore import Signal

from napari_pde.engine.subject import is_lazy
from napari_pde.plugin.layers.geometry import PLACEMENT_EVENTS, Geometry
from napari_pde.plugin.layers.layer_input import LayerInput
from napari_pde.plugin.widgets.qt.parts import Choice, Panel, Subscriptions, layer_choices


class InputPanel(Panel):
    redrawn = Signal()  # all that napari tells of an edit in place, such as undoing a brush stroke

    def __init__(self, viewer: ViewerModel) -> None:
        super().__init__()
        self._viewer = viewer
        self._layer_events = Subscriptions()
        self.image = Choice(nullable=False)
        self.plane = Choice([("3-D", ())])
        self.use_voxel_size = Choice([("From the layer", True), ("Ignore", False)])
        self.mask_layer = Choice()
        self.add_row("Image", self.image, "The layer to filter. It is never changed.")
        self.add_row(
            "Filter in",
            self.plane,
            "3-D also uses the slices above and below, and removes more noise. Go slice by slice if the "
            "slices are far apart, or are time points.",
        )
        self.add_row(
            "Voxel size",
            self.use_voxel_size,
            "With the layer's voxel size, a round thing stays round even if the slices are thick. "
            "Ignore it to treat voxels as cubes.",
        )
        self.add_row(
            "Mask",
            self.mask_layer,
            "Filter only where this Labels layer is painted; leave the rest as it is.",
        )
        self._offer_layers()
        if viewer.layers.selection.active in self.image.choices:
            self.image.value = viewer.layers.selection.active
        self._follow_layers()
        for control in (self.image, self.mask_layer):
            control.changed.connect(self._follow_layers)
        for control in (self.plane, self.use_voxel_size):
            control.changed.connect(self.announce)

    def read(self) -> LayerInput:
        if self.image.value is None:
            raise ValueError("open an image first, or try File > Open Sample > PDE filters")
        keywords: dict[str, Any] = {"mask": self._mask}
        if self.plane.value:
            keywords["axes"] = [Geometry.of(self.image.value).space[index] for index in self.plane.value]
        if not self.use_voxel_size.value:
            keywords["spacing"] = 1
        return LayerInput.of(self.image.value, **keywords)

    def update_layers(self) -> None:
        before = self.image.value, self._mask
        self._offer_layers()
        if before != (self.image.value, self._mask):
            self._follow_layers()

    def disconnect_layers(self) -> None:
        self._layer_events.clear()

    @property
    def _mask(self) -> Labels | None:
        return self.mask_layer.value if isinstance(self.mask_layer.value, Labels) else None

    def _offer_layers(self) -> None:
        self.image.offer(layer_choices(self._viewer.layers, Image))
        self.mask_layer.offer([("(whole image)", ""), *layer_choices(self._viewer.layers, Labels)])

    def _follow_layers(self) -> None:
        self._layer_events.clear()
        self._layer_events.add(self.image.value, ("data", *PLACEMENT_EVENTS), self._on_layer_edit)
        self._layer_events.add(self._mask, ("data", "paint"), self._on_layer_edit)
        for layer in (self.image.value, self._mask):
            if layer is not None and not is_lazy(layer.data):
                self._layer_events.add(layer, ("set_data",), self._on_redraw)
        self._on_layer_edit()

    def _on_redraw(self) -> None:
        self.redrawn.emit()

    def _on_layer_edit(self) -> None:
        if self.image.value is not None:
            with suppress(ValueError):  # `read` meets it again, and then it is shown
                self._describe(Geometry.of(self.image.value))
        self.changed.emit()

    def _describe(self, geometry: Geometry) -> None:
        names = [geometry.names[axis] for axis in geometry.space]
        planes = [
            (f"Slice by slice ({names[a]}, {names[b]})", (a, b))
            for a, b in combinations(range(len(names)), 2)
        ]
        self.plane.offer([("3-D", ()), *reversed(planes)] if len(names) == 3 else [("2-D", ())])
        sizes = "×".join(f"{geometry.spacing[axis]:.3g}" for axis in geometry.space)
        self.use_voxel_size.offer([(f"{sizes} {geometry.unit or ''}".strip(), True), ("Ignore", False)])

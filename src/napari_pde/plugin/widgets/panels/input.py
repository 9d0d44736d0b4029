"""The input panel chooses what to filter: a layer or its channels, its axes, voxel size and mask."""

from collections.abc import Iterator
from contextlib import contextmanager
from itertools import combinations
from typing import Any
from weakref import ref

from magicgui.widgets import CheckBox, PushButton
from napari.components import ViewerModel
from napari.layers import Image, Labels, Layer
from qtpy.QtCore import Signal

from napari_pde.engine.image import is_lazy
from napari_pde.plugin.layers.channels import channel_count, sibling_channels
from napari_pde.plugin.layers.geometry import PLACEMENT, Geometry
from napari_pde.plugin.layers.source_layers import SourceLayers
from napari_pde.plugin.widgets.layer_list import PREVIEW_LAYERS, layer_choices
from napari_pde.plugin.widgets.panels.anatomical_views import ViewPanel
from napari_pde.plugin.widgets.panels.axes import AxesPanel
from napari_pde.plugin.widgets.panels.mask import MaskPanel
from napari_pde.plugin.widgets.preview.overlay import CanvasOverlay
from napari_pde.plugin.widgets.qt.controls import DropDown, MessageLabel, Panel

_NO_SIZE_YET = [("From the layer", True), ("Ignore", False)]
_ARROW_WIDTH = 36  # of a drop-down list, with its padding


class InputPanel(Panel):
    redrawn = Signal()  # napari's only sign of an edit in place, such as undoing a brush stroke

    def __init__(self, viewer: ViewerModel, on_labels: bool, overlay: CanvasOverlay) -> None:
        super().__init__()
        self._viewer, self._kind = viewer, Labels if on_labels else Image
        self._followed: list[Layer] = []
        self._last_selected: Any = lambda: None
        self._ignores_selection = False
        self.image, self.full_name = DropDown(nullable=False), MessageLabel()
        self.split_button, self.together = PushButton(text="Split into layers"), CheckBox(value=True)
        self.plane = DropDown([("3-D", ())])
        self.use_voxel_size = DropDown(_NO_SIZE_YET)
        self.views, self.axes, self.masking = ViewPanel(viewer, overlay), AxesPanel(), MaskPanel(viewer)
        self.mask_layer = self.masking.layer
        self.add_row(
            "Labels" if on_labels else "Image",
            self.image,
            "The layer to filter; it follows the one that you select. Its voxels are never changed.",
        )
        self.column.addWidget(self.full_name)
        self.add_row(
            "Channels",
            self.split_button,
            "Show each channel as a layer with its own name, colour and contrast. They can still be filtered "
            "together, and saved as one file.",
        )
        self.add_row("Channels", self.together, "Filter all channels of this image at once. They never mix.")
        self.column.addWidget(self.views)
        self.add_row(
            "Filter in",
            self.plane,
            "3-D also uses the slices above and below, and removes more noise. Go slice by slice if the "
            "slices are far apart, or are time points.",
        )
        self.add_row(
            "Voxel size",
            self.use_voxel_size,
            "With the voxel size, a round thing stays round even if the slices are thick. Ignore it to treat "
            "voxels as cubes, or correct it under Axes.",
        )
        self.column.addWidget(self.masking)
        self.column.addWidget(self.axes)
        self._update_layer_choices()
        self._on_selection()
        self._follow_layers()
        self.view_events.add(viewer.layers.selection, ("active",), self._on_selection)
        self.image.changed.connect(self._follow_layers)
        self.together.changed.connect(self._follow_layers)
        for control in (self.plane, self.use_voxel_size, self.masking):
            control.changed.connect(self.emit_changed)
        self.masking.redrawn.connect(self.redrawn)

    @property
    def layers(self) -> list[Layer]:
        """Return the chosen layer, or all channels of its image if they are filtered together."""
        if self.image.value is None:
            return []
        return self._channels if self.together.value else [self.image.value]

    def read(self) -> SourceLayers:
        layers = self.layers
        if not layers and self._kind is Labels:
            raise ValueError(
                "open or paint labels first; to use an image, right-click it and Convert to Labels"
            )
        if not layers:
            raise ValueError("open an image first, or try File > Open Sample > PDE filters")
        keywords = self.masking.read()
        if self.plane.value:
            space = Geometry.of(layers[0]).space
            keywords["axes"] = [space[index] + (len(layers) > 1) for index in self.plane.value]
        if not self.use_voxel_size.value:
            keywords["spacing"] = 1
        return SourceLayers.of(layers, **keywords)

    def update_layers(self) -> None:
        self._update_layer_choices()
        if self.layers != self._followed:
            self._follow_layers()
        self._update_full_name()

    @contextmanager
    def ignoring_selection(self) -> Iterator[None]:
        """Keep the current input while napari selects a new result, so that Apply still uses the source."""
        self._ignores_selection = True
        try:
            yield
        finally:
            self._ignores_selection = False

    def resizeEvent(self, event: Any) -> None:
        self._update_full_name()

    @property
    def _channels(self) -> list[Layer]:
        return [] if self.image.value is None else sibling_channels(self.image.value, self._viewer.layers)

    def _update_layer_choices(self) -> None:
        self.image.set_entries(layer_choices(self._viewer.layers, self._kind))
        self.masking.update_layers()
        self.together.text = f"All {len(self._channels)} together"
        self.show_row(self.together, len(self._channels) > 1)

    def _on_selection(self) -> None:
        """Follow the selected layer, except when adding a preview briefly changes the selection."""
        layer = self._viewer.layers.selection.active
        if layer is None or layer in PREVIEW_LAYERS or layer is self._last_selected():
            return
        self._last_selected = ref(layer)
        if (
            isinstance(layer, self._kind)
            and not self._ignores_selection
            and layer is not self.mask_layer.value
        ):
            self._update_layer_choices()
            if layer in self.image.choices:
                self.image.value = layer

    def _follow_layers(self) -> None:
        self._update_layer_choices()
        self._update_full_name()
        if self.layers == self._followed and self.layers:
            return
        self._followed = self.layers
        self.layer_events.clear()
        for layer in self._followed:
            self.layer_events.add(layer, ("data", "paint", "metadata", *PLACEMENT), self._on_layer_edit)
            if not is_lazy(layer.data):
                self.layer_events.add(layer, ("set_data",), self._on_redraw)
        self._on_layer_edit()

    def _update_full_name(self) -> None:
        name, box = getattr(self.image.value, "name", ""), self.image.native
        is_cut = box.fontMetrics().horizontalAdvance(name) > box.width() - _ARROW_WIDTH
        self.full_name.show_text(name if is_cut else "")

    def _on_redraw(self) -> None:
        self.redrawn.emit()

    def _on_layer_edit(self) -> None:
        try:
            geometry = Geometry.of(self._followed[0]) if self._followed else None
        except ValueError:  # `read` raises it again, and it is shown then
            geometry = None
        if geometry is not None:
            self._update_choices(geometry)
        else:
            self.use_voxel_size.set_entries(_NO_SIZE_YET)
        self.show_row(
            self.split_button, self._kind is Image and bool(geometry and channel_count(geometry) > 1)
        )
        self.axes.update_for(self._channels, geometry)
        self.masking.update_for(geometry)
        self.views.update_for(geometry)
        self.changed.emit()

    def _update_choices(self, geometry: Geometry) -> None:
        names = list(geometry.volume.sizes)
        planes = [
            (f"Slice by slice ({names[a]}, {names[b]})", (a, b))
            for a, b in combinations(range(len(names)), 2)
        ]
        self.plane.set_entries([("3-D", ()), *reversed(planes)] if len(names) == 3 else [("2-D", ())])
        sizes = "×".join(f"{size:.3g}" for size in geometry.volume.spacing)
        self.use_voxel_size.set_entries([(f"{sizes} {geometry.unit or ''}".strip(), True), ("Ignore", False)])

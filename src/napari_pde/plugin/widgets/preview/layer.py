"""Temporary layers show the preview: each is a crop of the result, placed over its source."""

from typing import Any
from weakref import ref

import numpy as np
from napari.components import ViewerModel
from napari.layers import Image, Labels, Layer
from psygnal import Signal, SignalInstance

from napari_pde.plugin.layers.channels import sibling_channels
from napari_pde.plugin.layers.display import copy_label_colormap
from napari_pde.plugin.layers.layer_run import short_title
from napari_pde.plugin.layers.metadata import channel_in, filters_in
from napari_pde.plugin.napari_compat import forbid_saving, grid_of
from napari_pde.plugin.widgets.layer_list import (
    PREVIEW_LAYERS,
    SOURCE_LAYERS,
    blended_layers,
    covering_layer,
    index_above,
    is_derived_from,
    is_opaque,
)
from napari_pde.plugin.widgets.preview.tile import Tile
from napari_pde.plugin.widgets.qt.controls import EventConnections
from napari_pde.plugin.widgets.wording import TOP_HAT

_IMAGE_DISPLAY_KEYS = ("colormap", "contrast_limits", "gamma", "interpolation2d", "projection_mode")
_DISPLAY_KEYS = (*_IMAGE_DISPLAY_KEYS, "blending", "opacity", "contour")
_CONTRAST_KEYS = ("contrast_limits", "gamma", "colormap")


class PreviewLayers:
    """These layers show a preview tile, one for each source layer."""

    source_shown = Signal()  # the user has turned on a layer that the preview hid

    def __init__(self, viewer: ViewerModel) -> None:
        self._viewer = viewer
        self._crops: list[_PreviewLayer] = []
        self.tile: Tile | None = None

    @property
    def layers(self) -> list[Layer]:
        return [crop.layer for crop in self._crops]

    @property
    def layer(self) -> Layer | None:
        return self._crops[0].layer if self._crops else None

    @property
    def is_visible(self) -> bool:
        return any(layer.visible for layer in self.layers)

    @property
    def hides_source(self) -> bool:
        return any(crop.hidden for crop in self._crops)

    @property
    def covered_by(self) -> Layer | None:
        if grid_of(self._viewer).enabled:
            return None
        covers = (covering_layer(self._viewer.layers, layer) for layer in self.layers)
        return next((each for each in covers if each is not None and each not in self.layers), None)

    def show(self, tile: Tile) -> None:
        if len(self._crops) != len(tile.layer_images) or not all(crop.can_show(tile) for crop in self._crops):
            self.remove()
        self.tile = tile
        for crop in self._crops:
            crop.show(tile)
        for index in range(len(self._crops), len(tile.layer_images)):
            self._crops.append(_PreviewLayer(self._viewer, tile, index, self.source_shown))
            self._crops[-1].add()

    def bring_forward(self) -> None:
        """Move the preview above earlier results and the previews of other widgets."""
        for crop in self._crops:
            crop.bring_forward()

    def hide(self) -> None:
        for crop in self._crops:
            crop.unlink()
            if crop.layer.visible:
                crop.layer.visible = False

    def remove(self) -> None:
        crops, self._crops, self.tile = self._crops, [], None
        for crop in crops:
            crop.remove()


class _PreviewLayer:
    def __init__(self, viewer: ViewerModel, tile: Tile, index: int, source_shown: SignalInstance) -> None:
        self._viewer, self._list = viewer, viewer.layers
        self._tile, self._index, self._source_shown = tile, index, source_shown
        self.hidden: list[Layer] = []  # the layers that would blend with this one
        self._hidden_events = EventConnections()
        self._colours: Any = None  # the source's label colours that were last copied
        self._display_events, self._is_updating = EventConnections(), False
        self._outlined: Labels | None = None  # the source, while we have it drawn as outlines
        self._reset_contrast()
        image, keywords = tile.layer_images[index].copy(), {"name": self._name, **self._placement}
        if isinstance(self._source, Labels):
            self.layer = Labels(image, **keywords)
            self.layer.editable = False
        else:
            self.layer = Image(image, rgb=self._source.rgb, **keywords, **self._display_settings)
        forbid_saving(
            self.layer,
            "a preview holds only what is on screen, so it cannot be saved or copied; press Apply in the "
            "filter's widget and then Save result…, or untick Preview",
        )
        PREVIEW_LAYERS.add(self.layer)
        SOURCE_LAYERS[self.layer] = ref(self._source)

    def add(self) -> None:
        selected = set(self._list.selection)
        self._list.insert(self._list_index, self.layer)
        self._list.selection = selected  # the user may be painting a mask or drawing a line
        self.layer.events.visible.connect(self._hide_source)
        self._follow_display()
        self._sync_display()

    def unlink(self) -> None:
        """Undo napari's Link Layers, by which placing the crop would move the user's layers too."""
        self._list.unlink_layers([self.layer])

    def can_show(self, tile: Tile) -> bool:
        source = tile.call.source.layers[self._index]
        kinds = {(each.ndim, getattr(each, "rgb", None)) for each in (source, self.layer)}
        return self.layer in self._list and len(kinds) == 1

    def show(self, tile: Tile) -> None:
        self.unlink()
        self._display_events.clear()  # napari may adjust the contrast to the new data
        before, name, self._tile = self._tile, self._name, tile
        SOURCE_LAYERS[self.layer], placement = ref(self._source), self._placement
        # napari's transform tool changes the affine.
        for key in ("translate", "affine") if before.call.source is tile.call.source else placement:
            if not np.array_equal(getattr(self.layer, key), placement[key]):
                setattr(self.layer, key, placement[key])
        if name != self._name:
            self.layer.name = self._name
        if before is not tile:
            _replace_data(self.layer, tile.layer_images[self._index])
        is_other_source = before.call.source.layers[self._index] is not self._source
        if is_other_source:
            self._restore_hidden()
        if is_other_view := is_other_source or before.comparison != tile.comparison:
            self._reset_contrast()
        if not self.layer.visible:
            self.layer.visible = True
        self._follow_display()
        self._sync_display()
        if is_other_view:
            self.bring_forward()

    def _reset_contrast(self) -> None:
        # What was removed has its own contrast, which the user may change on it or by way of the source's.
        self._own_contrast: dict[str, Any] = {}
        self._first_limits = tuple(getattr(self._source, "contrast_limits", ()))

    def _follow_display(self) -> None:
        """Follow the source's display, and its results' contrast, as any of them may be selected."""
        self._display_events.add(self._source, _DISPLAY_KEYS, self._on_display)
        for layer in self._list:
            is_result = layer not in PREVIEW_LAYERS and layer is not self._source
            if (
                isinstance(layer, Image)
                and (layer is self.layer or is_result)
                and is_derived_from(layer, self._source)
            ):
                self._display_events.add(layer, _CONTRAST_KEYS, self._on_display)

    def _on_display(self, event: Any) -> None:
        layer, key = event.source, event.type
        if self._is_updating:
            return
        if layer is self._source:
            self._own_contrast.pop(key, None)
        elif self._tile.display_settings and (layer is self.layer or _is_removed_part(layer)):
            self._own_contrast[key] = getattr(layer, key)
        elif layer is self.layer or (layer in self._list.selection and not _is_removed_part(layer)):
            setattr(self._source, key, getattr(layer, key))  # so that Apply's result looks the same
        self._sync_display()

    def _sync_display(self) -> None:
        self.unlink()
        self._is_updating = True
        try:
            self._copy_display()
            self._hide_source()
        finally:
            self._is_updating = False

    def _copy_display(self) -> None:
        for key, value in self._display_settings.items():
            present = getattr(self.layer, key)
            if present is not value and present != value:
                setattr(self.layer, key, value)
        if isinstance(self.layer, Labels) and self._colours is not self._source.colormap:
            self._colours = self._source.colormap
            self.layer.colormap = copy_label_colormap(self._colours)

    def bring_forward(self) -> None:
        if self.layer in self._list and (index := self._list.index(self.layer)) + 1 != self._list_index:
            self._list.move(index, self._list_index)

    def remove(self) -> None:
        self.layer.events.visible.disconnect(self._hide_source)
        self._display_events.clear()
        self._restore_hidden()
        if self.layer in self._list:
            self._list.remove(self.layer)

    @property
    def _source(self) -> Layer:
        return self._tile.call.source.layers[self._index]

    @property
    def _name(self) -> str:
        channel = channel_in(self._source.metadata)
        definition = self._tile.call.step.filter
        is_top_hat = definition.name == "opening" and self._tile.comparison == "Removed"
        name = f"{TOP_HAT if is_top_hat else short_title(definition)} preview"
        return f"{name} of {channel.name}" if channel else name

    @property
    def _placement(self) -> dict[str, Any]:
        geometry = self._tile.call.source.geometries[self._index]
        translate = geometry.translation_to([part.start for part in self._tile.layer_region])
        return geometry.placement | {"translate": translate}

    @property
    def _display_settings(self) -> dict[str, Any]:
        keys = ("contour",) if isinstance(self._source, Labels) else _IMAGE_DISPLAY_KEYS
        settings = {key: getattr(self._source, key) for key in (*keys, "blending", "opacity")}
        if self._outlined is self._source and settings["contour"] == 1:
            return settings | {"contour": 0}
        if not self._tile.display_settings:
            return settings
        own = self._tile.display_settings[self._index]
        (start, end), (low, high) = self._first_limits, own["contrast_limits"]
        limits = [low + (high - low) * (each - start) / (end - start) for each in settings["contrast_limits"]]
        return settings | own | {"contrast_limits": limits} | self._own_contrast

    @property
    def _list_index(self) -> int:
        """Return the index in the layer list. One channel's removed noise goes above all the channels."""
        channels = sibling_channels(self._source, self._list)
        if self._tile.display_settings and is_opaque(self.layer) and not self._tile.call.source.is_joined:
            return max(index_above(self._list, each) for each in channels)
        return index_above(self._list, self._source)

    def _hide_source(self) -> None:
        if not self.layer.visible or is_opaque(self.layer):
            self._restore_hidden()
            return
        for layer in blended_layers(self._list, self.layer, self._source):
            if layer is self._source and isinstance(layer, Labels):  # hidden labels cannot be painted
                if not layer.contour:
                    self._outlined, layer.contour = layer, 1
                continue
            self.hidden.append(layer)
            layer.visible = False
            self._hidden_events.add(layer, ("visible",), self._on_shown_again)

    def _restore_hidden(self) -> None:
        self._hidden_events.clear()
        if (outlined := self._outlined) is not None:
            self._outlined = None
            with outlined.events.contour.blocker(self._on_display):
                outlined.contour = 0 if outlined.contour == 1 else outlined.contour
        while self.hidden:
            self.hidden.pop().visible = True

    def _on_shown_again(self, event: Any) -> None:
        if event.source.visible:
            self.hidden = []  # the user has chosen what to see
            self._source_shown.emit()


def _is_removed_part(layer: Layer) -> bool:
    return any(record["parameters"].get("removed") for record in filters_in(layer.metadata)[-1:])


def _replace_data(layer: Layer, image: np.ndarray) -> None:
    if (layer.data.shape, layer.data.dtype) == (image.shape, image.dtype):
        layer.data[...] = image  # assigning to `data` has napari work out the extent of every layer again
        layer.refresh(extent=False)
    else:
        layer.data = image.copy()

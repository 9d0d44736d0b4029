"""The temporary layers that show a preview: crops of the result, moved to their place over the source."""

from collections.abc import Callable
from typing import Any, NoReturn
from weakref import WeakMethod, ref

import numpy as np
from napari.components import ViewerModel
from napari.layers import Image, Labels, Layer

from napari_pde.plugin.layers.channels import siblings
from napari_pde.plugin.layers.layer_call import short_title
from napari_pde.plugin.layers.looks import same_label_colours
from napari_pde.plugin.layers.metadata import channel_in
from napari_pde.plugin.napari_versions import is_in_a_grid, remove_layer
from napari_pde.plugin.widgets.preview.tile import Tile
from napari_pde.plugin.widgets.qt.parts import PREVIEW_LAYERS, Subscriptions
from napari_pde.plugin.widgets.stacking import MADE_FROM, cover_of, is_opaque, showing_through, slot_above

_IMAGE_LOOK = (
    "colormap",
    "contrast_limits",
    "gamma",
    "interpolation2d",
    "projection_mode",
    "blending",
    "opacity",
)
_LABELS_LOOK = ("blending", "opacity", "contour")
LOOK = (*_IMAGE_LOOK, "contour")


class Shown:
    """A tile on screen, with a layer for each of its source's."""

    def __init__(self, viewer: ViewerModel, step_aside: Callable[[], None]) -> None:
        """``step_aside`` is called if the user turns on a layer that the preview stands in for."""
        self._viewer, self._step_aside = viewer, WeakMethod(step_aside)
        self._crops: list[_Crop] = []
        self.tile: Tile | None = None

    @property
    def layers(self) -> list[Layer]:
        return [crop.layer for crop in self._crops]

    @property
    def layer(self) -> Layer | None:
        return self._crops[0].layer if self._crops else None

    @property
    def is_on_show(self) -> bool:
        return any(layer.visible for layer in self.layers)

    @property
    def stands_in(self) -> bool:
        return any(crop.hidden for crop in self._crops)

    @property
    def cover(self) -> Layer | None:
        if is_in_a_grid(self._viewer):
            return None
        covers = (cover_of(self._viewer.layers, layer) for layer in self.layers)
        return next((each for each in covers if each is not None and each not in self.layers), None)

    def show(self, tile: Tile) -> None:
        if len(self._crops) != len(tile.pictures) or not all(crop.suits(tile) for crop in self._crops):
            self.remove()
        self.tile = tile
        for crop in self._crops:
            crop.show(tile)
        for index in range(len(self._crops), len(tile.pictures)):
            self._crops.append(_Crop(self._viewer, tile, index, self._step_aside))
            self._crops[-1].add()

    def restyle(self) -> None:
        for crop in self._crops:
            crop.restyle()

    def bring_forward(self) -> None:
        """Over earlier results, and the previews of other widgets."""
        for crop in self._crops:
            crop.bring_forward()

    def hide(self) -> None:
        for layer in self.layers:
            if layer.visible:
                layer.visible = False

    def remove(self) -> None:
        crops, self._crops, self.tile = self._crops, [], None
        for crop in crops:
            crop.remove()


class _Crop:
    def __init__(self, viewer: ViewerModel, tile: Tile, index: int, step_aside: WeakMethod[Any]) -> None:
        self._viewer, self._list = viewer, viewer.layers
        self._tile, self._index, self._step_aside = tile, index, step_aside
        self.hidden: list[Layer] = []  # what would show through it
        self._hidden_events = Subscriptions()
        self._colours: Any = None  # the source's label colours that were last copied
        picture, keywords = tile.pictures[index].copy(), {"name": self._name, **self._placement}
        if isinstance(self._source, Labels):
            self.layer = Labels(picture, **keywords)
            self.layer.editable = False
        else:
            self.layer = Image(picture, rgb=self._source.rgb, **keywords, **self._look)
        # Every writer, and Duplicate, asks a layer for this.
        self.layer.as_layer_data_tuple = _refuse_to_be_saved
        PREVIEW_LAYERS.add(self.layer)
        MADE_FROM[self.layer] = ref(self._source)

    def add(self) -> None:
        selected = set(self._list.selection)
        self._list.insert(self._slot, self.layer)
        self._list.selection = selected  # the user may be painting a mask or drawing a line
        self.layer.events.visible.connect(self._stand_in)
        self.restyle()

    def suits(self, tile: Tile) -> bool:
        source = tile.call.source.layers[self._index]
        return (source.ndim, getattr(source, "rgb", None)) == (
            self.layer.ndim,
            getattr(self.layer, "rgb", None),
        )

    def show(self, tile: Tile) -> None:
        before, name, self._tile = self._tile, self._name, tile
        placement = self._placement
        if before.call.source is not tile.call.source:
            MADE_FROM[self.layer] = ref(self._source)
            for key, value in placement.items():
                if not np.array_equal(getattr(self.layer, key), value):
                    setattr(self.layer, key, value)
        elif not np.array_equal(self.layer.translate, placement["translate"]):
            self.layer.translate = placement["translate"]
        if name != self._name:
            self.layer.name = self._name
        if before is not tile:
            _replace_data(self.layer, tile.pictures[self._index])
        is_other_source = before.call.source.layers[self._index] is not self._source
        if is_other_source:
            self._release()
        if not self.layer.visible:
            self.layer.visible = True
        self.restyle()
        if is_other_source or before.comparison != tile.comparison:
            self.bring_forward()

    def restyle(self) -> None:
        for key, value in self._look.items():
            present = getattr(self.layer, key)
            if present is not value and present != value:
                setattr(self.layer, key, value)
        if isinstance(self.layer, Labels) and self._colours is not self._source.colormap:
            self._colours = self._source.colormap
            self.layer.colormap = same_label_colours(self._colours)
        self._stand_in()

    def bring_forward(self) -> None:
        if self.layer in self._list and (index := self._list.index(self.layer)) + 1 != self._slot:
            self._list.move(index, self._slot)

    def remove(self) -> None:
        self.layer.events.visible.disconnect(self._stand_in)
        self._release()
        if self.layer in self._list:
            remove_layer(self._viewer, self.layer)

    @property
    def _source(self) -> Layer:
        return self._tile.call.source.layers[self._index]

    @property
    def _name(self) -> str:
        channel = channel_in(self._source.metadata)
        return f"{short_title(self._tile.call.recipe.filter)} preview" + (
            f" of {channel.name}" if channel else ""
        )

    @property
    def _placement(self) -> dict[str, Any]:
        geometry = self._tile.call.source.geometries[self._index]
        translate = geometry.translation_to([part.start for part in self._tile.layer_region])
        return geometry.placement | {"translate": translate}

    @property
    def _look(self) -> dict[str, Any]:
        keys = _LABELS_LOOK if isinstance(self._source, Labels) else _IMAGE_LOOK
        look = {key: getattr(self._source, key) for key in keys}
        return look | self._tile.looks[self._index] if self._tile.looks else look

    @property
    def _slot(self) -> int:
        """The noise removed from one channel goes over the others, which would drown it."""
        channels = siblings(self._source, self._list)
        if self._tile.looks and is_opaque(self.layer) and not self._tile.call.source.is_joined:
            return max(slot_above(self._list, each) for each in channels)
        return slot_above(self._list, self._source)

    def _stand_in(self) -> None:
        if not self.layer.visible or is_opaque(self.layer):
            self._release()
            return
        for layer in showing_through(self._list, self.layer, self._source):
            self.hidden.append(layer)
            layer.visible = False
            self._hidden_events.add(layer, ("visible",), self._on_shown_again)

    def _release(self) -> None:
        self._hidden_events.clear()
        while self.hidden:
            self.hidden.pop().visible = True

    def _on_shown_again(self, event: Any) -> None:
        if event.source.visible and (step_aside := self._step_aside()) is not None:
            self.hidden = []  # the user has chosen what to see
            step_aside()


def _refuse_to_be_saved() -> NoReturn:
    raise OSError(
        "a preview holds only what is on screen, so it cannot be saved or copied; press Apply in the "
        "filter's widget and then Save result…, or untick Preview"
    )


def _replace_data(layer: Layer, picture: np.ndarray) -> None:
    if (layer.data.shape, layer.data.dtype) == (picture.shape, picture.dtype):
        layer.data[...] = picture  # assigning to `data` has napari work out the extent of every layer again
        layer.refresh(extent=False)
    else:
        layer.data = picture.copy()

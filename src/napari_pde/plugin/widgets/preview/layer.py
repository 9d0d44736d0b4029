"""The temporary layer that shows a preview: a crop of the result, moved to its place over the source."""

from typing import Any

import numpy as np
from napari.components import ViewerModel
from napari.layers import Image
from napari.utils.colormaps import ensure_colormap

from napari_pde.plugin.layers.layer_call import short_title
from napari_pde.plugin.widgets.preview.tile import Tile
from napari_pde.plugin.widgets.qt.parts import PREVIEW_LAYERS

LOOK = ("colormap", "contrast_limits", "gamma", "interpolation2d", "projection_mode")


class PreviewLayer:
    def __init__(self, viewer: ViewerModel) -> None:
        self._layers = viewer.layers
        self.layer: Image | None = None
        self.tile: Tile | None = None

    def show(self, tile: Tile) -> None:
        source = tile.call.source
        ndim = len(source.geometry.placement["scale"])
        translate = source.geometry.translation_to([part.start for part in tile.region[:ndim]])
        placement = source.geometry.placement | {"translate": translate}
        if self.layer is not None and (self.layer.ndim, self.layer.rgb) != (ndim, source.layer.rgb):
            self.remove()
        before, self.tile = self.tile, tile
        name = f"{short_title(tile.call.recipe.filter)} preview"
        if self.layer is None or before is None:
            # Not the source's blending or opacity: the preview has to hide what it replaces.
            self._add(
                Image(tile.picture.copy(), name=name, rgb=source.layer.rgb, **placement, **self._look(tile))
            )
            return
        if before.call.source.geometry is not source.geometry:
            for key, value in placement.items():
                setattr(self.layer, key, value)
        elif not np.array_equal(self.layer.translate, translate):
            self.layer.translate = translate
        if before.call.recipe.filter is not tile.call.recipe.filter:
            self.layer.name = name
        if before is not tile:
            _replace_data(self.layer, tile.picture)
            self.restyle()
        if not self.layer.visible:
            self.layer.visible = True

    def restyle(self) -> None:
        if self.layer is not None and self.tile is not None:
            for key, value in self._look(self.tile).items():
                present = getattr(self.layer, key)
                if present is not value and present != value:
                    setattr(self.layer, key, value)

    def bring_forward(self) -> None:
        """Over earlier results, and the previews of other widgets."""
        if (
            self.layer in self._layers
            and (index := self._layers.index(self.layer)) + 1 < self._above_images()
        ):
            self._layers.move(index, self._above_images())

    def hide(self) -> None:
        if self.layer is not None and self.layer.visible:
            self.layer.visible = False

    def remove(self) -> None:
        layer, self.layer, self.tile = self.layer, None, None
        if layer is not None and layer in self._layers:
            self._layers.remove(layer)

    def _add(self, layer: Image) -> None:
        self.layer = layer
        PREVIEW_LAYERS.add(layer)
        selected = set(self._layers.selection)
        self._layers.insert(self._above_images(), layer)
        self._layers.selection = selected  # the user may be painting a mask or drawing a line

    def _above_images(self) -> int:
        """Masks and drawings further up stay in sight."""
        return max((i + 1 for i, layer in enumerate(self._layers) if isinstance(layer, Image)), default=0)

    @staticmethod
    def _look(tile: Tile) -> dict[str, Any]:
        look = {key: getattr(tile.call.source.layer, key) for key in LOOK}
        if tile.removed_range is not None:
            limits = [-tile.removed_range, tile.removed_range]
            look |= {"colormap": ensure_colormap("gray"), "gamma": 1.0, "contrast_limits": limits}
        return look


def _replace_data(layer: Image, picture: np.ndarray) -> None:
    if (layer.data.shape, layer.data.dtype) == (picture.shape, picture.dtype):
        layer.data[...] = picture  # assigning to `data` has napari work out the extent of every layer again
        layer.refresh(extent=False)
    else:
        layer.data = picture.copy()

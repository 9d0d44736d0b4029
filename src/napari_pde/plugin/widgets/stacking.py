"""Where a preview or a result goes in the layer list, and what it stands in for."""

from typing import Any
from weakref import WeakKeyDictionary, WeakSet, ref

import numpy as np
from napari.components import LayerList, ViewerModel
from napari.layers import Image, Layer

MADE_FROM: WeakKeyDictionary[Layer, ref[Layer]] = WeakKeyDictionary()  # of previews and results
_HIDDEN_BY: WeakKeyDictionary[Layer, WeakSet[Layer]] = WeakKeyDictionary()  # of results


def add_result(viewer: ViewerModel, result: Layer, source: Layer) -> list[Layer]:
    """Gives the layers that it has hidden. They come back if it is removed."""
    hidden = showing_through(viewer.layers, result, source)
    MADE_FROM[result], _HIDDEN_BY[result] = ref(source), WeakSet(hidden)
    viewer.layers.insert(slot_above(viewer.layers, source), result)
    viewer.layers.events.removed.connect(_show_what_it_hid)
    for layer in hidden:
        layer.visible = False
    return hidden


def slot_above(layers: LayerList, source: Layer) -> int:
    """Directly above the source and whatever was made from it, so other channels and labels stay on top."""
    slot = layers.index(source) + 1 if source in layers else len(layers)
    while slot < len(layers) and _descends(layers[slot], source):
        slot += 1
    return slot


def showing_through(layers: LayerList, new: Layer, source: Layer) -> list[Layer]:
    """The source and its earlier results, if they would add to the new layer and not be covered by it."""
    if is_opaque(new):
        return []
    return [each for each in layers if each.visible and each is not new and _descends(each, source)]


def cover_of(layers: LayerList, layer: Layer) -> Layer | None:
    """An image further up that hides most of this one."""
    for other in layers[layers.index(layer) + 1 :] if layer in layers else ():
        if other.visible and is_opaque(other):
            shared = min(layer.ndim, other.ndim)
            (low, high), middle = (
                other.extent.world[:, -shared:],
                layer.extent.world[:, -shared:].mean(axis=0),
            )
            slack = other.extent.step[-shared:] / 2
            if np.all((low - slack <= middle) & (middle <= high + slack)):
                return other
    return None


def is_opaque(layer: Layer) -> bool:
    covers = layer.blending in ("opaque", "translucent", "translucent_no_depth")
    return isinstance(layer, Image) and covers and (layer.opacity == 1 or layer.blending == "opaque")


def _descends(layer: Layer | None, source: Layer) -> bool:
    while layer is not None and layer is not source:
        layer = MADE_FROM[layer]() if layer in MADE_FROM else None
    return layer is source


def _show_what_it_hid(event: Any) -> None:
    hidden = _HIDDEN_BY.pop(event.value, WeakSet())
    heir = next((each for each, others in _HIDDEN_BY.items() if event.value in others), None)
    for layer in hidden:
        if heir is None:
            layer.visible = True
        else:  # a newer result stands in for them all
            _HIDDEN_BY[heir].add(layer)

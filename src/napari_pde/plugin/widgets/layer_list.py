"""Insert previews, results and split channels into the layer list, and hide the layers they replace."""

from typing import Any
from weakref import WeakKeyDictionary, WeakSet, ref

import napari.viewer
import numpy as np
from napari.components import LayerList, ViewerModel
from napari.layers import Image, Layer
from napari.utils.notifications import show_warning

from napari_pde.plugin.layers.channels import sibling_channels, split_channels
from napari_pde.plugin.layers.geometry import Geometry
from napari_pde.plugin.napari_compat import guard_layer_removal, unwrap_viewer

PREVIEW_LAYERS: WeakSet[Layer] = WeakSet()  # of all widgets; none is ever offered as an input
SOURCE_LAYERS: WeakKeyDictionary[Layer, ref[Layer]] = WeakKeyDictionary()  # of previews and results
_HIDDEN_BY: WeakKeyDictionary[Layer, WeakSet[Layer]] = WeakKeyDictionary()  # for each result


def add_result(viewer: ViewerModel, result: Layer, source: Layer) -> list[Layer]:
    """Insert a result above its source, and return the layers that are hidden until it is removed."""
    hidden = blended_layers(viewer.layers, result, source)
    SOURCE_LAYERS[result], _HIDDEN_BY[result] = ref(source), WeakSet(hidden)
    viewer.layers.insert(index_above(viewer.layers, source), result)
    viewer.layers.events.removed.connect(_restore_hidden_layers)
    for layer in hidden:
        layer.visible = False
    return hidden


def result_in_sight(layers: LayerList) -> list[Layer]:
    """Return the selected or else the newest of the results in sight, with its other channels."""
    results = [each for each in SOURCE_LAYERS if each in layers and each not in PREVIEW_LAYERS]
    results = [each for each in results if each.visible and not covering_layer(layers, each)] or results
    chosen = [each for each in results if each in layers.selection] or results
    return sibling_channels(chosen[-1], layers) if chosen else []


def index_above(layers: LayerList, source: Layer) -> int:
    """Return the index just above a source and its results, so other channels and labels stay on top."""
    index = layers.index(source) + 1 if source in layers else len(layers)
    while index < len(layers) and is_derived_from(layers[index], source):
        index += 1
    return index


def blended_layers(layers: LayerList, new: Layer, source: Layer) -> list[Layer]:
    """List the source and its earlier results, if they would blend with the new layer."""
    if is_opaque(new):
        return []
    return [each for each in layers if each.visible and each is not new and is_derived_from(each, source)]


def covering_layer(layers: LayerList, layer: Layer) -> Layer | None:
    """Find an opaque image higher in the list that hides the centre of this layer."""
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


def is_derived_from(layer: Layer | None, source: Layer) -> bool:
    while layer is not None and layer is not source:
        layer = SOURCE_LAYERS[layer]() if layer in SOURCE_LAYERS else None
    return layer is source


def _restore_hidden_layers(event: Any) -> None:
    hidden = _HIDDEN_BY.pop(event.value, WeakSet())
    newer_result = next((each for each, others in _HIDDEN_BY.items() if event.value in others), None)
    for layer in hidden:
        if newer_result is None:
            layer.visible = True
        else:  # they stay hidden behind the newer result
            _HIDDEN_BY[newer_result].add(layer)


def layer_choices(layers: LayerList, kind: Any) -> list[tuple[str, Layer]]:
    return [
        (layer.name, layer)
        for layer in reversed(layers)
        if isinstance(layer, kind) and layer not in PREVIEW_LAYERS
    ]


def split_selected(viewer: napari.viewer.Viewer) -> None:
    """Split the selected image into its channels. napari's menu calls this."""
    viewer = unwrap_viewer(viewer)
    layer = viewer.layers.selection.active
    if layer is not None and layer in PREVIEW_LAYERS:
        layer = SOURCE_LAYERS[layer]()
    if not isinstance(layer, Image):
        show_warning("Select the image whose channels are to be split.")
        return
    guard_layer_removal(viewer)
    try:
        split_in_place(viewer, layer)
    except ValueError as error:
        show_warning(f"{error}.")


def split_in_place(viewer: ViewerModel, layer: Image) -> None:
    """Replace a layer in the list by a layer for each of its channels, which share its voxels."""
    channels, index = split_channels(layer), viewer.layers.index(layer)
    position = np.delete(layer.world_to_data(viewer.dims.point), Geometry.of(layer).names.index("c"))
    for preview in [
        each for each in viewer.layers if each in PREVIEW_LAYERS and SOURCE_LAYERS[each]() is layer
    ]:
        viewer.layers.remove(preview)  # it has the old axes and units
    viewer.layers.remove(layer)
    for offset, channel in enumerate(channels):
        viewer.layers.insert(index + offset, channel)
    viewer.layers.selection.active = channels[0]
    ndim = viewer.dims.ndim
    same_slice = channels[0].data_to_world(position)
    viewer.dims.set_point(range(ndim - len(position), ndim), same_slice)

"""Keep napari from computing a lazy result's slices on the GUI thread.

Its only public switch for that is a saved preference, so we borrow it while such a layer is in a viewer.
"""

import atexit
from collections.abc import Callable
from typing import Any
from weakref import WeakSet

from napari.components import ViewerModel
from napari.layers import Image
from napari.settings import get_settings

_borrowers: WeakSet[Image] = WeakSet()


def add_lazy_layer(viewer: ViewerModel, make_layer: Callable[[], Image]) -> Image:
    """The layer is made here because making one already slices it."""
    settings = get_settings().experimental
    users_own_choice = settings.async_ and not _borrowers
    settings.async_ = True
    layer = make_layer()
    if not users_own_choice:
        _borrowers.add(layer)
        viewer.layers.events.removed.connect(_on_layer_removed)
        atexit.register(_give_back)
    viewer.add_layer(layer)
    return layer


def _on_layer_removed(event: Any) -> None:
    if event.value in _borrowers:
        _borrowers.remove(event.value)
        if not _borrowers:
            _give_back()


def _give_back() -> None:
    atexit.unregister(_give_back)
    get_settings().experimental.async_ = False

"""Keep napari from computing a lazy result's slices on the GUI thread.

Its only switch for that is a preference, which it saves at once. So we borrow it while such a layer is in a
viewer, and meanwhile keep it out of whatever napari saves: however napari ends, the user's choice stands.
"""

from collections.abc import Callable
from typing import Any
from weakref import WeakSet

from napari.components import ViewerModel
from napari.layers import Layer
from napari.settings import NapariSettings, get_settings

_borrowers: WeakSet[Layer] = WeakSet()
_usually_saved: Any = getattr(NapariSettings, "_save_dict", None)


def made_for_slicing_in_background(
    viewer: ViewerModel, make_layers: Callable[[], list[Layer]]
) -> list[Layer]:
    """The layers are made here because making one already slices it."""
    settings = get_settings().experimental
    if _usually_saved is None or (settings.async_ and not _is_borrowed()):
        return make_layers()
    if not _is_borrowed():
        NapariSettings._save_dict = _saved_without_ours
        settings.async_ = True
        settings.events.async_.connect(_give_back)  # the user has taken it in hand
    viewer.layers.events.removed.connect(_on_layer_removed)
    try:
        layers = make_layers()
        _borrowers.update(layers)
    finally:
        if not _borrowers:
            _give_back()
    return layers


def _is_borrowed() -> bool:
    return NapariSettings._save_dict is _saved_without_ours


def _saved_without_ours(settings: NapariSettings, **options: Any) -> dict[str, Any]:
    saved = _usually_saved(settings, **options)
    if (experimental := saved.get("experimental")) is not None:
        for key in ("async_", "async"):
            experimental.pop(key, None)
    return saved


def _on_layer_removed(event: Any) -> None:
    if event.value in _borrowers:
        _borrowers.remove(event.value)
        if not _borrowers:
            _give_back()


def _give_back() -> None:
    settings = get_settings().experimental
    settings.events.async_.disconnect(_give_back)
    settings.async_ = False
    _borrowers.clear()
    NapariSettings._save_dict = _usually_saved

"""All use of napari's private API, and all differences between its versions, are in this module.

Each function carries on without a private name that napari no longer has.
"""

import os
from collections.abc import Callable
from contextlib import ExitStack, suppress
from typing import Any, NoReturn
from weakref import WeakSet, ref

from napari.components import ViewerModel
from napari.layers import Layer
from napari.settings import get_settings

_LARGE_CANVAS = (2160, 3840)
_async_layers: WeakSet[Layer] = WeakSet()  # the layers for which we turned asynchronous slicing on
_async_override = ExitStack()  # closing it restores the user's setting


def camera_of(viewer: ViewerModel) -> Any:
    return viewer.scene.camera if hasattr(viewer, "scene") else viewer.camera


def canvas_of(viewer: ViewerModel) -> Any:
    """Return the canvas model, which emits a ``size`` event, or None in older napari."""
    return getattr(viewer, "canvas", None)


def canvas_size(viewer: ViewerModel) -> tuple[int, int]:
    """Return the canvas's height and width. If they are unknown, assume a large screen."""
    return viewer.canvas.size if hasattr(viewer, "canvas") else getattr(viewer, "_canvas_size", _LARGE_CANVAS)


def canvas_widget(viewer: ViewerModel) -> Any:
    """Return the Qt widget that napari draws in, or None if there is no window."""
    with suppress(AttributeError):
        return viewer.window._qt_viewer.canvas.native
    return None


def grid_of(viewer: ViewerModel) -> Any:
    return getattr(viewer, "canvas", viewer).grid


def world_units(viewer: ViewerModel) -> tuple[Any, ...] | None:
    """Return the units of world coordinates, or None if napari draws each layer in its own units."""
    return getattr(viewer.layers.extent, "units", None)


def unwrap_viewer(viewer: Any) -> Any:
    """Remove napari's proxy, which wraps each layer anew: that is slow and breaks comparison by identity."""
    return getattr(viewer, "__wrapped__", viewer)


def forbid_saving(layer: Layer, message: str) -> None:
    """Make saving or duplicating a layer raise an OSError, by replacing the method that both call."""

    def refuse() -> NoReturn:
        raise OSError(message)

    layer.as_layer_data_tuple = refuse


def guard_layer_removal(viewer: ViewerModel) -> None:
    """Have napari free a removed layer's textures with the canvas's OpenGL context current, from now on.

    Newer napari frees them in whichever context is current. After a click that is Qt's own, and a later draw
    can crash the process.
    """
    with suppress(AttributeError):
        canvas = viewer.window._qt_viewer.canvas
        context, widget = ref(canvas._scene_canvas.context), ref(canvas.native)

        def finish() -> None:
            if (found := context()) is not None and (native := widget()) is not None:
                with suppress(RuntimeError):  # Qt has deleted the canvas
                    native.makeCurrent()
                    type(found).finish(found)

        canvas._scene_canvas.context.finish = finish


def with_async_slicing(viewer: ViewerModel, make_layers: Callable[[], list[Layer]]) -> list[Layer]:
    """Make lazy layers, and have napari slice off the GUI thread until they are all removed.

    The layers are made here because making one already slices it.
    """
    if not _async_layers:
        _async_override.close()  # earlier layers may have gone with their viewer
        if get_settings().experimental.async_ or not _override_async():
            return make_layers()
    viewer.layers.events.removed.connect(_on_layer_removed)
    try:
        layers = make_layers()
        _async_layers.update(layers)
    finally:
        if not _async_layers:
            _async_override.close()
    return layers


def _override_async() -> bool:
    """Turn asynchronous slicing on without saving that preference, and tell whether this was possible.

    napari saves each change of a setting at once, except for the settings that came from the environment.
    """
    settings = get_settings()
    from_environment = getattr(settings, "env_settings", None)
    if from_environment is None:
        return False
    marks: Any  # napari 0.6 looks at the environment on each save; later versions keep a dict of it
    if callable(from_environment):
        marks, key, in_file = os.environ, "NAPARI_ASYNC", getattr(settings, "_config_file_settings", {})
    else:
        marks, key = from_environment.setdefault("experimental", {}), "async_"
        in_file = getattr(settings, "config_file_settings", {})
    in_file.get("experimental", {}).pop("async_", None)  # or the value from start-up would be saved again
    _async_override.callback(_async_layers.clear)
    _async_override.callback(setattr, settings.experimental, "async_", False)
    if key not in marks:
        marks[key] = "1"
        _async_override.callback(marks.pop, key, None)
    settings.experimental.async_ = True
    settings.experimental.events.async_.connect(_async_override.close)  # the user's own change wins
    _async_override.callback(settings.experimental.events.async_.disconnect, _async_override.close)
    return True


def _on_layer_removed(event: Any) -> None:
    _async_layers.discard(event.value)
    if not _async_layers:
        _async_override.close()

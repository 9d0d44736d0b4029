"""What differs between napari 0.6 and 0.9, and all that we need of its internals."""

from typing import Any

from napari.components import ViewerModel
from napari.layers import Layer


def camera_of(viewer: ViewerModel) -> Any:
    return viewer.scene.camera if hasattr(viewer, "scene") else viewer.camera


def canvas_of(viewer: ViewerModel) -> Any:
    """The model whose ``size`` event tells of a resized canvas, or None."""
    return getattr(viewer, "canvas", None)


def canvas_size(viewer: ViewerModel) -> tuple[int, int]:
    return viewer.canvas.size if hasattr(viewer, "canvas") else viewer._canvas_size


def canvas_widget(viewer: ViewerModel) -> Any:
    """None for a viewer with no window."""
    return viewer.window._qt_viewer.canvas.native if hasattr(viewer, "window") else None


def is_in_a_grid(viewer: ViewerModel) -> bool:
    return bool(getattr(viewer, "canvas", viewer).grid.enabled)


def world_units(viewer: ViewerModel) -> tuple[Any, ...] | None:
    """None where each layer is drawn in its own."""
    return getattr(viewer.layers.extent, "units", None)


def remove_layer(viewer: ViewerModel, layer: Layer) -> None:
    """Newer napari frees a layer's textures in whichever OpenGL context is current.

    After a click that is Qt's own and not the canvas's, and a later drawing can crash the process.
    """
    canvas = viewer.window._qt_viewer.canvas if hasattr(viewer, "window") else None
    context = getattr(getattr(canvas, "_scene_canvas", None), "context", None)
    if canvas is None or context is None:
        viewer.layers.remove(layer)
        return
    finish = context.finish

    def finish_in_the_canvas() -> None:
        canvas.native.makeCurrent()
        finish()

    context.finish = finish_in_the_canvas
    try:
        viewer.layers.remove(layer)
    finally:
        vars(context).pop("finish", None)

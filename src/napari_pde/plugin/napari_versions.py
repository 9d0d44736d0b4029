"""What has moved between napari 0.6 and 0.9."""

from typing import Any

from napari.components import ViewerModel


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


def world_units(viewer: ViewerModel) -> tuple[Any, ...] | None:
    """None where each layer is drawn in its own."""
    return getattr(viewer.layers.extent, "units", None)

"""The commands of Layers > Filter open a widget, or bring it to the front.

napari's own command for a widget would hide one that is open.
"""

from collections.abc import Callable
from typing import Any

import napari.viewer
from npe2 import PluginManager
from qtpy.QtWidgets import QDockWidget

from napari_pde.plugin.napari_compat import unwrap_viewer
from napari_pde.plugin.widgets import FilterWidget


def _opener(name: str) -> Callable[[napari.viewer.Viewer], None]:
    def open_widget(viewer: napari.viewer.Viewer) -> None:
        viewer, manifest = unwrap_viewer(viewer), PluginManager.instance().get_manifest("napari-pde")
        kind: Any = next(
            each for each in manifest.contributions.widgets or () if each.display_name == name
        ).get_callable()
        docks = [
            each.native.parent()
            for each in FilterWidget.instances
            if type(each) is kind and each.viewer is viewer
        ]
        dock = next((each for each in docks if isinstance(each, QDockWidget)), None)
        # Under this name, the Plugins menu finds it too.
        dock = dock or viewer.window.add_dock_widget(kind(viewer), name=f"{name} ({manifest.display_name})")
        dock.show()
        dock.raise_()

    return open_widget


denoise = _opener("Denoise (automatic)")
heat = _opener("Heat (Gaussian blur)")
perona_malik = _opener("Perona-Malik")
edge_enhancing = _opener("Edge-enhancing diffusion")
coherence_enhancing = _opener("Coherence-enhancing diffusion")
bilateral = _opener("Bilateral")
directional_blur = _opener("Directional blur")
curvature_flow = _opener("Curvature flow")
morphology = _opener("Morphology")
label_morphology = _opener("Morphology of labels")
smooth_labels = _opener("Smooth labels")

"""Open a widget with its controls set, ready to tune by eye."""

import napari

viewer = napari.Viewer()
viewer.open_sample("napari-pde", "phantom")

_, widget = viewer.window.add_plugin_dock_widget("napari-pde", "Perona-Malik")
widget.parameters["kappa"].value = 20
widget.parameters["diffusivity"].value = "exponential"
widget.preview.compare.value = "Removed"

napari.run()

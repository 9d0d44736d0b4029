"""Set a widget's controls and apply it from a script, and leave it open to tune by eye."""

import napari

viewer = napari.Viewer()
viewer.open_sample("napari-pde", "phantom")

_, widget = viewer.window.add_plugin_dock_widget("napari-pde", "Perona-Malik")
widget.kappa.changed.connect(lambda value: print("The edge threshold is now", value))
widget.kappa.value = 21
widget.update(diffusivity="exponential", iterations=15)
print(widget.asdict())

layer = widget()  # applies, waits, and returns the layer that it added
print("Added", layer.name)

widget.preview.compare.value = "Wipe"

napari.run()

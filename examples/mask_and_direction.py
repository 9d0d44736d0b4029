"""Blur one half of an image in a swirl, slice by slice, and leave the other half as it is."""

import napari
import numpy as np

import napari_pde as pde

viewer = napari.Viewer()
(phantom,) = viewer.open_sample("napari-pde", "phantom")

left = np.zeros(phantom.data.shape, np.uint8)
left[..., :64] = 1
mask = viewer.add_labels(left, name="left half", units=phantom.units, visible=False)
viewer.add_layer(
    pde.filter_layer(phantom, pde.directional_blur, direction="swirl", sigma=4, axes=(1, 2), mask=mask)
)

napari.run()

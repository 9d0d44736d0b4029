"""Get one layer with a slider over diffusion time, and one with a slider over the edge threshold."""

import napari

import napari_pde as pde

viewer = napari.Viewer()
(phantom,) = viewer.open_sample("napari-pde", "phantom")

noise = pde.estimate_noise(phantom.data)
kappas = [factor * noise for factor in (0.25, 0.5, 1, 2, 4)]
viewer.add_layer(pde.filter_layer(phantom, pde.perona_malik, iterations=20, evolution=5))
viewer.add_layer(pde.filter_layer(phantom, pde.perona_malik, sweep=("kappa", kappas)))

napari.run()

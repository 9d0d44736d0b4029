"""Denoise a scan, look at what was removed, and save the result with the scan's geometry."""

import napari

import napari_pde as pde

viewer = napari.Viewer()
(scan,) = viewer.open_sample("napari-pde", "mri")

denoised = viewer.add_layer(pde.filter_layer(scan, pde.denoise, noise_model="rician"))
print("Chosen:", denoised.metadata["napari_pde"]["parameters"])
denoised.save("denoised.nii.gz", plugin="napari-pde")

# Anatomy that shows here has been lost from the result.
viewer.add_layer(pde.filter_layer(scan, pde.denoise, noise_model="rician", removed=True))

napari.run()

"""Make the files in the folder of a release, when run with that release installed: python make.py FOLDER"""

import json
import os
import sys

import numpy as np
from napari.components import ViewerModel
from npe2 import PluginManager
from scipy import ndimage

import napari_pde as pde

PluginManager.instance().discover()
os.chdir(sys.argv[1])
rng = np.random.default_rng(0)


def picture(shape):
    light = 30 + 400 * (ndimage.gaussian_filter(rng.normal(size=shape), 2.5) > 0)
    return rng.poisson(light).astype(np.int16)


# A sagittal scan, which napari shows reoriented.
affine = np.array([[0, 0, 2.0, 0], [-1, 0, 0, 0], [0, 1.5, 0, 0], [0, 0, 0, 1]])
pde.write("scan.nii.gz", pde.Volume(picture((20, 16, 14)), "xyz", affine=affine, unit="mm"))
(profile,) = pde.estimate_noise(pde.read("scan.nii.gz").data, details=True)
profile |= {"by_position": rng.uniform(0.6, 1.5, (5, 5, 5)).round(2).tolist(), "correlation": [0.3, 0, 0.1]}
pde.filter_file(pde.denoise, "scan.nii.gz", "from_file.nii.gz", noise_profile=[profile])

viewer = ViewerModel()
(layer,) = viewer.open("scan.nii.gz", plugin="napari-pde")
result = viewer.add_layer(pde.filter_layer(layer, pde.denoise, noise_profile=[profile]))
result.save("from_layer.nii.gz", plugin="napari-pde")

pde.write("colour.tif", pde.Volume(np.stack([picture((30, 34)) for _ in "rgb"], -1).astype("u2"), rgb=True))
pde.filter_file(pde.denoise, "colour.tif", "colour_auto.tif")
pde.filter_file(pde.denoise, "colour.tif", "colour_trained.tif", method="trained")

image = picture((40, 44))
chosen = pde.choose_parameters(pde.denoise, image)
chosen["noise_profile"][0]["doubtful"] = True
np.savez_compressed("array.npz", image=image, chosen=json.dumps(chosen), result=pde.denoise(image, **chosen))

"""Remake docs/images/widget.png from a real window.

    xvfb-run -a -s "-screen 0 1366x768x24" python docs/make_screenshot.py

The brain is the ICBM 152 2009a template that the nilearn package installs, with noise added. Copyright (C)
1993-2004 Louis Collins, McConnell Brain Imaging Centre, Montreal Neurological Institute, McGill University.
"""

from importlib.util import find_spec
from pathlib import Path

import napari
import numpy as np
from PIL import Image
from qtpy.QtTest import QTest

from napari_pde.plugin.reader import layer_data

TEMPLATE = "datasets/data/mni_icbm152_t1_tal_nlin_sym_09a_converted.nii.gz"
PICTURE = Path(__file__).parent / "images" / "widget.png"
NOISE = 0.07  # of the brightest tissue

data, attributes, _ = layer_data(Path(find_spec("nilearn").origin).parent / TEMPLATE)[0]
noise = np.random.default_rng(0).normal(0, NOISE * data.max(), data.shape)

look = {"name": "MNI template + noise", "contrast_limits": (70, 255)}

viewer = napari.Viewer()
viewer.window.resize(1280, 700)
viewer.add_image((data + noise).astype(np.float32), **attributes | look)
_, widget = viewer.window.add_plugin_dock_widget("napari-pde", "Denoise (automatic)")
viewer.dims.set_current_step(0, 104)
widget.preview.compare.value = "Wipe"
while widget.busy:
    QTest.qWait(100)
viewer.reset_view()
viewer.scene.camera.zoom *= 1.15
QTest.qWait(1000)
while widget.busy:
    QTest.qWait(100)
window = Image.fromarray(viewer.window.screenshot(flash=False)).convert("RGB")
window.quantize(256, Image.Quantize.MAXCOVERAGE, kmeans=3, dither=Image.Dither.NONE).save(
    PICTURE, optimize=True
)
viewer.close()
print(f"Saved {PICTURE}")

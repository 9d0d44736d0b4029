"""Records and noise profiles that release 0.2.0 stored give the results that it gave. `make.py` made them."""

import json
from pathlib import Path

import numpy as np
import pytest
from napari.components import ViewerModel
from npe2 import PluginManager

import napari_pde as pde
from napari_pde.cli import main

STORED = Path(__file__).parent / "0.2.0"


def assert_same(actual, expected):
    """Compare to float32's rounding, which may differ between processors."""
    np.testing.assert_allclose(actual, expected, rtol=0, atol=2e-6 * np.abs(expected).max())


@pytest.mark.filterwarnings("ignore::UserWarning")  # today's estimate differs from the recorded one
@pytest.mark.parametrize(
    ("result", "source"),
    [
        ("from_file.nii.gz", "scan.nii.gz"),
        ("from_layer.nii.gz", "scan.nii.gz"),
        ("colour_auto.tif", "colour.tif"),
        ("colour_trained.tif", "colour.tif"),
    ],
)
def test_a_record_replays(result, source, tmp_path):
    stored = pde.read(STORED / result)
    assert stored.filters[0]["version"] == "0.2.0"
    assert np.abs(stored.data - pde.read(STORED / source).data).max() > 5
    assert main(["replay", str(STORED / result), str(STORED / source), str(tmp_path / result), "-q"]) == 0
    assert_same(pde.read(tmp_path / result).data, stored.data)


def test_a_copied_call_on_a_layer_keeps_its_result():
    PluginManager.instance().discover()
    viewer = ViewerModel()
    source, stored = (
        viewer.open(STORED / name, plugin="napari-pde")[0] for name in ("scan.nii.gz", "from_layer.nii.gz")
    )
    parameters = pde.read(STORED / "from_layer.nii.gz").filters[0]["parameters"]
    assert_same(pde.filter_layer(source, pde.denoise, **parameters).data, stored.data)


def test_chosen_parameters_keep_their_result_and_their_form():
    with np.load(STORED / "array.npz") as stored:
        image, chosen, result = stored["image"], json.loads(str(stored["chosen"])), stored["result"]
    assert_same(pde.denoise(image, **chosen), result)
    assert pde.choose_parameters(pde.denoise, image, **chosen)["noise_profile"] == chosen["noise_profile"]

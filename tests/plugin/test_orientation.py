"""napari shows a scan reoriented, and yet gives the bits that the command gives on its file."""

import itertools

import dask.array as da
import numpy as np
import pytest

import napari_pde as pde
from napari_pde.catalogue import FILTERS
from napari_pde.cli import main
from napari_pde.pipeline.step import Step
from napari_pde.plugin.layers.layer_run import LayerRun
from napari_pde.plugin.layers.source_layers import SourceLayers
from tests.cases import organ, same_bits, segmented

pytestmark = pytest.mark.filterwarnings("ignore:the noise cannot be told", "ignore:.*labels vanished")
SHAPE = (26, 22, 18)
# Each column says where an axis of the file runs in the patient.
SAGITTAL = np.array([[0, 0, 2.0, 0], [-1, 0, 0, 0], [0, 1.5, 0, 0], [0, 0, 0, 1]])


@pytest.fixture
def opened(viewer, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def write_and_open(data, affine=SAGITTAL):
        pde.write("in.nii", pde.Volume(data, "xyzt"[: data.ndim], affine=affine, unit="mm"), overwrite=True)
        return viewer.open("in.nii", plugin="napari-pde")[0]

    return write_and_open


def scan(rng, *frames):
    levels = np.linspace(4, 14, SHAPE[0])[:, None, None]
    noisy = [organ(SHAPE) + factor * levels * rng.normal(size=SHAPE) for factor in frames or (1,)]
    return (np.stack(noisy, -1) if frames else noisy[0]).astype(np.float32)


def saved(layer):
    layer.save("layer.nii", plugin="napari-pde")
    return pde.read("layer.nii", lazy=False).data


@pytest.mark.parametrize(
    ("name", "given"),
    [
        ("denoise", {}),
        ("denoise", {"repair_outliers": True, "removed": True}),
        ("perona_malik", {}),
        ("heat", {"sigma": 2}),
        ("edge_enhancing", {}),
        ("opening", {"radius": 2}),
        ("smooth_labels", {"sigma": 2}),
    ],
)
def test_a_layer_its_file_and_a_replay_have_the_same_bits(name, given, opened, rng):
    function = FILTERS[name].function
    layer = opened(segmented(SHAPE) if FILTERS[name].on_labels else scan(rng))
    assert layer.data.shape != SHAPE
    pde.filter_file(function, "in.nii", "file.nii", **given)
    wanted = pde.read("file.nii", lazy=False).data
    same_bits(saved(pde.filter_layer(layer, function, **given)), wanted)
    assert main(["replay", "layer.nii", "in.nii", "again.nii", "-q"]) == 0
    same_bits(pde.read("again.nii", lazy=False).data, wanted)


@pytest.mark.parametrize("order", list(itertools.permutations(range(3))))
def test_in_any_orientation_also_in_chunks_regions_and_from_the_record(order, opened, rng):
    affine = np.eye(4)
    affine[:3, :3] = np.eye(3)[:, order] * rng.choice([-1, 1], 3) * [1, 1.5, 2]
    data = scan(rng, 1, 1, 3)
    layer = opened(data, affine)
    result = pde.filter_layer(layer, pde.denoise, method="trained")
    recorded = result.metadata["napari_pde"]["parameters"]
    assert recorded["noise_profile"][0]["by_frame"]
    same_bits(saved(result), pde.denoise(data, axes=(0, 1, 2), spacing=(1, 1.5, 2), method="trained"))
    same_bits(pde.filter_layer(layer, pde.denoise, **recorded).data, result.data)
    (job,) = LayerRun.plan(SourceLayers.of(layer), Step(FILTERS["denoise"], {"method": "trained"})).jobs
    region = (slice(2, 3), slice(3, 4), slice(5, 17), slice(0, 9))
    same_bits(job.compute(region), result.data[region])
    layer.data = da.from_array(layer.data, chunks=(1, 9, 9, 9))
    same_bits(pde.filter_layer(layer, pde.denoise, method="trained").data, result.data)


def test_a_direction_a_field_and_a_mask_are_counted_in_the_layers_axes(opened, rng):
    layer = opened(scan(rng))
    mask = rng.random(layer.data.shape) > 0.1
    for direction in ((1, -2, 0.5), rng.normal(size=(*layer.data.shape, 3))):
        result = pde.filter_layer(layer, pde.directional_blur, direction=direction, sigma=2, mask=mask)
        plain = pde.directional_blur(layer.data, direction, 2, spacing=layer.scale, mask=mask)
        assert np.abs(plain - layer.data).max() > 10
        np.testing.assert_allclose(result.data, plain, atol=0.05)

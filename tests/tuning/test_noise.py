import nibabel
import numpy as np
import pytest
from scipy import ndimage

import napari_pde as pde
from napari_pde.engine.subject import Subject
from napari_pde.tuning.noise import fit_photon_noise, measure_noise
from napari_pde.tuning.sample import sample_patches
from tests.cases import correlated_noise, organ, radii

shapes = pytest.mark.parametrize("shape", [(300, 260), (70, 80, 90)], ids=["2d", "3d"])
widths = pytest.mark.parametrize("width", [0, 0.5, 0.7, 1.0], ids=lambda width: f"width{width}")


@shapes
@widths
@pytest.mark.parametrize("trouble", ["none", "stripped", "padded", "nan", "whole numbers"])
def test_is_within_15_percent(shape, width, trouble, rng):
    image = organ(shape) + 6 * correlated_noise(shape, width)
    if trouble == "stripped":
        image[organ(shape) < 1] = 0
    elif trouble == "padded":
        image = np.pad(image, 60)
    elif trouble == "nan":
        image[rng.random(shape) < 0.01] = image[:9] = np.nan
    elif trouble == "whole numbers":
        image = (image + 50).round().astype(np.uint8)
    assert pde.estimate_noise(image) == pytest.approx(6, rel=0.15)


def test_finds_a_small_object_in_a_large_blank_volume(rng):
    image = np.zeros((300, 300, 300), np.float32)
    image[80:120, 180:220, 80:120] = rng.normal(100, 4, (40, 40, 40))
    assert pde.estimate_noise(image) == pytest.approx(4, rel=0.05)


def test_the_air_in_a_magnitude_image_does_not_pull_it_down(rng):
    signal = np.where(radii((70, 70, 70)) < 24, 100, 0)
    image = np.hypot(signal + rng.normal(0, 5, signal.shape), rng.normal(0, 5, signal.shape))
    assert pde.estimate_noise(image) == pytest.approx(5, rel=0.07)


def test_only_the_mask_and_the_spatial_axes_count(rng):
    image = rng.normal(0, 2, (50, 4, 80)) + rng.normal(0, 500, (1, 4, 1))
    mask = np.broadcast_to(np.arange(80) < 40, (50, 80))
    image[..., 40:] *= 30
    assert pde.estimate_noise(image, axes=(0, 2), mask=mask) == pytest.approx(2, rel=0.1)


@shapes
def test_a_noise_free_image_has_next_to_none(shape):
    for image in (np.zeros(shape), np.full(shape, np.nan), radii(shape) < 20, np.indices(shape).sum(axis=0)):
        assert pde.estimate_noise(image) == 0
    assert pde.estimate_noise(organ(shape)) < 0.005 * organ(shape).max()


def test_scales_and_transposes_exactly_on_whole_numbers(rng):
    image = rng.poisson(20, (90, 80, 100))
    level = pde.estimate_noise(image)
    assert pde.estimate_noise(1000 * image) == pytest.approx(1000 * level, rel=1e-12)
    assert pde.estimate_noise(image.T) == pytest.approx(level, rel=1e-12)


def test_the_correlation_is_found_axis_by_axis():
    noise = measure_noise(sample_patches(Subject.of(correlated_noise((60, 60, 60), (0, 0.8, 0.8)))))
    assert noise.level == pytest.approx(1, rel=0.15)
    assert noise.widths[0] < 0.3
    np.testing.assert_allclose(noise.widths[1:], 0.8, atol=0.1)


@pytest.mark.parametrize(("gain", "offset"), [(1, 0), (3.5, 100)])
def test_gain_and_offset_of_photon_noise(gain, offset, rng):
    image = rng.poisson(1 + organ((70, 80, 90)) / 5) * gain + offset
    found = fit_photon_noise(sample_patches(Subject.of(image)))
    assert found[0] == pytest.approx(gain, rel=0.1)
    assert found[1] == pytest.approx(offset, abs=0.4 * gain)


def test_a_real_t1(real_data):
    t1 = np.asarray(nibabel.load(real_data / "t1/studyforrest_T1w_0.7mm.nii.gz").dataobj)
    # Every second voxel is uncorrelated, so the usual estimate for white noise holds there.
    sparse = t1[::2, ::2, ::2].astype(float)
    differences = np.diff(np.diff(np.diff(sparse, axis=0), axis=1), axis=2) / np.sqrt(8)
    tissue = ndimage.minimum_filter(sparse, 3)[1:, 1:, 1:] > 5
    assert pde.estimate_noise(t1) == pytest.approx(np.median(np.abs(differences[tissue])) / 0.6745, rel=0.15)


@pytest.mark.parametrize(("level", "width"), [(2, 0), (7, 0), (7, 0.7), (21, 0), (21, 0.7), (21, 1)])
def test_a_stripped_brain(level, width, real_data):
    brain = nibabel.load(next(real_data.glob("t1/mni_*"))).get_fdata()
    image = np.where(brain > 0, brain + level * correlated_noise(brain.shape, width), 0)
    assert pde.estimate_noise(image) == pytest.approx(level, rel=0.15)

import nibabel
import numpy as np
import pytest
from scipy import ndimage, signal

import napari_pde as pde
from napari_pde.engine.image import CheckedImage
from napari_pde.noise.estimate import noise_profiles
from napari_pde.noise.profile import NoiseProfile
from napari_pde.noise.summary import in_words
from tests.cases import correlated_noise, organ, radii, rough_anatomy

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
    # With no air, and only one slice, the smoothest noise is partly taken for texture.
    is_hardest = (trouble, width, len(shape)) == ("stripped", 1.0, 2)
    assert (0.8 if is_hardest else 0.85) * 6 <= pde.estimate_noise(image) <= 1.15 * 6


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
@pytest.mark.filterwarnings("ignore:the noise cannot be told")
def test_a_noise_free_image_has_next_to_none(shape):
    for image in (np.zeros(shape), np.full(shape, np.nan), radii(shape) < 20, np.indices(shape).sum(axis=0)):
        assert pde.estimate_noise(image) == 0
    assert pde.estimate_noise(organ(shape)) < 0.005 * organ(shape).max()


def test_scales_and_transposes_exactly_on_whole_numbers(rng):
    image = rng.poisson(20, (90, 80, 100))
    level = pde.estimate_noise(image)
    assert pde.estimate_noise(1000 * image) == pytest.approx(1000 * level, rel=1e-12)
    assert pde.estimate_noise(image.T) == pytest.approx(level, rel=1e-12)


def details(image, **keywords):
    (found,) = pde.estimate_noise(image, details=True, **keywords)
    return found


def test_the_correlation_is_found_axis_by_axis():
    noise = correlated_noise((60, 60, 60), (0, 0.5, 0.8))
    true = [np.mean(noise * np.roll(noise, 1, axis)) for axis in range(3)]
    found = details(organ(noise.shape) + 8 * noise)
    assert found["level"] == pytest.approx(8, rel=0.1)
    np.testing.assert_allclose(found["correlation"], true, atol=0.07)


@pytest.mark.parametrize("kind", ["scan lines", "stripes"])
def test_noise_that_runs_along_rows(kind, rng):
    white = rng.normal(size=(24, 96, 96))
    noise = (
        signal.lfilter([1], [1, -0.8], white)
        if kind == "scan lines"
        else white + rng.normal(size=(24, 96, 1))
    )
    found = details(organ((96,) * 3)[36:60] + 15 * noise / noise.std())
    assert found["level"] == pytest.approx(15, rel=0.1)
    np.testing.assert_allclose(found["correlation"], [0, 0, 0.8 if kind == "scan lines" else 0.5], atol=0.12)


@pytest.mark.parametrize(("gain", "offset"), [(1, 0), (3.5, 100)])
@pytest.mark.parametrize("dimmest", [0.1, 1])
def test_gain_and_offset_of_photon_noise(gain, offset, dimmest, rng):
    image = rng.poisson(dimmest * (1 + organ((70, 80, 90)) / 5)) * gain + offset
    found = pde.choose_parameters(pde.denoise, image, noise_model="poisson")
    assert found["noise"] == pytest.approx(gain, rel=0.1)
    assert found["offset"] == pytest.approx(offset, abs=0.4 * gain * dimmest)
    assert in_words(noise_profiles(CheckedImage.of(image))).startswith("photon noise, about")


def test_it_follows_position(rng):
    shape = (40, 96, 96)
    true = np.geomspace(5, 20, 96)[:, None] * np.ones(shape)
    profile = NoiseProfile.from_dict(details(organ(shape) + true * rng.normal(size=shape)))
    found = profile.at_brightness(organ(shape)) * profile.at_places(
        [np.arange(n) for n in shape], shape, float
    )
    assert np.quantile(np.abs(np.log(found / true)), 0.95) < 0.15
    assert not details(organ(shape) + 10 * rng.normal(size=shape))["by_position"]


def test_each_channel_has_its_own(rng):
    image = np.stack(
        [organ((200, 200)) * scale + rng.normal(0, 5 * scale, (200, 200)) for scale in (100, 1)], -1
    )
    levels = [each["level"] for each in pde.estimate_noise(image, channel_axis=-1, details=True)]
    assert levels == pytest.approx([500, 5], rel=0.05)
    assert pde.estimate_noise(image, channel_axis=-1) == pytest.approx(np.sqrt(np.mean(np.square(levels))))


@pytest.mark.parametrize("fault", ["saturated", "clipped", "padded", "hot"])
def test_faulty_voxels_do_not_sway_it(fault, rng):
    image = (organ((50, 80, 80)) + rng.normal(200, 10, (50, 80, 80))).round()
    if fault == "saturated":
        image = image.clip(max=340)
    elif fault == "clipped":
        image = (image - 210).clip(0)
    elif fault == "padded":
        image[:, radii((80, 80)) > 38] = -3024
    else:
        image[:, rng.random((80, 80)) < 0.002] = 65535
    found = details(image)
    assert found["level"] == pytest.approx(10, rel=0.1)
    assert found["padding"] == {"padded": -3024, "saturated": 340}.get(fault)
    assert (found["lone_voxels"] > 0) == (fault == "hot")
    assert pde.choose_parameters(pde.perona_malik, image)["kappa"] == pytest.approx(10, rel=0.1)


def test_a_smooth_texture_is_not_taken_for_correlated_noise(rng):
    image = 20 * correlated_noise((60, 60, 60), 2) + rng.normal(0, 3, (60, 60, 60))
    assert pde.estimate_noise(image) == pytest.approx(3, rel=0.15)


def test_rough_anatomy_gives_a_low_figure_and_a_warning_until_there_are_repeats(rng):
    clean = rough_anatomy((48, 56, 56))
    series = np.where(clean > 0, clean + rng.normal(0, 4, (3, *clean.shape)), 0)  # no air shows the noise
    with pytest.warns(UserWarning, match="cannot be told from the anatomy"):
        alone = details(series[0])
    assert alone["doubtful"]
    assert 0 < alone["level"] < 1.5 * 4
    together = details(series)
    assert (together["evidence"], together["doubtful"]) == ("repeats", False)
    assert together["level"] == pytest.approx(4, rel=0.1)


def test_frames_that_are_copies_or_unrelated_are_no_evidence(rng):
    frame = organ((150, 150)) + rng.normal(0, 5, (150, 150))
    other = 100 * correlated_noise((150, 150), 3) + rng.normal(0, 5, (150, 150))
    for series in ([frame, frame], [frame, other]):
        assert pde.estimate_noise(np.stack(series), axes=(1, 2)) == pytest.approx(5, rel=0.1)


def test_a_real_series(real_data):
    series = np.load(real_data / "pairs/series_brain_fmri.npz")["noisy"]
    assert pde.estimate_noise(series) == pytest.approx(5.6, rel=0.2)


def test_a_real_t1(real_data):
    t1 = np.asarray(nibabel.load(real_data / "t1/studyforrest_T1w_0.7mm.nii.gz").dataobj)
    # Every second voxel is uncorrelated, so the usual estimate for white noise holds in the white matter.
    sparse = t1[::2, ::2, ::2].astype(float)
    differences = np.diff(np.diff(np.diff(sparse, axis=0), axis=1), axis=2) / np.sqrt(8)
    mean = ndimage.uniform_filter(sparse, 3)
    white_matter = (ndimage.minimum_filter(mean, 5) > 65)[1:, 1:, 1:]
    found = details(t1)
    assert found["level"] == pytest.approx(differences[white_matter].std(), rel=0.2)
    assert min(found["correlation"]) > 0.2
    assert np.max(found["by_position"]) > 2 * np.min(
        found["by_position"]
    )  # the coils see least of the middle


@pytest.mark.parametrize(("level", "width"), [(2, 0), (7, 0), (7, 0.7), (21, 0), (21, 0.7), (21, 1)])
def test_a_stripped_brain(level, width, real_data):
    brain = nibabel.load(next(real_data.glob("t1/mni_*"))).get_fdata()
    image = np.where(brain > 0, brain + level * correlated_noise(brain.shape, width), 0)
    assert pde.estimate_noise(image) == pytest.approx(level, rel=0.15)

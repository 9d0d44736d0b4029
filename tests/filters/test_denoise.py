import json
import warnings

import dask.array as da
import numpy as np
import pytest
from scipy import ndimage

import napari_pde as pde
from napari_pde.catalogue import FILTERS
from napari_pde.engine.image import CheckedImage
from napari_pde.filters.denoise.noise_models import Poisson, Rician
from napari_pde.filters.denoise.search import best_perona_malik
from napari_pde.filters.denoise.sure import RiskEstimator
from napari_pde.noise.profile import NoiseProfile
from tests.cases import correlated_noise, organ, radii, rough_anatomy, same_bits


def decibels(result, clean):
    return -10 * np.log10(np.mean((result - clean) ** 2))


@pytest.mark.parametrize("width", [0, 0.7])
def test_the_risk_estimate_is_the_true_error(width):
    clean = organ((300, 300))
    image = clean + 10 * correlated_noise(clean.shape, width)
    noise = NoiseProfile.from_dict(*pde.estimate_noise(image, details=True))
    trial = RiskEstimator(image[None], 10, noise, CheckedImage.of(image).grid)
    found = trial.best_time(lambda stack, time: pde.heat(stack, np.sqrt(2 * time), axes=(-2, -1)))
    errors = {
        time: np.mean((pde.heat(image, np.sqrt(2 * time)) - clean) ** 2) / 100
        for time in np.arange(0.1, 4, 0.05)
    }
    assert found.risk == pytest.approx(min(errors.values()), abs=0.02)
    assert found.time == pytest.approx(min(errors, key=errors.get), rel=0.2)


@pytest.mark.parametrize("shape", [(256, 256), (48, 48, 48)], ids=["2d", "3d"])
@pytest.mark.parametrize(("level", "width"), [(5, 0), (20, 0), (15, 0.7)])
def test_the_search_beats_the_best_gaussian_and_nears_the_best_hand_set_parameters(shape, level, width):
    clean = organ(shape)
    image = (clean + level * correlated_noise(shape, width)).astype(np.float32)
    chosen = pde.choose_parameters(pde.denoise, image, method="coherence_enhancing")
    reached = decibels(pde.denoise(image, **chosen), clean)
    assert reached > 1 + max(
        decibels(ndimage.gaussian_filter(image, s), clean) for s in np.arange(0.3, 2.5, 0.1)
    )
    for name in ("kappa", "sigma", "scale"):
        for factor in (0.6, 0.85, 1.2, 1.6):
            assert (
                reached > decibels(pde.denoise(image, **{**chosen, name: chosen[name] * factor}), clean) - 0.3
            )


def test_the_choice_is_a_call_of_a_plain_filter():
    image = organ((200, 200)) + 10 * correlated_noise((200, 200), 0)
    chosen = pde.choose_parameters(pde.denoise, image, method="coherence_enhancing", spacing=0.3)
    direct = pde.coherence_enhancing(
        image, kappa=chosen["kappa"], sigma=chosen["sigma"], integration=chosen["scale"], spacing=0.3
    )
    same_bits(pde.denoise(image, **chosen, spacing=0.3), direct)
    same_bits(
        pde.denoise(image, method="perona_malik"),
        pde.perona_malik(image, **best_perona_malik(CheckedImage.of(image))),
    )


def test_the_search_can_be_cancelled():
    def cancel(fraction):
        raise InterruptedError

    with pytest.raises(InterruptedError):
        pde.choose_parameters(pde.denoise, correlated_noise((50, 50), 0), progress=cancel)


def test_what_is_given_is_kept():
    image = organ((100, 100)) + 10 * correlated_noise((100, 100), 0)
    for given in ({"kappa": 3.0}, {"sigma": 1.25, "noise": 7.0}, {"scale": 0.0, "method": "perona_malik"}):
        assert given.items() <= pde.choose_parameters(pde.denoise, image, **given).items()


@pytest.mark.parametrize("noise_model", ["gaussian", "rician", "poisson"])
def test_a_noise_free_image_comes_back(noise_model):
    for image in (np.zeros((30, 30)), np.full((30, 30), 7.0), (radii((40, 40, 40)) < 12) * 100.0):
        same_bits(pde.denoise(image, noise_model=noise_model), image)


def test_rician_removes_the_bias(rng):
    clean = np.repeat([0.0, 15, 100], 80) * np.ones((200, 1))
    image = np.hypot(clean + rng.normal(0, 10, clean.shape), rng.normal(0, 10, clean.shape))
    plain, corrected = pde.denoise(image), pde.denoise(image, noise_model="rician")
    assert plain[:, 90:150].mean() > 18
    assert corrected[:, 90:150].mean() == pytest.approx(15, abs=0.8)
    assert corrected[:, :70].mean() < 0.3 * plain[:, :70].mean()
    assert corrected[:, 170:].mean() == pytest.approx(100, abs=0.3)


@pytest.mark.parametrize(("gain", "offset"), [(1, 0), (4, 100)])
@pytest.mark.parametrize("method", ["auto", "coherence_enhancing"])
@pytest.mark.filterwarnings("ignore:the noise cannot be told")
def test_poisson_is_unbiased_and_no_worse_than_the_gaussian_model(method, gain, offset, rng):
    photons = 1 + 60 * (organ((300, 300)) / 160) ** 4
    image, clean = rng.poisson(photons) * gain + offset, photons * gain + offset
    result = pde.denoise(image, noise_model="poisson", method=method)
    assert (result[photons == 1].mean() - offset) / gain == pytest.approx(1, abs=0.06)
    assert result[photons > 50].mean() == pytest.approx(clean[photons > 50].mean(), rel=0.02)
    assert decibels(np.sqrt(result - offset + 1), np.sqrt(clean - offset + 1)) >= decibels(
        np.sqrt(pde.denoise(image, method=method) - offset + 1), np.sqrt(clean - offset + 1)
    )


@pytest.mark.parametrize("signal", [0.7, 2, 5, 40])
def test_the_inverses_undo_the_mean_of_their_noise(signal, rng):
    magnitudes = np.hypot(signal + rng.normal(size=10**6), rng.normal(size=10**6))
    assert Rician(3).after(3 * magnitudes.mean()) == pytest.approx(3 * signal, rel=0.01)
    model = Poisson(2, 10)
    assert model.after(model.before(rng.poisson(signal, 10**6) * 2 + 10).mean()) == pytest.approx(
        2 * signal + 10, abs=0.04
    )


@pytest.mark.parametrize("noise_model", ["rician", "poisson"])
@pytest.mark.parametrize("method", ["perona_malik", "coherence_enhancing", "trained"])
@pytest.mark.filterwarnings("ignore:the evolution has 3 frames")
def test_noise_models_are_exact_in_chunks_stages_and_masks(noise_model, method, rng):
    image, mask = rng.poisson(5 + organ((420, 60)) / 4).astype(np.uint16), rng.random((420, 60)) > 0.05
    image[::37, ::11] = 9000
    job = FILTERS["denoise"].plan(
        image, noise_model=noise_model, method=method, sigma=1.6, scale=0.7, repair_outliers=True, mask=mask
    )
    expected = job.compute()
    same_bits(expected[~mask], image[~mask].astype(np.float32))
    lazy = pde.denoise(da.from_array(image, chunks=25), **job.parameters, mask=mask)
    assert lazy.npartitions > 1
    same_bits(lazy, expected)
    same_bits(job.compute(steps=range(1, job.scheme.steps), state=job.compute(steps=range(1))), expected)
    same_bits(pde.evolution(pde.denoise, image, **job.parameters, mask=mask)[-1], expected)


@pytest.mark.parametrize("method", ["trained", "coherence_enhancing", "perona_malik"])
def test_less_strength_and_a_smaller_sigma_smooth_less(method):
    image = organ((120, 120)) + 15 * correlated_noise((120, 120), 0)
    chosen = pde.choose_parameters(pde.denoise, image, method=method)
    assert all(isinstance(chosen[name], float) for name in ("kappa", "sigma", "scale", "noise"))
    for name in ("strength", "sigma"):
        results = [
            pde.denoise(image, **chosen | {name: chosen[name] * factor}) for factor in (0, 0.5, 1, 1.5, 2)
        ]
        same_bits(results[0], image)
        assert (np.diff([np.std(each - image) for each in results]) > 0).all()


def test_what_was_chosen_survives_json_and_suits_any_image(rng):
    image = np.stack([organ((90, 90)) * scale + rng.normal(0, 9 * scale, (90, 90)) for scale in (1, 50)])
    for function in (pde.denoise, pde.perona_malik):
        chosen = json.loads(json.dumps(pde.choose_parameters(function, image, channel_axis=0)))
        same_bits(function(image, channel_axis=0, **chosen), function(image, channel_axis=0))
        with pytest.warns(UserWarning, match="was left out"):
            assert function(image[1], **chosen).std() < image[1].std()


@pytest.mark.parametrize(
    ("name", "given"),
    [
        ("denoise", {}),
        ("denoise", {"method": "perona_malik"}),
        ("perona_malik", {}),
        ("edge_enhancing", {}),
        ("coherence_enhancing", {}),
        ("bilateral", {"sigma": 1}),
    ],
)
def test_a_dim_channel_is_filtered_as_it_would_be_alone(name, given, rng):
    clean = np.stack([organ((130, 130)) * 100, organ((130, 130)).T], axis=1)
    image = clean + rng.normal(size=clean.shape) * [[1000], [10]]
    function = FILTERS[name].function
    together = function(image, channel_axis=1, **given)
    for channel in range(2):
        alone = decibels(function(image[:, channel], **given), clean[:, channel])
        assert decibels(together[:, channel], clean[:, channel]) == pytest.approx(alone, abs=0.3)
    same_bits(function(da.from_array(image, chunks=(70, 1, 130)), channel_axis=1, **given), together)
    same_bits(pde.evolution(function, image, frames=3, channel_axis=1, **given)[-1], together)


@pytest.mark.parametrize("shape", [(120, 120), (12, 70, 70)], ids=["2d", "3d"])
def test_lone_voxels_are_repaired_on_request_and_spots_are_not(shape, rng):
    clean = 500 + 3000 * np.exp(-(radii(shape) ** 2) / (2 * 0.8**2))
    image, faulty = clean + rng.normal(0, 10, shape), np.zeros(shape, bool)
    faulty[..., 5::12, 0::16] = True  # stuck in every slice, and some on the border
    faulty.flat[1234] = True
    image[faulty] = np.where(np.indices(shape)[-1] < 30, 65535, 0)[faulty]
    assert np.abs(pde.denoise(image) - image)[faulty].max() < 100
    repaired = pde.denoise(image, repair_outliers=True, strength=0)
    np.testing.assert_array_equal(repaired != image, faulty)
    assert np.abs(repaired - clean)[faulty].max() < 20
    assert np.abs(pde.denoise(image, repair_outliers=True) - clean)[faulty].max() < 12


def test_rough_anatomy_is_filtered_gently_and_with_a_warning(rng):
    clean = rough_anatomy((48, 56, 56))
    image = np.where(clean > 0, clean + rng.normal(0, 4, clean.shape), 0)  # no air shows the noise
    with pytest.warns(UserWarning, match="cannot be told from the anatomy"):
        result = pde.denoise(image)
    tissue = clean > 100
    assert decibels(result[tissue], clean[tissue]) > decibels(image[tissue], clean[tissue]) - 0.3
    with pytest.warns(UserWarning, match="cannot be told from the anatomy"):
        pde.perona_malik(image)
    with warnings.catch_warnings(action="error"):
        pde.denoise(image, noise=4)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"strength": -1}, "0 or more"),
        ({"weights": 99}, "upgrade napari-pde"),
        ({"noise_profile": [{"level": 3}]}, "estimate_noise"),
        ({"noise_profile": 3}, "estimate_noise"),
        ({"channel_factors": [0]}, "positive number for each channel"),
        ({"method": "trained", "scale": 50}, "up to 5"),
    ],
)
def test_bad_settings_are_named(keywords, message):
    with pytest.raises(ValueError, match=message):
        pde.denoise(correlated_noise((30, 30), 0), **keywords)

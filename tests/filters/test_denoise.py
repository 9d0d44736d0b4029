import dask.array as da
import nibabel
import numpy as np
import pytest
from scipy import ndimage

import napari_pde as pde
from napari_pde.engine.subject import Subject
from napari_pde.filters.catalogue import FILTERS
from napari_pde.filters.denoise import best_perona_malik
from napari_pde.filters.noise_models import Poisson, Rician
from napari_pde.tuning.noise import Noise
from napari_pde.tuning.sure import Trial
from tests.cases import correlated_noise, organ, radii, same_bits


def decibels(result, clean):
    return -10 * np.log10(np.mean((result - clean) ** 2))


@pytest.mark.parametrize("width", [0, 0.7])
def test_the_risk_estimate_is_the_true_error(width):
    clean = organ((300, 300))
    image = clean + 10 * correlated_noise(clean.shape, width)
    trial = Trial(image[None], Noise(10, (width, width), -np.inf), Subject.of(image).grid)
    found = trial.best_time(lambda stack, time: pde.heat(stack, np.sqrt(2 * time), axes=(-2, -1)))
    errors = {
        time: np.mean((pde.heat(image, np.sqrt(2 * time)) - clean) ** 2) / 100
        for time in np.arange(0.1, 4, 0.05)
    }
    assert found.risk == pytest.approx(min(errors.values()), abs=0.02)
    assert found.time == pytest.approx(min(errors, key=errors.get), rel=0.2)


@pytest.mark.parametrize("shape", [(256, 256), (48, 48, 48)], ids=["2d", "3d"])
@pytest.mark.parametrize(("level", "width"), [(5, 0), (20, 0), (15, 0.7)])
def test_beats_the_best_gaussian_and_nears_the_best_hand_set_parameters(shape, level, width):
    clean = organ(shape)
    image = (clean + level * correlated_noise(shape, width)).astype(np.float32)
    chosen = pde.choose_parameters(pde.denoise, image)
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
        pde.perona_malik(image, **best_perona_malik(Subject.of(image))),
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
def test_poisson_is_unbiased_and_beats_the_gaussian_model(gain, offset, rng):
    photons = 1 + 60 * (organ((300, 300)) / 160) ** 4
    image, clean = rng.poisson(photons) * gain + offset, photons * gain + offset
    result = pde.denoise(image, noise_model="poisson")
    assert (result[photons == 1].mean() - offset) / gain == pytest.approx(1, abs=0.06)
    assert result[photons > 50].mean() == pytest.approx(clean[photons > 50].mean(), rel=0.02)
    assert decibels(np.sqrt(result - offset + 1), np.sqrt(clean - offset + 1)) > decibels(
        np.sqrt(pde.denoise(image) - offset + 1), np.sqrt(clean - offset + 1)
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
@pytest.mark.parametrize("method", ["perona_malik", "coherence_enhancing"])
def test_noise_models_are_exact_in_chunks_stages_and_masks(noise_model, method, rng):
    image, mask = rng.poisson(5 + organ((420, 60)) / 4).astype(np.uint16), rng.random((420, 60)) > 0.05
    job = FILTERS["denoise"].plan(
        image, noise_model=noise_model, method=method, sigma=1.6, scale=0.7, mask=mask
    )
    expected = job.compute()
    same_bits(expected[~mask], image[~mask].astype(np.float32))
    lazy = pde.denoise(da.from_array(image, chunks=25), **job.parameters, mask=mask)
    assert lazy.npartitions > 1
    same_bits(lazy, expected)
    same_bits(job.compute(steps=range(1, job.scheme.steps), state=job.compute(steps=range(1))), expected)
    same_bits(pde.evolution(pde.denoise, image, **job.parameters, mask=mask)[-1], expected)


@pytest.mark.parametrize(("percent", "non_local_means"), [(3, 36.9), (9, 31.1)])
def test_a_real_brain(percent, non_local_means, real_data):
    clean = nibabel.load(next(real_data.glob("t1/mni_*"))).get_fdata()[50:146, 70:166, 60:124]
    clean /= np.percentile(clean, 99.5)
    result = pde.denoise((clean + percent / 100 * correlated_noise(clean.shape, 0)).astype(np.float32))
    assert decibels(result, clean) > non_local_means + 1

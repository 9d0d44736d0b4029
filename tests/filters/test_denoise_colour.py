"""The three channels of a colour picture are denoised together, by the trained method."""

import dask.array as da
import numpy as np
import pytest

import napari_pde as pde
from tests.cases import correlated_noise, organ, same_bits

SHAPE, RGB = (150, 140), {"channel_axis": -1, "shared_edges": True}


def photograph():
    """Fine detail is in the brightness, and the hue changes slowly."""
    brightness = organ(SHAPE) + 25 * np.tanh(2 * correlated_noise(SHAPE, 1.2, 3)) + 40
    return brightness[..., None] * (
        1 + 0.1 * np.stack([correlated_noise(SHAPE, 12, seed) for seed in range(3)], -1)
    )


def colour_error(result, clean):
    error = result - clean
    return np.std(error - error.mean(axis=-1, keepdims=True))


def test_a_file_gets_the_trained_method_with_less_error_and_fewer_fringes(tmp_path, rng):
    clean = photograph()
    noisy = (clean + rng.normal(0, 15, clean.shape)).astype(np.float32)
    pde.write(tmp_path / "in.tif", pde.Volume(noisy, rgb=True, unit="µm"))
    record = pde.filter_file(pde.denoise, tmp_path / "in.tif", tmp_path / "out.tif")
    assert record["parameters"]["method"] == "trained"
    result = pde.read(tmp_path / "out.tif").data
    for other in (
        pde.denoise(noisy, channel_axis=-1),
        pde.denoise(noisy, method="coherence_enhancing", **RGB),
    ):
        assert np.std(result - clean) < 0.9 * np.std(other - clean)
        assert colour_error(result, clean) < 0.6 * colour_error(other, clean)
    np.testing.assert_allclose(
        result.mean(axis=(0, 1), dtype=float), noisy.mean(axis=(0, 1), dtype=float), rtol=1e-5
    )
    assert (result.min(axis=(0, 1)) >= noisy.min(axis=(0, 1))).all()
    assert (result.max(axis=(0, 1)) <= noisy.max(axis=(0, 1))).all()


def test_it_is_exact_in_chunks_and_from_its_record_and_keeps_to_a_mask(rng):
    noisy = np.tile(photograph()[:, 40:80], (6, 1, 1)) + rng.normal(0, 10, (900, 40, 3))
    common = RGB | {"mask": rng.random(noisy.shape[:2]) > 0.02}
    result, chosen = pde.denoise(noisy, **common), pde.choose_parameters(pde.denoise, noisy, **common)
    assert all(each["colour"] for each in chosen["noise_profile"])
    lazy = pde.denoise(da.from_array(noisy, (100, 40, 1)), **common | chosen)
    assert lazy.npartitions > 1
    same_bits(lazy, result)
    same_bits(result[~common["mask"]], noisy[~common["mask"]])
    same_bits(pde.evolution(pde.denoise, noisy, frames=3, **common | chosen)[-1], result)


def test_grey_stays_grey_and_a_blank_channel_blank(rng):
    grey = (organ(SHAPE) + rng.normal(0, 15, SHAPE)).round()
    result = pde.denoise(np.stack([grey] * 3, -1), **RGB)
    np.testing.assert_allclose(result, np.stack([pde.denoise(grey)] * 3, -1), atol=0.5)
    assert np.ptp(result, axis=-1).max() < 1e-3
    noisy = (photograph() + rng.normal(0, 15, (*SHAPE, 3))) * [1, 1, 0]
    assert not pde.denoise(noisy, **RGB)[..., 2].any()


def test_separate_stains_do_not_bleed_into_each_other(rng):
    stains = np.stack([60 + 50 * np.tanh(3 * correlated_noise(SHAPE, 4, seed)) for seed in range(3)], -1)
    noisy = rng.poisson(stains)
    same_bits(pde.denoise(noisy, **RGB), pde.denoise(noisy, channel_axis=-1))


def test_a_profile_of_components_is_not_taken_for_one_of_channels(rng):
    noisy = photograph() + rng.normal(0, 15, (*SHAPE, 3))
    profile = pde.choose_parameters(pde.denoise, noisy, **RGB)["noise_profile"]
    with pytest.warns(UserWarning, match="noise_profile was left out"):
        pde.denoise(noisy, channel_axis=-1, noise_profile=profile)

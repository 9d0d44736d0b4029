"""`denoise` gains where the noise can be known, does no harm where it cannot, and then says so."""

import warnings

import dask.array as da
import numpy as np
import pytest
from scipy import ndimage

import napari_pde as pde
from napari_pde.cli import main
from tests.cases import correlated_noise, organ, same_bits
from tests.noise import scanners

UNKNOWN = "the noise cannot be told from the anatomy"


def gain(result, noisy, clean):
    return 10 * np.log10(np.mean((noisy - clean) ** 2) / np.mean((result - clean) ** 2))


@pytest.mark.parametrize("seed", [0, 1])
@pytest.mark.parametrize("kind", ["pet", "ct", "sparse_photons", "inverted_contrast", "resampled"])
def test_it_beats_the_best_gaussian(kind, seed):
    noisy, clean = getattr(scanners, kind)(np.random.default_rng(seed))
    noisy = noisy.astype(np.float32)
    best = max(
        gain(ndimage.gaussian_filter(noisy, width), noisy, clean) for width in np.geomspace(0.3, 4, 15)
    )
    assert gain(pde.denoise(noisy), noisy, clean) > best


@pytest.mark.filterwarnings(f"ignore:{UNKNOWN}")
@pytest.mark.parametrize(
    ("snr", "least", "is_stripped"),
    [*((snr, -0.3, is_stripped) for snr in (400, 100, 40) for is_stripped in (False, True)), (8, 2, False)],
)
def test_coarse_mri_is_not_harmed(snr, least, is_stripped, rng):
    noisy, clean = scanners.coarse_mri(rng, snr)
    brain = clean > 500
    result = pde.denoise(np.where(brain | (not is_stripped), noisy, 0).astype(np.float32), spacing=(4, 3, 3))
    assert gain(result[brain], noisy[brain], clean[brain]) > least


@pytest.mark.parametrize("snr", [300, 30])
def test_the_air_of_coarse_mri_shows_its_noise(snr, rng):
    assert pde.estimate_noise(scanners.coarse_mri(rng, snr)[0]) == pytest.approx(1000 / snr, rel=0.3)


def test_an_unknown_noise_is_said_with_the_way_out(rng, tmp_path, capsys):
    noisy, clean = scanners.coarse_mri(rng, 200)
    noisy = np.where(clean > 500, noisy, 0).round().astype(np.int16)
    with pytest.warns(UserWarning, match=f"{UNKNOWN}.*whole series.*`noise`"):
        result = pde.denoise(noisy)
    assert np.abs(result - noisy).mean() < 0.5
    with pytest.warns(UserWarning, match=UNKNOWN):
        low, _, high = pde.estimate_noise(noisy, details=True)[0]["quantiles"]
    assert high > 3 * low
    pde.write(tmp_path / "in.nii", pde.Volume(noisy, unit="mm"))
    with warnings.catch_warnings(action="default", category=UserWarning):
        assert main(["denoise", str(tmp_path / "in.nii"), str(tmp_path / "out.nii"), "-q"]) == 0
    assert UNKNOWN in capsys.readouterr().err


@pytest.mark.filterwarnings(f"ignore:{UNKNOWN}")
@pytest.mark.parametrize("shape", [(131, 250), (40, 40, 40), (23, 118, 77), (2, 61, 70)])
def test_the_level_is_the_same_under_flips_and_transposes(shape, rng):
    image = 30 * correlated_noise(shape, 1.5, 1) + np.linspace(4, 12, shape[-1]) * correlated_noise(
        shape, 0.5
    )
    level = pde.estimate_noise(image)
    for _ in range(4):
        turned = np.flip(image, np.flatnonzero(rng.integers(2, size=len(shape))).tolist())
        assert pde.estimate_noise(turned.transpose(rng.permutation(len(shape)))) == pytest.approx(
            level, rel=0.002
        )


@pytest.mark.parametrize("levels", [(3, 3, 25, 25), (25, 4) * 5, tuple(np.geomspace(3, 25, 9))])
def test_each_frame_is_denoised_as_well_as_alone(levels, rng):
    clean = organ((96, 96))
    series = np.array([clean + rng.normal(0, level, clean.shape) for level in levels], np.float32)
    together = pde.denoise(series, axes=(1, 2), method="trained")
    for frame, result in zip(series, together, strict=True):
        assert gain(result, frame, clean) > gain(pde.denoise(frame), frame, clean) - 0.4
    same_bits(pde.denoise(da.from_array(series, (3, 50, 96)), axes=(1, 2), method="trained"), together)


@pytest.mark.parametrize(("width", "contrast"), [(1, 12), (1, 5), (2.5, 12)])
@pytest.mark.parametrize("seed", range(3))
def test_repeats_show_the_noise_that_is_smoother_than_the_texture(width, contrast, seed):
    rng = np.random.default_rng(seed)
    texture, noise = (
        ndimage.gaussian_filter(rng.normal(size=shape), blur, axes=(-2, -1))
        for shape, blur in (((64, 64), width), ((24, 64, 64), 1.2))
    )
    series = 100 + contrast * texture / texture.std() + noise / noise.std()
    (profile,) = pde.estimate_noise(series, axes=(1, 2), details=True)
    assert profile["level"] == pytest.approx(1, abs=0.2)
    assert not profile["by_frame"]


def test_frames_of_equal_noise_get_no_factors_and_another_series_none_of_these(rng):
    series = organ((80, 80)) + rng.normal(0, 10, (8, 80, 80))
    assert not pde.estimate_noise(series, axes=(1, 2), details=True)[0]["by_frame"]
    series[4:] += rng.normal(0, 30, (4, 80, 80))
    profile = pde.estimate_noise(series, axes=(1, 2), details=True)
    with pytest.warns(UserWarning, match="noise_profile was left out"):
        pde.denoise(series[:3], axes=(1, 2), method="trained", noise_profile=profile)


@pytest.mark.parametrize(
    "given", [{}, {"method": "perona_malik", "kappa": 1, "sigma": 1, "scale": 0, "noise": 0.1}]
)
def test_the_rician_model_refuses_signed_data_but_not_interpolated_magnitudes(given, rng):
    magnitude = np.abs(organ((90, 90)) + rng.normal(0, 8, (90, 90)) + 1j * rng.normal(0, 8, (90, 90)))
    with pytest.raises(ValueError, match=r"never negative.*z-scored"):
        pde.denoise((magnitude - magnitude.mean()) / magnitude.std(), noise_model="rician", **given)
    shifted = ndimage.shift(magnitude, 0.5, mode="mirror")
    assert shifted.min() < 0 <= pde.denoise(shifted, noise_model="rician", **given).min()


@pytest.mark.parametrize(("scale", "sigma"), [(1, 25), (1 / 250, 0.1)])
def test_a_sigma_that_is_meant_as_the_noise_is_pointed_out(scale, sigma, rng):
    image = scale * (organ((64, 64)) + rng.normal(0, 25, (64, 64)))
    with pytest.warns(UserWarning, match=f"width of the smoothing.*noise={sigma}"):
        assert pde.choose_parameters(pde.denoise, image, sigma=sigma)["sigma"] == sigma
    pde.choose_parameters(pde.denoise, image, sigma=sigma, spacing=sigma / 2)


@pytest.mark.filterwarnings(f"ignore:{UNKNOWN}")
def test_real_scans(real_data):
    least = {"mri_phantom_epi": 0.7, "mri_spine_fmri": 1.0, "mri_pcasl2d_perfusion": 2.3}
    paths = [*real_data.glob("scans/*.npz"), *real_data.glob("pairs/mri_*.npz")]
    assert len(paths) >= 9
    for path in paths:
        with np.load(path) as pair:
            noisy = pair["noisy"].astype(np.float32)
            reached = gain(pde.denoise(noisy, spacing=pair["spacing"]), noisy, pair["reference"])
        assert reached > least.get(path.stem, -0.3), path.name

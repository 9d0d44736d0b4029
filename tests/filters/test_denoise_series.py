"""Test `denoise` on series: what it keeps, what it chooses, and that no cut changes a bit."""

import json
from dataclasses import replace

import dask.array as da
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage

import napari_pde as pde
from napari_pde.catalogue import FILTERS
from napari_pde.engine.grid import whole
from napari_pde.filters.denoise.series import local_pca
from napari_pde.filters.denoise.series.local_pca import LocalPCA
from napari_pde.noise.profile import NoiseProfile
from tests.series import anatomy, diffusion_series, moving_cells, still_series

plan = FILTERS["denoise"].plan


def together(series, **keywords):
    return pde.denoise(series, **{"time_axis": 0, "method": "series"} | keywords)


def rms(values):
    return np.sqrt(np.mean(np.square(values, dtype=float)))


def plain_mp_pca(series, edge):
    """Run MP-PCA as Veraart et al. describe it, in every window, with NumPy's SVD."""
    total, count = np.zeros(series.shape), np.zeros(series.shape[1:])
    for corner in np.ndindex(*(size - edge + 1 for size in series.shape[1:])):
        box = (..., *(slice(start, start + edge) for start in corner))
        window = series[box].reshape(len(series), -1).astype(float)
        mean = window.mean(axis=1, keepdims=True)
        u, s, v = np.linalg.svd(window - mean, full_matrices=False)
        values, n = s**2 / window.shape[1], window.shape[1]
        rank = next(
            p
            for p in range(len(s))
            if values[p] - values[-1] < 4 * np.sqrt((len(s) - p) / n) * values[p:].mean()
        )
        total[box] += ((u[:, :rank] * s[:rank]) @ v[:rank] + mean).reshape(series[box].shape)
        count[box] += 1
    return total / count


@pytest.mark.parametrize(("frames", "rank", "size"), [(4, 1, 50), (30, 0, 0), (30, 6, 20), (128, 3, 1e4)])
def test_a_window_is_projected_on_the_components_that_numpy_finds(frames, rank, size, rng):
    # Equal singular values are the hard case for inverse iteration.
    u, v = (np.linalg.qr(rng.normal(size=(n, max(rank, 1))))[0][:, :rank] for n in (frames, 125))
    window = 7 + 12 * size * u @ v.T + rng.normal(size=(frames, 125))
    series = window.reshape(frames, 5, 5, 5)
    pca = LocalPCA(series.shape, NoiseProfile.even(3.0, 3))
    found = pca.project(series.__getitem__, whole(series.shape))
    mean = window.mean(axis=1, keepdims=True)
    u, s, v = np.linalg.svd(window - mean, full_matrices=False)
    assert_allclose(found.values.reshape(frames, -1), (u[:, :rank] * s[:rank]) @ v[:rank] + mean, atol=1e-5)
    assert_allclose(9 * found.found, (s[rank:] ** 2).sum() / (frames - rank) / (124 - rank), rtol=1e-5)


def test_diffusion_is_nearer_the_truth_than_mp_pca_or_frame_by_frame(rng):
    clean = diffusion_series(21, (8, 16, 16))
    noisy = rng.normal(clean, 4).astype("f4")
    job = plan(noisy, time_axis=0)
    assert (job.parameters["method"], job.summary) == ("series", "21 frames denoised together")
    result, alone = job.compute(), pde.denoise(noisy, method="trained", noise=4)
    assert rms(result - clean) < 0.97 * min(rms(plain_mp_pca(noisy, 5) - clean), rms(alone - clean))
    # Anisotropy is the variation with direction.
    assert result[1:].std(axis=0).mean() == pytest.approx(clean[1:].std(axis=0).mean(), rel=0.05)


@pytest.mark.parametrize("shape", [(32, 32), (8, 16, 16)])
def test_an_event_stays_in_its_frame(shape, rng):
    clean, spot = still_series(60, shape), (4,) * (len(shape) - 2) + (slice(6, 11),) * 2
    noisy = rng.normal(clean).astype("f4")
    noisy[(30, *spot)] += 6
    heights = (together(noisy) - clean)[(slice(None), *spot)].mean(axis=(1, 2)) / 6
    assert heights[30] > 0.8
    assert np.abs(np.delete(heights, 30)).max() < 0.15


def test_an_activation_keeps_as_much_as_with_mp_pca(rng):
    on, spot = np.arange(60) // 10 % 2 == 1, np.s_[:, 12:17, 12:17]
    noisy = rng.normal(still_series(60, (30, 30))).astype("f4")
    noisy[spot] += on[:, None, None]
    ours, theirs = ((each[on] - each[~on])[spot].mean() for each in (together(noisy), plain_mp_pca(noisy, 9)))
    assert ours > 0.95 * theirs > 0.4


def test_pure_noise_gains_no_structure(rng):
    result = together(rng.normal(size=(40, 48, 48)))
    assert result.std() < 0.2
    assert abs(np.mean(result[1:] * result[:-1])) < 0.005
    assert np.abs(ndimage.uniform_filter(result, (1, 5, 5))).max() < 0.5


def test_photon_noise_is_followed_through_bleaching(rng):
    clean = np.multiply.outer(np.linspace(1, 0.3, 40), 4 + 200 * (anatomy((48, 48), width=3) > 0))
    job = plan(rng.poisson(clean), time_axis=0, method="series")
    profile = NoiseProfile.from_dict(job.parameters["noise_profile"][0])
    assert_allclose(profile.at_brightness(np.array([3.0, 80, 180])) ** 2, [3, 80, 180], rtol=0.25)
    errors = (job.compute() - clean) / np.sqrt(clean)
    for part in clean < 5, clean > 5:
        assert rms(errors[part]) < 0.4
        assert abs(errors[part].mean()) < 0.05


def test_frames_may_differ_in_noise(rng):
    clean, levels = still_series(24, (40, 40)), np.tile([1, 1, 2.0], 8)
    job = plan(rng.normal(clean, levels[:, None, None]), time_axis=0, method="series")
    assert_allclose(job.parameters["noise_profile"][0]["by_frame"], levels, rtol=0.15)
    assert rms((job.compute() - clean)[2::3]) < 0.6


def test_the_rician_floor_is_removed(rng):
    clean = np.multiply.outer(np.tile([1, 0.15], 15), 10 + anatomy((40, 40)))
    noisy = np.hypot(rng.normal(clean), rng.normal(size=clean.shape))
    assert (together(noisy) - clean)[1::2].mean() > 0.3
    assert abs((together(noisy, noise_model="rician") - clean)[1::2].mean()) < 0.1
    with pytest.raises(ValueError, match="never negative"):
        together(noisy - 5, noise_model="rician")


@pytest.mark.parametrize("kind", ["moving", "unrelated", "few"])
def test_auto_goes_frame_by_frame_where_frames_share_little(kind, rng):
    clean = {
        "moving": moving_cells(24, 64),
        "unrelated": np.array([5 * anatomy((64, 64), seed) for seed in range(12)]),
        "few": still_series(5, (64, 64)),
    }[kind]
    noisy = rng.normal(clean).astype("f4")
    job = plan(noisy, time_axis=0)
    assert job.summary == f"{len(clean)} frames denoised one by one"
    assert "time_axis" not in job.grid.keywords
    assert_array_equal(job.compute(), pde.denoise(noisy, axes=(1, 2), method="trained"))


def test_series_on_unrelated_frames_warns(rng):
    noisy = rng.normal([5 * anatomy((64, 64), seed, 2) for seed in range(12)], 0.1)
    with pytest.warns(UserWarning, match="real detail is likely to be removed"):
        plan(noisy, time_axis=0, method="series")


def test_noise_that_neighbours_share_warns(rng):
    noise = ndimage.gaussian_filter(rng.normal(size=(30, 48, 48)), (0, 0.7, 0.7))
    with pytest.warns(UserWarning, match="either the series was resampled"):
        plan(still_series(30, (48, 48)) + noise, time_axis=0, method="series")


def test_repeats_without_a_time_axis_stay_independent_with_a_warning(rng):
    noisy = rng.normal(still_series(8, (8, 40, 40))).astype("f4")
    with pytest.warns(UserWarning, match="time_axis=0 denoises them together"):
        job = plan(noisy)
    assert (job.parameters["method"], job.reach()[0], job.summary) == ("trained", 0, "")


@pytest.fixture
def short_runs(monkeypatch):
    monkeypatch.setattr(local_pca, "_MOST_AT_ONCE", 8)
    monkeypatch.setattr(local_pca, "_RUN_FRAMES", {2: 8, 3: 8})


@pytest.mark.usefixtures("short_runs")
@pytest.mark.parametrize(("shape", "cut"), [((12, 200), 97), ((5, 6, 70), 35)])
def test_any_region_has_the_bits_of_the_whole(shape, cut, rng):
    noisy = rng.poisson(still_series(34, shape)).astype("f4")
    noisy[9], noisy[20, ..., 30:34], noisy[..., -8:] = np.nan, np.nan, 0
    job = plan(
        noisy, time_axis=0, method="series", noise_model="rician", mask=rng.random(shape) > 0.05, threads=1
    )
    expected = job.compute()
    assert rms((expected - noisy)[:8]) > 5
    for frames, last in (slice(17, 18), slice(cut, cut + 3)), (slice(0, 11), slice(0, 9)):
        region = (frames, *whole(shape[:-1]), last)
        assert job.needed_for(region)[-1] != slice(0, shape[-1])
        assert_array_equal(job.compute(region), expected[region])
    assert_array_equal(replace(job, threads=3).compute(), expected)


@pytest.mark.usefixtures("short_runs")
def test_chunks_and_the_order_of_axes_change_no_bit(rng):
    noisy = rng.normal(still_series(70, (14, 16))).astype("f4")
    expected = together(noisy)
    lazy = together(da.from_array(noisy, chunks=(5, 7, 16)))
    assert lazy.numblocks[0] > 1
    assert_array_equal(lazy, expected)
    assert_array_equal(together(np.moveaxis(noisy, 0, -1), time_axis=-1), np.moveaxis(expected, 0, -1))
    pair = together(np.stack([noisy, 4 * noisy], axis=1), channel_axis=1)
    assert_array_equal(pair[:, 0], expected)
    assert_allclose(pair[:, 1], 4 * expected, atol=0.1)
    assert_array_equal(together(noisy, removed=True), noisy - expected)


def test_what_is_outside_the_mask_is_kept_and_has_no_effect(rng):
    clean, mask = still_series(20, (32, 32)), np.hypot(*np.ogrid[-16:16, -16:16]) < 13
    noisy = rng.normal(clean).astype("f4")
    result = together(noisy, mask=mask)
    assert_array_equal(result[:, ~mask], noisy[:, ~mask])
    assert rms((result - clean)[:, mask]) < 0.4
    for outside in np.nan, np.inf:
        assert_array_equal(together(np.where(mask, noisy, outside)), np.where(mask, result, outside))
    padded = together(noisy * mask)
    assert not padded[:, ~mask].any()
    assert rms((padded - clean)[:, mask]) < 0.4


def test_scattered_gaps_are_kept_and_the_rest_is_still_denoised(rng):
    clean = still_series(20, (40, 40))
    noisy = np.where(rng.random(clean.shape) < 0.01, np.nan, rng.normal(clean))
    result = together(noisy)
    assert_array_equal(np.isnan(result), np.isnan(noisy))
    assert np.nanstd(result - clean) < 0.6


@pytest.mark.parametrize("factor", [1e-20, 1e20])
def test_the_grey_scale_does_not_matter(factor, rng):
    noisy = rng.normal(still_series(16, (24, 24))).astype("f4")
    assert_allclose(together(noisy * np.float32(factor)) / factor, together(noisy), atol=0.05)


def test_a_series_without_noise_is_left_alone():
    clean = still_series(12, (24, 24))
    with pytest.warns(UserWarning, match="no noise was found between the frames"):
        assert_array_equal(together(clean), clean)


def test_strength_a_known_noise_and_repair_apply(rng):
    clean = still_series(16, (32, 32)) / 10
    noisy = rng.normal(clean)
    full = together(noisy)
    assert_allclose(together(noisy, strength=0.5), (noisy + full) / 2)
    assert_array_equal(together(noisy, strength=0), noisy)
    assert rms(together(noisy, noise=1) - clean) < 0.4 < 0.8 < rms(together(noisy, noise=0.1) - clean)
    noisy[5, 10, 10] += 100
    assert together(noisy, repair_outliers=True)[5, 10, 10] < 20 < 90 < together(noisy)[5, 10, 10]


def test_the_chosen_parameters_are_few_and_repeat_the_result(rng):
    noisy = rng.poisson(still_series(2000, (12, 12)))
    job = plan(noisy, time_axis=0)
    stored, region = json.dumps(job.parameters | job.grid.keywords), (slice(990, 993), *whole((12, 12)))
    assert job.summary == "2000 frames denoised together"
    assert len(stored) < 1500
    assert_array_equal(plan(noisy, **json.loads(stored)).compute(region), job.compute(region))


@pytest.mark.parametrize(
    ("shape", "keywords", "message"),
    [
        ((9, 8, 8), {"time_axis": None}, "needs an axis of time"),
        ((3, 8, 8), {}, "at least 4 frames"),
        ((9, 8), {}, "at least 2 dimensions beside time_axis"),
        ((9, 8, 8), {"time_axis": 3}, "time_axis has 3"),
        ((9, 8, 8), {"axes": (0, 1)}, r"out of \(1, 2\)"),
        ((9, 2, 8, 8), {"channel_axis": 0}, "are both 0"),
        ((9, 8, 8), {"sigma": 1}, "takes no sigma"),
    ],
)
def test_bad_input_is_refused(shape, keywords, message, rng):
    with pytest.raises(ValueError, match=message):
        together(rng.normal(size=shape), **keywords)

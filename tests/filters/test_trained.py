"""Test the trained diffusion's kernels against plain NumPy, and that it invents no structure."""

from importlib.resources import files

import numpy as np
import pytest
from scipy import ndimage

import napari_pde as pde
from napari_pde.catalogue import FILTERS
from napari_pde.engine.memory import ArrayCache
from napari_pde.filters.denoise.trained import scheme
from tests.cases import correlated_noise, noisy, organ, radii, same_bits

WEIGHTS = files("napari_pde.filters.denoise.trained")
in_2d_and_3d = pytest.mark.parametrize("shape", [(200, 200), (48, 48, 48)], ids=["2d", "3d"])


def shifted(x, axis, by):
    """Return the value ``by`` voxels further along an axis, and zero past the end."""
    padded = np.pad(x, [(1, 1) if each == axis else (0, 0) for each in range(x.ndim)])
    return padded.take(range(1 + by, 1 + by + x.shape[axis]), axis)


def plain_level(weights, depth, x, hints, inside):
    def blocks(v, part):
        def layer(i, x):
            axis, taps = weights[f"{depth}.{part}.axes"][i], weights[f"{depth}.{part}.weights"][i]
            mixed = sum(shifted(x * inside, axis, by) @ taps[by + 1] for by in (-1, 0, 1))
            return mixed + weights[f"{depth}.{part}.biases"][i]

        for i in range(0, len(weights[f"{depth}.{part}.axes"]), 2):
            v = v + layer(i + 1, np.maximum(layer(i, v), 0))
        return v

    v = x @ weights[f"{depth}.enter"][0, : x.shape[-1]] + np.append(hints, 1) @ weights[f"{depth}.hints"]
    v = blocks(v, "before")
    if f"{depth + 1}.enter" in weights:
        corners = [tuple(slice(a, None, 2) for a in corner) for corner in np.ndindex((2,) * (x.ndim - 1))]
        whole = np.all([inside[corner] for corner in corners], axis=0)
        cells = np.concatenate([v[corner] for corner in corners], axis=-1)
        coarse = plain_level(weights, depth + 1, cells, hints, whole) * whole
        for corner, part in zip(corners, np.split(coarse, len(corners), axis=-1), strict=True):
            v[corner] += part
    return blocks(v, "after") @ weights[f"{depth}.leave"][0]


def plain_diffusion(image, inside, level, hints):
    """Run the trained diffusion in NumPy, for uniform noise and with no limiter."""
    axes = range(image.ndim)
    faces = [inside * shifted(inside, axis, 1) for axis in axes]
    ahead = [(shifted(image, axis, 1) - image) * faces[axis] / level for axis in axes]
    slopes = np.stack([each for axis in axes for each in (ahead[axis], shifted(ahead[axis], axis, -1))], -1)
    gate = 1 / np.sqrt(1 + np.mean(slopes**2, axis=-1) / 64)
    inputs = np.concatenate(
        [slopes * gate[..., None], np.zeros((*image.shape, image.ndim)), 4 * (1 - gate[..., None])], -1
    )
    fluxes = plain_level(
        dict(np.load(WEIGHTS / f"v1_{image.ndim}d.npz")), 0, inputs, hints, inside[..., None]
    )
    for axis in axes:
        flux = fluxes[..., 2 * axis] + shifted(fluxes[..., 2 * axis + 1], axis, 1)
        flux *= faces[axis] * level * np.minimum(gate, shifted(gate, axis, 1))
        image = image + flux - shifted(flux, axis, -1)
    return image


@pytest.mark.parametrize("shape", [(40, 56), (12, 14, 18)], ids=["2d", "3d"])
def test_the_kernels_match_the_network_in_numpy(shape, rng, monkeypatch):
    monkeypatch.setattr(scheme, "_LIMITER_ROUNDS", {2: 40, 3: 40})
    image, inside = noisy(shape).astype(float), rng.random(shape) > 0.02
    spacing, correlation = (2.0, 1.3, 1.0)[-len(shape) :], (0.0, 0.2, 0.1)[-len(shape) :]
    profile = {"level": 20, "dark": (0, 20), "bright": (0, 20), "correlation": correlation}
    result = pde.denoise(image, spacing=spacing, mask=inside, noise_profile=[profile])
    wanted = plain_diffusion(image, inside, 20, [*np.log(spacing), *correlation])
    assert np.abs(wanted - image).mean() > 10
    np.testing.assert_allclose(result, wanted, atol=2e-3)


@pytest.mark.parametrize("shape", [(330, 321), (61, 66, 71)], ids=["2d", "3d"])
def test_skipping_a_constant_background_changes_no_bit(shape, rng, monkeypatch):
    image, middle = np.full(shape, 80, np.float32), tuple(slice(n // 2 - 7, n // 2 + 6) for n in shape)
    image[middle] = noisy(shape)[middle]
    image[(1,) * len(shape)] += 30
    profile = [{"level": 20, "dark": (0, 20), "bright": (0, 20), "correlation": (0,) * len(shape)}]
    marked, near_variation = [], scheme._near_variation

    def run(mark):
        monkeypatch.setattr(
            scheme, "_near_variation", lambda *given: marked.append(mark(*given)) or marked[-1]
        )
        return pde.denoise(image, noise_profile=profile, threads=1)

    skipped = run(near_variation)
    assert np.mean([each.mean() for each in marked]) < 0.5
    same_bits(skipped, run(lambda values, reaches: np.ones(values.shape, bool)))
    too_little = run(lambda values, reaches: near_variation(values, dict.fromkeys(reaches, 8)))
    assert not np.array_equal(skipped, too_little)


def test_the_weights_are_small():
    assert sum(len(each.read_bytes()) for each in WEIGHTS.iterdir() if each.name.endswith(".npz")) < 10**6


@pytest.mark.parametrize("shape", [(3, 60, 70), (60, 2, 70)])
def test_too_few_slices_are_filtered_one_by_one(shape):
    image, axis = noisy(shape), int(np.argmin(shape))

    def given(ndim):
        return {
            "noise_profile": [{"level": 20, "dark": (0, 20), "bright": (0, 20), "correlation": (0,) * ndim}]
        }

    by_slice = pde.denoise(image, axes=[each for each in range(3) if each != axis], **given(2))
    same_bits(pde.denoise(image, **given(3)), by_slice)


@in_2d_and_3d
@pytest.mark.parametrize("kind", ["white", "correlated", "photons"])
def test_pure_noise_gives_no_specks(shape, kind, rng):
    noise = (
        rng.poisson(2, shape) - 2.0 if kind == "photons" else correlated_noise(shape, 0.7 * (kind != "white"))
    )
    left = np.abs(pde.denoise(100 + noise) - 100)[(slice(4, -4),) * len(shape)] / noise.std()
    # The input has peaks of 4 to 7. Under half a noise level is left, or what a blur of 1.5 voxels leaves.
    blurred = np.abs(ndimage.gaussian_filter(noise, 1.5))[(slice(4, -4),) * len(shape)] / noise.std()
    assert left.max() < max(blurred.max(), 0.5)


@in_2d_and_3d
@pytest.mark.filterwarnings("ignore:the noise cannot be told")
def test_a_clean_image_is_nearly_unchanged(shape):
    for clean in (organ(shape), organ(shape).round(), 50 * correlated_noise(shape, 2)):
        assert np.std(pde.denoise(clean) - clean) < 0.002 * np.ptp(clean)


@in_2d_and_3d
def test_padding_stays_exactly_as_it_is(shape):
    outside = radii(shape) > 0.4 * shape[0]
    image = np.where(outside, 0, 100 + 10 * correlated_noise(shape, 0))
    result = pde.denoise(image)
    assert not result[outside].any()
    assert result[~outside].std() < 3


@pytest.mark.parametrize("shape", [(320, 320), (64, 64, 64)], ids=["2d", "3d"])
@pytest.mark.parametrize("kind", ["spot", "line"])
def test_faint_things_keep_most_of_their_summed_brightness(shape, kind):
    """The peaks are four times the noise and have a sigma of 1 voxel; they are summed within 3 voxels."""
    period, across = (32, len(shape) - (kind == "line"))
    distance = np.sqrt(sum((each % period - 15.5) ** 2 for each in np.indices(shape)[-across:]))
    things, noise = 4 * np.exp(-(distance**2) / 2), correlated_noise(shape, 0)
    added = pde.denoise(100 + things + noise) - pde.denoise(100 + noise)
    assert 0.7 < added[distance < 3].sum() / things[distance < 3].sum() < 1.05


@pytest.mark.parametrize("shape", [(60, 70), (12, 30, 34)], ids=["2d", "3d"])
def test_the_cache_skips_the_network_only_while_its_input_is_unchanged(shape, monkeypatch):
    asked, run_network = [], scheme.run_network
    monkeypatch.setattr(scheme, "run_network", lambda *given: asked.append(1) or run_network(*given))
    image, cache = noisy(shape), ArrayCache()

    def asks_again(image, **keywords):
        job = FILTERS["denoise"].plan(image, threads=1, **{"noise": 10.0} | keywords)
        expected = job.compute()
        asked.clear()
        same_bits(job.compute(cache=cache), expected)
        return bool(asked)

    profile = pde.estimate_noise(image, details=True)
    assert asks_again(image, noise_profile=profile)
    assert not asks_again(image, noise_profile=profile, strength=0.4)
    assert not asks_again(image, noise_profile=profile, strength=0.7, noise_model="rician", removed=True)
    assert asks_again(image, noise_profile=profile, strength=1.3)
    assert asks_again(image, noise_profile=profile, mask=radii(shape) < 14)
    assert asks_again(image, noise_profile=profile)
    image.flat[500] += 1
    assert asks_again(image, noise_profile=profile)

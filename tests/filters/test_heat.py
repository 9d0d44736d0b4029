import numpy as np
import pytest
from scipy import linalg, ndimage, special

import napari_pde as pde
from napari_pde.catalogue import FILTERS
from napari_pde.numerics import plain_diffusion
from tests.cases import covariance, impulse, in_2d_and_3d, noisy, radii


@in_2d_and_3d
def test_steps_are_the_textbook_stencil(shape):
    image, spacing = noisy(shape).astype(float), (0.9, 0.3, 0.45)[: len(shape)]
    expected = image
    for _ in range(7):
        second = (ndimage.correlate1d(expected, [1, -2, 1], axis=a) / h**2 for a, h in enumerate(spacing))
        expected = expected + 0.1 * 0.3**2 * sum(second)
    np.testing.assert_allclose(pde.heat(image, iterations=7, dt=0.1, spacing=spacing), expected, rtol=1e-12)


@pytest.mark.parametrize("shape", [(81, 81), (41, 41, 41)])
def test_time_t_is_the_gaussian_of_root_two_t(shape):
    sigma = np.sqrt(2 * 80 * 0.1)
    gaussian = np.exp(-(radii(shape) ** 2) / (2 * sigma**2)) / (2 * np.pi * sigma**2) ** (len(shape) / 2)
    for result in (pde.heat(impulse(shape), iterations=80, dt=0.1), pde.heat(impulse(shape), sigma)):
        np.testing.assert_allclose(result, gaussian, atol=0.03 * gaussian.max())
        np.testing.assert_allclose(covariance(result), sigma**2 * np.eye(len(shape)), atol=1e-3)


@pytest.mark.parametrize("exact", [False, True])
def test_converges_at_second_order(exact):
    errors, time = [], 0.0125
    for size in (16, 32, 64):
        x = (np.arange(size) + 0.5) / size
        mode = np.outer(np.cos(np.pi * x), np.cos(2 * np.pi * x))
        how = (
            {"sigma": np.sqrt(2 * time)} if exact else {"iterations": round(time * size**2 / 0.1), "dt": 0.1}
        )
        errors.append(
            np.abs(pde.heat(mode, spacing=1 / size, **how) - mode * np.exp(-5 * np.pi**2 * time)).max()
        )
    np.testing.assert_allclose(np.log2(errors[:-1]) - np.log2(errors[1:]), 2, atol=0.05)


@pytest.mark.parametrize("shape", [(13, 40), (4, 7, 18)])
@pytest.mark.parametrize("sigma", [0.2, 1.5, 12])
@pytest.mark.parametrize("outside", [0, 0.004, 0.3])
def test_sigma_is_the_matrix_exponential_with_or_without_walls(shape, sigma, outside, rng):
    image, spacing, mask = (
        noisy(shape).astype(float),
        (1.5, 0.8, 1.0)[: len(shape)],
        rng.random(shape) >= outside,
    )
    index, laplacian = np.arange(image.size).reshape(shape), np.zeros((image.size, image.size))
    for axis, h in enumerate(spacing):
        here, there = np.delete(index, -1, axis).ravel(), np.delete(index, 0, axis).ravel()
        laplacian[here, there] = laplacian[there, here] = (mask.flat[here] & mask.flat[there]) / h**2
    laplacian -= np.diag(laplacian.sum(axis=1))
    expected = (linalg.expm(sigma**2 / 2 * laplacian) @ image.ravel()).reshape(shape)
    np.testing.assert_allclose(pde.heat(image, sigma, spacing=spacing, mask=mask), expected, rtol=1e-10)
    np.testing.assert_allclose(
        pde.heat(image.astype("f4"), sigma, spacing=spacing, mask=mask), expected, rtol=1e-5
    )


@pytest.mark.parametrize("shape", [(301, 2047), (1, 65), (33, 1), (91, 67, 130), (3, 99, 3001), (70, 2, 97)])
@pytest.mark.parametrize("sigma", [0.6, 2.2])
def test_sigma_has_no_seams_between_bands_and_strips(shape, sigma, rng):
    image = expected = rng.random(shape, np.float32)
    for axis in range(image.ndim):
        expected = ndimage.correlate1d(expected, special.ive(np.arange(-20, 21), sigma**2), axis, float)
    np.testing.assert_allclose(pde.heat(image, sigma), expected, atol=3e-6)


def test_a_blob_stays_round_on_anisotropic_voxels():
    spacing = (0.29, 0.108, 0.108)
    result = pde.heat(impulse((25, 51, 51)), 0.5, spacing=spacing)
    np.testing.assert_allclose(covariance(result, spacing), 0.25 * np.eye(3), atol=1e-4)


def test_the_reach_grows_with_sigma_and_not_its_square():
    near, far = (FILTERS["heat"].plan(np.eye(3), sigma).reach()[0] for sigma in (5, 50))
    assert far <= 10 * near


@pytest.mark.parametrize("seed", range(12))
def test_streamed_steps_have_no_seams_between_slabs_and_bands(seed, monkeypatch):
    rng = np.random.default_rng(seed)
    monkeypatch.setattr(plain_diffusion, "_SLAB_VOXELS", 1)
    monkeypatch.setattr(plain_diffusion, "_SLAB_SLICES", int(rng.integers(1, 7)))
    monkeypatch.setattr(plain_diffusion, "_BAND_BYTES", int(rng.integers(1, 2000)))
    image, steps = rng.normal(size=rng.integers(2, 36, 3)), int(rng.integers(1, 12))
    if seed % 2:
        image[-1, 0, 0] = np.nan  # a wall that the first slabs do not see
    expected = image
    for _ in range(steps):
        fluxes = [np.nan_to_num(np.diff(expected, axis=axis)) for axis in range(3)]
        expected = expected + 0.1 * sum(np.diff(f, axis=a, prepend=0, append=0) for a, f in enumerate(fluxes))
    np.testing.assert_allclose(
        pde.heat(image, iterations=steps, dt=0.1, axes=(0, 1, 2)), expected, atol=1e-12
    )

import numpy as np
import pytest
from scipy import ndimage, special

import napari_pde as pde
from napari_pde.numerics.flux import diffusivity_curve
from tests.cases import in_2d_and_3d, noisy, radii

G = {
    "rational": lambda s: 1 / (1 + s**2),
    "exponential": lambda s: np.exp(-(s**2)),
    "weickert": lambda s: 1 - np.exp(-3.31488 / np.maximum(s, 1e-9) ** 8),
    "tukey": lambda s: np.where(s < 1, (1 - s**2) ** 2, 0),
    "charbonnier": lambda s: 1 / np.sqrt(1 + s**2),
}


def plain(image, kappa, steps, dt, g, spacing, full=False, blur=lambda u: u, fixed=False):
    u = image
    for _ in range(steps):
        guide = blur(image if fixed else u)
        central = (ndimage.correlate1d(guide, [-0.5, 0, 0.5], axis=a) / h for a, h in enumerate(spacing))
        magnitude = np.sqrt(sum(d**2 for d in central))
        change = 0
        for a, h in enumerate(spacing):
            on_faces = (np.delete(magnitude, 0, a) + np.delete(magnitude, -1, a)) / 2
            slope = on_faces if full else np.abs(np.diff(guide, axis=a)) / h
            change += np.diff(g(slope / kappa) * np.diff(u, axis=a) / h, axis=a, prepend=0, append=0) / h
        u = u + dt * change
    return u


@in_2d_and_3d
@pytest.mark.parametrize("diffusivity", G)
@pytest.mark.parametrize("gradient", ["face", "full"])
@pytest.mark.parametrize("fixed", [False, True])
def test_agrees_with_plain_numpy(shape, diffusivity, gradient, fixed):
    image, spacing = noisy(shape).astype(float), np.array((2, 1, 1.5)[: len(shape)])
    result = pde.perona_malik(
        image, 30, iterations=4, dt=0.15, diffusivity=diffusivity, gradient=gradient, fixed_diffusivity=fixed,
        spacing=spacing * 0.2,
    )  # fmt: skip
    expected = plain(image, 30, 4, 0.15, G[diffusivity], spacing, full=gradient == "full", fixed=fixed)
    np.testing.assert_allclose(result, expected, rtol=1e-11)


@in_2d_and_3d
@pytest.mark.parametrize("sigma", [0.6, 1, 2])
@pytest.mark.parametrize("gradient", ["face", "full"])
def test_presmoothing_takes_the_edges_from_a_gaussian_copy(shape, sigma, gradient):
    image = noisy(shape).astype(float)
    result = pde.perona_malik(image, 8, iterations=4, dt=0.15, presmooth=sigma, gradient=gradient)

    variance = sigma**2
    kernel = (
        special.ive(np.arange(-15, 16), variance)
        if sigma >= 1
        else [variance / 2, 1 - variance, variance / 2]
    )

    def blur(u):
        for axis in range(u.ndim):
            u = ndimage.correlate1d(u, kernel, axis)
        return u

    expected = plain(image, 8, 4, 0.15, G["rational"], [1] * len(shape), gradient == "full", blur)
    # The wider kernels are cut short of their tails.
    assert np.abs(result - expected).mean() < (1e-12 if sigma < 1 else 0.03) * np.abs(result - image).mean()


@pytest.mark.parametrize("shape", [(3, 21, 37), (2, 21, 37), (3, 5, 9, 18)])
def test_shared_edges_follow_the_root_mean_square_of_the_channels(shape):
    u = image = noisy(shape).astype(float)
    spacing = (1.5, 1, 2)[: len(shape) - 1]
    for _ in range(3):
        change = 0
        for axis, h in enumerate(spacing, 1):
            d = np.diff(u, axis=axis) / h
            flux = G["exponential"](np.sqrt(np.mean(d**2, axis=0)) / 30) * d
            change += np.diff(flux, axis=axis, prepend=0, append=0) / h
        u = u + 0.15 * change
    keywords = {"diffusivity": "exponential", "spacing": spacing, "channel_axis": 0, "shared_edges": True}
    np.testing.assert_allclose(pde.perona_malik(image, 30, iterations=3, dt=0.15, **keywords), u, rtol=1e-11)


def test_presmoothing_removes_a_speck_that_would_pass_for_an_edge():
    speck = np.zeros((15, 15))
    speck[7, 7] = 50
    assert pde.perona_malik(speck, 10, diffusivity="tukey").max() == 50
    assert pde.perona_malik(speck, 10, diffusivity="tukey", presmooth=1).max() < 5


@pytest.mark.parametrize(("slope", "steepens"), [(0.5, False), (0.9, False), (1.2, True), (3, True)])
def test_slopes_flatten_below_kappa_and_steepen_above(slope, steepens):
    edge = np.tile(slope * 8 * np.tanh(np.linspace(-50, 50, 101) / 8), (3, 1))
    after = np.diff(pde.perona_malik(edge, kappa=1, iterations=10)).max()
    assert (after > np.diff(edge).max()) == steepens


@pytest.mark.parametrize("diffusivity", G)
def test_the_default_kappa_removes_noise_and_keeps_an_edge(diffusivity, rng):
    clean = np.where(radii((40, 40, 40)) < 12, 30000, 10000)
    image = (clean + rng.normal(0, 1000, clean.shape)).astype(np.uint16)
    assert (pde.perona_malik(image, diffusivity=diffusivity) - clean).std() < 550


@pytest.mark.parametrize("diffusivity", G)
def test_the_plotted_curve_is_the_diffusivity(diffusivity):
    slopes = np.linspace(0, 4, 50)
    np.testing.assert_allclose(diffusivity_curve(diffusivity, slopes), G[diffusivity](slopes), atol=1e-12)

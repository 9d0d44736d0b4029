import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import napari_pde as pde
from napari_pde.numerics.selling import SellingDecomposition, components
from tests.cases import covariance, impulse, in_2d_and_3d, noisy, radii, same_bits

schemes = pytest.mark.parametrize("scheme", ["monotone", "central"])


@schemes
@pytest.mark.parametrize("spacing", [(1, 1), (2.7, 1), (1, 5)])
def test_variance_along_and_across_at_every_angle(scheme, spacing):
    for angle in np.radians([*np.arange(0, 180, 3.7), 0.01, 45, 90]):
        along, across = np.array([np.sin(angle), np.cos(angle)]), np.array([np.cos(angle), -np.sin(angle)])
        result = pde.directional_blur(impulse((101, 101)), 7 * along, 4, scheme=scheme, spacing=spacing)
        spread = covariance(result, spacing)
        assert along @ spread @ along == pytest.approx(16, rel=1e-3)
        assert abs(across @ spread @ across) < (0.021 * 16 if scheme == "monotone" else 1e-6)
        assert scheme == "central" or result.min() >= 0


@schemes
@pytest.mark.parametrize("spacing", [(1, 1, 1), (2.7, 1, 1)])
def test_variance_in_3d(scheme, spacing, rng):
    for direction in [*rng.normal(size=(6, 3)), (0, 1, 2), (1, 1, 1), (0, 0, 1)]:
        along = direction / np.linalg.norm(direction)
        result = pde.directional_blur(impulse((35, 51, 51)), direction, 2.5, scheme=scheme, spacing=spacing)
        spread = covariance(result, spacing) / 2.5**2
        np.testing.assert_allclose(
            spread, np.outer(along, along), atol=0.025 if scheme == "monotone" else 1e-6
        )


def test_central_is_the_textbook_stencil_and_rings():
    u = image = noisy((20, 25)).astype(float)
    a, b = 0.6, 0.8
    for _ in range(5):
        p = np.pad(u, 1, "symmetric")
        uyy, uxx = p[2:, 1:-1] + p[:-2, 1:-1] - 2 * u, p[1:-1, 2:] + p[1:-1, :-2] - 2 * u
        uyx = (p[2:, 2:] + p[:-2, :-2] - p[2:, :-2] - p[:-2, 2:]) / 4
        u = u + 0.4 * (a * a * uyy + 2 * a * b * uyx + b * b * uxx)
    result = pde.directional_blur(image, (3, 4), 2, scheme="central")
    np.testing.assert_allclose(result[5:-5, 5:-5], u[5:-5, 5:-5], rtol=1e-12)
    assert pde.directional_blur(impulse((31, 31)), (3, 4), 3, scheme="central").min() < 0


@in_2d_and_3d
def test_central_is_stable_among_ragged_walls(shape, rng):
    image = rng.random(shape)
    radial = np.moveaxis(np.indices(shape), 0, -1) - 9.3
    for direction in (np.ones(len(shape)), radial, radial[..., ::-1], rng.normal(size=radial.shape)):
        for outside in (0, 0.05, 0.3):
            result = pde.directional_blur(
                image, direction, 40, scheme="central", mask=rng.random(shape) >= outside
            )
            assert -0.5 < result.min() < result.max() < 1.5


@schemes
def test_a_direction_within_slices_leaves_them_apart(scheme):
    image = noisy((4, 30, 30)).astype(float)
    by_slice = pde.directional_blur(image, (1, 2.3), 2, scheme=scheme, axes=(1, 2))
    np.testing.assert_allclose(
        pde.directional_blur(image, (0, 1, 2.3), 2, scheme=scheme), by_slice, rtol=1e-9
    )


@schemes
@in_2d_and_3d
def test_a_constant_field_is_its_vector_whatever_its_length_and_sign(scheme, shape, rng):
    image, vector = noisy(shape), rng.normal(size=len(shape))
    field = vector * rng.choice([-1e30, 1e-30, 1, -3], size=(*shape, 1))
    expected = pde.directional_blur(image, vector, 2, scheme=scheme)
    np.testing.assert_allclose(pde.directional_blur(image, field, 2, scheme=scheme), expected, atol=2e-3)


@schemes
@pytest.mark.parametrize("nothing", [0, np.nan])
def test_no_vector_means_no_blur(scheme, nothing):
    image, field = noisy((20, 20)), np.ones((20, 20, 2))
    field[:, :9] = nothing
    result = pde.directional_blur(image, field, 2, scheme=scheme)
    same_bits(result[:, :9], image[:, :9])
    assert result[:, 14:].std() < 0.6 * image[:, 14:].std()


@schemes
def test_a_swirl_keeps_rings_and_a_radial_field_wipes_them(scheme):
    r = radii((101, 101))
    y, x = np.indices(r.shape) - 50
    rings, band = np.cos(r * 2 * np.pi / 10), (r > 25) & (r < 40)
    assert pde.directional_blur(rings, np.dstack([x, -y]), 4, scheme=scheme)[band].std() > 0.6
    assert pde.directional_blur(rings, np.dstack([y, x]), 4, scheme=scheme)[band].std() < 0.06


@given(st.sampled_from([2, 3]), st.integers(0, 999))
def test_selling_gives_back_the_tensor_with_no_negative_weight(ndim, seed):
    roots = np.random.default_rng(seed).normal(size=(64, ndim, ndim))
    matrices = roots @ roots.transpose(0, 2, 1) + 0.01 * np.eye(ndim)
    tensors = np.array([matrices[:, a, b] for a, b in components(ndim)])
    weights, offsets = SellingDecomposition.fitted((1.0,) * ndim, 1, tensors).stencils(tensors)
    assert weights.min() >= 0
    np.testing.assert_allclose(np.einsum("kn,kna,knb->nab", weights, offsets, offsets), matrices, atol=1e-3)

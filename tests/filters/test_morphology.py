import numpy as np
import pytest
from scipy import ndimage

import napari_pde as pde
from tests.cases import in_2d_and_3d, noisy, radii

schemes = pytest.mark.parametrize("scheme", ["sharp", "upwind"])


def crossings(image, level, spacing=1.0):
    """Return the distances at which rays from the middle fall through a level."""
    rays = np.random.default_rng(0).normal(size=(60, image.ndim))
    rays = np.vstack([rays, np.eye(image.ndim), np.ones(image.ndim)])
    rays /= np.linalg.norm(rays, axis=1, keepdims=True)
    distances = np.linspace(0, np.min(np.array(image.shape) // 2 * spacing), 2000)
    points = np.array(image.shape) // 2 + rays[:, None] * distances[:, None] / spacing
    profiles = ndimage.map_coordinates(image, points.transpose(2, 0, 1), order=1)
    return distances[np.argmax(profiles < level, axis=1)]


@schemes
@pytest.mark.parametrize("shape", [(81, 81), (71, 71, 71)])
def test_a_ball_grows_and_shrinks_by_the_radius(scheme, shape):
    grown = pde.dilation(radii(shape) <= 15, 10, scheme=scheme)
    assert crossings(grown, 0.5).mean() == pytest.approx(25, abs=0.25)
    # Drawn in voxels, the ball's own edge lies from 14.5 to 15.5.
    np.testing.assert_allclose(crossings(grown, 0.5), 25, atol=0.6)
    shrunk = pde.erosion(radii(shape) <= 25, 7.5, scheme=scheme)
    assert crossings(shrunk, 0.5).mean() == pytest.approx(17.5, abs=0.5)


@pytest.mark.parametrize("shape", [(81, 81), (71, 71, 71)])
def test_the_sharp_edge_is_at_most_two_and_a_half_voxels_wide(shape):
    sharp, upwind = (pde.dilation(radii(shape) <= 15, 10, scheme=scheme) for scheme in ("sharp", "upwind"))
    assert (crossings(sharp, 0.1) - crossings(sharp, 0.9)).max() <= 2.5
    assert (crossings(upwind, 0.1) - crossings(upwind, 0.9)).max() > 4


@schemes
def test_a_ball_stays_round_on_anisotropic_voxels(scheme):
    spacing = np.array((0.29, 0.108, 0.108))
    grown = pde.dilation(radii((31, 81, 81), spacing) <= 2, 1, spacing=spacing, scheme=scheme)
    np.testing.assert_allclose(crossings(grown, 0.5, spacing), 3, atol=0.17)


@schemes
@pytest.mark.parametrize("name", ["dilation", "erosion", "opening", "closing"])
def test_agrees_with_window_operators_on_a_smooth_image(scheme, name, rng):
    image = ndimage.gaussian_filter(rng.normal(size=(150, 150)), 6)
    expected = getattr(ndimage, f"grey_{name}")(image, footprint=radii((13, 13)) <= 6.2)
    assert np.abs(getattr(pde, name)(image, 6, scheme=scheme) - expected).mean() < 0.012 * np.ptp(image)


@schemes
@pytest.mark.parametrize("radius", [0.3, 2.75])
def test_a_ramp_rises_by_its_slope_times_any_radius(scheme, radius):
    ramp = np.tensordot((3.0, -4.0), np.indices((50, 50)), 1)
    np.testing.assert_allclose((pde.dilation(ramp, radius, scheme=scheme) - ramp)[15:-15, 15:-15], 5 * radius)


@schemes
@in_2d_and_3d
def test_the_algebraic_laws_of_morphology_hold(scheme, shape):
    image = noisy(shape)
    dilated, eroded = pde.dilation(image, 2, scheme=scheme), pde.erosion(image, 2, scheme=scheme)
    assert (eroded <= image).all()
    assert (image <= dilated).all()
    np.testing.assert_array_equal(eroded, -pde.dilation(-image, 2, scheme=scheme))
    np.testing.assert_array_equal(
        pde.opening(image, 2, scheme=scheme), pde.dilation(eroded, 2, scheme=scheme)
    )
    np.testing.assert_array_equal(
        pde.closing(image, 2, scheme=scheme), pde.erosion(dilated, 2, scheme=scheme)
    )

import numpy as np
import pytest
from scipy import ndimage

import napari_pde as pde
from tests.cases import covariance, impulse, in_2d_and_3d, noisy, radii


def line_coordinates(shape, direction, spacing=1.0):
    """Return the distances along a line through the middle, and from it."""
    positions = (np.moveaxis(np.indices(shape), 0, -1) - np.array(shape) // 2) * spacing
    along = positions @ direction / np.linalg.norm(direction)
    return along, np.sqrt(np.maximum(radii(shape, spacing) ** 2 - along**2, 0))


@pytest.mark.parametrize(
    ("direction", "spacing"),
    [
        *(((np.sin(angle), np.cos(angle)), 1.0) for angle in np.radians(np.arange(0, 180, 7.5))),
        *((direction, 1.0) for direction in [(1, 0, 0), (1, 1, 1), (1, 2, 3), (0, -1, 2.4)]),
        ((1, 2, 3), (1.5, 1, 1)),
    ],
)
@pytest.mark.filterwarnings("ignore:the noise cannot be told")
def test_a_gap_in_a_line_closes_at_any_angle_and_the_line_stays_thin(direction, spacing):
    along, across = line_coordinates((49,) * len(direction), direction, np.array(spacing))
    line = np.exp(-(across**2) / (2 * 1.3**2))
    result = pde.coherence_enhancing(line * (np.abs(along) > 2), sigma=5, integration=4, spacing=spacing)
    middle = (24,) * line.ndim
    assert result[middle] > (0.55 if line.ndim == 2 else 0.4)
    assert result[middle] > 3 * pde.heat(line * (np.abs(along) > 2), 5, spacing=spacing)[middle]
    assert result[(across > 4.5) & (np.abs(along) < 15)].max() < 0.06


@pytest.mark.parametrize("angle", [0, 12, 30, 45, 70])
def test_a_noisy_edge_gets_smoother_along_its_length_than_under_perona_malik(angle, rng):
    normal = np.array([np.cos(np.radians(angle)), np.sin(np.radians(angle))])
    height, _ = line_coordinates((201, 201), normal)
    clean = 50 * np.tanh(height)
    image = clean + rng.normal(0, 10, clean.shape)
    on_edge = 100 + np.outer([-normal[1], normal[0]], np.arange(-80, 80))

    def roughness(result):
        return np.diff(ndimage.map_coordinates(result - clean, on_edge, order=1)).std()

    assert roughness(pde.edge_enhancing(image)) < 0.75 * roughness(pde.perona_malik(image))
    result = pde.edge_enhancing(image, sigma=2)
    assert roughness(result) < 0.6 * roughness(pde.perona_malik(image))
    assert (
        result[(height > 1.5) & (height < 2.5)].mean() > 0.85 * clean[(height > 1.5) & (height < 2.5)].mean()
    )


@in_2d_and_3d
def test_without_edges_edge_enhancing_is_heat(shape):
    image, spacing = noisy(shape).astype(float), (2, 1, 1)[: len(shape)]
    limit = 0.4 / sum(h**-2 for h in spacing)
    steps = int(np.ceil(2 / limit))
    result = pde.edge_enhancing(image, 1e9, sigma=2, iterations=1, spacing=spacing)
    np.testing.assert_allclose(
        result, pde.heat(image, iterations=steps, dt=2 / steps, spacing=spacing), rtol=1e-9
    )


@pytest.mark.parametrize("function", [pde.edge_enhancing, pde.coherence_enhancing])
@pytest.mark.parametrize("angle", [0, 20, 45])
def test_sigma_is_the_blur_along_the_structure(function, angle):
    normal = np.array([np.cos(np.radians(angle)), np.sin(np.radians(angle))])
    tangent = np.array([-normal[1], normal[0]])
    ramp = 1000 * line_coordinates((121, 121), normal)[0]
    both = np.stack([ramp, impulse(ramp.shape)])  # the ramp steers, and the impulse shows where to
    spread = covariance(function(both, kappa=1, sigma=3, channel_axis=0, shared_edges=True)[1])
    assert tangent @ spread @ tangent == pytest.approx(9, rel=0.05)
    assert abs(normal @ spread @ normal) < 0.3


def test_a_sheet_is_smoothed_within_itself(rng):
    height, _ = line_coordinates((41, 41, 41), (1, 2, 3))
    sheet = 100 * np.exp(-(height**2) / 8)
    image = sheet + rng.normal(0, 10, sheet.shape)
    for function in (pde.edge_enhancing, pde.coherence_enhancing):
        within = function(image)[np.abs(height) < 0.3]
        assert within.std() < 3.5
        assert within.mean() > 80


@pytest.mark.parametrize("name", ["FingerPrint.png", "xy_16bit__microtubules.tif"])
@pytest.mark.filterwarnings("ignore:.*has no voxel size")
@pytest.mark.filterwarnings("ignore:the noise cannot be told")
def test_real_ridges_keep_more_contrast_than_under_a_blur_of_the_same_length(name, real_data):
    image = np.asarray(pde.read(real_data / "2d" / name).data, np.float32)
    image = image[..., 0] if image.ndim == 3 else image

    def ridge_contrast(u):
        return ndimage.gaussian_laplace(u, 2).std()

    result = pde.coherence_enhancing(image, sigma=4)
    assert ridge_contrast(result) > 2 * ridge_contrast(pde.heat(image, 4))
    assert ndimage.laplace(result).std() < 0.6 * ndimage.laplace(image).std()

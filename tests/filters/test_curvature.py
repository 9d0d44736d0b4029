import numpy as np
import pytest

import napari_pde as pde
from tests.cases import in_2d_and_3d, radii, same_bits


@pytest.mark.parametrize(
    ("shape", "spacing"),
    [((51, 51), (1, 1)), ((35, 51), (1.5, 1)), ((47, 47, 47), (1, 1, 1)), ((25, 47, 47), (2, 1, 1))],
)
@pytest.mark.parametrize("sigma", [4, 8])
def test_discs_and_balls_shrink_by_the_closed_form(shape, spacing, sigma):
    def radius(image):
        unit_ball = np.pi if len(shape) == 2 else 4 / 3 * np.pi
        return (np.count_nonzero(image > 0.5) * np.prod(spacing) / unit_ball) ** (1 / len(shape))

    distance, shrinkage = radii(shape, spacing), (len(shape) - 1) * sigma**2
    result = pde.curvature_flow(distance, sigma, spacing=spacing)
    ring = (distance > 6) & (distance < 12)
    np.testing.assert_allclose(result[ring], np.sqrt(distance[ring] ** 2 + shrinkage), atol=0.05)
    ball = distance <= 18
    shrunk = pde.curvature_flow(ball, sigma, spacing=spacing)
    assert radius(shrunk) == pytest.approx(np.sqrt(radius(ball) ** 2 - shrinkage), abs=0.3)


@in_2d_and_3d
def test_a_straight_edge_and_a_straight_line_stay(shape):
    for index in np.indices(shape):
        image = np.float32(100) * (index > 8) + np.float32(7) * (index == 3)
        same_bits(pde.curvature_flow(image, 3, spacing=(1, 1.3, 2)[: len(shape)]), image)


@pytest.mark.parametrize("slope", [1, -1, 0.5, 0.2])
def test_a_slanted_edge_stays_in_place_and_sharp(slope):
    y, x = np.indices((60, 60)) - 30
    height = (y - slope * x)[15:-15, 15:-15]
    result = pde.curvature_flow(y > slope * x, 4)[15:-15, 15:-15]
    same_bits(result > 0.5, height > 0)
    assert abs(result - (height > 0))[abs(height) > 2].max() < 0.03


@in_2d_and_3d
def test_a_single_bright_voxel_fades(shape):
    assert pde.curvature_flow(radii(shape) == 0, 1.5).max() < 0.1

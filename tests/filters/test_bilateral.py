import itertools

import numpy as np
import pytest

import napari_pde as pde
from tests.cases import noisy


def brute_force(channels, sigma, sigma_range, spacing, truncate, ball=False):
    reach = [int(np.ceil(truncate * sigma / h)) for h in spacing]
    padded = np.pad(channels, [(0, 0), *((r, r) for r in reach)], "symmetric")
    total = weights = 0
    for offset in itertools.product(*(range(-r, r + 1) for r in reach)):
        if ball and np.sum(np.divide(offset, reach) ** 2) > 1 + 1e-12:
            continue
        window = (slice(r + o, r + o + n) for r, o, n in zip(reach, offset, channels.shape[1:], strict=True))
        other = padded[(slice(None), *window)]
        weight = np.exp(-np.sum(np.multiply(offset, spacing) ** 2) / (2 * sigma**2))
        weight = weight * np.exp(-((other - channels) ** 2).mean(axis=0) / (2 * sigma_range**2))
        total, weights = total + weight * other, weights + weight
    return total / weights


@pytest.mark.parametrize(
    ("shape", "spacing"), [((23, 37), (1, 1)), ((2, 30), (0.5, 1)), ((7, 12, 19), (2.7, 1, 1.1))]
)
@pytest.mark.parametrize("truncate", [2, 3])
def test_is_the_brute_force_sum(shape, spacing, truncate):
    image = noisy(shape).astype(float)
    expected = brute_force(image[None], 1.3, 25, spacing, truncate)[0]
    np.testing.assert_allclose(
        pde.bilateral(image, 1.3, 25, spacing=spacing, truncate=truncate), expected, rtol=1e-12
    )
    single = pde.bilateral(image.astype("f4"), 1.3, 25, spacing=spacing, truncate=truncate)
    np.testing.assert_allclose(single, expected, rtol=1e-5)


@pytest.mark.parametrize(("shape", "spacing"), [((23, 37), (1, 1)), ((7, 12, 19), (2.7, 1, 1.1))])
def test_a_ball_leaves_out_the_corners(shape, spacing):
    image = noisy(shape).astype(float)
    expected = brute_force(image[None], 1.6, 25, spacing, 3, ball=True)[0]
    np.testing.assert_allclose(
        pde.bilateral(image, 1.6, 25, spacing=spacing, window="ball"), expected, rtol=1e-12
    )


def test_shared_edges_weigh_by_the_distance_in_colour():
    image = noisy((3, 15, 21)).astype(float)
    result = pde.bilateral(image, 1, 25, channel_axis=0, shared_edges=True)
    np.testing.assert_allclose(result, brute_force(image, 1, 25, (1, 1), 3), rtol=1e-12)

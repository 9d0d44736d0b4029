"""Test the filters of labels against SciPy and closed forms."""

import numpy as np
import pytest
from scipy import ndimage
from scipy.special import ive

import napari_pde as pde
from tests.cases import in_2d_and_3d, radii, same_bits, segmented

pytestmark = pytest.mark.filterwarnings("ignore:.*labels vanished")
any_ball = pytest.mark.parametrize(
    ("spacing", "radius"), [((1, 1, 1), 1), ((1, 1, 1), 3), ((0.29, 0.11, 0.13), 0.4), ((1, 5, 1), 2.3)]
)


def distance_to(voxels, spacing):
    return ndimage.distance_transform_edt(~voxels, spacing) if voxels.any() else np.full(voxels.shape, np.inf)


def each_alone(labels, operation):
    return {label: operation(labels == label) for label in np.unique(labels[labels > 0])}


@in_2d_and_3d
@any_ball
def test_dilation_gives_the_nearest_label_within_the_radius(shape, spacing, radius, rng):
    spacing = spacing[: len(shape)]
    labels = segmented(shape) * (rng.random(shape) < 0.03)
    result, nearest = pde.dilate_labels(labels, radius, spacing=spacing), distance_to(labels > 0, spacing)
    np.testing.assert_array_equal(result > 0, nearest <= radius)
    for label, distance in each_alone(labels, lambda own: distance_to(own, spacing)).items():
        np.testing.assert_allclose(distance[result == label], nearest[result == label], rtol=1e-12)


def test_a_large_radius_is_still_exact():
    labels = np.zeros((3, 1100), np.uint8)
    labels[0, 0] = 1
    assert pde.dilate_labels(labels, 1000).sum(axis=1).tolist() == [1001, 1000, 1000]


@pytest.mark.parametrize("size", [0.1, 0.7, np.float32(0.8), np.float32(0.3)])
def test_a_radius_of_whole_voxels_reaches_them_despite_rounding(size):
    distances = radii((9, 9))
    result = pde.dilate_labels(distances == 0, round(3 * float(size), 3), spacing=size)
    same_bits(result, distances <= 3)


@in_2d_and_3d
@any_ball
def test_erosion_and_opening_are_those_of_each_label_alone(shape, spacing, radius):
    spacing, labels = spacing[: len(shape)], segmented(shape)
    cores = each_alone(labels, lambda own: distance_to(~own, spacing) > radius)
    eroded = sum(label * core for label, core in cores.items())
    opened = sum(label * (distance_to(core, spacing) <= radius) for label, core in cores.items())
    np.testing.assert_array_equal(pde.erode_labels(labels, radius, spacing=spacing), eroded)
    np.testing.assert_array_equal(pde.open_labels(labels, radius, spacing=spacing), opened)


@in_2d_and_3d
@any_ball
def test_closing_adds_only_what_a_label_alone_would(shape, spacing, radius):
    spacing, labels = spacing[: len(shape)], segmented(shape)
    result = pde.close_labels(labels, radius, spacing=spacing)
    same_bits(result[labels > 0], labels[labels > 0])
    alone = each_alone(labels, lambda own: distance_to(distance_to(own, spacing) > radius, spacing) > radius)
    for label, closed in alone.items():
        assert closed[result == label].all()
        same_bits(pde.close_labels(labels == label, radius, spacing=spacing), closed)
    plain = pde.erode_labels(pde.dilate_labels(labels, radius, spacing=spacing), radius, spacing=spacing)
    same_bits(result[plain > 0], plain[plain > 0])


def test_closing_fills_a_hole_beside_a_neighbour_but_no_gap_between_two():
    labels = np.repeat([1, 2, 0, 3], [10, 10, 1, 10]) * np.ones((15, 1), int)
    holed = labels.copy()
    holed[7, 8] = 0
    same_bits(pde.close_labels(holed, 3), labels)


@in_2d_and_3d
def test_a_convex_mask_changes_no_distance(shape):
    mask, labels = radii(shape) < 6.5, np.zeros(shape, np.uint8)
    labels.flat[np.flatnonzero(mask)[0]] = 5
    same_bits(pde.dilate_labels(labels, 9, mask=mask), pde.dilate_labels(labels, 9) * mask)
    same_bits(pde.erode_labels(5 - labels, 9, mask=mask)[mask], pde.erode_labels(5 - labels, 9)[mask])


def test_dilation_follows_a_thin_slanted_mask_and_goes_round_a_wall():
    y, x = np.indices((30, 30))
    ribbon, seed = abs(y - x) <= 1, (y == 0) & (x == 0)
    same_bits(pde.dilate_labels(seed, 25, mask=ribbon), ribbon & (np.hypot(y, x) <= 25))
    bend = (x < 3) & ((x != 1) | (y == 9))
    assert not pde.dilate_labels(seed, 17, mask=bend)[0, 2]
    assert pde.dilate_labels(seed, 20, mask=bend)[0, 2]


def test_a_mask_that_hides_nothing_changes_nothing():
    labels = segmented((14, 19, 22))
    for function in (
        pde.dilate_labels,
        pde.erode_labels,
        pde.open_labels,
        pde.close_labels,
        pde.smooth_labels,
    ):
        same_bits(function(labels, 2.5, mask=np.ones(labels.shape)), function(labels, 2.5))


def votes_for(own, sigma, spacing):
    def blur(variance):
        result = own.astype(float)
        for axis, h in enumerate(spacing):
            weights = ive(abs(np.arange(-30, 31)), variance / h**2)
            result = ndimage.correlate1d(result, weights, axis, mode="nearest")
        return result

    return (2 + 2**0.5) * blur(sigma**2) - (1 + 2**0.5) * blur(2 * sigma**2)


@pytest.mark.parametrize("shape", [(150, 70), (14, 75, 22)], ids=["2d", "3d"])
@pytest.mark.parametrize(("spacing", "sigma"), [((1, 1, 1), 2), ((2.5, 1, 1.2), 1.3), ((1, 1, 1), 3.5)])
def test_smoothing_gives_the_label_with_the_most_votes(shape, spacing, sigma):
    spacing, labels = spacing[: len(shape)], segmented(shape)
    votes = np.stack([votes_for(labels == label, sigma, spacing) for label in range(labels.max() + 1)])
    clear = abs(votes[0] - 0.5) > 0.02
    votes[0] *= (labels == 0) | (votes[0] > 0.5)
    second, first = np.sort(votes, axis=0)[-2:]
    clear &= (first > second + 0.02) & (first > 0.17)
    assert clear.mean() > 0.8
    result = pde.smooth_labels(labels, sigma, spacing=spacing)
    np.testing.assert_array_equal(result[clear], votes.argmax(axis=0)[clear])


@pytest.mark.parametrize(
    ("shape", "spacing"),
    [((41, 41), 1), ((41, 41, 41), 1), ((21, 41, 41), (2, 1, 1)), ((15, 41, 41), (3, 1, 1))],
)
@pytest.mark.parametrize("radius", [12, 7.3])
def test_a_ball_keeps_its_volume(shape, spacing, radius):
    ball = radii(shape, spacing) <= radius
    assert pde.smooth_labels(ball, 2, spacing=spacing).sum() == pytest.approx(ball.sum(), rel=0.03)


def test_smoothing_removes_the_staircase_of_thick_slices():
    z, _, x = np.indices((48, 4, 48))
    stairs = np.where(x >= z // 4 * 4 + 2, 7, 3)
    widths = (pde.smooth_labels(stairs, 2) == 3).sum(axis=2)[10:-10]
    assert set(np.diff(widths, axis=0).flat) <= {0, 1, 2}
    assert abs(widths - z[10:-10, :, 0] - 0.5).max() <= 0.5


def test_touching_cells_get_no_gap_and_no_groove():
    tissue = segmented((20, 30, 40)) + 1
    assert pde.smooth_labels(tissue, 2).all()
    pair = np.zeros((40, 40), int)
    pair[20:, :20], pair[20:, 20:] = 1, 2
    same_bits(pde.smooth_labels(pair, 4), pair)


def test_a_sheet_between_two_cells_is_removed_although_they_tie():
    labels = np.repeat([1, 3, 2], [20, 1, 20]) * np.ones((9, 1), int)
    same_bits(pde.smooth_labels(labels, 3), np.where(labels == 3, 1, labels))

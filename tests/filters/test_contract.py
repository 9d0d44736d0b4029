"""Test the properties that every filter of grey levels must have."""

import inspect
import pickle

import dask.array as da
import numpy as np
import pytest

import napari_pde as pde
from napari_pde.catalogue import FILTERS
from tests.cases import CASES, LABEL_CASES, every_case, for_cases, in_2d_and_3d, noisy, radii, same_bits


def test_every_filter_is_public_and_has_a_case():
    assert {case.name for case in CASES + LABEL_CASES} == set(FILTERS)
    for name, definition in FILTERS.items():
        assert getattr(pde, name) is definition.function
        assert pickle.loads(pickle.dumps(definition.function)) is definition.function


@pytest.mark.parametrize("name", FILTERS)
def test_the_docstring_covers_every_parameter(name):
    function = FILTERS[name].function
    for parameter in inspect.signature(function).parameters:
        assert f"\n{parameter} : " in function.__doc__


@every_case
@in_2d_and_3d
def test_filters_without_touching_the_input(case, shape):
    image = noisy(shape)
    image.flags.writeable = False
    result = case(image)
    assert type(result) is np.ndarray
    assert result.shape == shape
    assert np.isfinite(result).all()
    assert np.abs(result - image).mean() > 1
    same_bits(image, noisy(shape))


@every_case
@pytest.mark.parametrize("dtype", ["?", "u1", "i1", "u2", ">i2", "i4", "u8", "f2", ">f4", "f8", ">f8"])
def test_takes_any_real_dtype_and_never_rescales(case, dtype):
    image = np.clip(noisy((20, 23)) / 3 - 20, 0, 127).astype(dtype)
    precision = np.float64 if dtype.endswith("f8") else np.float32
    result = case(image)
    assert result.dtype == precision
    same_bits(result, case(image.astype(precision)))


@every_case
def test_takes_any_memory_layout(case):
    image = noisy((9, 12, 18))
    expected = case(image)
    same_bits(case(np.asfortranarray(image)), expected)
    same_bits(case(image[::-1, :, ::-1].copy()[::-1, :, ::-1]), expected)
    same_bits(case(image.repeat(2, axis=2)[..., ::2]), expected)


@every_case
@in_2d_and_3d
def test_single_precision_agrees_with_double(case, shape):
    image = noisy(shape)
    np.testing.assert_allclose(case(image), case(image.astype(float)), atol=0.01)


@every_case
@in_2d_and_3d
@pytest.mark.parametrize("automatic", [False, True])
def test_a_constant_image_is_unchanged(case, shape, automatic):
    image = np.full(shape, 1234.567, np.float32)
    for mask in (None, radii(shape) < 8):
        result = case.definition.function(image, mask=mask, **case.keywords(shape, automatic=automatic))
        same_bits(result, image)


@for_cases(lambda case: case.keeps_range)
@in_2d_and_3d
@pytest.mark.parametrize("spacing", [0.1, (0.29, 0.108, 0.108), (1, 1, 40)])
def test_stays_within_the_range_at_any_spacing(case, shape, spacing):
    spacing = (
        np.broadcast_to(spacing, 3)[-len(shape) :]
        if spacing != (0.29, 0.108, 0.108)
        else spacing[: len(shape)]
    )
    checkerboard = np.indices(shape).sum(axis=0) % 2 * np.float32(30)
    sparse = (noisy(shape) % 10 > 9.5) * np.float32(200)
    for image in (noisy(shape), checkerboard, sparse):
        result = case.definition.function(image, spacing=spacing, **case.keywords(shape, length=min(spacing)))
        assert image.min() <= result.min() <= result.max() <= image.max()


@for_cases(lambda case: case.keeps_mean)
@in_2d_and_3d
def test_the_mean_is_kept_inside_any_mask(case, shape, rng):
    image = noisy(shape).astype(float)
    for mask in (np.ones(shape, bool), rng.random(shape) > 0.2, radii(shape) < 7):
        assert case(image, mask=mask)[mask].mean() == pytest.approx(image[mask].mean(), rel=1e-12)


@every_case
@in_2d_and_3d
def test_automatic_parameters_scale_with_the_grey_levels(case, shape):
    image, keywords = noisy(shape).astype(float), case.keywords(shape, automatic=True)
    result = case.definition.function(image, **keywords)
    assert np.abs(result - image).mean() > 1
    scaled = case.definition.function(1000 * image, **keywords)
    np.testing.assert_allclose(scaled, 1000 * result, rtol=1e-6)  # the networks compute in float32


@every_case
def test_chosen_parameters_reproduce_the_result(case):
    image, function = noisy((30, 40)), case.definition.function
    keywords = case.keywords(image.shape, automatic=True)
    chosen = pde.choose_parameters(function, image, spacing=(0.7, 0.3), **keywords)
    same_bits(function(image, spacing=(0.7, 0.3), **chosen), function(image, spacing=(0.7, 0.3), **keywords))


@every_case
def test_the_unit_of_length_does_not_matter(case):
    image, function = noisy((10, 14, 17)), case.definition.function
    in_mm = function(image, spacing=(0.0021, 0.001, 0.001), **case.keywords(image.shape, length=0.001))
    same_bits(in_mm, function(image, spacing=(2.1, 1, 1), **case.keywords(image.shape)))
    assert not np.array_equal(in_mm, case(image))


@every_case
@in_2d_and_3d
@pytest.mark.parametrize("masked", [False, True])
def test_transposing_the_input_transposes_the_result(case, shape, masked):
    image, spacing = noisy(shape).astype(float), (1.7, 1.0, 1.2)[: len(shape)]
    mask = (radii(shape) < 9) | (not masked)
    keywords = case.keywords(shape, automatic=not masked)
    result = case.definition.function(image, spacing=spacing, mask=mask, **keywords)
    if "direction" in keywords:
        direction = np.asarray(keywords["direction"])[..., ::-1]
        keywords["direction"] = np.moveaxis(direction.T, 0, -1)
    for profile in keywords.get("noise_profile", ()):
        profile["by_position"] = np.transpose(profile["by_position"]).tolist()
    turned = case.definition.function(image.T, spacing=spacing[::-1], mask=mask.T, **keywords)
    # The edge map is blurred axis by axis, and at a curved wall the order shows a little.
    blurs_its_guide = "presmooth" in keywords or "scale" in keywords or case.name.endswith("enhancing")
    if masked and blurs_its_guide:
        assert np.abs(turned.T - result).mean() < 0.08 * np.abs(result - image).mean()
    else:
        np.testing.assert_allclose(turned.T, result, atol=1e-3)


@every_case
def test_other_axes_are_filtered_independently(case):
    image = noisy((2, 9, 3, 11, 13))
    result = case(image, (9, 11, 13), channel_axis=2)
    for time, channel in np.ndindex(2, 3):
        same_bits(result[time, :, channel], case(image[time, :, channel]))
    by_slice = case(image[0, :, 0], (9, 13), axes=(0, -1))
    for y in range(11):
        same_bits(by_slice[:, y], case(image[0, :, 0, y]))


@every_case
def test_three_slices_are_not_colour(case):
    image = noisy((12, 12, 3))
    with pytest.warns(UserWarning, match="channel_axis=-1"):
        as_space = case(image)
    assert not np.allclose(as_space, case(image, (12, 12), channel_axis=-1))


@for_cases(lambda case: case.shares_edges)
def test_shared_edges_join_the_channels_without_mixing_them(case):
    grey = noisy((25, 31)).astype(float)
    shared = {"channel_axis": -1, "shared_edges": True}
    np.testing.assert_allclose(
        case(np.dstack([grey] * 3), grey.shape, **shared)[..., 1], case(grey), atol=1e-6
    )
    faint = np.where(np.arange(31) >= 15, 4.0, 0.0) * np.ones((25, 1))
    colour = np.dstack([100 * faint, faint, np.full_like(faint, 7)])
    result = case(colour, grey.shape, **shared)
    assert (result[..., 2] == 7).all()
    assert np.abs(result[..., 1] - faint).max() < 0.5 * np.abs(case(faint) - faint).max()


@every_case
@in_2d_and_3d
def test_a_mask_is_a_wall(case, shape, rng):
    image, mask = noisy(shape), radii(shape) < 8
    keywords = case.keywords(shape, automatic=True)
    result = case.definition.function(image, mask=mask, **keywords)
    same_bits(result[~mask], image[~mask])
    assert np.abs(result - image)[mask].mean() > 1
    other = np.where(mask, image, rng.normal(0, 1e6, shape).astype(np.float32))
    same_bits(case.definition.function(other, mask=mask * 3, **keywords)[mask], result[mask])


@every_case
@in_2d_and_3d
@pytest.mark.parametrize("slant", [0, 1])
def test_nothing_crosses_a_wall_one_voxel_thick(case, shape, slant):
    indices = np.indices(shape)
    side = indices[-1] - slant * (indices[-2] - 9) - 10
    image = noisy(shape)
    result = case(image, mask=side != 0)
    same_bits(case(np.where(side > 0, image * 50, image), mask=side != 0)[side < 0], result[side < 0])


# The trained diffusion's cells lie at fixed places in the image, so a crop changes its result a little.
@for_cases(
    lambda case: case.name != "bilateral" and case.variant not in ("field", "central-field", "trained")
)
@in_2d_and_3d
def test_a_box_mask_acts_as_the_border_does(case, shape):
    image, mask = noisy(shape).astype(float), np.zeros(shape, bool)
    box = tuple(slice(2, size - 3) for size in shape)
    mask[box] = True
    np.testing.assert_allclose(case(image, mask=mask)[box], case(image[box]), atol=1e-8)


@every_case
@in_2d_and_3d
def test_nan_and_infinity_are_outside_and_never_spread(case, shape):
    image = noisy(shape)
    image.flat[[0, 300, 301, 777]] = np.nan, np.inf, -np.inf, np.nan
    finite = np.isfinite(image)
    result = case(image)
    same_bits(result[~finite], image[~finite])
    same_bits(result[finite], case(noisy(shape), mask=finite)[finite])


@every_case
def test_an_image_with_nothing_inside_is_unchanged(case):
    image, keywords = noisy((8, 9)), case.keywords((8, 9), automatic=True)
    with pytest.warns(UserWarning, match="the mask covers none of the image"):
        same_bits(case.definition.function(image, mask=np.zeros((8, 9)), **keywords), image)
    assert np.isnan(case.definition.function(image * np.nan, **keywords)).all()


@every_case
@pytest.mark.parametrize("shape", [(1, 1), (1, 9), (9, 1), (2, 2, 2), (1, 7, 16), (15, 1, 1)])
@pytest.mark.filterwarnings("ignore:the noise cannot be told")
def test_tiny_images(case, shape):
    image = noisy(shape)
    result = case.definition.function(image, **case.keywords(shape, automatic=True))
    assert result.shape == shape
    assert np.abs(result - image).max() <= np.ptp(image)


@every_case
def test_progress_rises_to_one_and_can_cancel(case):
    image, seen = noisy((30, 40, 50)), []
    same_bits(case(image, progress=seen.append), case(image))
    assert seen == sorted(seen)
    assert (seen[0], seen[-1]) == (0, 1)

    def cancel(fraction):
        raise KeyboardInterrupt

    for given in (image, da.from_array(image, chunks=20)):
        with pytest.raises(KeyboardInterrupt):
            np.asarray(case(given, progress=cancel))


def test_masks_may_leave_out_the_axes_they_repeat_on():
    image, mask = noisy((2, 6, 3, 8, 9)), noisy((6, 8, 9)) > 110
    full = np.broadcast_to(mask[None, :, None], image.shape)
    expected = pde.heat(image, 1, channel_axis=2, mask=full)
    for given in (mask, full[:, :, 0], mask[None, :, None], da.from_array(mask, chunks=4)):
        same_bits(pde.heat(image, 1, channel_axis=2, mask=given), expected)
    same_bits(pde.heat(np.ma.array(image, mask=~full), 1, channel_axis=2), expected)


def test_spacing_follows_the_order_of_axes():
    image = noisy((9, 10, 11))
    same_bits(
        pde.heat(image, 2, axes=(2, 0), spacing=(1, 3)), pde.heat(image, 2, axes=(0, 2), spacing=(3, 1))
    )

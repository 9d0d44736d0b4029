"""Test arrays as scripts pass them: masked, with NaN in a mask, with colours last or named dimensions."""

from types import SimpleNamespace

import dask
import dask.array as da
import numpy as np
import pytest
import zarr

import napari_pde as pde
from tests.cases import noisy, same_bits, segmented

SHAPE = (37, 45)
INSIDE = np.hypot(*(np.indices(SHAPE) - 20)) < 15
IMAGE = np.where(INSIDE, noisy(SHAPE), np.float32(-9999))

MASKS = {
    "nan": np.where(INSIDE, -0.5, np.nan),
    "dask": da.from_array(np.where(INSIDE, 1, np.nan), chunks=16),
    "zarr": zarr.array(np.where(INSIDE, 1, np.nan)),
    "masked": np.ma.array(np.ones(SHAPE, int), mask=~INSIDE),
    "dask-masked": da.ma.masked_array(da.ones(SHAPE, chunks=16), ~INSIDE),
}

ENTRY_POINTS = {
    "filter": lambda image, **keywords: pde.heat(image, 1, **keywords),
    "choose_parameters": lambda image, **keywords: pde.choose_parameters(
        pde.heat, image, sigma=1, **keywords
    ),
    "evolution": lambda image, **keywords: pde.evolution(pde.heat, image, sigma=1, frames=2, **keywords),
    "sweep": lambda image, **keywords: pde.sweep(pde.heat, image, "sigma", [1], **keywords),
    "estimate_noise": pde.estimate_noise,
}
every_entry_point = pytest.mark.parametrize("call", ENTRY_POINTS.values(), ids=ENTRY_POINTS)


def with_dims(dims, shape):
    """Stand in for an xarray, of which only these attributes are read."""
    return SimpleNamespace(dims=tuple(dims), data=noisy(shape))


@pytest.mark.parametrize("mask", [None, np.indices(SHAPE)[0] < 25], ids=["alone", "with-mask"])
def test_a_dask_array_of_masked_arrays_keeps_its_mask(mask):
    lazy, inside = (
        da.from_array(np.ma.array(IMAGE, mask=~INSIDE), chunks=16),
        INSIDE & (True if mask is None else mask),
    )
    same_bits(pde.heat(lazy, 2, mask=mask).compute(), pde.heat(IMAGE, 2, mask=inside))
    same_bits(pde.perona_malik(lazy, mask=mask).compute(), pde.perona_malik(IMAGE, mask=inside))
    assert pde.estimate_noise(lazy, mask=mask) == pde.estimate_noise(IMAGE, mask=inside)


def test_masked_chunks_that_dask_does_not_declare_are_refused():
    lazy = da.from_delayed(dask.delayed(np.ma.masked_less)(IMAGE, 0), SHAPE, IMAGE.dtype)
    with pytest.raises(ValueError, match=r"dask\.array\.ma\.masked_array"):
        pde.heat(lazy, 2).compute()
    same_bits(pde.heat(da.ma.masked_array(lazy), 2).compute(), pde.heat(IMAGE, 2, mask=INSIDE))


@pytest.mark.parametrize("mask", MASKS.values(), ids=MASKS)
def test_nan_and_hidden_voxels_of_a_mask_are_outside(mask, tmp_path):
    expected = pde.heat(IMAGE, 2, mask=INSIDE)
    assert expected[INSIDE].min() > 0
    same_bits(pde.heat(IMAGE, 2, mask=mask), expected)
    same_bits(pde.heat(da.from_array(IMAGE, chunks=16), 2, mask=mask), expected)
    assert pde.estimate_noise(IMAGE, mask=mask) == pde.estimate_noise(IMAGE, mask=INSIDE)
    same_bits(*(pde.dilate_labels(segmented(SHAPE), 2, mask=each) for each in (mask, INSIDE)))
    repair = {"method": "perona_malik", "kappa": 9, "sigma": 1, "scale": 0, "repair_outliers": True}
    same_bits(*(pde.denoise(IMAGE, mask=each, **repair) for each in (mask, INSIDE)))
    pde.write(tmp_path / "in.tif", pde.Volume(IMAGE, unit="mm"))
    pde.filter_file(pde.heat, tmp_path / "in.tif", tmp_path / "out.npy", sigma=2, mask=mask)
    same_bits(np.load(tmp_path / "out.npy"), expected)


@pytest.mark.parametrize("name", ["mask.nii", "mask.npy", "mask.zarr"])
def test_nan_in_a_mask_file_is_outside(name, tmp_path):
    pde.write(tmp_path / "in.tif", pde.Volume(IMAGE, unit="mm"))
    pde.write(tmp_path / name, pde.Volume(MASKS["nan"], unit="mm"))
    pde.filter_file(pde.heat, tmp_path / "in.tif", tmp_path / "out.npy", sigma=2, mask=tmp_path / name)
    same_bits(np.load(tmp_path / "out.npy"), pde.heat(IMAGE, 2, mask=INSIDE))


def test_layers_treat_masked_arrays_and_nan_in_a_mask_as_arrays_do():
    from napari.layers import Image

    expected, masked = pde.heat(IMAGE, 2, mask=INSIDE), np.ma.array(IMAGE, mask=~INSIDE)
    for mask in (MASKS["nan"], Image(MASKS["nan"])):
        same_bits(pde.filter_layer(Image(IMAGE), pde.heat, sigma=2, mask=mask).data, expected)
    for data in (masked, da.from_array(masked, chunks=16)):
        same_bits(pde.filter_layer(Image(data), pde.heat, sigma=2).data, expected)
        same_bits(pde.filter_layer([Image(data), Image(data)], pde.heat, sigma=2)[1].data, expected)
    stack, mask = np.stack([IMAGE] * 9), np.stack([MASKS["nan"]] + [np.full(SHAPE, np.nan)] * 8)
    result = pde.filter_layer(Image(stack), pde.heat, sigma=2, mask=mask, mask_through="z", axes=(1, 2))
    same_bits(result.data[5], expected)


def test_a_mask_of_only_nan_is_reported_as_empty():
    with pytest.warns(UserWarning, match="covers none"):
        same_bits(pde.heat(IMAGE, 2, mask=np.full(SHAPE, np.nan)), IMAGE)


@every_entry_point
@pytest.mark.parametrize("shape", [(20, 24, 3), (20, 24, 4), (2, 20, 24, 3)])
def test_colours_that_would_be_mixed_give_a_warning_and_the_same_result(call, shape):
    with pytest.warns(UserWarning, match="channel_axis=-1"):
        result = call(noisy(shape))
    np.testing.assert_equal(result, call(noisy(shape), axes=(-3, -2, -1)))
    call(noisy(shape), channel_axis=-1)


def test_colours_in_a_npy_file_give_a_warning(tmp_path):
    np.save(tmp_path / "in.npy", noisy((20, 24, 3)))
    with pytest.warns(UserWarning, match="if it holds colours"):
        pde.filter_file(pde.heat, tmp_path / "in.npy", tmp_path / "out.npy", sigma=1, spacing=1)


@every_entry_point
@pytest.mark.parametrize(
    ("dims", "shape", "advice", "keywords"),
    [
        ("CYX", (2, 20, 24), "'C' .* channel_axis=0", {"channel_axis": 0}),
        (("y", "x", "channels"), (20, 24, 3), "'channels' .* channel_axis=2", {"channel_axis": 2}),
        (("time", "y", "x"), (5, 20, 24), r"'time' .* axes=\(1, 2\)", {"axes": (1, 2)}),
        ("xyzt", (20, 24, 6, 4), r"'t' .* axes=\(0, 1, 2\)", {"axes": (0, 1, 2)}),
    ],
)
def test_a_named_dimension_that_is_not_space_gives_a_warning(call, dims, shape, advice, keywords):
    with pytest.warns(UserWarning, match=advice) as caught:
        call(with_dims(dims, shape))
    assert len(caught) == 1
    call(with_dims(dims, shape), **keywords)


@pytest.mark.parametrize(("dims", "shape"), [("tzyx", (2, 6, 20, 24)), ("xyz", (20, 24, 3))])
def test_dimensions_that_are_named_as_space_give_no_warning(dims, shape):
    same_bits(pde.heat(with_dims(dims, shape), 1), pde.heat(noisy(shape), 1, axes=(-3, -2, -1)))

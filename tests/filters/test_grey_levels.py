"""Test every filter under a change of the unit of grey levels, and on values that float32 cannot hold."""

import dask.array as da
import numpy as np
import pytest
import zarr
from hypothesis import example, given, settings
from hypothesis import strategies as st

import napari_pde as pde
from napari_pde.catalogue import FILTERS
from tests.cases import CASES, Case, noisy, same_bits

SHAPE = (37, 45)
SQUARING = [(pde.curvature_flow, {"sigma": 2}), (pde.dilation, {"radius": 3}), (pde.opening, {"radius": 2})]
squaring = pytest.mark.parametrize(
    ("function", "keywords"), SQUARING, ids=["curvature", "dilation", "opening"]
)


def calls():
    """Yield each case with its grey levels given, left to the filter, and shared between channels."""
    for case in CASES:
        name = f"{case.name}-{case.variant}".rstrip("-")
        if case.variant != "trained":
            yield pytest.param(case, False, False, id=name)
        if any(each.about.kind == "grey" for each in case.definition.parameters):
            yield pytest.param(case, True, False, id=f"{name}-automatic")
        if case.shares_edges:
            yield pytest.param(case, False, True, id=f"{name}-shared")
    for more in ({"noise_model": "rician"}, {"noise_model": "poisson"}, {"repair_outliers": True}):
        yield pytest.param(Case("denoise", more), False, False, id=f"denoise-{more}")


@pytest.mark.parametrize(("case", "automatic", "shared"), list(calls()))
@settings(max_examples=2)
@given(power=st.integers(-95, 110), length=st.sampled_from([1e-9, 1e6]), seed=st.integers(0, 9))
@example(power=-73, length=1.0, seed=0)  # grey levels near 1e-20
@example(power=60, length=1.0, seed=0)  # and near 1e20
def test_the_result_follows_a_change_of_units(case, automatic, shared, power, length, seed):
    image = noisy((3, *SHAPE) if shared else SHAPE, seed)
    common = {"channel_axis": 0, "shared_edges": True} if shared else {}

    def filtered(gain, length):
        keywords = case.keywords(SHAPE, length, automatic)
        greys = {each.name for each in case.definition.parameters if each.about.kind == "grey"}
        keywords |= {name: keywords[name] * gain for name in greys & keywords.keys()}
        result = case.definition.function(image * np.float32(gain), spacing=length, **keywords, **common)
        return result.astype(float) / gain

    np.testing.assert_allclose(filtered(2.0**power, length), filtered(1.0, 1.0), atol=0.01)


@squaring
@pytest.mark.parametrize(("dtype", "gain"), [("f4", 1e-20), ("f4", 1e20), ("f8", 1e-200), ("f8", 1e200)])
def test_extreme_grey_levels_are_rescaled_inside_a_mask(function, keywords, dtype, gain):
    image, mask = noisy(SHAPE).astype(dtype), noisy(SHAPE, 1) > 80
    for more in ({"mask": mask}, {"removed": True}):
        expected = function(image, **keywords, **more)
        np.testing.assert_allclose(function(image * gain, **keywords, **more) / gain, expected, atol=0.01)


@squaring
@pytest.mark.parametrize("lazy", [False, True])
def test_a_file_is_rescaled_as_an_array_is(function, keywords, lazy, tmp_path, monkeypatch):
    image = noisy((150, 160)) * np.float32(1e-22)
    pde.write(tmp_path / "in.zarr", pde.Volume(image, unit="mm"))
    monkeypatch.setattr("napari_pde.pipeline.input_file.read", lambda path, series: pde.read(path, lazy=lazy))
    pde.filter_file(function, tmp_path / "in.zarr", tmp_path / "out.zarr", **keywords)
    same_bits(pde.read(tmp_path / "out.zarr").data, function(image, **keywords))


def test_a_sparse_image_is_rescaled_although_the_sample_is_blank():
    image = np.zeros((300, 300), np.float32)
    image[0, 0] = 1
    np.testing.assert_allclose(pde.dilation(image * 1e-20, 3) / 1e-20, pde.dilation(image, 3), atol=1e-6)


@squaring
@pytest.mark.parametrize(("dtype", "gain"), [("f4", 1e-22), ("f4", 1e20), ("f8", 1e-200), ("f8", 1e200)])
def test_a_lazy_array_is_rescaled_as_one_in_memory_is(function, keywords, dtype, gain):
    plain, mask = noisy((150, 160)).astype(dtype), noisy((150, 160), 1) > 60
    image = plain * gain
    for lazy, more in (
        (da.from_array(image, chunks=50), {}),
        (zarr.array(image, chunks=(40, 70)), {"mask": mask, "removed": True}),
    ):
        result = function(lazy, **keywords, **more).compute()
        same_bits(result, function(image, **keywords, **more))
        np.testing.assert_allclose(result / gain, function(plain, **keywords, **more), atol=0.01)


@pytest.mark.parametrize("gain", [1e-22, 1e20])
def test_a_lazy_image_is_rescaled_although_its_middle_is_blank(gain, tmp_path, monkeypatch):
    monkeypatch.setattr("napari_pde.engine.precision._SLAB_VOXELS", 1)
    plain = np.pad(noisy(SHAPE), ((200, 0), (200, 0)))
    image = plain * np.float32(gain)
    result = pde.dilation(da.from_array(image, chunks=60), 3).compute()
    np.testing.assert_allclose(result / gain, pde.dilation(plain, 3), atol=0.01)
    pde.write(tmp_path / "in.zarr", pde.Volume(image, unit="mm"))
    pde.filter_file(pde.dilation, tmp_path / "in.zarr", tmp_path / "out.zarr", radius=3)
    same_bits(pde.read(tmp_path / "out.zarr").data, result)


@pytest.mark.parametrize(("middle", "most_reads"), [(5.0, 4), (0.0, 5), (1e-25, 5)])
def test_an_ordinary_lazy_image_is_read_only_until_it_shows_its_range(middle, most_reads, monkeypatch):
    monkeypatch.setattr("napari_pde.engine.precision._SLAB_VOXELS", 1)
    image, reads = noisy((400, 400)), []
    image[100:300, 100:300] *= middle
    lazy = da.from_array(image, chunks=50).map_blocks(lambda chunk: reads.append(1) or chunk, meta=image[:0])
    result = pde.dilation(lazy, 2)
    assert len(reads) <= most_reads
    same_bits(result, pde.dilation(image, 2))


@squaring
@pytest.mark.parametrize("value", [1e20, -1e20])
def test_a_huge_value_that_the_sample_misses_is_an_error_unless_it_is_masked(function, keywords, value):
    image = noisy((150, 160))
    image[3, 5] = value
    lazy, mask = da.from_array(image, chunks=50), abs(image) < 1e20
    message = r"above 2e\+18 in places, where this filter goes wrong in float32; convert it to float64"
    with pytest.raises(ValueError, match=message):
        function(lazy, **keywords).compute()
    with pytest.raises(ValueError, match=message):  # as a preview or a block of a large file is computed
        FILTERS[function.__name__].plan(lazy, **keywords).compute(np.s_[0:20, 0:20])
    same_bits(function(lazy, **keywords, mask=mask), function(image, **keywords, mask=mask))


@pytest.mark.parametrize("gain", [1e-38, 1e36])
def test_a_lazy_array_warns_as_it_is_computed(gain):
    result = pde.heat(da.from_array(noisy(SHAPE) * gain, chunks=20), 1)
    with pytest.warns(UserWarning, match="goes wrong in float32; convert it to float64"):
        result.compute(scheduler="synchronous")


def test_the_tail_of_an_ordinary_image_gives_no_warning():
    image = np.exp(-(np.indices((40, 200))[1] ** 2) / 200).astype(np.float32)
    same_bits(pde.dilation(da.from_array(image, chunks=40), 1), pde.dilation(image, 1))


def test_a_huge_fill_value_warns_unless_it_is_masked():
    image = noisy(SHAPE)
    image[:3] = 1e30
    with pytest.warns(UserWarning, match="fill value"):
        same_bits(pde.dilation(image, 2)[20:], pde.dilation(noisy(SHAPE), 2)[20:])
    same_bits(pde.dilation(image, 2, mask=image < 1e30)[3:], pde.dilation(image[3:], 2))


@pytest.mark.parametrize("gain", [1e-38, 1e36])
def test_the_ends_of_float32_warn(gain):
    with pytest.warns(UserWarning, match="goes wrong in float32"):
        pde.heat(noisy(SHAPE) * gain, 1)


@pytest.mark.parametrize("gain", [1e-200, 1e200])
def test_noise_that_float64_cannot_square_is_refused(gain):
    with pytest.raises(ValueError, match="rescale it"):
        pde.perona_malik(noisy(SHAPE).astype(float) * gain)


@pytest.mark.parametrize(("dtype", "value"), [("u4", 2**24 + 1), (">i4", -(2**31)), ("u8", 2**63 + 1)])
def test_integers_that_float32_rounds_give_a_warning(dtype, value, tmp_path):
    image = np.full((200, 200), 2**24, dtype)
    pde.heat(image, 1)
    image[0, 0] = value
    pde.heat(image, 1, mask=image != value)
    pde.dilate_labels(image, 1)
    with pytest.warns(UserWarning, match="integers beyond 16,777,216"):
        pde.heat(image, 1)
    image[:] = value
    with pytest.warns(UserWarning, match="integers beyond"):
        pde.heat(da.from_array(image), 1).compute()
    np.save(tmp_path / "in.npy", image)
    with pytest.warns(UserWarning, match="integers beyond"):
        pde.filter_file(pde.heat, tmp_path / "in.npy", tmp_path / "out.npy", sigma=1, spacing=1)

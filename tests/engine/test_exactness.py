"""Tiles, threads, regions, stages and chunks all give the same bits."""

import dask.array as da
import numpy as np
import pytest
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st

import napari_pde as pde
from napari_pde.engine import block, memory
from tests.cases import every_case, every_label_case, for_cases, noisy, same_bits, segmented

pytestmark = pytest.mark.filterwarnings("ignore:the last axis, of length")  # shapes are drawn at random


@pytest.fixture(autouse=True, scope="module")
def dirty_scratch():
    """Fill scratch memory with garbage, so that a kernel that reads it before writing fails."""
    take = memory.Scratch.take

    def take_dirty(self, shape, dtype):
        array = take(self, shape, dtype)
        garbage = [0, 1e4, -3, np.nan, np.inf]
        array[...] = np.random.default_rng().choice(garbage if array.dtype.kind == "f" else garbage[:3])
        return array

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(memory.Scratch, "take", take_dirty)
        yield


@st.composite
def problems(draw):
    ndim = draw(st.sampled_from([2, 3]))
    shape = [draw(st.integers(1, 24)) for _ in range(ndim)]
    shape[draw(st.integers(0, ndim - 1))] += 130  # long enough to be cut, even at the deepest reach
    image = noisy(shape, draw(st.integers(0, 99)))
    common = {"spacing": [draw(st.sampled_from([1, 1, 1.3, 2.7])) for _ in shape]}
    walls = draw(st.sampled_from(["none", "few", "mask"]))
    if walls == "few":
        image.flat[image.size // 3] = np.nan
    elif walls == "mask":
        common["mask"] = noisy(shape, 100) % 10 > 1
    return image, common


def uneven_chunks(data, size):
    cuts = data.draw(st.sets(st.integers(0, size), min_size=min(size, 5), max_size=9))
    return tuple(np.diff(sorted(cuts | {0, size})).tolist())


@every_case
@settings(max_examples=10)
@given(problems(), st.data())
def test_dask_chunks_give_the_same_bits(case, problem, data):
    image, common = problem
    lazy = case(
        da.from_array(image, chunks=tuple(uneven_chunks(data, size) for size in image.shape)), **common
    )
    assert isinstance(lazy, da.Array)
    same_bits(lazy, case(image, **common))


@every_case
@given(problems(), st.data())
def test_a_region_gives_the_same_bits(case, problem, data):
    image, common = problem
    job = case.definition.plan(image, **case.keywords(image.shape), **common)
    starts = [data.draw(st.integers(0, size - 1)) for size in image.shape]
    region = tuple(
        slice(a, data.draw(st.integers(a + 1, n))) for a, n in zip(starts, image.shape, strict=True)
    )
    same_bits(job.compute(region), job.compute()[region])


@every_case
@settings(max_examples=6)
@given(problems(), st.integers(1, 5), st.sampled_from([1, 2, 32]))
def test_tiles_threads_and_fused_steps_give_the_same_bits(case, problem, threads, fused):
    image, common = problem
    expected = case(image, threads=1, **common)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(block, "_FUSED_STEPS", [fused])
        patch.setattr(block, "piece_counts", lambda shape, *_: tuple(min(size, 3) for size in shape))
        same_bits(case(image, threads=threads, **common), expected)


@every_label_case
@pytest.mark.filterwarnings("ignore:.*labels vanished")
@settings(max_examples=12)
@given(problems(), st.sampled_from([1, 2]), st.data())
def test_labels_in_chunks_regions_and_tiles(case, problem, length, data):
    image, common = problem
    labels = segmented(image.shape, data.draw(st.integers(0, 99))).astype(np.int64)
    labels[labels == 41] = 2**60 + 1  # so that tiles differ in their codes
    function, keywords = case.definition.function, case.keywords(labels.shape, length) | common
    expected = function(labels, threads=1, **keywords)
    chunks = tuple(uneven_chunks(data, size) for size in labels.shape)
    same_bits(function(da.from_array(labels, chunks=chunks), **keywords), expected)
    region = tuple(slice(start := data.draw(st.integers(0, n - 1)), min(start + 9, n)) for n in labels.shape)
    same_bits(case.definition.plan(labels, **keywords).compute(region), expected[region])
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(block, "piece_counts", lambda shape, *_: tuple(min(size, 3) for size in shape))
        same_bits(function(labels, threads=3, **keywords), expected)


@every_case
def test_one_step_at_a_time_gives_the_same_bits(case):
    image = noisy((12, 20, 31))
    job = case.definition.plan(image, **case.keywords(image.shape), mask=image % 10 > 1)
    state = None
    for step in range(job.scheme.steps):
        state = job.compute(steps=range(step, step + 1), state=state)
    same_bits(state, job.compute())


@for_cases(lambda case: case.shares_edges)
def test_shared_edges_across_chunks_of_channels(case):
    image = noisy((3, 260, 20))
    image[1, 100, 7] = np.nan
    keywords = {"channel_axis": 0, "shared_edges": True}
    expected = case(image, (260, 20), **keywords)
    same_bits(case(da.from_array(image, chunks=(1, 10, 9)), (260, 20), **keywords), expected)
    job = case.definition.plan(image, **case.keywords((260, 20)), **keywords)
    region = np.s_[1:2, 90:110, 0:20]
    same_bits(job.compute(region), expected[region])


@for_cases(lambda case: not case.variant and any(p.about.kind == "grey" for p in case.definition.parameters))
def test_automatic_parameters_do_not_depend_on_the_chunks(case):
    image, function = noisy((70, 100, 110)), case.definition.function
    keywords = case.keywords(image.shape, automatic=True)
    chosen = pde.choose_parameters(function, image, **keywords)
    assert pde.choose_parameters(function, da.from_array(image, chunks=(7, 50, 33)), **keywords) == chosen


def test_lazy_masks_and_fields_on_a_time_series(rng):
    image, field, mask = noisy((3, 90, 70)), rng.normal(size=(90, 70, 2)), rng.random((90, 70)) > 0.1
    expected = pde.directional_blur(image, field, 1.2, axes=(1, 2), mask=mask)
    stored = [zarr.array(array, chunks=(2, 11, 13)[-array.ndim :]) for array in (image, field, mask)]
    lazy = pde.directional_blur(stored[0], stored[1], 1.2, axes=(1, 2), mask=stored[2])
    assert lazy.npartitions > 4
    same_bits(lazy, expected)
    same_bits(pde.directional_blur(image, stored[1], 1.2, axes=(1, 2), mask=stored[2]), expected)


@every_case
def test_removed_is_the_image_minus_the_result(case):
    image = noisy((9, 20, 150))
    expected = image.astype(np.float32) - case(image)
    same_bits(case(image, removed=True), expected)
    same_bits(case(da.from_array(image, chunks=(9, 7, 60)), removed=True), expected)


def test_no_steps_remove_nothing():
    assert not pde.heat(noisy((8, 8)), iterations=0, removed=True).any()

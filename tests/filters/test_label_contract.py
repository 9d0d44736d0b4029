"""Test the properties that every filter of labels must have."""

import warnings

import dask.array as da
import numpy as np
import pytest
import zarr

import napari_pde as pde
from napari_pde.blockwise import stages
from napari_pde.blockwise.runner import job_to_store
from napari_pde.catalogue import FILTERS
from napari_pde.filters.labels import checks
from tests.cases import every_label_case, in_2d_and_3d, radii, same_bits, segmented

pytestmark = pytest.mark.filterwarnings("ignore:.*labels vanished")


@every_label_case
@pytest.mark.parametrize("dtype", ["u1", "i1", ">u2", "i4", "u4", "i8", "u8", "f2", "f4", ">f8"])
def test_keeps_the_dtype_and_every_number_and_favours_none(case, dtype, rng):
    labels, native = segmented((9, 20, 23)), np.dtype(dtype).newbyteorder("=")
    top = 2 ** (np.finfo(native).nmant + 1) if native.kind == "f" else np.iinfo(native).max
    numbers = np.array([0, *(top - int(step) for step in rng.permutation(42))], native)
    if native.kind == "i":
        numbers[1::2] *= -1
    given = numbers[labels].astype(dtype)
    given.flags.writeable = False
    expected = case(labels)
    assert (expected != labels).any()
    same_bits(case(given), numbers[expected])
    same_bits(case(da.from_array(given, chunks=10)), numbers[expected])


@every_label_case
def test_takes_booleans_and_any_memory_layout(case):
    labels = segmented((9, 12, 18))
    same_bits(case(labels > 0), case(np.sign(labels)) > 0)
    same_bits(case(np.asfortranarray(labels)), case(labels))
    same_bits(case.definition.function(labels=labels.repeat(2, axis=2)[..., ::2], **case.given), case(labels))


@every_label_case
@pytest.mark.parametrize("value", [0.5, np.nan, np.inf])
def test_refuses_what_is_not_whole(case, value):
    image = np.zeros((8, 200), np.float32)
    image[3, 5] = value
    with pytest.raises(ValueError, match=f"whole numbers, but this image holds {value}"):
        case.definition.plan(image, **case.given)
    with pytest.raises(ValueError, match="whole numbers"):
        case(zarr.array(np.roll(image, 95)))
    lazy = case(da.from_array(image, chunks=50))
    with pytest.raises(ValueError, match="whole numbers"):
        lazy.compute()


@every_label_case
def test_refuses_to_subtract_labels(case):
    with pytest.raises(ValueError, match="cannot be subtracted"):
        case(segmented((8, 8)), removed=True)


@every_label_case
@in_2d_and_3d
@pytest.mark.parametrize("slant", [0, 1])
def test_nothing_crosses_a_wall_or_comes_out_of_it(case, shape, slant):
    indices, labels = np.indices(shape), segmented(shape)
    side = indices[-1] - slant * (indices[-2] - 9) - 10
    result = case(labels, mask=side != 0)
    same_bits(result[side == 0], labels[side == 0])
    other = np.where(side >= 0, segmented(shape, 1) + 2**30, labels)
    same_bits(case(other, mask=side != 0)[side < 0], result[side < 0])


@every_label_case
@in_2d_and_3d
def test_a_box_mask_acts_as_the_border_does(case, shape):
    labels, mask = segmented(shape), np.zeros(shape, bool)
    box = tuple(slice(2, size - 3) for size in shape)
    mask[box] = True
    same_bits(case(labels, mask=mask)[box], case(labels[box]))


@every_label_case
@pytest.mark.parametrize("shape", [(1, 1), (1, 9), (9, 1), (2, 2, 2), (15, 1, 1), (9, 17, 33)])
def test_one_label_or_none_stays(case, shape):
    for labels in (np.zeros(shape, int), np.full(shape, 3)):
        same_bits(case(labels), labels)
        same_bits(case(labels, mask=radii(shape) < 4), labels)
        same_bits(case.definition.function(labels, 1000), labels)


@every_label_case
def test_other_axes_are_independent_and_units_do_not_matter(case):
    labels = segmented((2, 9, 2, 11, 13))
    result = case.definition.function(
        labels, spacing=(0.0021, 0.001, 0.001), channel_axis=2, **case.keywords((), length=0.001)
    )
    for time, channel in np.ndindex(2, 2):
        same_bits(result[time, :, channel], case(labels[time, :, channel], spacing=(2.1, 1, 1)))


@every_label_case
def test_evolution_and_sweep(case):
    labels, function = segmented((30, 40)), case.definition.function
    ((name, length),) = case.given.items()
    expected = np.stack([labels, case(labels)])
    same_bits(pde.evolution(function, labels, frames=4, **case.given)[::3], expected)
    same_bits(pde.evolution(function, da.from_array(labels), frames=2, **case.given), expected)
    same_bits(pde.sweep(function, labels, name, [0, length]), expected)


@every_label_case
def test_progress_can_cancel(case):
    def cancel(fraction):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        case(segmented((20, 20)), progress=cancel)


def with_specks():
    labels = np.zeros((12, 30, 40), np.uint32)
    labels[2:10, 2:14, 2:14], labels[6, 20, 30], labels[3, 25, 8] = 5, 4_000_000_001, 9
    return labels


SPECKS_GONE = "2 of 3 labels vanished: 9, 4000000001$"


@pytest.mark.parametrize("function", [pde.erode_labels, pde.open_labels, pde.smooth_labels])
def test_says_which_labels_vanished(function):
    with pytest.warns(UserWarning, match=SPECKS_GONE):
        function(with_specks(), 1.5)
    with warnings.catch_warnings(action="error"):
        function(with_specks() == 5, 1.5)


def test_stacks_say_which_labels_vanished():
    with pytest.warns(UserWarning, match=SPECKS_GONE):
        pde.evolution(pde.open_labels, with_specks(), radius=2)
    with pytest.warns(UserWarning, match=f"at radius 2, {SPECKS_GONE}"):
        pde.sweep(pde.open_labels, with_specks(), "radius", [0, 2])


@pytest.mark.parametrize("held", [np.asarray, lambda array: da.from_array(array, chunks=(1, 5, 9, 40))])
def test_a_label_lost_at_one_time_point_is_reported(held, monkeypatch):
    monkeypatch.setattr(checks, "_BLOCK_VOXELS", 2000)
    monkeypatch.setattr(checks, "_READ_BYTES", 50_000)
    labels = np.stack([with_specks(), (with_specks() == 5) * np.uint32(9)])
    job = FILTERS["erode_labels"].plan(held(labels), 1)
    assert job.review(held(job.compute())) == (
        "1 of 3 labels vanished: 4000000001",
        "1 of 3 labels vanished from some time points, channels or slices only: 9",
    )


def test_a_run_in_blocks_keeps_the_labels_and_says_which_vanished(tmp_path, monkeypatch):
    monkeypatch.setattr(stages, "TASK_BYTES", 100_000)
    monkeypatch.setattr("napari_pde.batch.file.IN_MEMORY_BYTES", 0)
    labels = with_specks()
    expected = pde.open_labels(labels, 1.5)
    job = FILTERS["open_labels"].plan(labels, 1.5)
    with pytest.warns(UserWarning, match=SPECKS_GONE):
        job_to_store(job, pde.Volume(labels, "xyz"), tmp_path / "out.zarr")
    same_bits(np.asarray(pde.read(tmp_path / "out.zarr").data).T, expected)
    np.save(tmp_path / "in.npy", labels)
    with pytest.warns(UserWarning, match=SPECKS_GONE):
        pde.filter_file(pde.open_labels, tmp_path / "in.npy", tmp_path / "out.npy", radius=1.5, spacing=1)
    same_bits(np.load(tmp_path / "out.npy"), expected)

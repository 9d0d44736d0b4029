"""Reading and writing gzip."""

import bz2
import gzip
import zlib

import dask.array as da
import nibabel
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import basic_indices
from scipy.ndimage import gaussian_filter

from napari_pde.io import Volume, binary, gzip_stream, lazy, read, streaming, write
from napari_pde.io.raw import RawLayout


@pytest.fixture
def small_steps(monkeypatch):
    for name, size in [
        ("_PIECE_BYTES", 3000),
        ("_CHECKPOINT_BYTES", 4096),
        ("_SLAB_BYTES", 16384),
        ("_READ_BYTES", 500),
    ]:
        monkeypatch.setattr(gzip_stream, name, size)


@pytest.fixture
def data(rng):
    return np.concatenate([rng.normal(size=(32, 32, 20, 4)), rng.poisson(3, (32, 32, 20, 4))], axis=2).astype(
        "f4"
    )


def test_the_output_is_one_identical_member_for_any_thread_count(tmp_path, data, small_steps, monkeypatch):
    write(tmp_path / "a.nii", Volume(data, "xyzt"))
    for threads in "13":
        monkeypatch.setenv("NAPARI_PDE_THREADS", threads)
        beside = []
        write(
            tmp_path / f"{threads}.nii.gz",
            Volume(data, "xyzt"),
            progress=lambda _, to=beside: to.extend(tmp_path.glob("*.plain")),
        )
        assert not beside
    assert (stored := (tmp_path / "1.nii.gz").read_bytes()) == (tmp_path / "3.nii.gz").read_bytes()
    member = zlib.decompressobj(31)
    assert member.decompress(stored) == (tmp_path / "a.nii").read_bytes()
    assert (member.eof, member.unused_data) == (True, b"")


@pytest.mark.parametrize("kind", ["noise", "whole numbers", "masked"])
def test_at_most_a_tenth_larger_than_zlib_makes_it(tmp_path, kind, rng):
    noise = rng.normal(99, 9, (8, 128, 256)).astype("f4")
    values = {"noise": noise, "whole numbers": noise.round(), "masked": noise * (np.arange(256) < 60)}[kind]
    write(tmp_path / "a.nii.gz", values)
    assert (tmp_path / "a.nii.gz").stat().st_size < 1.1 * len(zlib.compress(values.tobytes()))


@pytest.mark.parametrize("dtype", ["u1", "i2", "i4"])
def test_labels_are_smaller_than_nibabel_makes_them(tmp_path, dtype, rng):
    smooth = gaussian_filter(rng.normal(size=(128, 128, 32)), 6)
    labels = np.digitize(smooth / smooth.std(), [0, 0.5, 1, 2]).astype(dtype)
    write(tmp_path / "a.nii.gz", Volume(labels, "xyz"))
    nibabel.Nifti1Image(labels, np.eye(4)).to_filename(tmp_path / "b.nii.gz")
    np.testing.assert_array_equal(nibabel.load(tmp_path / "a.nii.gz").dataobj, labels)
    assert (tmp_path / "a.nii.gz").stat().st_size < (tmp_path / "b.nii.gz").stat().st_size


@pytest.mark.parametrize("chunks", [(32, 32, 7, 1), (9, 32, 40, 3), (20, 20, 1, 1)])
@pytest.mark.parametrize("largest", [2**30, 100])
def test_chunks_of_any_shape_are_put_in_order(tmp_path, data, chunks, largest, monkeypatch):
    monkeypatch.setattr(streaming, "REGION_BYTES", 40000)
    monkeypatch.setattr(binary, "_LARGEST_SLAB_BYTES", largest)
    data = data[:, :, :9]
    write(tmp_path / "a.nii.gz", Volume(da.from_array(data, chunks), "xyzt"))
    np.testing.assert_array_equal(nibabel.load(tmp_path / "a.nii.gz").dataobj, data)
    assert [each.name for each in tmp_path.iterdir()] == ["a.nii.gz"]


@pytest.mark.parametrize("members", [1, 7])
def test_slabs_in_any_order_cost_a_few_passes(tmp_path, data, members, small_steps, monkeypatch, rng):
    stored = np.frombuffer(nibabel.Nifti1Image(data, np.eye(4)).to_bytes(), np.uint8)
    (tmp_path / "a.nii.gz").write_bytes(
        b"".join(gzip.compress(each, 1) for each in np.array_split(stored, members))
    )
    inflated, original = [], gzip_stream._Cursor.read
    monkeypatch.setattr(
        gzip_stream._Cursor, "read", lambda *given: inflated.append(original(*given)) or inflated[-1]
    )
    monkeypatch.setattr(lazy, "LAZY_ABOVE_BYTES", 1000)
    slabs = read(tmp_path / "a.nii.gz").data
    assert slabs.chunksize == (32, 32, 4, 1)
    assert bool(inflated) == (members > 1)
    for z, t in rng.permutation(list(np.ndindex(10, 4))):
        np.testing.assert_array_equal(
            slabs.blocks[:, :, z, t].compute(), data[:, :, 4 * z : 4 * z + 4, t : t + 1]
        )
    assert sum(map(len, inflated)) < 2.5 * data.nbytes


@pytest.mark.parametrize("members", [1, 7, 300])
def test_a_whole_array_and_its_tail_are_read_across_members(tmp_path, data, members, small_steps):
    stored = np.frombuffer(b"head" + data.tobytes() + b"tail", np.uint8)
    (tmp_path / "a.gz").write_bytes(
        b"".join(gzip.compress(each, 1) for each in np.array_split(stored, members))
    )
    reader = gzip_stream.GzipReader(RawLayout(tmp_path / "a.gz", 4, data.shape, data.dtype))
    np.testing.assert_array_equal(reader.load(lazy=False), data)
    assert reader.tail() == b"tail"


@given(st.data())
def test_any_basic_index(tmp_path_factory, drawn):
    values, path = np.arange(120, dtype=">i2").reshape(4, 5, 6), tmp_path_factory.mktemp("gz") / "a.gz"
    path.write_bytes(gzip.compress(b"abc" + values.tobytes()))
    reader = gzip_stream.GzipReader(RawLayout(path, 3, values.shape, values.dtype))
    for key in drawn.draw(
        st.lists(basic_indices(values.shape, allow_ellipsis=False), min_size=5, max_size=5)
    ):
        np.testing.assert_array_equal(reader[key], values[key].astype("i2"), strict=True)


@pytest.mark.parametrize("suffix", [".nii", ".nii.gz"])
def test_a_volume_in_the_other_order_and_another_type(tmp_path, suffix, rng):
    values = np.asfortranarray(rng.normal(0, 99, (9, 21, 13)))[::-1]
    write(tmp_path / f"a{suffix}", values, dtype="i2")
    np.testing.assert_array_equal(nibabel.load(tmp_path / f"a{suffix}").dataobj, values.round().T)


def test_bzip2(tmp_path, data):
    (tmp_path / "a.nii.bz2").write_bytes(bz2.compress(nibabel.Nifti1Image(data[:4], np.eye(4)).to_bytes()))
    np.testing.assert_array_equal(read(tmp_path / "a.nii.bz2").data, data[:4], strict=True)

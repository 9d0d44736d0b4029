"""Behaviour that every format shares."""

import pickle
import subprocess
import sys
import tracemalloc
from dataclasses import replace

import dask.array as da
import numpy as np
import pytest
import SimpleITK as sitk
import tifffile
import zarr

from napari_pde.io import Volume, raw, read, streaming, write
from napari_pde.io.axes import transposed
from napari_pde.io.details import AxisContent, Details

WITH_GEOMETRY = [".nii", ".nii.gz", ".nrrd", ".tif", ".ome.tif", ".ome.zarr"]
WITH_FOUR_AXES = [".mgz", ".mrc"]
FOR_STACKS = [*WITH_GEOMETRY, ".npy"]


def round_trip(folder, suffix, volume, **options):
    write(folder / f"é 1.5 [a]{suffix}", volume, **options)
    return transposed(read(folder / f"é 1.5 [a]{suffix}"), volume.axes)


@pytest.mark.parametrize("suffix", [*WITH_GEOMETRY, ".NII.GZ", ".TIFF", ".ZARR"])
def test_a_hyperstack_comes_back_whole(tmp_path, suffix, hyperstack):
    back = round_trip(tmp_path, suffix, hyperstack)
    np.testing.assert_array_equal(np.asarray(back.data), hyperstack.data, strict=True)
    for field in ("axes", "spacing", "unit", "affine", "origin", "filters", "channel_names", "time_step"):
        assert getattr(back, field) == getattr(hyperstack, field), field


@pytest.mark.parametrize("suffix", [*WITH_GEOMETRY, *WITH_FOUR_AXES])
@pytest.mark.parametrize("axes", ["yx", "zyx", "tyx", "cyx", "czyx", "xyzt"])
def test_any_axes_come_back_with_no_unit_made_up(tmp_path, suffix, axes, rng):
    dtype = np.int16 if suffix == ".mgz" else np.uint16
    volume = Volume(rng.integers(0, 999, (4, 3, 5, 3)[: len(axes)], dtype), axes, 0.5)
    back = round_trip(tmp_path, suffix, volume)
    np.testing.assert_array_equal(np.asarray(back.data), volume.data, strict=True)
    assert (back.axes, back.spacing, back.unit, back.rgb) == (volume.axes, volume.spacing, None, False)


@pytest.mark.parametrize("suffix", WITH_GEOMETRY)
def test_a_scan_keeps_its_place_in_the_patient(tmp_path, suffix, oblique_affine, rng):
    back = round_trip(
        tmp_path, suffix, Volume(rng.random((4, 5, 6)), "xyz", unit="mm", affine=oblique_affine)
    )
    np.testing.assert_allclose(back.affine, oblique_affine, atol=1e-5)


@pytest.mark.parametrize("suffix", [*WITH_GEOMETRY, *WITH_FOUR_AXES, ".png"])
@pytest.mark.parametrize(("dtype", "channels"), [("u1", 3), ("u1", 4), ("f4", 3)])
def test_colour_stays_colour(tmp_path, suffix, dtype, channels, rng):
    volume = Volume(rng.integers(0, 256, (6, 7, channels)).astype(dtype), rgb=True)
    back = round_trip(tmp_path, suffix, volume)
    assert back.rgb
    np.testing.assert_array_equal(np.asarray(back.data), volume.data)


@pytest.mark.parametrize("suffix", WITH_GEOMETRY)
def test_another_axis_is_stored_as_time_while_that_is_free(tmp_path, suffix):
    write(tmp_path / f"a{suffix}", Volume(np.zeros((2, 3, 4, 5)), ("kappa", "z", "y", "x")))
    assert transposed(read(tmp_path / f"a{suffix}"), "tzyx").data.shape == (2, 3, 4, 5)
    with pytest.raises(ValueError, match=r"not the axes kappa, t, c, y, x; save as \.npy"):
        write(tmp_path / f"b{suffix}", Volume(np.zeros((2,) * 5), ("kappa", *"tcyx")))


@pytest.mark.parametrize("suffix", [*FOR_STACKS, ".png"])
def test_a_requested_dtype_is_rounded_and_clipped(tmp_path, suffix):
    back = round_trip(tmp_path, suffix, Volume(np.array([[-3, 1.6], [300, np.nan]])), dtype="uint8")
    np.testing.assert_array_equal(np.asarray(back.data), np.array([[0, 2], [255, 0]], np.uint8), strict=True)


@pytest.mark.parametrize("suffix", FOR_STACKS)
@pytest.mark.parametrize("dtype", ["?", "i1", ">i2", "u4", "f2", ">f4", "f8"])
def test_every_usual_dtype_keeps_its_values(tmp_path, suffix, dtype):
    data = np.arange(24).reshape(2, 3, 4).astype(dtype)
    np.testing.assert_array_equal(np.asarray(round_trip(tmp_path, suffix, Volume(data)).data), data)


@pytest.mark.parametrize("suffix", [".nii", ".nii.gz", ".nrrd"])
@pytest.mark.parametrize("dtype", ["u4", "i8", "u8"])
def test_labels_keep_every_number_and_their_place(tmp_path, suffix, dtype, oblique_affine):
    data = np.resize(np.array([0, 7, 4_000_000_001, np.iinfo(dtype).max], dtype), (2, 3, 4))
    back = round_trip(
        tmp_path, suffix, Volume(data, "xyz", unit="mm", affine=oblique_affine, details=Details(labels=True))
    )
    assert back.details.labels
    np.testing.assert_allclose(back.affine, oblique_affine, atol=1e-5)
    for found in (back.data, sitk.GetArrayFromImage(sitk.ReadImage(next(tmp_path.iterdir()))).T):
        np.testing.assert_array_equal(found, data, strict=True)


@pytest.mark.parametrize("suffix", [".nii", ".nrrd", *WITH_FOUR_AXES])
def test_uneven_slices_are_remembered_and_echoes_get_no_time_step(tmp_path, suffix):
    details = Details(uneven_gaps=(1, 5), contents={"t": AxisContent("echo time in ms", (5, 9))})
    volume = Volume(np.zeros((2, 3, 4, 5), "f4"), time_step=3, details=details)
    with pytest.warns(UserWarning, match="other programs will take them to be even"):
        back = round_trip(tmp_path, suffix, volume)
    assert (back.details, back.time_step) == (details, None)


@pytest.mark.parametrize("suffix", WITH_FOUR_AXES)
@pytest.mark.parametrize("wrap", [np.asarray, da.from_array])
def test_an_unsupported_dtype_never_loses_values_silently(tmp_path, suffix, wrap):
    for dtype in ("u1", "i1", "u2", "u4", "i8", "u8", "f2"):
        data = np.array([[0, 1], [100, 2**24 if dtype[1] in "48" else 127]], dtype)
        np.testing.assert_array_equal(
            round_trip(tmp_path, suffix, Volume(wrap(data)), overwrite=True).data, data
        )
    for dtype, labels in [("u4", False), ("i8", False), ("f8", True)]:
        volume = Volume(wrap(np.full((2, 2), 4_000_000_001, dtype)), details=Details(labels=labels))
        with pytest.raises(ValueError, match=r"cannot hold 4000000001.*save as \.nii or \.nrrd"):
            write(tmp_path / f"b{suffix}", volume)
    with pytest.warns(UserWarning, match="no float64: the values are stored as float32"):
        write(tmp_path / f"b{suffix}", wrap(np.full((2, 2), 0.1)))


@pytest.mark.parametrize("suffix", [*FOR_STACKS, *WITH_FOUR_AXES])
def test_a_lazy_volume_streams_with_each_chunk_computed_once(tmp_path, suffix, monkeypatch):
    monkeypatch.setattr(streaming, "REGION_BYTES", 2**20)
    computed, fractions = [], []
    chunks = ((30,) * 24 + (7,), (100, 60), (70, 70, 20))

    def block(*index):
        computed.append(index)
        return np.full([along[i] for along, i in zip(chunks, index, strict=True)], sum(index), np.float32)

    # A plain graph: optimising that of map_blocks for each region is slow while memory is traced.
    graph = {("block", *index): (block, *index) for index in np.ndindex(*map(len, chunks))}
    lazy = da.Array(graph, "block", chunks, np.float32)
    write(tmp_path / f"warm{suffix}", np.zeros((2, 2), "f4"))
    tracemalloc.start()
    write(tmp_path / f"a{suffix}", lazy, progress=fractions.append)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < lazy.nbytes / 2
    assert len(computed) == len(set(computed)) == lazy.npartitions
    assert fractions == sorted(fractions)
    assert fractions[-1] == 1
    back = transposed(read(tmp_path / f"a{suffix}"), "zyx").data
    assert np.array_equal(np.asarray(back), lazy.compute(scheduler="sync"))


def test_lazy_arrays_compute_in_another_process_and_folder(tmp_path, monkeypatch, rng):
    monkeypatch.chdir(tmp_path)
    data = rng.integers(0, 999, (40, 9, 300), np.uint16)
    names = [f"a{suffix}" for suffix in (".nii", ".tif", ".zarr", ".npy")]
    for name in names:
        write(name, data)
    tifffile.imwrite("packed.tif", data, compression="lzw", imagej=True, metadata={"axes": "ZYX"})
    with pytest.warns(UserWarning, match="voxel size"):
        packed = read("packed.tif", lazy=True).data
    arrays = [packed, *(transposed(read(name, lazy=True), "zyx").data for name in names)]
    script = (
        "import pickle, sys; print(*(a[30:, 2, 250:].sum().compute() for a in pickle.load(sys.stdin.buffer)))"
    )
    output = subprocess.check_output([sys.executable, "-c", script], input=pickle.dumps(arrays), cwd="..")
    assert list(map(int, output.split())) == [data[30:, 2, 250:].sum()] * 5


@pytest.mark.parametrize("order", ["C", "F"])
def test_raw_voxels_are_read_in_pieces(tmp_path, order, monkeypatch, rng):
    monkeypatch.setattr(raw, "_MAPPED_BYTES", 100)
    data = np.asarray(rng.random((7, 8, 9)), ">f8", order)
    np.save(tmp_path / "a.npy", data)
    np.testing.assert_array_equal(read(tmp_path / "a.npy").data, data)
    np.testing.assert_array_equal(
        read(tmp_path / "a.npy", lazy=True).data[::-2, 3, 1:].compute(), data[::-2, 3, 1:]
    )


def test_a_huge_file_opens_lazily_and_gives_a_region(tmp_path):
    sparse = np.lib.format.open_memmap(tmp_path / "a.npy", "w+", np.uint16, (300, 1024, 1024))
    sparse[200, 5, 1000] = 7
    sparse.flush()
    data = read(tmp_path / "a.npy").data
    assert isinstance(data, da.Array)
    assert data.blocks[0, 0, 0].nbytes <= 2**22
    assert data[200, 5, 999:1001].compute().tolist() == [0, 7]


def test_a_replaced_file_is_not_read_through_its_old_layout(tmp_path):
    write(tmp_path / "a.nii", np.ones((4, 4, 4), np.int16))
    volume = read(tmp_path / "a.nii", lazy=True)
    write(tmp_path / "a.nii", volume, dtype="f4", overwrite=True)
    assert (read(tmp_path / "a.nii").data == 1).all()
    with pytest.raises(ValueError, match="changed since it was opened"):
        volume.data.compute()


@pytest.mark.parametrize("suffix", [".tif", ".ome.tif", ".npy", ".png"])
@pytest.mark.parametrize("kept", [0, 0.001, 0.5, 0.9])
def test_a_truncated_file_is_named_in_one_line(tmp_path, suffix, kept, rng):
    path = tmp_path / f"cut{suffix}"
    write(path, rng.integers(0, 256, (64, 640) if suffix == ".png" else (10, 64, 64), np.uint8))
    path.write_bytes(path.read_bytes()[: int(path.stat().st_size * kept)])
    with pytest.raises(ValueError, match=rf"^cut{suffix} is truncated or damaged [^\n]*$"):
        read(path, lazy=True)


def test_paths_that_are_not_images_are_refused(tmp_path):
    (tmp_path / "notes.txt").write_text("hello")
    np.save(tmp_path / "line.npy", np.arange(3))
    np.save(tmp_path / "objects.npy", np.array([[{}]]))
    for name, message in [
        ("absent.nii", "does not exist"),
        ("notes.txt", "not in a format we read"),
        ("line.npy", "not an image"),
        ("objects.npy", "not an image"),
        ("", "no DICOM images"),
    ]:
        with pytest.raises((ValueError, OSError), match=message):
            read(tmp_path / name)
    with pytest.raises(ValueError, match=r"must end in one of \.nii"):
        write(tmp_path / "a.jpg", np.zeros((2, 2)))
    with pytest.raises(ValueError, match="type of number"):
        write(tmp_path / "a.nii", np.zeros((2, 2)), dtype="big")


def test_a_record_may_hold_numpy_values_and_infinity(tmp_path, hyperstack):
    record = {"direction": np.array([0, 1]), "kappa": np.float32(2), "limit": np.inf}
    back = round_trip(tmp_path, ".zarr", replace(hyperstack, filters=[record]))
    assert back.filters == ({"direction": [0, 1], "kappa": 2, "limit": "Infinity"},)


def test_json_metadata_of_a_later_version_is_ignored(tmp_path, hyperstack):
    write(tmp_path / "a.zarr", hyperstack)
    zarr.open_group(tmp_path / "a.zarr").attrs["napari_pde"] = {"format_version": 2, "filters": 5}
    with pytest.warns(UserWarning, match="unknown version"):
        assert read(tmp_path / "a.zarr").filters == ()

"""ND2, LIF, CZI and HDF5."""

import json

import h5py
import nd2
import numpy as np
import pytest

from napari_pde.io import formats, read, write
from napari_pde.io.details import AxisContent, Channel
from napari_pde.io.reader import list_series
from tests.io.microscope_files import leica_image, write_czi, write_lif, write_nd2, zeiss_planes


def same(volume, expected):
    np.testing.assert_array_equal(np.asarray(volume.data), expected, strict=True)


def names(path):
    return [each.name for each in list_series(path)]


@pytest.fixture
def data(rng):
    return rng.integers(0, 4000, (3, 2, 4, 2, 5, 6), np.uint16)


@pytest.mark.parametrize("lazy", [False, True])
def test_nd2_positions_are_series(tmp_path, data, lazy):
    write_nd2(path := tmp_path / "a.nd2", data, seconds=[2, 17, 32])
    np.testing.assert_array_equal(nd2.imread(path), data)
    with pytest.raises(ValueError, match=r"series=.*0: well 0; 1: well 1"):
        read(path)
    volume = read(path, lazy=lazy, series="well 1")
    same(volume, data[:, 1])
    assert (volume.axes, volume.spacing, volume.unit) == (tuple("tzcyx"), (2, 0.25, 0.25), "µm")
    assert (volume.time_step, volume.channel_names) == (15, ("DAPI", "Cy5"))
    assert volume.details.channels == (
        Channel((0, 0, 255), emission_nm=461),
        Channel((255, 0, 0), emission_nm=670),
    )
    assert [volume.details.stage_position[name] for name in "xy"] == [100, -5]


def test_nd2_of_one_plane(tmp_path, data):
    write_nd2(tmp_path / "a.nd2", data[:1, :1, :1, :1])
    same(read(tmp_path / "a.nd2"), data[0, 0, 0, 0])


def test_uneven_times_are_listed_and_give_no_step(tmp_path, data):
    write_nd2(tmp_path / "a.nd2", data[:, :1], seconds=[2, 3, 60])
    volume = read(tmp_path / "a.nd2")
    assert (volume.time_step, volume.details.contents) == (None, {"t": AxisContent("time in s", (0, 1, 58))})


def test_a_stopped_nd2_gives_its_whole_time_points_and_no_zeros(tmp_path, data):
    write_nd2(tmp_path / "a.nd2", data, taken=21)
    with pytest.warns(UserWarning, match="21 of the 24 frames"):
        same(read(tmp_path / "a.nd2", series=1), data[:2, 1])


def test_frames_that_an_nd2_lacks_are_named(tmp_path, rng):
    data = rng.integers(1, 4000, (3, 2, 4, 1, 5, 6), np.uint16)
    write_nd2(path := tmp_path / "a.nd2", data, without=[14, 15])
    same(read(path, series=0), data[:, 0, :, 0])
    with pytest.warns(UserWarning, match="lacks 2 of its 12 frames, first frame 14, t 1, z 2 .*zeros"):
        read(path, series=1, lazy=True)
    write_nd2(path, data, without=[22, 23])
    with pytest.warns(UserWarning, match="22 of the 24 frames"):
        same(read(path, series=1), data[:2, 1, :, 0])


@pytest.mark.parametrize("lazy", [False, True])
def test_nd2_colour_is_red_first(tmp_path, rng, lazy):
    stored = rng.integers(0, 4000, (1, 1, 2, 3, 5, 6), np.uint16)
    write_nd2(tmp_path / "a.nd2", stored, colour=True)
    blue, green, red = stored[0, 0].swapaxes(0, 1)
    same(volume := read(tmp_path / "a.nd2", lazy=lazy), np.stack([red, green, blue], -1))
    assert (volume.axes, volume.rgb) == (tuple("zyxc"), True)


def test_a_missing_library_gives_the_pip_command(tmp_path, monkeypatch):
    monkeypatch.setattr(formats, "find_spec", lambda name: None)
    for name, library in [("a.nd2", "nd2"), ("a.mha", "SimpleITK")]:
        (tmp_path / name).touch()
        with pytest.raises(ValueError, match=f"pip install {library}$"):
            read(tmp_path / name)


@pytest.mark.parametrize("lazy", [False, True])
def test_lif_images_and_tiles_are_series(tmp_path, data, lazy):
    extra = (
        '<Attachment Name="TileScanInfo"><Tile/><Tile PosX="0.002" PosY="0.001"/></Attachment>'
        '<Attachment Name="ViewerScaling"><ChannelScalingInfo BlackValue="0" WhiteValue="0.2"/>'
        '<ChannelScalingInfo BlackValue="0" WhiteValue="1"/></Attachment>'
    )
    channels = [{"LUTName": "Blue", "dye": "Leica/DAPI"}, {"LUTName": "Red"}]
    images = {
        "scan": leica_image(data, "TMZCYX", channels, extra),
        "snap": leica_image(data[0, 0, 0, 0], "YX"),
    }
    write_lif(path := tmp_path / "a.lif", images)
    assert names(path) == ["scan/tile 0", "scan/tile 1", "snap"]
    same(read(path, lazy=lazy, series="snap"), data[0, 0, 0, 0])
    volume = read(path, lazy=lazy, series=1)
    same(volume, data[:, 1])
    assert (volume.axes, volume.spacing, volume.unit) == (tuple("tzcyx"), pytest.approx((2, 0.5, 0.25)), "µm")
    assert (volume.time_step, volume.channel_names) == (3, ("DAPI", "Red"))
    assert volume.details.channels[0] == Channel((0, 0, 255), display_range=(0, 13107))
    assert volume.details.stage_position == {"x": 2000, "y": 1000}


def test_lif_colour_is_red_first_and_without_the_padding_of_its_rows(tmp_path, rng):
    stored = rng.integers(0, 256, (5, 8, 3), np.uint8)
    channels = [{"ChannelTag": tag} for tag in (3, 2, 1)]
    write_lif(tmp_path / "a.lif", {"a": leica_image(stored, "YXS", channels, width=7)})
    same(volume := read(tmp_path / "a.lif"), stored[:, :7, ::-1])
    assert volume.rgb


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize(("dtype", "padding"), [("u1", 1), ("u1", 3), ("u2", 2)])
@pytest.mark.parametrize("axes", ["YXS", "TZYXS", "ZYX", "ZCYX", "CZYX"])
def test_lif_rows_may_be_padded_by_any_number_of_bytes(tmp_path, rng, axes, dtype, padding, lazy):
    stored = rng.integers(0, 256, [{"X": 7, "Y": 5, "Z": 2}.get(name, 3) for name in axes], dtype)
    channels = [{"ChannelTag": tag} for tag in (3, 2, 1)] if "S" in axes else [{}] * (1 + 2 * ("C" in axes))
    write_lif(tmp_path / "a.lif", {"a": leica_image(stored, axes, channels, padding=padding)})
    same(volume := read(tmp_path / "a.lif", lazy=lazy), stored[..., ::-1] if "S" in axes else stored)
    assert (volume.axes, volume.rgb) == (tuple(axes.lower().replace("s", "c")), "S" in axes)


def test_lif_channels_may_each_be_in_colour(tmp_path, rng):
    stored = rng.integers(0, 256, (2, 5, 6, 3), np.uint8)
    channels = [{"ChannelTag": 1 + at % 3, "BytesInc": at // 3 * 90 + at % 3} for at in range(6)]
    write_lif(tmp_path / "a.lif", {"a": leica_image(stored, "CYXS", channels)})
    same(volume := read(tmp_path / "a.lif"), stored)
    assert (volume.axes, volume.rgb) == (("channel", *"yxc"), True)


@pytest.mark.parametrize("suffix", [".tif", ".ome.tif", ".zarr"])
def test_a_lif_with_time_and_wavelength_is_saved_with_the_wavelengths_as_channels(tmp_path, data, suffix):
    write_lif(tmp_path / "a.lif", {"a": leica_image(stored := data[:, 0, :, 0].copy(), "TEYX")})
    write(tmp_path / f"a{suffix}", read(tmp_path / "a.lif"))
    same(back := read(tmp_path / f"a{suffix}"), stored)
    assert (back.axes, back.time_step) == (tuple("tcyx"), 3)
    assert back.details.contents == {"c": AxisContent("emission wavelength in nm", (0, 10, 20, 30))}


def test_unusual_lif_images_are_read_as_far_as_possible(tmp_path, data):
    xml, voxels = leica_image(data[:, 0, :, 0], "TZYX")
    mixed = leica_image(data[0, 0, 0], "CYX", [{}, {"Resolution": 8}])
    write_lif(tmp_path / "a.lif", {"mixed": mixed, "stopped": (xml, voxels[:-10])})
    with pytest.warns(UserWarning, match="stopped after 2 of 3 time points"):
        same(read(tmp_path / "a.lif", series="stopped"), data[:2, 0, :, 0])
    with pytest.raises(ValueError, match="several types; export it"):
        read(tmp_path / "a.lif", series="mixed")


def test_scaled_lif_values_warn(tmp_path, data):
    write_lif(tmp_path / "a.lif", {"a": leica_image(data[0, 0, 0, 0], "YX", [{"Max": 12.5, "Unit": "ns"}])})
    with pytest.warns(UserWarning, match="stand for 0 to 12.5 ns"):
        read(tmp_path / "a.lif")


@pytest.mark.parametrize(("lazy", "zstd"), [(False, False), (True, True)])
def test_czi_scenes_are_series(tmp_path, data, lazy, zstd):
    planes = zeiss_planes(data[:, 0], "TZC", S=0) + zeiss_planes(data[:, 1], "TZC", S=1, X=-700, Y=90)
    write_czi(path := tmp_path / "a.czi", planes[::-1], zstd)
    assert names(path) == ["scene 0", "B2"]
    volume = read(path, lazy=lazy, series="B2")
    same(volume, data[:, 1].swapaxes(1, 2))
    assert (volume.axes, volume.spacing, volume.unit) == (tuple("tczyx"), (2, 0.5, 0.25), "µm")
    assert (volume.time_step, volume.channel_names) == (15, ("DAPI", "Cy5"))
    assert volume.details.channels == (
        Channel((0, 0, 255), None, (0, 13107), None, 461),
        Channel((255, 0, 0)),
    )
    assert volume.details.stage_position == {"x": 10.5, "y": -3}


def test_a_czi_mosaic_has_later_tiles_on_top_and_no_pyramid(tmp_path, data):
    first, second, coarse = data[0, 0, :3, 0]
    planes = [({"M": 1, "X": 4, "Y": 1}, second), ({"M": 0}, first), ({"M": 2, "zoom": 2}, coarse)]
    write_czi(tmp_path / "a.czi", planes)
    expected = np.zeros((6, 10), np.uint16)
    expected[:5, :6], expected[1:, 4:] = first, second
    with pytest.warns(UserWarning, match="is a mosaic"):
        volume = read(tmp_path / "a.czi", lazy=True)
    same(volume, expected)
    np.testing.assert_array_equal(volume.data[2:, 8:2:-2].compute(), expected[2:, 8:2:-2])


def test_czi_times_from_its_stamps_where_its_planes_have_no_clock(tmp_path, data):
    write_czi(tmp_path / "a.czi", zeiss_planes(data[:, 0, 0, 0], "T"), stamps=[700, 704, 708])
    assert read(tmp_path / "a.czi").time_step == 4


def test_a_czi_channel_on_another_grid_is_named(tmp_path, data):
    write_czi(tmp_path / "a.czi", [({"C": 0}, data[0, 0, 0, 0]), ({"C": 1, "zoom": 2}, data[0, 0, 0, 1])])
    with pytest.warns(UserWarning, match="not stored on its grid"):
        same(read(tmp_path / "a.czi"), data[0, 0, 0, 0])


def test_czi_colour_is_red_first(tmp_path, rng):
    write_czi(tmp_path / "a.czi", [({}, stored := rng.integers(0, 256, (5, 6, 3), np.uint8))])
    same(volume := read(tmp_path / "a.czi"), stored[..., ::-1])
    assert volume.rgb


def test_planes_that_a_czi_lacks_are_named(tmp_path, data):
    write_czi(tmp_path / "a.czi", zeiss_planes(data[0, 0], "ZC")[:-2:] + zeiss_planes(data[0, 0], "ZC")[-1:])
    with pytest.warns(UserWarning, match="12% of the planes"):
        read(tmp_path / "a.czi")


def test_hdf5_datasets_are_series_and_the_image_among_its_labels_is_taken(tmp_path, data):
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        for name in ("volumes/raw", "volumes/labels/cells"):
            dataset = file.create_dataset(name, data=data[0, 0, :, 0].astype(">u2"), compression="gzip")
            dataset.attrs["element_size_um"] = [2, 0.5, 0.25]
        file["times"], file["note"] = np.arange(5), "text"
    assert names(path) == ["volumes/labels/cells", "volumes/raw"]
    with pytest.warns(UserWarning, match="taking volumes/raw.*series="):
        volume = read(path)
    same(volume, data[0, 0, :, 0])
    assert (volume.axes, volume.spacing, volume.unit, volume.details.labels) == (
        tuple("zyx"),
        (2, 0.5, 0.25),
        "µm",
        False,
    )
    assert read(path, series="/volumes/labels/cells").details.labels
    with h5py.File(path, "a") as file:
        file["other"] = np.ones((3, 3))
    with pytest.raises(ValueError, match=r"holds 3 images.*0: other"):
        read(path)


@pytest.mark.parametrize("how", ["axistags", "labels", "axes"])
def test_hdf5_axes_are_as_the_file_names_them(tmp_path, data, how):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        dataset = file.create_dataset("a", data=data[0, 0])
        dataset.attrs["element_size_um"] = [2, 0.5, 0.25]
        if how == "labels":
            for dimension, name in zip(dataset.dims, "xcyz", strict=True):
                dimension.label = name
        else:
            dataset.attrs[how] = (
                "XCYZ" if how == "axes" else json.dumps({"axes": [{"key": key} for key in "xcyz"]})
            )
    volume = read(tmp_path / "a.h5")
    assert (volume.axes, volume.spacing) == (tuple("xcyz"), (0.25, 0.5, 2))


def test_missing_hdf5_metadata_warns(tmp_path, data):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("a", data=data[0, 0]).attrs["scale_factor"] = 2
    with pytest.warns(UserWarning, match="a.h5") as stated:
        read(tmp_path / "a.h5")
    for each, words in zip(
        stated, ["taking them for t, z, y, x", "scale_factor", "no voxel size"], strict=True
    ):
        assert words in str(each.message)


def test_an_hdf5_source_or_filter_that_is_missing_is_named(tmp_path):
    layout = h5py.VirtualLayout((4, 4), "u1")
    layout[:] = h5py.VirtualSource("gone.h5", "a", (4, 4))
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_virtual_dataset("virtual", layout)
        file.create_dataset("packed", (4, 4), compression=511, allow_unknown_filter=True, dtype="u1")
    with pytest.raises(FileNotFoundError, match=r"gone\.h5"):
        read(tmp_path / "a.h5", series="virtual")
    with pytest.raises(ValueError, match="pip install hdf5plugin"):
        read(tmp_path / "a.h5", series="packed")

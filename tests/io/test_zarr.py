import json

import dask.array as da
import numpy as np
import pytest
import yaozarrs
import zarr

from napari_pde.io import Volume, read, write
from napari_pde.io.formats.zarr import writing as ome_zarr
from napari_pde.io.formats.zarr.pyramid import level_factors


def ome_04(path, data, **changes):
    group = zarr.open_group(path, zarr_format=2)
    group.create_array("s0", data=data, chunk_key_encoding={"name": "v2", "separator": "/"})
    axes = [{"name": "Channel", "type": "channel"}, {"name": "z", "type": "space", "unit": "nanometer"}]
    axes += [{"name": name, "type": "space", "unit": "micrometer"} for name in "yx"]
    steps = [
        {"type": "scale", "scale": [1, 500, 0.1, 0.2]},
        {"type": "translation", "translation": [0, 0, 3, 4]},
    ]
    datasets = [{"path": "s0", "coordinateTransformations": steps}]
    group.attrs["multiscales"] = [{"version": "0.4", "axes": axes, "datasets": datasets} | changes]


@pytest.fixture
def channels(rng):
    return rng.integers(0, 99, (2, 3, 4, 5)).astype(">u2")


def test_what_we_write_is_valid_ome_zarr(tmp_path, hyperstack):
    write(tmp_path / "a.zarr", hyperstack)
    yaozarrs.validate_zarr_store(str(tmp_path / "a.zarr"))
    group = zarr.open_group(tmp_path / "a.zarr", mode="r")
    np.testing.assert_array_equal(group["0"][:], hyperstack.data.swapaxes(1, 2))
    (multiscale,) = group.attrs["ome"]["multiscales"]
    assert [axis.get("unit") for axis in multiscale["axes"]] == ["second", None, *["micrometer"] * 3]
    assert multiscale["datasets"][1]["coordinateTransformations"] == [
        {"type": "scale", "scale": [1.5, 1, 2, 0.5, 0.5]},
        {"type": "translation", "translation": [0, 0, 4, -1, 3.125]},
    ]


def test_each_level_is_the_mean_of_the_one_before(tmp_path, rng):
    data = rng.random((67, 5, 1031))
    write(tmp_path / "a.zarr", data)
    group = zarr.open_group(tmp_path / "a.zarr", mode="r")
    assert sorted(group) == ["0", "1", "2", "3"]
    for name in "123":
        even = np.pad(data, [(0, length % 2) for length in data.shape], "edge")
        data = even.reshape([n for length in even.shape for n in (length // 2, 2)]).mean(axis=(1, 3, 5))
        np.testing.assert_allclose(group[name][:], data)


def test_thick_slices_are_halved_last():
    volume = Volume(da.zeros((50, 2048, 2048)), spacing=(4, 1, 1))
    assert level_factors(volume) == [(1, 1, 1), (1, 2, 2), (1, 4, 4), (2, 8, 8)]


def test_a_store_built_in_steps_is_unreadable_until_finished(tmp_path, rng):
    path, volume = tmp_path / "a.zarr", Volume(rng.random((6, 7, 8, 2)), "xyzt", (1, 1, 1.5), "mm")
    assert ome_zarr.create(path, volume, (3, 4, 5, 1), "f8").chunks == (1, 5, 4, 3)
    ome_zarr.full_resolution(path)[:] = volume.data.transpose(ome_zarr.store_order(volume))

    def cancel(fraction):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        ome_zarr.finish(path, volume, cancel)
    with pytest.raises(ValueError, match="unfinished"):
        read(path)
    for _ in range(2):
        ome_zarr.finish(path, volume)
    yaozarrs.validate_zarr_store(str(path))
    np.testing.assert_array_equal(
        read(path, lazy=False).data.transpose(ome_zarr.volume_order(volume)), volume.data
    )


def test_a_store_that_was_only_created_is_not_read_as_zeros(tmp_path):
    ome_zarr.create(tmp_path / "a.zarr", Volume(np.ones((4, 4))), None, "f4")
    for name in ("a.zarr", "a.zarr/0"):
        with pytest.raises(ValueError, match="unfinished"):
            read(tmp_path / name)


@pytest.mark.parametrize("opened", ["a.zarr", "a.zarr/0", "a.zarr/0/s0"])
def test_version_04_from_bioformats(tmp_path, channels, opened):
    zarr.open_group(tmp_path / "a.zarr", zarr_format=2).attrs["bioformats2raw.layout"] = 3
    zarr.open_group(tmp_path / "a.zarr/OME", zarr_format=2)
    ome_04(
        tmp_path / "a.zarr/0", channels, coordinateTransformations=[{"type": "scale", "scale": [1, 1, 2, 2]}]
    )
    volume = read(tmp_path / opened)
    assert (volume.axes, volume.unit, volume.origin) == (tuple("czyx"), "µm", (0, 6, 8))
    assert volume.spacing == pytest.approx((0.5, 0.2, 0.4))
    np.testing.assert_array_equal(volume.data.compute(), channels)


@pytest.mark.parametrize(("names", "axes"), [(None, "tzyx"), (["channel", "x", "y", "z"], "cxyz")])
def test_a_bare_array(tmp_path, channels, names, axes):
    zarr.create_array(tmp_path / "a", data=channels, dimension_names=names)
    volume = read(tmp_path / "a")
    assert volume.axes == tuple(axes)
    np.testing.assert_array_equal(volume.data.compute(), channels)


def test_a_missing_voxel_size_is_a_warning(tmp_path, channels):
    ome_04(tmp_path / "a.zarr", channels, axes=list("czyx"), datasets=[{"path": "s0"}])
    with pytest.warns(UserWarning, match="no voxel size"):
        assert read(tmp_path / "a.zarr").spacing == (1, 1, 1)


def test_the_error_for_several_images_says_how_to_pick_one(tmp_path, channels):
    zarr.open_group(tmp_path / "a.zarr", zarr_format=2)
    for name in "AB":
        ome_04(tmp_path / "a.zarr" / name, channels)
    with pytest.raises(ValueError, match=r"holds 2 .* such as .*A$"):
        read(tmp_path / "a.zarr")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_metadata_saved_from_a_text_editor(tmp_path, hyperstack, encoding):
    write(tmp_path / "a.zarr", hyperstack)
    path = tmp_path / "a.zarr/zarr.json"
    text = json.dumps(json.loads(path.read_text()), indent=1, ensure_ascii=False).replace("micrometer", "μm ")
    path.write_text(text, encoding, newline="\r\n")
    volume = read(tmp_path / "a.zarr")
    assert (volume.unit, volume.channel_names) == ("µm", hyperstack.channel_names)


def test_a_damaged_chunk_names_its_store(tmp_path, rng):
    write(tmp_path / "a.zarr", rng.random((40, 40)))
    chunk = tmp_path / "a.zarr/0/c/0/0"
    chunk.write_bytes(chunk.read_bytes()[:100])
    with pytest.raises(ValueError, match=r"a\.zarr is truncated or damaged"):
        read(tmp_path / "a.zarr").data.compute()

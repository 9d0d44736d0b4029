import gzip
import io
import struct
from dataclasses import replace

import mrcfile
import numpy as np
import pytest
import SimpleITK as sitk

from napari_pde.io import Volume, read, write


@pytest.fixture
def data(rng):
    return rng.normal(5, 2, (4, 5, 6)).astype(np.float32)


def made(path, data, imod_flags=None, **fields):
    with mrcfile.new(path, data) as file:
        file.voxel_size = (1, 2, 3)
        for name, value in fields.items():
            file.header[name] = value
    if imod_flags is not None:
        with path.open("rb+") as file:
            file.seek(152)
            file.write(struct.pack("<4si", b"IMOD", imod_flags))
    return path


def valid(path):
    assert mrcfile.validate(path, stated := io.StringIO()), stated.getvalue()
    return mrcfile.open(path)


def test_a_written_volume_is_valid_and_in_angstroms(tmp_path, data, record):
    volume = Volume(data.T, "xyz", (0.1, 0.2, 0.3), "nm", origin=(1, 2, -3), filters=[record])
    write(tmp_path / "a.mrc", volume)
    with valid(tmp_path / "a.mrc") as file:
        np.testing.assert_array_equal(file.data, data, strict=True)
        assert file.is_volume()
        assert (file.voxel_size.item(), file.header.origin.item()) == (
            pytest.approx((1, 2, 3)),
            (10, 20, -30),
        )
    np.testing.assert_array_equal(sitk.GetArrayFromImage(sitk.ReadImage(tmp_path / "a.mrc")), data)
    assert read(tmp_path / "a.mrc").filters == (record,)


def test_axis_order_and_start_are_applied_and_kept(tmp_path, data):
    fields = {"mapc": 3, "mapr": 1, "maps": 2, "nxstart": -2, "nystart": 7, "nzstart": 1, "ispg": 19}
    volume = read(made(tmp_path / "a.map", data, **fields))
    assert (volume.axes, volume.spacing, volume.origin, volume.unit) == (
        tuple("yxz"),
        (2, 1, 3),
        (2, 7, -6),
        "Å",
    )
    write(tmp_path / "b.map", volume)
    with valid(tmp_path / "b.map") as file:
        np.testing.assert_array_equal(file.data, data)
        assert {name: file.header[name] for name in fields} == fields
    write(tmp_path / "c.map", volume.with_spacing(5))
    assert (read(tmp_path / "c.map").spacing, read(tmp_path / "c.map").origin) == ((5, 5, 5), volume.origin)


@pytest.mark.parametrize(("flags", "version", "sign"), [(None, 0, 1), (0, 0, -1), (4, 0, 1), (0, 20140, 1)])
def test_the_origin_has_the_sign_that_its_writer_meant(tmp_path, data, flags, version, sign):
    volume = read(made(tmp_path / "a.rec", data, flags, origin=(1, 2, 3), nversion=version))
    write(tmp_path / "b.rec", volume)
    assert volume.origin == read(tmp_path / "b.rec").origin == (3 * sign, 2 * sign, sign)


@pytest.mark.parametrize(
    ("flags", "statistics", "expected"),
    [(None, (-56, 3), -56), (None, (3, 200), 200), (0, (-56, 3), 200), (1, (3, 200), -56)],
)
def test_bytes_are_signed_unless_the_header_shows_otherwise(tmp_path, flags, statistics, expected):
    stored = np.array([[[-56, 3]] * 2] * 2, np.int8)
    volume = read(made(tmp_path / "a.mrc", stored, flags, dmin=statistics[0], dmax=statistics[1]))
    write(tmp_path / "b.mrc", volume)
    with valid(tmp_path / "b.mrc") as file:
        assert (
            volume.data[0, 0, 0] == file.data[0, 0, 0] == read(tmp_path / "b.mrc").data[0, 0, 0] == expected
        )


@pytest.mark.parametrize(
    ("name", "fields", "first"),
    [
        ("a.mrc", {}, "z"),
        ("a.mrc", {"ispg": 0, "mz": 1}, "image"),
        ("a.rec", {"ispg": 0}, "z"),
        *((name, {}, "image") for name in ("a.st", "a.MRCS", "a.ali")),
    ],
)
def test_a_stack_of_images_is_not_a_volume(tmp_path, data, name, fields, first):
    volume = read(made(tmp_path / name, data, **fields))
    write(tmp_path / "b.mrc", volume)
    assert volume.axes == read(tmp_path / "b.mrc").axes == (first, "y", "x")
    with valid(tmp_path / "b.mrc") as file:
        assert file.is_image_stack() == (first == "image")


def test_a_stack_of_volumes(tmp_path, data):
    volume = read(made(tmp_path / "a.mrc", stack := np.stack([data, -data])))
    assert (volume.axes, volume.spacing) == (("volume", *"zyx"), (3, 2, 1))
    write(tmp_path / "b.mrc", replace(volume, header=None))
    with valid(tmp_path / "b.mrc") as file:
        np.testing.assert_array_equal(file.data, stack)


def test_a_big_endian_tilt_series_keeps_its_angles_and_its_axis_label(tmp_path, data, record):
    with mrcfile.new(tmp_path / "a.st", data.astype(">f4")) as file:
        file.voxel_size, file.header.exttyp = 2, b"SERI"
        file.set_extended_header(np.arange(8, dtype=">i2"))
        for text in [*"abcdefgh", "Tilt axis angle = 85.3"]:
            file.add_label(text)
    volume = read(tmp_path / "a.st")
    write(tmp_path / "b.st", volume.with_data(volume.data, record))
    write(tmp_path / "c.st", read(tmp_path / "b.st"))
    assert (tmp_path / "b.st").read_bytes() == (tmp_path / "c.st").read_bytes()
    with mrcfile.open(tmp_path / "c.st") as file:
        np.testing.assert_array_equal(file.data, data)
        assert file.extended_header.tobytes() == np.arange(8, dtype=">i2").tobytes()
        assert "Tilt axis angle = 85.3" in file.get_labels()


@pytest.mark.parametrize("length", range(0, 160, 16))
def test_a_record_comes_back_wherever_it_ends_in_a_label(tmp_path, data, length):
    for extra in range(16):
        record = {"filter": "a" * (length + extra)}
        write(tmp_path / "a.mrc", Volume(data, filters=[record]), overwrite=True)
        with mrcfile.open(tmp_path / "a.mrc", "r+") as file:
            file.add_label("by another program")
        assert read(tmp_path / "a.mrc").filters == (record,)


def test_a_compressed_map_without_a_stamp(tmp_path, data):
    stored = made(tmp_path / "a.map", data.astype(">f4"), machst=0, map=b"").read_bytes()
    (tmp_path / "a.map.gz").write_bytes(gzip.compress(stored))
    np.testing.assert_array_equal(read(tmp_path / "a.map.gz").data, data, strict=True)


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"ispg": 0}, "taking it for a volume"),
        ({"cella": (0, 0, 0)}, "no voxel size for z, y, x"),
        ({"cellb": (90, 90, 120)}, "120°"),
        ({"origin": (1, 1, 1), "nxstart": 5}, "taking the origin"),
        ({"mapr": -2}, "rows run against y"),
        ({"mapr": 1}, "impossible axis order"),
    ],
)
def test_a_field_that_is_not_applied_is_named(tmp_path, data, fields, message):
    with pytest.warns(UserWarning, match=message):
        read(made(tmp_path / "a.mrc", data, **fields))


def test_what_mrc_cannot_store_is_reported(tmp_path, data, hyperstack):
    with pytest.raises(ValueError, match="one axis beside space"):
        write(tmp_path / "a.mrc", hyperstack)
    with pytest.raises(ValueError, match=r"save a volume as \.mrc"):
        write(tmp_path / "a.mrcs", data)
    with pytest.warns(UserWarning, match="no room for the record of filters"):
        write(tmp_path / "a.mrc", Volume(data, filters=[{"filter": "a" * 800}]))
    with pytest.raises(ValueError, match="mode 101"):
        read(made(tmp_path / "b.mrc", data, mode=101))

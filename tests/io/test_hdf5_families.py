"""BigDataViewer, Imaris, external links and pictures in HDF5."""

import h5py
import numpy as np
import psutil
import pytest

from napari_pde.io import read
from napari_pde.io.details import Channel
from napari_pde.io.reader import coarser_levels, list_series
from tests.io.microscope_files import write_ims

uncalibrated = pytest.mark.filterwarnings("ignore:.*no voxel size")
BDV_XML = """<SpimData><SequenceDescription>
<ImageLoader format="bdv.hdf5"><hdf5 type="relative">a.h5</hdf5></ImageLoader><ViewSetups>
<ViewSetup><id>0</id><voxelSize><unit>mm</unit><size>1 1 1</size></voxelSize></ViewSetup>
<ViewSetup><id>1</id><voxelSize><unit>micron</unit><size>0.25 0.5 2</size></voxelSize></ViewSetup>
</ViewSetups></SequenceDescription><ViewRegistrations><ViewRegistration timepoint="0" setup="1">
<ViewTransform><affine>1 0 {shear} 70 0 1 0 0 0 0 1 0</affine></ViewTransform>
<ViewTransform><affine>1 0 0 0 0 2 0 0 0 0 8 0</affine></ViewTransform>
</ViewRegistration></ViewRegistrations></SpimData>"""


def same(volume, expected):
    np.testing.assert_array_equal(np.asarray(volume.data), expected, strict=True)


@pytest.fixture
def stack(rng):
    return rng.integers(0, 2**16, (5, 6, 10), np.uint16)


@pytest.fixture
def bdv(tmp_path, stack):
    with h5py.File(tmp_path / "a.h5", "w") as file, h5py.File(tmp_path / "part.h5", "w") as part:
        file["s01/resolutions"], file["s01/subdivisions"] = [[1, 1, 1], [2, 2, 1]], np.full((2, 3), 16)
        file["t00000/s01/0/cells"], part["cells"] = stack.view("i2"), stack[:, ::2, ::2].astype(">i2")
        file["t00000/s01/1/cells"] = h5py.ExternalLink("part.h5", "cells")
    return tmp_path / "a.h5"


@pytest.mark.parametrize(("xml", "lazy"), [("a.xml", False), ("dataset.xml", True)])
def test_bigdataviewer_is_unsigned_and_has_the_voxel_size_of_its_xml(bdv, stack, xml, lazy):
    bdv.with_name(xml).write_text(BDV_XML.format(shear=0))
    bdv.with_name("broken.xml").write_text("<")
    with pytest.warns(UserWarning, match="taking t00000/s01/0/cells"):
        same(volume := read(bdv, lazy=lazy), stack)
    assert (volume.axes, volume.spacing, volume.unit) == (tuple("zyx"), (2, 0.5, 0.25), "µm")
    same(coarse := read(bdv, lazy=lazy, series="t00000/s01/1/cells"), stack[:, ::2, ::2])
    assert coarse.spacing == (2, 1, 0.5)


@uncalibrated
def test_bigdataviewer_with_no_xml_a_signed_type_or_a_shear(bdv, stack):
    with pytest.warns(UserWarning, match="no XML file beside it"):
        same(read(bdv, series="t00000/s01/0/cells"), stack)
    bdv.with_suffix(".xml").write_text(BDV_XML.format(shear=0.7))
    with h5py.File(bdv, "a") as file:
        file["s01"].attrs["dataType"] = "int16"
    with pytest.warns(UserWarning, match="shears.*not applied"):
        same(read(bdv, series="t00000/s01/0/cells"), stack.view("i2"))


@uncalibrated
@pytest.mark.parametrize(
    ("target", "name"), [("/scan/frames", "entry/data"), ("/", "entry/data/scan/frames")]
)
def test_external_links_are_followed(tmp_path, stack, target, name):
    with h5py.File(path := tmp_path / "a.h5", "w") as file, h5py.File(tmp_path / "b.h5", "w") as other:
        file["entry/data"], file["entry/z_dark"] = h5py.ExternalLink("b.h5", target), stack[0]
        other["scan/frames"], other["back"] = stack, h5py.ExternalLink("a.h5", "/")
    assert [each.name for each in list_series(path)] == ["entry/z_dark", name]
    with pytest.warns(UserWarning, match=f"taking {name}"):
        same(volume := read(path, lazy=True), stack)
    assert volume.details.files == (path, tmp_path / "b.h5")
    assert not [each for each in psutil.Process().open_files() if str(tmp_path) in each.path]
    (tmp_path / "b.h5").write_text("replaced")
    with pytest.raises(ValueError, match=r"b\.h5 has changed"):
        volume.data.compute()


@uncalibrated
def test_a_broken_link_is_named(tmp_path, stack):
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        file["data"] = h5py.ExternalLink("gone.h5", "/data")
    with pytest.raises(ValueError, match=r"gone\.h5, which is missing"):
        read(path)
    with h5py.File(path, "a") as file:
        file["dark"] = stack[0]
    with pytest.warns(UserWarning, match=r"gone\.h5, which is missing"):
        read(path)


@uncalibrated
@pytest.mark.parametrize(
    ("shape", "dtype", "axes", "rgb"),
    [
        ((6, 7, 3), "u1", "yxc", True),
        ((6, 7, 4), "u1", "yxc", True),
        ((6, 7, 3), "f4", "yxc", False),
        ((6, 7, 2), "u1", "yxc", False),
        ((5, 6, 7, 3), "u1", "zyxc", True),
        ((3, 6, 7), "u1", "zyx", False),
    ],
)
def test_unnamed_axes_that_may_be_colour_are_a_guess(tmp_path, shape, dtype, axes, rgb):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["a"] = np.ones(shape, dtype)
    with pytest.warns(UserWarning, match=f"taking them for {', '.join(axes)}"):
        volume = read(tmp_path / "a.h5")
    assert (volume.axes, volume.rgb) == (tuple(axes), rgb)


@uncalibrated
@pytest.mark.parametrize(
    ("mode", "shape", "axes"), [("PIXEL", (6, 7, 3), "yxc"), ("PLANE", (3, 6, 7), "cyx")]
)
def test_a_picture_by_the_hdf5_standard_is_colour(tmp_path, mode, shape, axes):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        attributes = file.create_dataset("a", shape, "u1").attrs
        attributes["IMAGE_SUBCLASS"] = np.bytes_("IMAGE_TRUECOLOR")
        attributes["INTERLACE_MODE"] = np.bytes_(f"INTERLACE_{mode}")
    volume = read(tmp_path / "a.h5")
    assert (volume.axes, volume.rgb) == (tuple(axes), True)


@pytest.mark.parametrize("lazy", [False, True])
def test_imaris_is_read_without_its_padding(tmp_path, rng, lazy):
    data = rng.integers(1, 999, (11, 2, 3, 6, 10), np.uint16)
    write_ims(path := tmp_path / "a.ims", data, levels=2)
    same(volume := read(path, lazy=lazy), data)
    assert (volume.axes, volume.spacing, volume.unit) == (tuple("tczyx"), (2, 0.5, 0.25), "µm")
    assert (volume.origin, volume.time_step) == ((-9, -9.75, -9.875), 90)
    assert volume.channel_names == ("dye 0", "dye 1")
    assert volume.details.channels[1] == Channel((0, 255, 51), display_range=(5, 900), emission_nm=520)
    np.testing.assert_array_equal(coarser_levels(path), [data[..., ::2, ::2]])


def test_imaris_images_are_series_and_a_plane_has_no_z(tmp_path, stack):
    write_ims(path := tmp_path / "a.ims", stack[None, None])
    write_ims(path, stack[None, None, 2:3], name="DataSet1")
    same(read(path, series=0), stack)
    same(plane := read(path, series="DataSet1", lazy=True), stack[2])
    assert plane.spacing == (0.5, 0.25)


def test_what_an_imaris_file_lacks_is_named(tmp_path, rng):
    write_ims(path := tmp_path / "a.ims", data := rng.integers(1, 999, (4, 2, 3, 6, 7), np.uint16))
    with h5py.File(path, "a") as file:
        del file["DataSet/ResolutionLevel 0/TimePoint 3/Channel 1"]
    with pytest.warns(UserWarning, match="only 3 whole time points of its 4"):
        same(read(path), data[:3])
    with h5py.File(path, "a") as file:
        del file["DataSet/ResolutionLevel 0/TimePoint 1/Channel 0/Data"]
    with pytest.raises(ValueError, match="TimePoint 1/Channel 0/Data is missing"):
        read(path)
    path.write_bytes(b"II*\0" + bytes(999))
    with pytest.raises(ValueError, match=r"older than Imaris 5\.5"):
        read(path)

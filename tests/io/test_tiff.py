import json
from xml.etree import ElementTree

import numpy as np
import pytest
import tifffile
from PIL import Image, ImageSequence

from napari_pde.io import Volume, read, write

uncalibrated = pytest.mark.filterwarnings("ignore:.*no voxel size")


@pytest.fixture
def stack(rng):
    return rng.integers(0, 4000, (6, 40, 50), np.uint16)


def test_pillow_reads_our_imagej_stack(tmp_path, hyperstack):
    write(tmp_path / "a.tif", hyperstack)
    with Image.open(tmp_path / "a.tif") as image:
        assert (image.tag_v2[282], image.tag_v2[283]) == (4, 2)
        assert {"spacing=2.0", "unit=um", "channels=3", "slices=5", "frames=2"} < set(
            image.tag_v2[270].split()
        )
        planes = [np.array(page) for page in ImageSequence.Iterator(image)]
    np.testing.assert_array_equal(np.reshape(planes, hyperstack.data.shape), hyperstack.data)


def test_our_ome_xml_holds_users_text_as_text(tmp_path, hyperstack):
    write(tmp_path / "a.ome.tif", hyperstack)
    with Image.open(tmp_path / "a.ome.tif") as image:
        root = ElementTree.fromstring(image.tag_v2[270].encode("latin-1"))
    pixels = root.find(".//{*}Pixels")
    assert [pixels.get(f"Size{name}") for name in "TCZYX"] == ["2", "3", "5", "7", "9"]
    assert (float(pixels.get("PhysicalSizeZ")), pixels.get("PhysicalSizeZUnit")) == (2, "µm")
    assert tuple(channel.get("Name") for channel in pixels.findall("{*}Channel")) == hyperstack.channel_names
    assert json.loads(root.findtext(".//{*}Description"))["napari_pde"]["filters"] == list(hyperstack.filters)


@uncalibrated
@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize(
    "options",
    [
        {"byteorder": ">"},
        {"compression": "lzw", "predictor": True, "byteorder": ">"},
        {"compression": "zlib", "tile": (16, 16)},
        {"compression": "zstd", "bigtiff": True},
        {"compression": "packbits", "rowsperstrip": 3},
    ],
    ids=str,
)
def test_the_usual_encodings(tmp_path, stack, options, lazy):
    tifffile.imwrite(tmp_path / "a.tif", stack, metadata=None, **options)
    volume = read(tmp_path / "a.tif", lazy=lazy)
    assert volume.axes == tuple("zyx")
    np.testing.assert_array_equal(np.asarray(volume.data), stack, strict=True)


@uncalibrated
@pytest.mark.parametrize("lazy", [False, True])
def test_a_stack_saved_plane_by_plane_is_one_stack(tmp_path, stack, lazy):
    for plane in stack:
        tifffile.imwrite(tmp_path / "a.tif", plane, append=True)
    np.testing.assert_array_equal(np.asarray(read(tmp_path / "a.tif", lazy=lazy).data), stack)


@pytest.mark.parametrize(
    ("options", "spacing"),
    [
        ({"imagej": True, "metadata": {"axes": "ZYX", "unit": "\\u00B5m", "spacing": -3}}, (3, 0.25, 0.5)),
        (
            {"imagej": True, "metadata": {"axes": "ZYX", "unit": "um", "zunit": "nm", "spacing": 300}},
            (0.3, 0.25, 0.5),
        ),
        ({"metadata": {"unit": "Microns", "spacing": 3}}, (3, 0.25, 0.5)),
        (
            {
                "ome": True,
                "metadata": {
                    "axes": "ZYX",
                    "PhysicalSizeX": 0.1,
                    "PhysicalSizeY": 0.2,
                    "PhysicalSizeZ": 500,
                    "PhysicalSizeZUnit": "nm",
                },
            },
            (0.5, 0.2, 0.1),
        ),
    ],
)
@pytest.mark.filterwarnings("error::UserWarning")
def test_voxel_sizes_come_in_one_unit(tmp_path, stack, options, spacing):
    tifffile.imwrite(tmp_path / "a.tif", stack, resolution=(2, 4), **options)
    volume = read(tmp_path / "a.tif")
    assert (volume.spacing, volume.unit) == (pytest.approx(spacing), "µm")


@pytest.mark.parametrize(
    ("resolution", "unit", "spacing", "missing"),
    [(20000, "CENTIMETER", (1, 0.5, 0.5), "for z:"), (300, "INCH", (1, 1, 1), "for z, y, x:")],
)
def test_a_printers_resolution_is_no_voxel_size(tmp_path, stack, resolution, unit, spacing, missing):
    tifffile.imwrite(tmp_path / "a.tif", stack, resolution=(resolution, resolution), resolutionunit=unit)
    with pytest.warns(UserWarning, match=f"no voxel size {missing}"):
        assert read(tmp_path / "a.tif").spacing == pytest.approx(spacing)


@uncalibrated
def test_further_images_are_mentioned(tmp_path, stack):
    with tifffile.TiffWriter(tmp_path / "a.ome.tif") as file:
        for each in (stack, stack[:, :8]):
            file.write(each, metadata={"axes": "ZYX"})
    with pytest.warns(UserWarning, match="holds 2 images"):
        assert read(tmp_path / "a.ome.tif").data.shape == stack.shape


@pytest.mark.parametrize("options", [{"metadata": None}, {"imagej": True}, {}], ids=str)
@pytest.mark.parametrize("compression", [None, "zlib"])
@pytest.mark.parametrize("kept", [0.3, 0.95])
def test_a_cut_stack_is_not_taken_for_a_shorter_one(tmp_path, stack, options, compression, kept):
    path = tmp_path / "a.tif"
    tifffile.imwrite(path, stack, compression=compression, **options)
    path.write_bytes(path.read_bytes()[: int(path.stat().st_size * kept)])
    with pytest.raises(ValueError, match="truncated"):
        read(path, lazy=True)


def test_a_dtype_that_imagej_lacks_makes_an_ome_tiff(tmp_path):
    write(tmp_path / "a.tif", Volume(np.full((2, 3, 4), -1, np.int16)))
    with tifffile.TiffFile(tmp_path / "a.tif") as file:
        assert (file.is_ome, file.asarray().min()) == (True, -1)
    with pytest.raises(ValueError, match="TIFF cannot hold int64"):
        write(tmp_path / "b.tif", np.full((2, 3), 2**40))

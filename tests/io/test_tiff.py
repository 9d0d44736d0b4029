import json
import sys
from xml.etree import ElementTree

import numpy as np
import psutil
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
def test_voxel_sizes_come_in_one_unit(tmp_path, stack, options, spacing):
    tifffile.imwrite(tmp_path / "a.tif", stack, resolution=(2, 4), **options)
    volume = read(tmp_path / "a.tif")
    assert (volume.spacing, volume.unit) == (pytest.approx(spacing), "µm")


@pytest.mark.parametrize(
    ("resolution", "unit", "spacing", "missing"),
    [(20000, "CENTIMETER", (1, 0.5, 0.5), "for z:"), (300, "INCH", (1, 1, 1), "for z, y, x:")],
)
def test_a_printers_resolution_is_not_a_voxel_size(tmp_path, stack, resolution, unit, spacing, missing):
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
def test_a_truncated_stack_is_not_read_as_a_shorter_one(tmp_path, stack, options, compression, kept):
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


def imagej(path, data, **metadata):
    tifffile.imwrite(
        path, data, imagej=True, metadata={"unit": "mm", "spacing": 2, "axes": "ZYX", **metadata}
    )
    return path


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("dtype", [np.uint16, np.int16])
def test_imagejs_signed_integers(tmp_path, stack, lazy, dtype):
    signed = stack.astype(np.int16) - 1000
    stored = signed if dtype == np.int16 else (signed.astype(int) + 32768).astype(dtype)
    volume = read(
        imagej(tmp_path / "a.tif", stored, cf=0, c0=-32768.0, c1=1.0, min=31768, max=33768), lazy=lazy
    )
    np.testing.assert_array_equal(np.asarray(volume.data), signed, strict=True)
    assert volume.details.channels[0].display_range == (-1000, 1000)


# What ImageJ 1.53t measures at the stored values 0, 7 and 200, with the coefficients below.
MEASURED_BY_IMAGEJ = {
    0: (2, 3.75, 52),
    1: (2, 248.75, 200052),
    2: (2, 85998.75, 2.0002e09),
    3: (2, 86001.15, 2.0018e09),
    4: (2, 11.50921, 1.036941e22),
    5: (0, 3.253153, 7.521206),
    6: (-2000, 1.119232, 7.824046),
    7: (2, 131.2122, 179.4426),
    8: (0, 765.7802, 3.445916e10),
    9: (np.nan, 2.173287, 3.31825),
    10: (0, 8.962412e-07, 1229.563),
    11: (7, 5.347548, 5),
    12: (0.25035, 0.250056, 0.7090017),
    13: (5, 6.652452, 7),
    21: (2.70757, 1.561442, 0.1055102),
}


@pytest.mark.parametrize("function", MEASURED_BY_IMAGEJ)
def test_each_of_imagejs_calibration_functions(tmp_path, function):
    coefficients = {f"c{index}": each for index, each in enumerate((2, 0.25, 5, 250, 0.001))}
    volume = read(
        imagej(tmp_path / "a.tif", np.array([[[0, 7, 200]]], np.uint8), cf=function, **coefficients)
    )
    np.testing.assert_allclose(volume.data[0], MEASURED_BY_IMAGEJ[function], rtol=1e-5)


@pytest.mark.parametrize(
    ("metadata", "message"), [({"cf": 22}, "calibration function"), ({"inverty": True}, "upwards")]
)
def test_unapplied_imagej_metadata_warns(tmp_path, stack, metadata, message):
    with pytest.warns(UserWarning, match=message):
        np.testing.assert_array_equal(read(imagej(tmp_path / "a.tif", stack, **metadata)).data, stack)


@pytest.mark.parametrize(("resolution", "size", "doubts"), [(20000, 0.5, 0), (2, 0.5, 1)])
def test_pixels_to_the_centimetre_described_in_microns(tmp_path, stack, resolution, size, doubts, recwarn):
    options = {"resolution": (resolution, resolution), "resolutionunit": "CENTIMETER", "imagej": True}
    tifffile.imwrite(
        tmp_path / "a.tif", stack, metadata={"axes": "ZYX", "unit": "um", "spacing": 5}, **options
    )
    assert read(tmp_path / "a.tif").spacing == pytest.approx((5, size, size))
    assert ["disagree" in str(each.message) for each in recwarn] == [True] * doubts


@pytest.mark.parametrize(
    ("unit", "length", "size"),
    [(3, 1e4, 0.325), (3, 1e4, 1), (3, 1e4, 800), (4, 1e3, 0.325), (2, 25400, 0.325)],
)
def test_an_imagej_description_with_no_unit_takes_that_of_the_tags(tmp_path, unit, length, size):
    description = "ImageJ=\nhyperstack=true\nimages=2\nchannels=1\nslices=2\nframes=1"  # as by Bio-Formats
    options = {"resolution": (length / size, length / size / 2), "resolutionunit": unit, "metadata": None}
    tifffile.imwrite(tmp_path / "a.tif", np.ones((2, 5, 6), "u2"), description=description, **options)
    with pytest.warns(UserWarning, match="no voxel size for z:"):
        volume = read(tmp_path / "a.tif")
    assert (volume.spacing, volume.unit) == (pytest.approx((1, 2 * size, size)), "µm")


@uncalibrated
@pytest.mark.parametrize("lazy", [False, True])
def test_min_is_white_looks_as_it_does_in_pillow(tmp_path, stack, lazy):
    tifffile.imwrite(tmp_path / "a.tif", stack[0].astype(np.uint8), photometric="miniswhite")
    with pytest.warns(UserWarning, match="MinIsWhite"), Image.open(tmp_path / "a.tif") as image:
        np.testing.assert_array_equal(
            np.asarray(read(tmp_path / "a.tif", lazy=lazy).data), image, strict=True
        )


@uncalibrated
def test_a_mask_is_never_inverted(tmp_path, stack):
    mask = stack[0] > 2000
    tifffile.imwrite(tmp_path / "a.tif", mask)
    np.testing.assert_array_equal(read(tmp_path / "a.tif").data, mask, strict=True)
    options = {"photometric": "miniswhite", "description": "ImageJ=1.53t\n", "metadata": None}
    tifffile.imwrite(tmp_path / "b.tif", mask * np.uint8(255), **options)
    volume = read(tmp_path / "b.tif")
    np.testing.assert_array_equal(volume.data, mask * 255)
    assert volume.details.channels[0].lut == (tuple(range(255, -1, -1)),) * 3


@uncalibrated
@pytest.mark.parametrize(
    ("samples", "options", "message"),
    [
        ((), {"extratags": [(274, "H", 1, 6, True)]}, "Orientation.*clockwise"),
        (
            (),
            {"extratags": [(42112, "s", 0, '<Item name="SCALE" role="scale">0.1</Item>', True)]},
            "GDAL scale",
        ),
        ((4,), {"photometric": "separated", "planarconfig": "contig"}, "colour space SEPARATED"),
        ((4,), {"photometric": "rgb", "extrasamples": ["assocalpha"]}, "multiplied by its alpha"),
    ],
)
def test_tags_that_are_not_applied_are_named(tmp_path, rng, samples, options, message):
    data = rng.integers(0, 255, (5, 6, *samples), np.uint8)
    tifffile.imwrite(tmp_path / "a.tif", data, **options)
    with pytest.warns(UserWarning, match=message):
        np.testing.assert_array_equal(read(tmp_path / "a.tif").data, data)


@uncalibrated
def test_no_data_is_padding_and_fills_what_a_sparse_file_left_out(tmp_path):
    tiles = iter([np.ones((16, 16), "f4"), None])
    options = {
        "shape": (16, 32),
        "dtype": "f4",
        "tile": (16, 16),
        "extratags": [(42113, "s", 0, "-9999", True)],
    }
    tifffile.imwrite(tmp_path / "a.tif", tiles, **options)
    volume = read(tmp_path / "a.tif")
    assert (volume.details.padding, volume.data[3, 15:17].tolist()) == ((-9999, -9999), [1, -9999])


@uncalibrated
@pytest.mark.parametrize(
    "options",
    [
        {"compression": "zlib", "tile": (16, 32), "photometric": "rgb"},
        {"compression": "lzw", "rowsperstrip": 7, "photometric": "rgb", "planarconfig": "separate"},
        {"compression": "jpeg", "tile": (16, 16), "photometric": "rgb"},
        {"tile": (2, 16, 16), "volumetric": True, "photometric": "rgb"},
    ],
    ids=str,
)
def test_any_part_of_a_compressed_stack_matches_tifffile(tmp_path, options, rng):
    data = rng.integers(0, 255, (5, 3, 40, 50) if "planarconfig" in options else (5, 40, 50, 3), np.uint8)
    tifffile.imwrite(tmp_path / "a.tif", data, **options)
    lazy, expected = read(tmp_path / "a.tif", lazy=True).data, tifffile.imread(tmp_path / "a.tif")
    for _ in range(12):
        starts = rng.integers(0, data.shape).tolist()
        key = tuple(
            [n, slice(n, None), slice(n, None, -2), slice(n, n + 17, 3)][rng.integers(4)] for n in starts
        )
        np.testing.assert_array_equal(lazy[key].compute(scheduler="sync"), expected[key])


@uncalibrated
def test_a_lazy_file_needs_no_zarr_and_is_not_kept_open(tmp_path, stack, monkeypatch):
    monkeypatch.setitem(sys.modules, "tifffile.zarr", None)
    tifffile.imwrite(tmp_path / "a.tif", stack, compression="zlib")
    data = read(tmp_path / "a.tif", lazy=True).data
    np.testing.assert_array_equal(data.compute(), stack)
    assert [each for each in psutil.Process().open_files() if each.path.endswith("a.tif")] == []


@pytest.mark.parametrize("compression", [None, "zlib"])
def test_an_absurd_header_is_refused_at_once(tmp_path, stack, compression):
    tifffile.imwrite(tmp_path / "a.tif", stack[0], compression=compression, metadata=None)
    with tifffile.TiffFile(tmp_path / "a.tif", mode="r+") as file:
        for name in ("ImageWidth", "ImageLength", "RowsPerStrip"):
            file.pages.first.tags[name].overwrite(2_000_000, dtype="I")
    with pytest.raises(ValueError, match="truncated or damaged"):
        read(tmp_path / "a.tif", lazy=True)


@pytest.mark.parametrize(
    "fault", [ImportError("no codec"), TypeError("f() got an unexpected keyword argument")]
)
def test_a_library_error_is_not_blamed_on_the_file(tmp_path, stack, fault, monkeypatch):
    def fail(*arguments, **options):
        raise ValueError("not supported") from fault

    tifffile.imwrite(tmp_path / "a.tif", stack)
    monkeypatch.setattr(tifffile, "TiffFile", fail)
    with pytest.raises(ValueError, match=r"a\.tif cannot be read with the libraries installed"):
        read(tmp_path / "a.tif")


def test_a_composite_with_no_luts_has_imagejs_colours(tmp_path, stack):
    volume = read(imagej(tmp_path / "a.tif", stack[:2], axes="CYX", mode="composite"))
    assert [each.colour for each in volume.details.channels] == [(255, 0, 0), (0, 255, 0)]


@uncalibrated
def test_a_description_in_another_encoding_is_read_but_a_lost_one_is_an_error(tmp_path, stack):
    tifffile.imwrite(tmp_path / "a.tif", stack, description="細胞　１".encode("shift-jis"), metadata=None)
    np.testing.assert_array_equal(read(tmp_path / "a.tif").data, stack)
    tifffile.imwrite(tmp_path / "b.tif", stack, ome=True)  # whose XML comes last
    (tmp_path / "b.tif").write_bytes((tmp_path / "b.tif").read_bytes()[:-20])
    with pytest.raises(ValueError, match="truncated"):
        read(tmp_path / "b.tif")


def test_a_real_ct_from_imagej(real_data):
    volume = read(real_data / "formats/imagej_signed16.tif")
    assert (volume.data.mean(), volume.spacing, volume.unit) == (-1000, (2, 1, 1), "mm")

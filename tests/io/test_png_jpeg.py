import zlib

import imagecodecs
import numpy as np
import pytest
from PIL import Image, ImageOps

from napari_pde.io import Volume, read, write


@pytest.mark.parametrize(("top", "dtype"), [(255, np.uint8), (4000, np.uint16)])
def test_floats_get_the_depth_they_need_and_keep_their_record(tmp_path, top, dtype, record):
    data = np.linspace(0, top, 12).reshape(3, 4)
    write(tmp_path / "a.png", Volume(data, spacing=(2, 3), unit="um", filters=[record]))
    decoded = imagecodecs.png_decode((tmp_path / "a.png").read_bytes())
    np.testing.assert_array_equal(decoded, np.rint(data).astype(dtype), strict=True)
    back = read(tmp_path / "a.png")
    assert (back.spacing, back.unit, back.filters) == ((2, 3), "µm", (record,))


def test_an_overshoot_does_not_change_the_sources_depth(tmp_path):
    Image.new("L", (2, 1)).save(tmp_path / "a.png")
    with pytest.warns(UserWarning, match="clips"):
        write(tmp_path / "b.png", read(tmp_path / "a.png").with_data(np.array([[-4.0, 270.0]])))
    assert read(tmp_path / "b.png").data.tolist() == [[0, 255]]


@pytest.mark.parametrize(
    ("data", "message"),
    [(np.full((2, 2), 0.3), "rounding would erase"), (np.zeros((2, 2, 2)), "one grey or RGB plane")],
)
def test_data_that_png_cannot_store_is_refused(tmp_path, data, message):
    with pytest.raises(ValueError, match=message):
        write(tmp_path / "a.png", data)


@pytest.mark.parametrize(("colour", "expected"), [((9, 9, 9), 9), ((9, 8, 7), [9, 8, 7])])
def test_a_palette_is_looked_up(tmp_path, colour, expected):
    image = Image.new("P", (3, 2), 1)
    image.putpalette([0, 0, 0, *colour])
    image.save(tmp_path / "a.png")
    assert read(tmp_path / "a.png").data[0, 0].tolist() == expected


def test_colour_keeps_all_16_bits(tmp_path, rng):
    data = rng.integers(0, 65536, (4, 5, 3), np.uint16)
    (tmp_path / "a.png").write_bytes(imagecodecs.png_encode(data))
    np.testing.assert_array_equal(read(tmp_path / "a.png").data, data)


def test_the_exif_orientation_is_applied(tmp_path):
    exif = Image.Exif()
    exif[0x0112] = 6
    Image.new("RGB", (8, 4)).save(tmp_path / "a.JPG", exif=exif)
    volume = read(tmp_path / "a.JPG")
    assert (volume.data.shape, volume.rgb) == ((8, 4, 3), True)


@pytest.mark.parametrize("orientation", range(1, 9))
def test_each_exif_orientation_matches_pillow(tmp_path, orientation, rng):
    exif = Image.Exif()
    exif[0x0112] = orientation
    Image.fromarray(rng.integers(0, 255, (4, 5), np.uint8)).save(tmp_path / "a.png", exif=exif)
    with Image.open(tmp_path / "a.png") as image:
        np.testing.assert_array_equal(read(tmp_path / "a.png").data, ImageOps.exif_transpose(image))


@pytest.mark.parametrize(
    ("dpi", "spacing", "unit"), [((25400, 12700), (2, 1), "µm"), ((72, 72), (1, 1), None)]
)
@pytest.mark.parametrize("suffix", [".png", ".jpg"])
def test_a_fine_resolution_is_a_pixel_size(tmp_path, suffix, dpi, spacing, unit):
    Image.new("L", (4, 4)).save(tmp_path / f"a{suffix}", dpi=dpi)
    volume = read(tmp_path / f"a{suffix}")
    assert (volume.spacing, volume.unit) == (pytest.approx(spacing), unit)


@pytest.mark.parametrize(
    ("mode", "options", "message"),
    [
        ("LA", {}, "partly transparent"),
        ("L", {"transparency": 0}, "transparent"),
        ("L", {"dpi": (144, 72)}, "2 times"),
    ],
)
def test_unapplied_metadata_warns(tmp_path, mode, options, message):
    Image.new(mode, (4, 3)).save(tmp_path / "a.png", **options)
    with pytest.warns(UserWarning, match=message):
        assert read(tmp_path / "a.png").data.shape == (3, 4)


def test_a_large_image_is_read_and_an_absurd_one_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(Image, "MAX_IMAGE_PIXELS", 2)
    Image.new("L", (4, 3)).save(tmp_path / "a.png")
    assert read(tmp_path / "a.png").data.shape == (3, 4)
    stored = (tmp_path / "a.png").read_bytes()
    header = stored[12:16] + (10**6).to_bytes(4) * 2 + stored[24:29]
    (tmp_path / "a.png").write_bytes(stored[:12] + header + zlib.crc32(header).to_bytes(4) + stored[33:])
    with pytest.raises(ValueError, match="absurd size"):
        read(tmp_path / "a.png")

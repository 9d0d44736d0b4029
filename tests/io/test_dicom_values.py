from importlib.resources import files

import numpy as np
import pydicom
import pytest
from pydicom import uid
from pydicom.encaps import encapsulate
from pydicom.pixels import apply_modality_lut, pack_bits

from napari_pde.io import read
from tests.io.dicom_files import enhanced, flat, image, item, save, slice_at

STORED = np.arange(24, dtype=np.uint16).reshape(4, 6)
SIGNED = STORED.astype(np.int16) - 10


def opened(tmp_path, pixels=STORED, **tags):
    return read(save(slice_at(0, pixels, **tags), tmp_path / "a.dcm"))


def mapping(slope, intercept=0.0):
    unit = item(CodeMeaning="ms")
    return item(
        RealWorldValueSlope=slope, RealWorldValueIntercept=intercept, MeasurementUnitsCodeSequence=[unit]
    )


@pytest.mark.parametrize("implicit", [False, True])
@pytest.mark.parametrize(("pixels", "first"), [(STORED, 3), (SIGNED, -7)])
def test_a_modality_lut_is_looked_up_and_clamped(tmp_path, rng, pixels, first, implicit):
    entries, table = rng.integers(0, 2**16, 12).astype("<u2"), item()
    table.add_new("LUTDescriptor", "SS" if first < 0 else "US", [12, first, 16])
    table.add_new("LUTData", "OW", entries.tobytes())
    path = save(slice_at(0, pixels, ModalityLUTSequence=[table]), tmp_path / "a.dcm", implicit)
    np.testing.assert_array_equal(read(path).data, entries[np.clip(pixels.astype(int) - first, 0, 11)])
    np.testing.assert_array_equal(read(path, lazy=True).data[1, 2:], read(path).data[1, 2:])


def test_a_modality_lut_of_numbers_agrees_with_pydicom(tmp_path):
    table = item()
    table.add_new("LUTDescriptor", "US", [24, 0, 16])
    table.add_new("LUTData", "US", [value**2 for value in range(24)])
    volume = opened(tmp_path, ModalityLUTSequence=[table])
    np.testing.assert_array_equal(volume.data, apply_modality_lut(STORED, volume.header))


def test_a_dose_is_in_gray(tmp_path):
    source = pydicom.dcmread(files("pydicom") / "data/test_files/rtdose.dcm")
    source.save_as(tmp_path / "dose.dcm")
    volume = read(tmp_path / "dose.dcm")
    np.testing.assert_allclose(volume.data, source.pixel_array * float(source.DoseGridScaling))
    assert volume.spacing == (5, 10, 10)


def test_a_real_world_mapping_is_applied_where_nothing_else_gives_the_values(tmp_path):
    with pytest.warns(UserWarning, match=r"values from its real-world value mapping \(to ms\)"):
        volume = opened(tmp_path, RealWorldValueMappingSequence=[mapping(0.5, -3.0)])
    np.testing.assert_array_equal(volume.data, STORED * 0.5 - 3)
    table = item(RealWorldValueLUTData=[0.25, 7.0, 9.0])
    table.add_new("RealWorldValueFirstValueMapped", "US", 1)
    with pytest.warns(UserWarning, match="real-world"):
        assert opened(tmp_path, RealWorldValueMappingSequence=[table]).data[0, 1:4].tolist() == [0.25, 7, 9]


def test_a_real_world_mapping_is_never_applied_on_top_of_a_slope(tmp_path):
    same = opened(tmp_path, RescaleSlope=2, RealWorldValueMappingSequence=[mapping(2.0)])
    with pytest.warns(UserWarning, match="not applied: values are as rescaled"):
        other = opened(tmp_path, RescaleSlope=2, RealWorldValueMappingSequence=[mapping(5.0)])
    np.testing.assert_array_equal([same.data, other.data], [2 * STORED] * 2)
    with pytest.warns(UserWarning, match="not applied: values are as stored"):
        two = opened(tmp_path, RealWorldValueMappingSequence=[mapping(2.0), mapping(5.0)])
    np.testing.assert_array_equal(two.data, STORED)


@pytest.mark.parametrize(("pixels", "expected"), [(STORED, 4095 - STORED), (SIGNED, -1 - SIGNED)])
def test_monochrome1_brightness_is_inverted(tmp_path, pixels, expected):
    dataset = slice_at(0, pixels, PhotometricInterpretation="MONOCHROME1", PresentationLUTShape="INVERSE")
    dataset.add_new("PixelPaddingValue", "US", 0)
    with pytest.warns(UserWarning, match=r"MONOCHROME1\): the values are inverted"):
        volume = read(save(dataset, tmp_path / "a.dcm"))
    np.testing.assert_array_equal(volume.data, expected, strict=True)
    assert (volume.details.channels, volume.details.padding) == ((), (expected[pixels == 0][0],) * 2)


@pytest.mark.parametrize(
    "tags",
    [
        {"PhotometricInterpretation": "MONOCHROME1", "RescaleSlope": 2},
        {"PhotometricInterpretation": "MONOCHROME1", "Modality": "PT"},
        {"PresentationLUTShape": "INVERSE"},
    ],
)
def test_a_quantity_shown_as_a_negative_keeps_its_values(tmp_path, tags):
    with pytest.warns(UserWarning, match="values are kept, with an inverted grey scale"):
        volume = opened(tmp_path, **tags)
    np.testing.assert_array_equal(volume.data, STORED * tags.get("RescaleSlope", 1))
    np.testing.assert_array_equal(volume.details.channels[0].lut, [255 - np.arange(256)] * 3)


@pytest.mark.parametrize("implicit", [False, True])
@pytest.mark.parametrize("slope", [1, 0.3, -0.7])
@pytest.mark.parametrize(("kind", "value", "limit"), [("SS", -10, None), ("US", 2**16 - 8, 2**16 - 10)])
def test_padding_is_given_in_the_values_read(tmp_path, kind, value, limit, slope, implicit):
    dataset = slice_at(0, SIGNED, RescaleSlope=slope, RescaleIntercept=-1024)
    dataset.add_new("PixelPaddingValue", kind, value)
    dataset.add_new("PixelPaddingRangeLimit", kind, limit)
    volume = read(save(dataset, tmp_path / "a.dcm", implicit))
    low, high = volume.details.padding
    np.testing.assert_array_equal(
        (volume.data >= low) & (volume.data <= high), (-8 if limit else -10) >= SIGNED
    )


def test_padding_under_slopes_that_differ_is_nan(tmp_path):
    for z in (0, 1):
        dataset = slice_at(z, STORED, RescaleSlope=1 + z)
        dataset.add_new("PixelPaddingValue", "US", 4)
        save(dataset, tmp_path / f"{z}.dcm")
    with pytest.warns(UserWarning, match="padding .* NaN"):
        volume = read(tmp_path)
    np.testing.assert_array_equal(volume.data, np.where(STORED == 4, np.nan, [STORED, 2 * STORED]))
    assert volume.details.padding is None


@pytest.mark.parametrize("pixels", [STORED, SIGNED])
def test_bits_outside_the_stored_ones_are_ignored(tmp_path, pixels):
    words = pixels.view(np.uint16) & 0xFFF
    assert (opened(tmp_path, pixels, PixelData=(words | 0x5000).tobytes()).data == pixels).all()
    with pytest.warns(UserWarning, match="high bit 13"):
        volume = opened(tmp_path, pixels, HighBit=13, PixelData=(words << 2 | 0x4001).tobytes())
    np.testing.assert_array_equal(volume.data, pixels, strict=True)


def test_slices_of_either_signedness_keep_their_values(tmp_path):
    save(slice_at(0, flat(60000), bits=16), tmp_path / "0.dcm")
    save(slice_at(1, SIGNED, bits=16), tmp_path / "1.dcm")
    np.testing.assert_array_equal(read(tmp_path).data, [flat(60000), SIGNED])


@pytest.mark.parametrize(("kind", "dtype"), [("Float", "f4"), ("DoubleFloat", "f8")])
def test_floating_point_pixels(tmp_path, kind, dtype):
    pixels = (SIGNED / 3).astype(dtype)
    dataset = slice_at(0, STORED, BitsAllocated=8 * pixels.itemsize)
    del dataset.PixelData, dataset.BitsStored, dataset.HighBit, dataset.PixelRepresentation
    dataset.update({f"{kind}PixelData": pixels.tobytes(), f"{kind}PixelPaddingValue": -3.0})
    volume = read(save(dataset, tmp_path / "a.dcm"))
    np.testing.assert_array_equal(volume.data, pixels, strict=True)
    assert volume.details.padding == (-3, -3)


def test_colours_by_plane_and_as_luminance(tmp_path, rng):
    colours = rng.integers(0, 256, (4, 6, 3), np.uint8)
    dataset = slice_at(0, STORED)
    dataset.set_pixel_data(colours, "RGB", 8)
    dataset.PlanarConfiguration, dataset.PixelData = 1, np.moveaxis(colours, 2, 0).tobytes()
    np.testing.assert_array_equal(read(save(dataset, tmp_path / "a.dcm")).data, colours)
    dataset.set_pixel_data(np.full((4, 6, 3), (76, 85, 255), np.uint8), "YBR_FULL", 8)
    np.testing.assert_allclose(read(save(dataset, tmp_path / "a.dcm")).data[0, 0], (255, 0, 0), atol=1)
    dataset.PhotometricInterpretation = "HSV"
    with pytest.warns(UserWarning, match="HSV, which are not converted"):
        read(save(dataset, tmp_path / "a.dcm"))


def test_a_palette_gives_colours(tmp_path):
    dataset = slice_at(0, STORED, PhotometricInterpretation="PALETTE COLOR")
    for factor, colour in enumerate(("Red", "Green", "Blue"), start=1):
        dataset.add_new(f"{colour}PaletteColorLookupTableDescriptor", "US", [24, 0, 16])
        dataset.add_new(f"{colour}PaletteColorLookupTableData", "OW", (factor * STORED).tobytes())
    volume = read(save(dataset, tmp_path / "a.dcm"))
    assert volume.rgb
    np.testing.assert_array_equal(volume.data, STORED[..., None] * [1, 2, 3])


def test_a_segmentation_is_labels_with_an_axis_of_segments(tmp_path, rng):
    masks = rng.integers(0, 2, (2, 3, 3, 5), np.uint8)  # Frames that do not end with a byte.
    frames = [
        (z, 0, {"SegmentIdentificationSequence": {"ReferencedSegmentNumber": s + 1}})
        for s, z in np.ndindex(2, 3)
    ]
    bits = {"BitsAllocated": 1, "BitsStored": 1, "HighBit": 0, "PixelData": pack_bits(masks.ravel())}
    dataset = enhanced(frames, SegmentationType="BINARY", Rows=3, Columns=5, **bits)
    dataset.SpacingBetweenSlices = 3
    with pytest.warns(UserWarning, match="segments that overlap"):
        volume = read(save(dataset, tmp_path / "a.dcm"))
    assert (volume.axes, volume.details.labels) == (("segment", *"zyx"), True)
    np.testing.assert_array_equal(volume.data, masks * np.reshape([1, 2], (2, 1, 1, 1)))


@pytest.mark.parametrize("compressed", [False, True])
@pytest.mark.parametrize(
    "claim",
    [{"Rows": 65535, "Columns": 65535}, {"NumberOfFrames": 2**31 - 1}, {"NumberOfFrames": -4}, {"Rows": 0}],
)
def test_an_absurd_size_is_refused_from_the_header(tmp_path, claim, compressed):
    dataset = image(STORED, **claim)
    if compressed:
        dataset.file_meta.TransferSyntaxUID, dataset.PixelData = uid.RLELossless, encapsulate([bytes(128)])
    with pytest.raises(ValueError, match=r"a\.dcm is truncated or damaged \((it claims|48 of)"):
        read(save(dataset, tmp_path / "a.dcm"), lazy=True)


def test_more_pixels_than_described_are_named(tmp_path):
    with pytest.warns(UserWarning, match="more pixels than its header describes"):
        volume = opened(tmp_path, PixelData=STORED.tobytes() * 3)
    np.testing.assert_array_equal(volume.data, STORED)

import pickle
import shutil
import warnings
from importlib.resources import files

import imagecodecs
import nibabel
import numpy as np
import pydicom
import pytest
from pydicom import uid
from pydicom.encaps import encapsulate

from napari_pde.io import read, write
from tests.io.dicom_files import AFFINE, COSINES, groups, image, save, slice_at


@pytest.fixture
def stack(rng):
    return rng.integers(0, 4096, (5, 32, 34), np.uint16)


@pytest.fixture
def series(tmp_path, stack):
    """Names with no extension, and instance numbers, both run against the slices."""
    folder = tmp_path / "série 1"
    folder.mkdir()
    for index, pixels in enumerate(stack):
        save(slice_at(index, pixels, InstanceNumber=9 - index), folder / f"IM{9 - index}")
    return folder


@pytest.mark.parametrize("opened", ["", "IM7", ".."])
def test_a_series_opens_by_its_folder_or_any_file_among_unrelated_files(series, stack, opened):
    (series / "notes.txt").write_text("a note")
    (series / "._IM5.dcm").write_bytes(b"\0\5\26\7")
    (series / "raw.bin").write_bytes(b"\x08\0\0\0" + b"\xff" * 300)
    shutil.copy(series / "IM6", series / "IM6 copy.DCM")
    shutil.copy(files("pydicom") / "data/test_files/reportsi.dcm", series)
    volume = read(series / opened)
    np.testing.assert_array_equal(volume.data, stack, strict=True)
    assert (volume.axes, volume.spacing, volume.unit) == (tuple("zyx"), (3, 2, 0.5), "mm")
    np.testing.assert_allclose(volume.affine, AFFINE)


def test_lazy_planes_survive_pickling(series, stack):
    data = pickle.loads(pickle.dumps(read(series, lazy=True).data))
    (series / "IM9").unlink()  # The first slice, which this region does not touch.
    np.testing.assert_array_equal(data[1:, 3, ::-1].compute(), stack[1:, 3, ::-1])


def test_a_series_saved_as_nifti_stays_in_place_and_anonymous(series, stack, tmp_path):
    volume = read(series)
    volume.header.PatientName = "Test^Phantom"
    write(tmp_path / "a.nii", volume)
    result = nibabel.load(tmp_path / "a.nii")
    np.testing.assert_array_equal(result.dataobj, stack.T)
    np.testing.assert_allclose(result.affine, np.array(AFFINE)[:, [2, 1, 0, 3]])
    assert b"Phantom" not in (tmp_path / "a.nii").read_bytes()


def test_repeated_positions_are_time(series, stack):
    for index, pixels in enumerate(stack):
        save(slice_at(index, pixels // 2, InstanceNumber=20 + index), series / f"A{index}")
    volume = read(series)
    assert volume.axes == tuple("tzyx")
    np.testing.assert_array_equal(volume.data, [stack, stack // 2])
    (series / "A4").unlink()
    with pytest.raises(ValueError, match=r"missing slice: 1 images at the position of IM5"):
        read(series)


def test_a_missing_slice_is_located(series):
    (series / "IM7").unlink()
    with pytest.raises(ValueError, match=r"missing slice.* 6 mm between IM8 and IM6"):
        read(series)


def test_several_series_are_listed_and_each_opens_by_a_file(series, stack):
    save(slice_at(0, stack[0], SeriesDescription="scout", SeriesInstanceUID="1.2.4"), series / "other.dcm")
    with pytest.raises(ValueError, match=r"2 DICOM series .*scout.*series=.*open one file"):
        read(series)
    assert [read(series / name).data.shape for name in ("IM5", "other.dcm")] == [stack.shape, stack.shape[1:]]


def test_a_localiser_in_a_series_is_set_aside(series, stack):
    save(slice_at(0, stack[0], ImageOrientationPatient=[1, 0, 0, 0, 1, 0]), series / "other.dcm")
    with pytest.warns(UserWarning, match=r"2 DICOM series .*other\.dcm.*reading 1.*--series"):
        np.testing.assert_array_equal(read(series).data, stack)
    assert [read(series / name).data.shape for name in ("IM5", "other.dcm")] == [stack.shape, stack.shape[1:]]
    np.testing.assert_array_equal(read(series, series=0).data, stack[0])


@pytest.mark.parametrize("opened", ["", "IM7"])
def test_a_truncated_last_slice_is_never_skipped(series, opened):
    whole = (series / "IM5").read_bytes()
    for length in [*range(132, 700, 11), len(whole) - 1]:
        (series / "IM5").write_bytes(whole[:length])
        with pytest.raises(ValueError, match="IM5 is truncated"):
            read(series / opened, lazy=True)


def test_a_truncated_file_of_another_series_is_ignored(series, stack):
    save(slice_at(0, stack[0], SeriesInstanceUID="1.2.4"), series / "other")
    (series / "other").write_bytes((series / "other").read_bytes()[:-9])
    assert read(series / "IM5").data.shape == stack.shape


def test_a_missing_pixel_size_is_a_warning(tmp_path, stack):
    for index in (0, 1):
        save(slice_at(index, stack[index], PixelSpacing=None), tmp_path / f"{index}.dcm")
    with pytest.warns(UserWarning, match="no voxel size for y, x"):
        assert read(tmp_path).spacing == (3, 1, 1)


def test_a_file_with_no_preamble(tmp_path, stack):
    dataset = slice_at(0, stack[0])
    del dataset.file_meta
    dataset.save_as(tmp_path / "old", implicit_vr=True)
    np.testing.assert_array_equal(read(tmp_path / "old").data, stack[0])


@pytest.mark.parametrize("lazy", [False, True])
def test_enhanced_frames_have_their_own_position_and_slope(tmp_path, stack, lazy):
    order = [3, 0, 4, 1, 2]
    shared = groups(
        PlaneOrientationSequence={"ImageOrientationPatient": COSINES},
        PixelMeasuresSequence={"PixelSpacing": [2, 0.5]},
    )
    own = [
        groups(
            PlanePositionSequence={"ImagePositionPatient": [10, 20 + 3 * index, 30]},
            PixelValueTransformationSequence={"RescaleSlope": index + 1, "RescaleIntercept": -1000},
        )
        for index in order
    ]
    tags = {"SharedFunctionalGroupsSequence": [shared], "PerFrameFunctionalGroupsSequence": own}
    save(image(stack[order], **tags), tmp_path / "a.dcm")
    volume = read(tmp_path / "a.dcm", lazy=lazy)
    np.testing.assert_array_equal(np.asarray(volume.data), stack * np.arange(1, 6)[:, None, None] - 1000)
    np.testing.assert_allclose(volume.affine, AFFINE)


@pytest.mark.parametrize("form", ["explicit", "implicit", "bare", "rle", "deflated"])
def test_frames_of_one_file_are_read_one_by_one(tmp_path, stack, form, monkeypatch):
    dataset, path = slice_at(0, stack, GridFrameOffsetVector=[0, 3, 6, 9, 12]), tmp_path / "a.dcm"
    if form == "rle":
        dataset.compress(uid.RLELossless)
    elif form == "deflated":
        dataset.file_meta.TransferSyntaxUID = uid.DeflatedExplicitVRLittleEndian
    save(dataset, path, implicit=form == "implicit")
    if form == "bare":
        del dataset.file_meta
        dataset.save_as(path, implicit_vr=True)
    data, whole = read(path, lazy=True).data, path.read_bytes()
    if form != "deflated":
        monkeypatch.delattr(pydicom, "dcmread")  # The header is not read again.
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(data))[::-1].compute(), stack[::-1], strict=True)
    monkeypatch.undo()
    path.write_bytes(whole[:-500])
    with pytest.raises(ValueError, match=r"a\.dcm is truncated"):
        read(path)


@pytest.mark.parametrize("signed", [False, True])
@pytest.mark.parametrize(
    ("syntax", "encode"),
    [
        (uid.JPEGLosslessSV1, lambda plane: imagecodecs.jpeg8_encode(plane, lossless=True, bitspersample=12)),
        (uid.JPEGLSLossless, imagecodecs.jpegls_encode),
        (
            uid.JPEG2000Lossless,
            lambda plane: imagecodecs.jpeg2k_encode(plane, codecformat="j2k", bitspersample=12),
        ),
    ],
    ids=["jpeg", "jpeg-ls", "jpeg-2000"],
)
def test_compressed_pixels(tmp_path, stack, syntax, encode, signed):
    plane = stack[0].astype(np.int16) - 2048 if signed else stack[0]
    dataset = slice_at(0, plane)
    dataset.file_meta.TransferSyntaxUID = syntax
    dataset.PixelData = encapsulate([bytes(encode((plane & 0xFFF).astype(np.uint16)))])
    save(dataset, tmp_path / "a.dcm")
    np.testing.assert_array_equal(read(tmp_path / "a.dcm").data, plane, strict=True)
    (tmp_path / "a.dcm").write_bytes((tmp_path / "a.dcm").read_bytes()[:-300])
    with pytest.raises(ValueError, match=r"a\.dcm is truncated"):
        read(tmp_path / "a.dcm")


@pytest.mark.parametrize("variant", ["RLE", "jp2klossless", "jpeg_ls_lossless", "bigendian", "implicit"])
def test_files_from_other_encoders(tmp_path, variant):
    examples = files("pydicom") / "data/test_files"
    path = shutil.copy(examples / f"MR_small_{variant}.dcm", tmp_path)
    np.testing.assert_array_equal(read(path).data, pydicom.dcmread(examples / "MR_small.dcm").pixel_array)


def test_a_mosaic_is_unpacked_as_nibabel_does(tmp_path, rng):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        from nibabel.nicom.dicomwrappers import wrapper_from_data

    dataset = pydicom.dcmread(files("nibabel") / "nicom/tests/data/0.dcm")
    dataset.set_pixel_data(rng.integers(0, 4096, (70, 56), np.uint16), "MONOCHROME2", 12)
    save(dataset, tmp_path / "a.dcm")
    volume, theirs = read(tmp_path / "a.dcm"), wrapper_from_data(dataset)
    np.testing.assert_array_equal(volume.data, np.moveaxis(theirs.get_data(), 2, 0))
    np.testing.assert_allclose(
        volume.affine, np.diag([-1, -1, 1, 1]) @ theirs.affine[:, [2, 0, 1, 3]], atol=1e-3
    )
    dataset.remove_private_tags()
    save(dataset, tmp_path / "a.dcm")
    with pytest.raises(ValueError, match="mosaic that cannot be unpacked: its private header is missing"):
        read(tmp_path / "a.dcm")

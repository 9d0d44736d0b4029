import warnings

import nrrd
import numpy as np
import pytest
from pydicom import uid

from napari_pde.cli import main
from napari_pde.io import read, write
from napari_pde.io.details import Segment
from napari_pde.io.reader import list_series
from tests.io.dicom_files import AFFINE, item, save, segmentation

NAMED = (Segment(1, "Kidney"), Segment(2, "Läsion <2>"))


@pytest.fixture
def labels(rng):
    labels = rng.integers(0, 3, (7, 3, 5), np.uint8)  # Frames of bits do not end with a byte.
    labels[2:5], labels[0], labels[6] = 0, labels[0] == 1, 2 * (labels[6] == 2)
    return labels


def masks_of(labels):
    return np.array([labels == 1, labels == 2], np.uint8)


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("kind", ["BINARY", "deflated", "FRACTIONAL", "LABELMAP", "palette"])
def test_each_kind_is_one_named_label_image_with_omitted_slices_empty(tmp_path, labels, kind, lazy):
    dataset = {
        "BINARY": lambda: segmentation(masks_of(labels)),
        "deflated": lambda: segmentation(masks_of(labels)),
        "FRACTIONAL": lambda: segmentation(100 * masks_of(labels), kind, MaximumFractionalValue=100),
        "LABELMAP": lambda: segmentation(labels[None], kind),
        "palette": lambda: segmentation(labels[None], "LABELMAP", PhotometricInterpretation="PALETTE COLOR"),
    }[kind]()
    if kind == "deflated":
        dataset.file_meta.TransferSyntaxUID = uid.DeflatedExplicitVRLittleEndian
    volume = read(save(dataset, tmp_path / "a.dcm"), lazy=lazy)
    assert isinstance(volume.data, np.ndarray) != lazy
    np.testing.assert_array_equal(np.asarray(volume.data), labels, strict=True)
    np.testing.assert_allclose(volume.affine, AFFINE)
    assert (volume.details.labels, volume.details.segments) == (True, NAMED)


def test_segments_on_different_slices_are_not_merged(tmp_path):
    labels = np.repeat([1, 1, 2, 2], 15).reshape(4, 3, 5)
    np.testing.assert_array_equal(read(save(segmentation(masks_of(labels)), tmp_path / "a.dcm")).data, labels)


def test_overlapping_segments_share_layers_where_they_can(tmp_path, labels):
    masks = np.array([labels > 0, labels == 1, labels == 2], np.uint8)
    with pytest.warns(UserWarning, match="overlap: they are in 2 layers"):
        volume = read(save(segmentation(masks, names="abc"), tmp_path / "a.dcm"))
    np.testing.assert_array_equal(volume.data, [labels > 0, labels + (labels > 0)])
    assert volume.details.segments == (Segment(1, "a", 0), Segment(2, "b", 1), Segment(3, "c", 1))
    write(tmp_path / "a.nrrd", volume)
    header = nrrd.read_header(str(tmp_path / "a.nrrd"))
    assert [header[f"Segment2_{key}"] for key in ("Name", "LabelValue", "Layer")] == ["c", "3", "1"]


def test_info_lists_the_segments(tmp_path, labels, capsys):
    masks = np.array([labels > 0, labels == 1], np.uint8)
    assert main(["info", str(save(segmentation(masks_of(labels), Modality="SEG"), tmp_path / "a.dcm"))]) == 0
    with warnings.catch_warnings(action="ignore"):
        assert main(["info", str(save(segmentation(masks, names="ab"), tmp_path / "b.dcm"))]) == 0
    lines = {" ".join(line.split()) for line in capsys.readouterr().out.splitlines()}
    assert {"modality SEG", "segment 1 Kidney", "segment 2 Läsion <2>", "segment 2 b (in layer 1)"} <= lines


def test_fractions_are_named_channels(tmp_path, labels):
    dataset = segmentation(50 * masks_of(labels), "FRACTIONAL", MaximumFractionalValue=200)
    with pytest.warns(UserWarning, match="fractions, not labels"):
        volume = read(save(dataset, tmp_path / "a.dcm"))
    np.testing.assert_array_equal(volume.data, masks_of(labels) / 4)
    assert (volume.channel_names, volume.details.labels) == (("Kidney", "Läsion <2>"), False)


@pytest.mark.parametrize(
    ("present", "measures", "count", "message"),
    [
        ([0, 2, 4], {"SpacingBetweenSlices": 3, "SliceThickness": 6}, 5, None),
        ([0, 1, 9], {"SliceThickness": 3}, 10, None),
        ([0, 300, 301], {"SpacingBetweenSlices": 3.001}, 302, None),
        ([0, 9], {"SliceThickness": 3}, 10, "taking 3 mm"),
        ([0, 1, 2, 5], {"SliceThickness": 1}, 6, "taking 3 mm"),
        ([0, 1, 5], {"SpacingBetweenSlices": 5}, 6, "taking 3 mm"),
        ([0, 1], {"SpacingBetweenSlices": 1e-9}, 2, "taking 3 mm"),
    ],
)
def test_the_slice_spacing_is_one_that_fits_the_frames(tmp_path, recwarn, present, measures, count, message):
    masks = np.zeros((1, count, 3, 5), np.uint8)
    masks[0, present] = 1
    volume = read(save(segmentation(masks, measures=measures), tmp_path / "a.dcm"))
    np.testing.assert_array_equal(volume.data, masks[0])
    np.testing.assert_allclose(volume.affine, AFFINE)
    assert [message in str(each.message) for each in recwarn] == [True] * bool(message)


def test_fewer_slices_than_the_scan_has_are_named(tmp_path, labels):
    scan = [item(ReferencedInstanceSequence=[item() for _ in range(9)])]
    with pytest.warns(UserWarning, match="spans 7 slices and refers to 9 images"):
        read(save(segmentation(masks_of(labels), ReferencedSeriesSequence=scan), tmp_path / "a.dcm"))


def test_two_segmentations_in_one_series_stay_apart(tmp_path, labels):
    for name, factor in [("a", 1), ("b", 0)]:
        masks = masks_of(labels)[factor:][:1]
        save(segmentation(masks, names=name, SOPInstanceUID=f"1.{factor}"), tmp_path / f"{name}.dcm")
    assert [each.description.split(",")[0] for each in list_series(tmp_path)] == ["segments a", "segments b"]
    np.testing.assert_array_equal(read(tmp_path / "b.dcm").data, (labels == 1)[:6])


def test_frames_with_no_position_go_by_the_images_that_they_refer_to(tmp_path):
    labels = np.repeat([2, 1], 15).reshape(2, 3, 5)
    dataset = segmentation(masks_of(labels))
    for number, group in zip((8, 3), dataset.PerFrameFunctionalGroupsSequence, strict=True):
        del group.PlanePositionSequence
        group.DerivationImageSequence = [item(SourceImageSequence=[item(ReferencedFrameNumber=number)])]
    with pytest.warns(UserWarning, match="go along t"):
        volume = read(save(dataset, tmp_path / "a.dcm"))
    assert (volume.axes, volume.data.tolist()) == (tuple("tyx"), labels.tolist())


@pytest.mark.parametrize(
    ("position", "message"),
    [([10, 20, 30], "cannot tell which belong together"), ([15, 20, 30], "different grids")],
)
def test_frames_that_cannot_be_placed_are_refused(tmp_path, position, message):
    dataset = segmentation(np.ones((1, 3, 3, 5), np.uint8))
    dataset.PerFrameFunctionalGroupsSequence[1].PlanePositionSequence[0].ImagePositionPatient = position
    with pytest.raises(ValueError, match=message):
        read(save(dataset, tmp_path / "a.dcm"))


@pytest.mark.parametrize("suffix", [".nii.gz", ".nrrd", ".mgz", ".tif", ".ome.tif", ".ome.zarr"])
def test_names_survive_a_save(tmp_path, labels, suffix):
    write(tmp_path / f"b{suffix}", read(save(segmentation(masks_of(labels)), tmp_path / "a.dcm")))
    assert read(tmp_path / f"b{suffix}").details.segments == NAMED

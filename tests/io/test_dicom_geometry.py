import numpy as np
import pytest

from napari_pde.io import read
from napari_pde.io.reader import list_series
from napari_pde.pipeline.volumes import check_volume
from tests.io.dicom_files import AFFINE, COSINES, flat, image, item, save, slice_at

FRAMES = np.array([flat(n) for n in range(3)])


def save_at(folder, depths, **tags):
    for number, depth in enumerate(depths):
        dataset = slice_at(0, flat(number), ImagePositionPatient=[10, round(float(depth), 6), 30], **tags)
        save(dataset, folder / f"{depth}_{len(list(folder.iterdir()))}.dcm")
    return folder


@pytest.mark.parametrize(
    "gaps",
    [(2.5, 2.5, 5, 5), (4, 4, 7, 7), (5, 5, 6), (3, 1.1, 3, 3), (1, 1, 1, 1, 1.2, 1.2, 1.2, 1.2), (50, 1, 1)],
)
def test_uneven_slices_are_read_for_filtering_one_by_one(tmp_path, gaps):
    with pytest.warns(UserWarning, match="unevenly spaced slices") as caught:
        volume = read(save_at(tmp_path, np.cumsum([0, *gaps])))
    assert "missing" not in str(caught[0].message)
    assert volume.details.uneven_gaps == pytest.approx((min(gaps), max(gaps)))
    assert volume.data[:, 0, 0].tolist() == list(range(len(gaps) + 1))
    assert check_volume(volume, axes=(1, 2)).grid.axes == (1, 2)
    with pytest.raises(ValueError, match="slice by slice"):
        check_volume(volume)


@pytest.mark.parametrize("step", [0.625, 1.25, 3.33])
def test_rounded_positions_are_even(tmp_path, step):
    volume = read(save_at(tmp_path, np.round(step * np.arange(9), 1)))
    assert (volume.details.uneven_gaps, volume.spacing[0]) == (None, pytest.approx(step, abs=0.01))


def test_isolated_gaps_are_missing_slices(tmp_path):
    with pytest.raises(ValueError, match="missing slice"):
        read(save_at(tmp_path, [0, 2, 6, 8, 10, 16, 18]))


def test_ct_scans_that_overlap_are_two_images(tmp_path):
    save_at(tmp_path, [0, 2, 4], KVP=120, AcquisitionNumber=1)
    save_at(tmp_path, [4, 9, 14], KVP=120, AcquisitionNumber=2)
    assert [read(tmp_path, series=n).spacing[0] for n in range(len(list_series(tmp_path)))] == [2, 5]


def test_one_image_too_many_is_not_called_a_missing_slice(tmp_path):
    with pytest.raises(ValueError, match=r"2 images at the position of 2_.* remove the extra"):
        read(save_at(tmp_path, [0, 2, 2, 4]))


def test_slices_of_another_pixel_size_are_another_image(tmp_path):
    save_at(tmp_path, [0, 2])
    save_at(tmp_path, [4, 6], PixelSpacing=[3, 3])
    assert [read(tmp_path, series=n).spacing for n in (0, 1)] == [(2, 2, 0.5), (2, 3, 3)]


def test_a_slice_to_one_side_is_named_and_a_tilt_is_not(tmp_path):
    for z in range(3):
        save(slice_at(z, flat(z), ImagePositionPatient=[0, 3 * z, 2 * z]), tmp_path / f"{z}.dcm")
    np.testing.assert_allclose(read(tmp_path).affine[:3, 0], [0, -3, 2])
    save(slice_at(1, flat(1), ImagePositionPatient=[5, 3, 2]), tmp_path / "1.dcm")
    with pytest.warns(UserWarning, match="5 mm to the side"):
        read(tmp_path)


def test_slices_with_one_copied_position_are_not_time(tmp_path):
    for z in range(3):
        save(slice_at(0, flat(z), InstanceNumber=z, SliceLocation=-4 * z), tmp_path / f"{z}.dcm")
    with pytest.warns(UserWarning, match="stacked by their slice locations"):
        volume = read(tmp_path)
    assert (volume.axes, volume.spacing, volume.affine) == (tuple("zyx"), (4, 2, 0.5), None)
    np.testing.assert_array_equal(volume.data, FRAMES)


@pytest.mark.parametrize("offsets", [[0, 3, 6], [20, 23, 26]])
def test_a_dose_grid_has_its_offsets(tmp_path, offsets):
    volume = read(save(slice_at(0, FRAMES, GridFrameOffsetVector=offsets), tmp_path / "a.dcm"))
    np.testing.assert_allclose(volume.affine, AFFINE)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_spect_volume_is_placed_by_its_detector(tmp_path, sign):
    detector = item(ImageOrientationPatient=COSINES, ImagePositionPatient=[10, 23 - 3 * sign, 30])
    tags = {"Modality": "NM", "ImageType": ["ORIGINAL", "PRIMARY", "RECON TOMO"], "PixelSpacing": [2, 0.5]}
    tags |= {
        "DetectorInformationSequence": [detector],
        "SliceVector": [1, 2, 3],
        "SpacingBetweenSlices": 3 * sign,
    }
    volume = read(save(image(FRAMES, **tags), tmp_path / "a.dcm"))
    np.testing.assert_allclose(volume.affine, AFFINE)
    np.testing.assert_array_equal(volume.data, FRAMES[::sign])


def region(size=0.02, unit=3, **tags):
    units = {"PhysicalUnitsXDirection": unit, "PhysicalUnitsYDirection": 3}
    return item(PhysicalDeltaX=size, PhysicalDeltaY=0.05, **units, **tags)


@pytest.mark.parametrize(
    ("tags", "spacing", "unit", "message"),
    [
        ({"ImagerPixelSpacing": [0.2, 0.1]}, (0.2, 0.1), "mm", "at the detector"),
        ({"ImagerPixelSpacing": [0.2, 0.1], "PixelSpacing": [0.1, 0.05]}, (0.1, 0.05), "mm", ""),
        ({"NominalScannedPixelSpacing": [0.2, 0.1]}, (0.2, 0.1), "mm", "scanned film"),
        ({"PixelAspectRatio": [4, 3]}, (4 / 3, 1), None, "no voxel size"),
        ({"SequenceOfUltrasoundRegions": [region()]}, (0.5, 0.2), "mm", ""),
        ({"SequenceOfUltrasoundRegions": [region(), region(unit=4)]}, (0.5, 0.2), "mm", "does not hold"),
        ({"SequenceOfUltrasoundRegions": [region(), region(0.03)]}, (1, 1), None, "different pixel sizes"),
        ({"SequenceOfUltrasoundRegions": [region(RegionLocationMaxX1=11)]}, (1, 1), None, "after resizing"),
    ],
)
def test_the_pixel_size_from_other_attributes(tmp_path, recwarn, tags, spacing, unit, message):
    volume = read(save(image(flat(0), **tags), tmp_path / "a.dcm"))
    stated = " ".join(str(each.message) for each in recwarn if each.category is UserWarning)
    assert (volume.spacing, volume.unit, bool(stated)) == (pytest.approx(spacing), unit, bool(message))
    assert message in stated


def test_the_tiles_of_a_slide_are_not_slices(tmp_path):
    with pytest.raises(ValueError, match="tiles of a slide"):
        read(save(image(FRAMES, TotalPixelMatrixColumns=18, TotalPixelMatrixRows=4), tmp_path / "a.dcm"))

import shutil
import warnings

import numpy as np
import pytest
from pydicom import uid

from napari_pde.io import detection, read
from napari_pde.io.detection import contains_dicom
from napari_pde.io.reader import list_series
from tests.io.dicom_files import flat, image, item, save, save_volumes, slice_at


def scan(number, name):
    return {"SeriesInstanceUID": f"1.2.{number}", "SeriesNumber": number, "SeriesDescription": name}


@pytest.fixture
def study(tmp_path):
    """The folders' names run against the series' numbers."""
    save_volumes(tmp_path / "patient/a", [scan(10, "T2")], slices=3)
    save_volumes(tmp_path / "patient/b/images", [scan(2, "T1")] * 2)
    (tmp_path / "patient/notes.txt").write_text("a note")
    return tmp_path


def test_a_study_is_listed_and_picked_from(study):
    first, second = list_series(study)
    assert (first.name, second.name) == ("T1", "T2")
    assert first.description == "2 × 2 × 4 × 6 (t, z, y, x), scan 2, 4 files such as patient/b/images/0_0.dcm"
    with pytest.raises(ValueError, match=r"2 DICOM series \(0: T1; 1: T2\).*--series"):
        read(study)
    for wanted in (1, "1", "t2"):
        assert read(study, series=wanted).details.files == tuple(sorted(study.glob("patient/a/*")))


def test_a_dicomdir_opens_its_study_and_reports_missing_files(study):
    index = image(flat(0), SOPClassUID=uid.MediaStorageDirectoryStorage)
    del index.PixelData, index.Rows
    index.DirectoryRecordSequence = [item(ReferencedFileID=["PATIENT", "A", f"0_{z}"]) for z in range(3)]
    path = save(index, study / "DICOMDIR")
    assert list_series(path) == list_series(study)
    assert read(path, series="T2").data.shape == (3, 4, 6)
    (study / "patient/a/0_2.dcm").unlink()
    with pytest.warns(UserWarning, match="lacks 1 of the files in its DICOMDIR, such as PATIENT/A/0_2"):
        read(path, series="T2")


@pytest.mark.parametrize("kept", [0, 200, -9])
def test_a_damaged_file_spoils_only_its_own_series(study, kept):
    path = study / "patient/a/0_2.dcm"
    path.write_bytes(path.read_bytes()[:kept])
    assert read(study, series="T1").data.shape == (2, 2, 4, 6)
    assert "0_2.dcm is truncated" in list_series(study)[1].description
    with pytest.raises(ValueError, match=r"0_2\.dcm is truncated"):
        read(study, series="T2")


def test_a_series_continues_across_folders_but_a_copy_is_separate(tmp_path):
    for z in range(4):
        save(slice_at(z, flat(z), InstanceNumber=z), tmp_path / f"in/{z // 2}/{z}")
    assert read(tmp_path).data[:, 0, 0].tolist() == [0, 1, 2, 3]
    shutil.copytree(tmp_path / "in", tmp_path / "out")
    assert [each.name for each in list_series(tmp_path)] == ["unnamed (in/0/0)", "unnamed (out/0/0)"]


def test_a_folders_own_series_is_read_whatever_lies_below(study):
    save_volumes(study, [scan(30, "own")], slices=4)
    with pytest.warns(UserWarning, match="3 DICOM series .* reading 2; .*series="):
        assert read(study).data.shape == (4, 4, 6)


def test_single_views_are_one_entry_but_not_a_volume(tmp_path):
    for number, cosines in enumerate(([1, 0, 0, 0, 1, 0], [0, 1, 0, 0, 0, -1], [1, 0, 0, 0, 0, -1])):
        dataset = slice_at(0, flat(number), InstanceNumber=number, ImageOrientationPatient=cosines)
        save(dataset, tmp_path / f"{number}.dcm")
    with pytest.warns(UserWarning, match="not a volume"):
        volume = read(tmp_path)
    assert (volume.axes, volume.affine, volume.data[:, 0, 0].tolist()) == (
        ("view", "y", "x"),
        None,
        [0, 1, 2],
    )
    assert read(tmp_path / "1.dcm").affine is not None


def test_links_back_and_up_are_not_followed(study):
    try:
        (study / "patient/a/again").symlink_to(study / "patient/a", target_is_directory=True)
    except OSError as error:
        if getattr(error, "winerror", None) == 1314:
            pytest.skip("Windows lets this user make no symbolic link")
        raise
    (study / "patient/a/up").symlink_to(study, target_is_directory=True)
    assert (len(list_series(study)), len(list_series(study / "patient/a"))) == (2, 1)


def test_the_search_for_dicom_in_a_folder_is_bounded(study, tmp_path_factory, monkeypatch):
    assert (
        contains_dicom(study),
        contains_dicom(study, most_folders=1),
        contains_dicom(study / "absent"),
    ) == (
        True,
        False,
        False,
    )
    other, opened = tmp_path_factory.mktemp("other"), []
    for folder, number in np.ndindex(5, 50):
        (other / str(folder)).mkdir(exist_ok=True)
        (other / f"{folder}/{number}").touch()
    monkeypatch.setattr(detection, "starts_like_dicom", opened.append)
    assert not contains_dicom(other, most_folders=3)
    assert len(opened) == 2 * 20


def test_every_image_of_a_real_disc_is_in_one_series(real_data):
    path = real_data / "formats/dicomdir/DICOMDIR"
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        volumes = [read(path, series=number) for number in range(len(list_series(path)))]
    files = [file for volume in volumes for file in volume.details.files]
    assert (len(volumes), len(files), len(set(files))) == (13, 31, 31)
    assert sum(volume.data.size for volume in volumes) == 31 * 16 * 16

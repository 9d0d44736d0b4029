import json

import nibabel
import numpy as np
import pytest

from napari_pde.io import Volume, read, write

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.mark.parametrize("kind", [nibabel.Nifti1Image, nibabel.Nifti2Image])
@pytest.mark.parametrize("endianness", "<>")
def test_a_result_has_its_sources_header(tmp_path, kind, endianness, oblique_affine, record, rng):
    source = kind(rng.normal(500, 99, (4, 5, 6, 2)), oblique_affine, kind.header_class(endianness=endianness))
    source.set_data_dtype(np.int16)
    source.set_qform(np.diag([1, 2, 3, 1]), "scanner")
    source.set_sform(oblique_affine, "mni")
    source.header.set_xyzt_units("mm", "msec")
    source.header["descrip"], source.header["pixdim"][4] = b"a scan", 800
    source.header.extensions.append(nibabel.nifti1.Nifti1Extension("comment", b"caf\xe9"))
    source.to_filename(tmp_path / "in.nii")
    source = nibabel.load(tmp_path / "in.nii")

    volume = read(tmp_path / "in.nii")
    assert (volume.axes, volume.time_step) == (tuple("xyzt"), pytest.approx(0.8))
    write(tmp_path / "once.nii.gz", volume.with_data(volume.data, record))
    write(tmp_path / "twice.nii", read(tmp_path / "once.nii.gz").with_data(volume.data, record))

    result = nibabel.load(tmp_path / "twice.nii")
    assert type(result) is kind
    np.testing.assert_allclose(result.get_fdata(), source.get_fdata(), rtol=1e-6)
    changed = {key for key in source.header if source.header[key].tobytes() != result.header[key].tobytes()}
    assert changed == {"datatype", "bitpix"}
    theirs, ours = result.header.extensions
    assert theirs.content == b"caf\xe9"
    assert json.loads(ours.content)["napari_pde"]["filters"] == [record, record]
    assert len(volume.header.extensions) == 1


@pytest.mark.parametrize("kind", [nibabel.Spm2AnalyzeImage, nibabel.Nifti1Pair])
@pytest.mark.parametrize("opened", ["A.HDR", "A.IMG"])
def test_a_pair_opens_by_either_file_and_saves_as_one(tmp_path, kind, opened):
    data = np.arange(60, dtype=np.int16).reshape(3, 4, 5)
    kind(data, np.diag([-1, 2, 3, 1])).to_filename(tmp_path / "A.HDR")
    write(tmp_path / "b.nii", read(tmp_path / opened))
    result = nibabel.load(tmp_path / "b.nii")
    np.testing.assert_array_equal(result.dataobj, data)
    np.testing.assert_allclose(result.affine, nibabel.load(tmp_path / opened).affine)


def test_a_new_spacing_reaches_both_forms(tmp_path, oblique_affine):
    nibabel.Nifti1Image(np.zeros((3, 4, 5)), oblique_affine).to_filename(tmp_path / "a.nii")
    write(tmp_path / "b.nii", read(tmp_path / "a.nii").with_spacing((2, 2, 6)))
    header = nibabel.load(tmp_path / "b.nii").header
    np.testing.assert_allclose(header.get_zooms(), (2, 2, 6), rtol=1e-6)
    for form in (header.get_sform(), header.get_qform()):
        np.testing.assert_allclose(form, oblique_affine * [2, 1, 2, 1], atol=1e-5)


def test_microscopy_is_stored_x_first_in_a_unit_nifti_has(tmp_path):
    write(tmp_path / "a.nii", Volume(np.zeros((2, 3, 4, 5)), "czyx", (300, 100, 50), "nm"))
    header = nibabel.load(tmp_path / "a.nii").header
    assert (header.get_data_shape(), header.get_xyzt_units()[0]) == ((5, 4, 3, 1, 2), "micron")
    np.testing.assert_allclose(header.get_zooms()[:3], (0.05, 0.1, 0.3), rtol=1e-6)


def test_an_axis_too_long_for_nifti1_makes_nifti2(tmp_path):
    write(tmp_path / "a.nii", np.ones((2, 40000), np.uint8))
    result = nibabel.load(tmp_path / "a.nii")
    assert (type(result), result.get_fdata().sum()) == (nibabel.Nifti2Image, 80000)


def test_rgb24(tmp_path):
    data = np.zeros((2, 3, 4), [(name, "u1") for name in "RGB"])
    data["G"] = 9
    nibabel.Nifti1Image(data, np.eye(4)).to_filename(tmp_path / "a.nii")
    volume = read(tmp_path / "a.nii")
    assert (volume.rgb, volume.axes, volume.data[1, 2, 3].tolist()) == (True, tuple("xyzc"), [0, 9, 0])


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"pixdim": [1, 2, 2, 0, 1, 1, 1, 1]}, "no voxel size for z"),
        ({"pixdim": [1, 2, 2, 1, 1, 1, 1, 1], "sform_code": 1}, "degenerate sform"),
    ],
)
def test_a_hole_in_the_geometry_is_a_warning(tmp_path, fields, message):
    header = nibabel.Nifti1Header()
    header.set_data_shape((2, 2, 2))
    for key, value in (fields | {"vox_offset": 352}).items():
        header[key] = value
    (tmp_path / "a.nii").write_bytes(header.binaryblock + bytes(4 + 32))
    with pytest.warns(UserWarning, match=message):
        assert read(tmp_path / "a.nii").spacing == (2, 2, 1)


@pytest.mark.parametrize(("lost", "opened"), [("a.img", "a.hdr"), ("a.hdr", "a.img")])
def test_half_of_a_pair_names_the_other(tmp_path, lost, opened):
    nibabel.AnalyzeImage(np.zeros((2, 2, 2)), np.eye(4)).to_filename(tmp_path / "a.hdr")
    (tmp_path / lost).unlink()
    with pytest.raises(FileNotFoundError, match=lost):
        read(tmp_path / opened)

import json
from dataclasses import replace

import nibabel
import numpy as np
import pytest
import SimpleITK as sitk

from napari_pde.io import Volume, read, write
from napari_pde.io.axes import flipped
from napari_pde.io.details import AxisContent, Details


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
def test_missing_geometry_warns(tmp_path, fields, message):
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


def with_fields(path, fields, kind=nibabel.Nifti1Header, shape=(2, 2, 2)):
    header = kind()
    header.set_data_shape(shape)
    for key, value in fields.items():
        header[key] = value
    voxels = np.arange(np.prod(shape), dtype="f4").tobytes()
    path.write_bytes(header.binaryblock + (bytes(4) + voxels if path.suffix == ".nii" else b""))
    path.with_suffix(".img").write_bytes(voxels)
    return path


def test_an_offset_of_0_in_a_single_file_means_the_minimum(tmp_path):
    assert read(with_fields(tmp_path / "a.nii", {"vox_offset": 0})).data.T.ravel().tolist() == list(range(8))


def test_analyze_has_its_unit_applied_and_its_orientation_named(tmp_path):
    path = with_fields(tmp_path / "a.hdr", {"vox_units": b"um", "orient": b"\2"}, nibabel.AnalyzeHeader)
    with pytest.warns(UserWarning, match="orient field set to 2"):
        volume = read(path)
    assert (volume.unit, set(volume.details.files)) == ("µm", {path, path.with_suffix(".img")})


@pytest.mark.parametrize(
    ("qform", "message"), [((-2, 2, 2), "mirror images"), ((2, 2, 5), "2 × 2 × 5 by pixdim")]
)
def test_forms_that_contradict_each_other_are_named(tmp_path, qform, message):
    image = nibabel.Nifti1Image(np.zeros((2, 2, 2)), np.diag([2, 2, 2, 1]))
    image.set_qform(np.diag([*qform, 1]), "scanner")
    image.to_filename(tmp_path / "a.nii")
    with pytest.warns(UserWarning, match=message):
        assert read(tmp_path / "a.nii").affine.diagonal().tolist() == [2, 2, 2, 1]


def test_a_qform_to_another_space_follows_the_grid(tmp_path, oblique_affine):
    image, scanner = nibabel.Nifti1Image(np.zeros((3, 4, 5)), None), np.diag([1.0, 2, 3, 1])
    image.set_qform(scanner, "scanner")
    image.set_sform(oblique_affine, "mni")
    image.to_filename(tmp_path / "a.nii")
    write(tmp_path / "b.nii", flipped(read(tmp_path / "a.nii").with_spacing((2, 2, 3)), "y"))
    header = nibabel.load(tmp_path / "b.nii").header
    moved = np.array([[2, 0, 0, 0], [0, -1, 0, 3], [0, 0, 1, 0], [0, 0, 0, 1]])
    np.testing.assert_allclose(header.get_qform(), scanner @ moved, atol=1e-3)
    np.testing.assert_allclose(header.get_sform(), oblique_affine @ moved, atol=1e-5)
    assert (header["qform_code"], header["sform_code"]) == (1, 4)


def test_a_tilted_ct_opens_in_itk_and_the_user_is_told_how(tmp_path):
    tilted = np.array([[-0.5, 0, 0, 9], [0, -0.4, 0, 8], [0, -0.3, 5, 7], [0, 0, 0, 1]])
    with pytest.warns(UserWarning, match=r"untilted, up to 12 mm out of place; save as \.nrrd"):
        write(tmp_path / "a.nii", Volume(np.zeros((3, 4, 5)), "xyz", unit="mm", affine=tilted))
    np.testing.assert_allclose(read(tmp_path / "a.nii").affine, tilted, atol=1e-6)
    image = sitk.ReadImage(tmp_path / "a.nii")
    assert image.GetSpacing() == pytest.approx((0.5, 0.5, 4))
    assert image.TransformIndexToPhysicalPoint((2, 3, 0)) == pytest.approx(
        (tilted @ [2, 3, 0, 1])[:3] * [-1, -1, 1]
    )


def test_an_axis_that_is_not_time_has_no_step_and_no_unit(tmp_path):
    fields = {"xyzt_units": 2 | 8, "pixdim": [1, 1, 1, 1, 3, 1, 1, 1], "vox_offset": 352}
    series = read(with_fields(tmp_path / "a.nii", fields, shape=(2, 2, 2, 2)))
    echoes = replace(
        series, time_step=None, details=Details(contents={"t": AxisContent("echo time in ms", (5, 9))})
    )
    for volume in (echoes, replace(echoes, header=None)):
        write(tmp_path / "b.nii", volume, overwrite=True)
        header = nibabel.load(tmp_path / "b.nii").header
        assert (header["pixdim"][4], header.get_xyzt_units()) == (0, ("mm", "unknown"))
        assert read(tmp_path / "b.nii").details == echoes.details
        assert sitk.ReadImage(tmp_path / "b.nii").GetSize() == (2, 2, 2, 2)
    spectrum = read(with_fields(tmp_path / "c.nii", fields | {"xyzt_units": 32}, shape=(2, 2, 2, 2)))
    assert (spectrum.time_step, spectrum.details.contents) == (None, {"t": AxisContent("frequency in Hz")})


@pytest.mark.parametrize(
    ("intent", "value", "is_labels"), [("label", 3, True), ("neuroname", 3, True), ("label", 0.5, False)]
)
def test_a_label_intent_marks_whole_numbers_as_labels(tmp_path, intent, value, is_labels):
    image = nibabel.Nifti1Image(np.full((2, 2, 2), value, "f4"), np.eye(4))
    image.header.set_intent(intent)
    image.to_filename(tmp_path / "a.nii")
    write(tmp_path / "b.nii", volume := read(tmp_path / "a.nii"))
    assert volume.details.labels == is_labels
    assert nibabel.load(tmp_path / "b.nii").header.get_intent()[0] == (intent if is_labels else "none")


@pytest.mark.parametrize("reversed_axes", ["", "x"])
def test_fsl_directions_are_along_the_voxel_axes_of_a_left_handed_grid(tmp_path, reversed_axes):
    """So FSL's table is the same whichever way x is stored."""
    sagittal = np.array([[3, 0, 0, 0], [0, 0, 1, 0], [0, 2, 0, 0], [0, 0, 0, 1]])  # z to R, y to S, x to A
    table = Details(b_values=(0, 1000, 2500.5), b_vectors=((0, 0, 0), (0.6, 0.8, 0), (0, 0, -1)))
    volume = Volume(np.zeros((3, 2, 2, 2)), "tzyx", unit="mm", affine=sagittal, details=table)
    write(tmp_path / "dwi.nii.gz", flipped(volume, reversed_axes))
    assert (tmp_path / "dwi.bval").read_text() == "0 1000 2500.5\n"
    assert (tmp_path / "dwi.bvec").read_text() == "0 -0.8 0\n0 0 -1\n0 0.6 0\n"

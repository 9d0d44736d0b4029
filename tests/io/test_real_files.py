import warnings

import nibabel
import numpy as np
import pytest
import SimpleITK as sitk

from napari_pde.io import read, write

FILES = {
    "t1/studyforrest_T1w_0.7mm.nii.gz": ((274, 384, 384), (0.7, 0.667, 0.667)),
    "t1/studyforrest_T1w_sample.nii.gz": ((137, 192, 127), (1.4, 1.333, 1.333)),
    "t1/mni_icbm152_t1_tal_nlin_sym_09a_converted.nii.gz": ((197, 233, 189), (1, 1, 1)),
    "nifti/2_fmri_SagAP.nii": ((64, 64, 36, 6), (3.203, 3.203, 3.6)),
    "nifti/example4d.nii.gz": ((128, 96, 24, 2), (2, 2, 2.2)),
    "nifti/anatomical.nii": ((33, 41, 25), (2, 2, 2)),
    "nifti/functional.nii": ((17, 21, 3, 20), (4, 4, 8)),
    "nifti/example_nifti2.nii.gz": ((32, 20, 12, 2), (2, 2, 2.2)),
    "nifti/avg152T1.hdr": ((91, 109, 91, 1), (2, 2, 2)),
    "dicom/studyforrest_T1_24slices": ((24, 384, 274), (0.667, 0.667, 0.7)),
    "dicom/siemens_T1": ((4, 256, 256), (1, 1, 1)),
    "dicom/siemens_gre_sag": ((5, 64, 42), (5, 4.375, 4.375)),
    "dicom/hitachi_oblique": ((4, 64, 64), (4, 2.344, 2.344)),
    "dicom/siemens_fmri_4d": ((2, 4, 192, 192), (2.5, 1.25, 1.25)),
    "dicom/compressed_rle": ((4, 256, 256), (1, 1, 1)),
    "dicom/enhanced/siemens_xa30_epi.dcm": ((63, 86, 86), (2.2, 2.233, 2.233)),
    "dicom/enhanced/philips_T1.dcm": ((8, 256, 256), (1.2, 1, 1)),
    "microscopy/xyzc_16bit__dna_conf_wf.tif": ((45, 2, 130, 133), (0.499, 0.512, 0.512)),
    "microscopy/xyz_8bit__chromosomes.tif": ((40, 152, 126), (0.15, 0.0339, 0.0339)),
    "microscopy/xyz_8bit__nuclei_autothresh.tif": ((37, 118, 132), (4, 0.829, 0.829)),
    "microscopy/xyz_nuclear_envelope_drosophila.tif": ((14, 224, 305), (1, 0.242, 0.242)),
    "2d/xy_16bit__microtubules.tif": ((164, 164), (1, 1)),
    "2d/FingerPrint.png": ((512, 512), (1, 1)),
    "2d/BrainT1Slice.png": ((217, 181, 3), (1, 1)),
    "2d/BrainProtonDensitySlice.png": ((217, 181), (1, 1)),
}
UNCALIBRATED = ("microscopy/xyz_nuclear_envelope_drosophila.tif", "2d/xy_16bit__microtubules.tif")


@pytest.mark.parametrize("name", FILES)
def test_shape_voxel_size_and_unit(real_data, name):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        volume = read(real_data / name)
    shape, spacing = FILES[name]
    assert (volume.data.shape, volume.spacing) == (shape, pytest.approx(spacing, rel=2e-3))
    assert volume.unit == {"microscopy": "µm", "2d": None}.get(name.partition("/")[0], "mm")
    assert ["no voxel size" in str(each.message) for each in caught] == [True] * (name in UNCALIBRATED)


@pytest.mark.parametrize("name", [name for name in FILES if name.startswith("nifti")])
def test_a_saved_nifti_equals_its_source_in_nibabel(real_data, tmp_path, name):
    write(tmp_path / "a.nii", read(real_data / name), dtype="float32")
    source, result = nibabel.load(real_data / name), nibabel.load(tmp_path / "a.nii")
    np.testing.assert_allclose(result.get_fdata(), source.get_fdata(), rtol=1e-6)
    np.testing.assert_array_equal(result.affine, source.affine)
    assert result.header.get_zooms() == source.header.get_zooms()


@pytest.mark.parametrize("name", ["siemens_gre_sag.nii", "hitachi_oblique.nii.gz"])
def test_dicom_agrees_with_other_converters_in_world_space(real_data, tmp_path, name):
    write(tmp_path / "a.nii", read(real_data / "dicom" / name.partition(".")[0]))
    ours, theirs = (
        nibabel.as_closest_canonical(nibabel.load(path))
        for path in (tmp_path / "a.nii", real_data / "dicom/reference_nifti" / name)
    )
    np.testing.assert_array_equal(ours.get_fdata(), theirs.get_fdata())
    np.testing.assert_allclose(ours.affine, theirs.affine, atol=1e-3)


@pytest.mark.parametrize("codec", ["j2k", "jpeg", "jpegls"])
def test_every_compression_gives_the_same_pixels(real_data, codec):
    expected = read(real_data / "dicom/compressed_rle").data
    np.testing.assert_array_equal(read(real_data / f"dicom/compressed_{codec}").data, expected, strict=True)


@pytest.mark.filterwarnings("ignore:.*segments that overlap")
@pytest.mark.parametrize(
    ("name", "shape", "step", "counts"),
    [
        ("two", (6, 16, 16), 2, {"Kidney": 72, "Spleen": 144}),
        (
            "five",
            (3, 512, 512),
            1,
            {"GREEN": 9602, "ORANGE": 11888, "PURPLE": 10743, "LIGHT_BLUE": 6693, "DARK_BLUE": 4713},
        ),
        ("gap", (165, 16, 16), 1.25, {}),
    ],
)
def test_segmentations_are_as_highdicom_has_them(real_data, name, shape, step, counts):
    volume = read(real_data / f"misread/seg_{name}.dcm")
    assert (volume.spatial_shape, volume.spacing[0]) == (shape, pytest.approx(step))
    found = {each.name: (volume.data == each.value).sum() for each in volume.details.segments}
    assert counts.items() <= found.items()


def test_canon_directions_are_as_dcm2niix_has_them(real_data, tmp_path):
    write(tmp_path / "a.nii", read(real_data / "misread/canon_dti"))
    expected = np.loadtxt(real_data / "misread/canon_dti_dcm2niix.bvec") * [[-1], [-1], [1]]  # It flips y.
    np.testing.assert_allclose(np.loadtxt(tmp_path / "a.bvec"), expected, atol=1e-3)


def test_the_time_step_of_a_ge_fmri(real_data):
    with pytest.warns(UserWarning, match="the 5 s that it states"):
        assert read(real_data / "misread/ge_fmri").time_step == 5


@pytest.mark.parametrize(("name", "depth", "start"), [("no_space", 2, 30), ("no_space_2d", 1, 0)])
def test_an_nrrd_with_no_space_is_lps(real_data, tmp_path, name, depth, start):
    write(tmp_path / "a.nii", read(real_data / f"misread/{name}.nrrd"))
    expected = [[-0.5, 0, 0, -10], [0, -0.7, 0, -20], [0, 0, depth, start]]
    np.testing.assert_allclose(nibabel.load(tmp_path / "a.nii").affine[:3], expected, atol=1e-6)


def test_a_zarr_array_with_nested_keys(real_data):
    assert read(real_data / "misread/nested.zarr", lazy=False).data.sum() == 819840


def test_a_resampled_mosaic_is_not_shown_as_a_slice(real_data):
    with pytest.raises(ValueError, match=r"Siemens mosaic.* 7 × 7 tiles"):
        read(real_data / "dicom/mosaic")


ONE_GRID = ("xyz", (64, 64, 37), (3.4375, 3.4375, 3.8), "mm")
OTHER_FORMATS = {
    ("xyz__multiple_images.czi", 1): ("zyx", (2, 251, 251), (0.3, 0.19564, 0.19564), "µm"),
    ("example-zstack.nd2", None): ("zyx", (11, 128, 128), (6, 0.32339, 0.32339), "µm"),
    ("EMD-3197.map", None): ("zyx", (20, 20, 20), (11.4, 11.4, 11.4), "Å"),
    ("sample_ovule.h5", "label"): ("zyx", (32, 128, 128), (0.235, 0.15, 0.15), "µm"),
    ("breast1_image.nrrd", None): ("xyz", (45, 120, 21), (0.66406, 0.66406, 2.1), "mm"),
    **{(name, None): ONE_GRID for name in ("nrrd.nhdr", "mha.mha", "mgh.mgz")},
    ("BrainProtonDensitySliceBorder20.mhd", None): ("xy", (221, 257), (1, 1), "mm"),
    ("wm.mgz", None): ("xyz", (256, 256, 256), (1, 1, 1), "mm"),
    ("phantom_EPI_asc_CLEAR_2_1.PAR", None): ("xyzt", (64, 64, 9, 3), (3.75, 3.75, 8), "mm"),
    ("small.mnc", None): ("zyx", (18, 28, 29), (9, 8, 7), "mm"),
}


@pytest.mark.parametrize(("name", "series"), OTHER_FORMATS)
def test_the_formats_of_other_programs(real_data, name, series):
    volume, (axes, shape, spacing, unit) = (
        read(real_data / "formats" / name, series=series),
        OTHER_FORMATS[name, series],
    )
    assert (volume.axes, volume.data.shape, volume.unit) == (tuple(axes), shape, unit)
    assert volume.spacing == pytest.approx(spacing, rel=1e-4)


@pytest.mark.parametrize("name", ["nrrd.nhdr", "mha.mha", "mgh.mgz"])
def test_one_scan_in_three_formats(real_data, name):
    volume = read(real_data / "formats" / name)
    np.testing.assert_array_equal(
        volume.data, sitk.GetArrayFromImage(sitk.ReadImage(real_data / "formats/mha.mha")).T
    )
    assert nibabel.aff2axcodes(volume.affine) == tuple("LAS")
    np.testing.assert_allclose(volume.affine[:3, 3], (108.28, -82.38, -47.84), atol=0.01)


def test_a_real_gantry_tilt_in_itk(real_data, tmp_path):
    volume = read(real_data / "formats/gantry_tilt")
    with pytest.warns(UserWarning, match="sheared"):
        write(tmp_path / "a.nii.gz", volume)
    assert sitk.ReadImage(tmp_path / "a.nii.gz").GetSize() == (512, 512, 4)
    write(tmp_path / "a.nrrd", volume)
    corner = sitk.ReadImage(tmp_path / "a.nrrd").TransformIndexToPhysicalPoint((511, 400, 3))
    np.testing.assert_allclose(corner, (volume.affine @ [3, 400, 511, 1])[:3] * [-1, -1, 1])


# The axes, shape, voxel size and sum, and the words of each warning.
MICROGRAPHS = {
    "bdv/stack.h5": ("zyx", (8, 16, 24), (2, 0.4, 0.4), None, []),
    "bioformats_cm.tif": ("zyx", (4, 24, 32), (1, 0.325, 0.325), None, ["no voxel size for z"]),
    "days": ("tyx", None, None, None, ["organoid_day<t>.tif"]),
    "missing_frame.nd2": ("tzcyx", (3, 10, 2, 31, 38), None, None, ["frame 14, t 1, z 4"]),
    "untagged_rgb.h5": ("yxc", (20, 25, 3), None, None, ["taking them for y, x, c", "no voxel size"]),
    "linked/master.h5": ("zyx", (5, 16, 20), None, None, ["no voxel size"]),
    "linked/master_with_dark.h5": ("zyx", (5, 16, 20), None, None, ["taking entry/data", "no voxel size"]),
    "time_lambda.lif": (("t", "emission", "y", "x"), (3, 4, 12, 16), (0.2, 0.2), 182952, []),
    "padded_rgb.lif": ("yxc", (20, 25, 3), (0.5, 0.5), None, []),
    "two_channels.ims": ("czyx", (2, 5, 20, 30), (1.5, 0.25, 0.25), 43803000, []),
}


@pytest.mark.parametrize("name", MICROGRAPHS)
def test_micrographs_that_are_easily_misread(real_data, tmp_path, name, recwarn):
    volume, (axes, shape, spacing, total, words) = read(real_data / "misread" / name), MICROGRAPHS[name]
    assert (volume.axes, volume.data.shape) == (tuple(axes), shape or volume.data.shape)
    assert volume.spacing == pytest.approx(spacing or volume.spacing)
    for each, expected in zip(recwarn, words, strict=True):
        assert expected in str(each.message)
    write(tmp_path / "a.ome.tif", volume)
    assert read(tmp_path / "a.ome.tif").data.sum() == (total or volume.data.sum())


def test_real_unsigned_and_padded_values(real_data):
    values = read(real_data / "misread/bdv/stack.h5").data
    assert (values.dtype, values.min(), values.max()) == (np.uint16, 100, 60000)
    assert read(real_data / "misread/padded_rgb.lif").data[3, 7].tolist() == [207, 103, 10]


@pytest.mark.parametrize("name", ["wells_b", "wells_c"])
def test_real_wells_are_separate_images(real_data, name):
    with pytest.raises(ValueError, match=r"holds 3 sequences.*separate images"):
        read(real_data / "misread" / name)

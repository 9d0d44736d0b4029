import warnings

import nibabel
import numpy as np
import pytest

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
def test_a_saved_nifti_is_its_source_to_nibabel(real_data, tmp_path, name):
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


def test_a_resampled_mosaic_is_not_shown_as_a_slice(real_data):
    with pytest.raises(ValueError, match=r"Siemens mosaic.* 7 × 7 tiles"):
        read(real_data / "dicom/mosaic")

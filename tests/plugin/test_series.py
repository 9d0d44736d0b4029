"""Test the Denoise widget on a series."""

import nibabel
import numpy as np
from numpy.testing import assert_array_equal

import napari_pde as pde
from tests.series import still_series


def test_a_series_is_previewed_and_denoised_as_its_file_is(
    viewer, dock, apply, assert_previews, tmp_path, rng
):
    series = rng.normal(still_series(10, (6, 20, 24)), 3).astype("f4")
    sagittal = np.array([[0, 0, -3, 0], [-2, 0, 0, 0], [0, 2, 0, 0], [0, 0, 0, 1.0]])
    nibabel.Nifti1Image(series.T, sagittal).to_filename(tmp_path / "bold.nii")
    viewer.open(tmp_path / "bold.nii", plugin="napari-pde")
    widget = dock("Denoise (automatic)")
    assert "10 frames denoised together" in widget.advice.text()
    assert_previews(widget, pde.filter_layer(viewer.layers[0], pde.denoise))
    result = apply(widget)
    assert "10 frames denoised together" in widget.run.note.text()
    result.save(str(tmp_path / "layer.nii"), plugin="napari-pde")
    pde.filter_file(pde.denoise, tmp_path / "bold.nii", tmp_path / "file.nii")
    assert_array_equal(pde.read(tmp_path / "layer.nii").data, pde.read(tmp_path / "file.nii").data)

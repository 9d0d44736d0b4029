import json
from pathlib import Path

import mrcfile
import nibabel
import numpy as np
import pytest

import napari_pde as pde
from napari_pde.messages import collect_warnings
from tests.io.dicom_files import save, slice_at


@pytest.mark.parametrize(
    ("sidecar", "wanted"), [({"Modality": "PT"}, "PT"), ({}, None), ([], None), ({"Modality": 3}, None)]
)
def test_a_sidecar_names_it_and_a_result_keeps_it(sidecar, wanted, tmp_path):
    pde.write(tmp_path / "a.nii.gz", pde.Volume(np.ones((3, 4, 5)), unit="mm"))
    (tmp_path / "a.json").write_text(json.dumps(sidecar))
    volume = pde.read(tmp_path / "a.nii.gz")
    pde.write(tmp_path / "b.zarr", volume)
    assert volume.details.modality == pde.read(tmp_path / "b.zarr").details.modality == wanted


def test_the_modality_of_a_dicom_file_reaches_the_noise_estimate(tmp_path, rng):
    levels = {}
    pixels = rng.poisson(np.repeat([20, 400], 24) * np.ones((48, 1))).astype(np.uint16)
    for modality in ("MR", "OT"):
        save(slice_at(0, pixels, Modality=modality), tmp_path / modality / "a.dcm")
        assert pde.read(tmp_path / modality).details.modality == modality
        record = pde.filter_file(pde.perona_malik, tmp_path / modality, tmp_path / f"{modality}.npy")
        levels[modality] = record["parameters"]["kappa"]
    assert levels["MR"] != levels["OT"]


def test_a_rec_file_is_mri_only_if_it_is_philips(tmp_path):
    mrcfile.write(tmp_path / "tomogram.rec", np.ones((3, 4, 5), np.float32), voxel_size=10)
    assert pde.read(tmp_path / "tomogram.rec").details.modality is None
    for suffix in ("PAR", "REC"):
        scan = Path(nibabel.__file__).parent / f"tests/data/phantom_EPI_asc_CLEAR_2_1.{suffix}"
        with collect_warnings():
            assert pde.read(scan).details.modality == "MR"

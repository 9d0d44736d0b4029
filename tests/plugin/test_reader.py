from importlib.resources import files
from pathlib import Path

import nibabel
import numpy as np
import pytest
from npe2 import PluginManager, PluginManifest

import napari_pde as pde
from napari_pde.plugin.reader import get_reader, layer_data

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

MANIFEST = Path(__file__).parents[2] / "napari.yaml"
DICOM = files("pydicom") / "data/test_files/MR_small.dcm"


def turn_every_way(viewer):
    for _ in range(viewer.dims.ndim):
        viewer.dims.roll()
    viewer.dims.transpose()
    viewer.dims.ndisplay = 3
    viewer.dims.ndisplay = 2


def test_the_manifest_is_valid_and_its_installed_copy_current():
    PluginManifest.from_file(MANIFEST).validate_imports()
    installed = files("napari_pde_manifest") / "napari.yaml"
    assert installed.read_bytes() == MANIFEST.read_bytes(), "reinstall: pip install --no-deps -e ."


@pytest.mark.parametrize(
    ("name", "offered"),
    [(name, True) for name in ("a.1.NII.GZ", "a.hdr", "a.DCM", "IM0001", "1.2.840.17", "a.ome.tif")]
    + [(name, False) for name in ("a.png", "a.jpg", "a.npy", "a.csv", "a.mp4")],
)
def test_napari_offers_us_only_what_it_gets_wrong(name, offered):
    plugins = PluginManager()
    plugins.register(PluginManifest.from_file(MANIFEST))
    assert bool(list(plugins.iter_compatible_readers([name]))) == offered


def test_a_folder_is_claimed_only_for_dicom_or_zarr(tmp_path):
    pde.write(tmp_path / "a.png", np.zeros((2, 2), np.uint8))
    assert get_reader(str(tmp_path)) is None
    assert get_reader(str(tmp_path / "a.png")) is None
    (tmp_path / "IM01").write_bytes(DICOM.read_bytes())
    ((data, attributes, _),) = get_reader(str(tmp_path))(str(tmp_path))
    assert (data.shape, attributes["units"]) == ((64, 64), ("mm", "mm"))


@pytest.mark.parametrize("codes", ["RAS", "LPS", "PSL", "IRA"])
def test_a_scan_looks_the_same_however_it_is_stored(make_napari_viewer, tmp_path, codes, rng):
    data, affine = rng.random((4, 5, 6, 2)), nibabel.affines.from_matvec(np.diag([1, 2, 3]), (10, 20, 30))
    stored = nibabel.Nifti1Image(data, affine).as_reoriented(
        nibabel.orientations.ornt_transform(*map(nibabel.orientations.axcodes2ornt, ("RAS", codes)))
    )
    stored.to_filename(tmp_path / "scan 1.5T.nii.gz")
    viewer = make_napari_viewer()
    (layer,) = viewer.open(tmp_path / "scan 1.5T.nii.gz", plugin="napari-pde")
    turn_every_way(viewer)
    np.testing.assert_array_equal(layer.data, data[::-1, ::-1, ::-1].T)
    assert layer.data.flags.c_contiguous
    assert (layer.name, layer.axis_labels, str(layer.units[-1])) == ("scan 1.5T", tuple("tzyx"), "millimeter")
    np.testing.assert_allclose(layer.data_to_world((1, 5, 4, 3)), (1, -30, -20, -10))


def test_a_store_opens_as_a_lazy_pyramid_with_channels_leading(make_napari_viewer, tmp_path, rng):
    record = {"format_version": 1, "filter": "heat", "parameters": {"sigma": 1}}
    volume = pde.Volume(rng.random((6, 2, 20, 30)), "zcyx", (2, 0.5, 0.5), "um", filters=[record])
    pde.write(tmp_path / "cells.ome.zarr", volume)
    viewer = make_napari_viewer()
    (layer,) = viewer.open(tmp_path / "cells.ome.zarr", plugin="napari-pde")
    turn_every_way(viewer)
    assert [level.shape for level in layer.data] == [(2, 6, 20, 30), (2, 6, 10, 15)]
    assert (layer.name, layer.axis_labels, tuple(layer.scale)) == ("cells", tuple("czyx"), (1, 2, 0.5, 0.5))
    assert layer.metadata["napari_pde"] == record


def test_three_columns_are_not_taken_for_colour(tmp_path):
    np.save(tmp_path / "a.npy", np.zeros((32, 32, 3), np.uint8))
    pde.write(tmp_path / "a.png", pde.Volume(np.zeros((32, 32, 3), np.uint8), rgb=True))
    assert [layer_data(tmp_path / name)[0][1]["rgb"] for name in ("a.npy", "a.png")] == [False, True]


@pytest.mark.parametrize(
    ("rest", "outlier", "limits"),
    [(np.nan, np.nan, (0, 1)), (5, 5, (5, 10)), (0, 9, (0, 9)), (0, np.inf, (0, 1))],
)
def test_contrast_limits_always_span_a_range(tmp_path, rest, outlier, limits):
    data = np.full((100, 100), rest, float)
    data[0, 0] = outlier
    np.save(tmp_path / "a.npy", data)
    assert layer_data(tmp_path / "a.npy")[0][1]["contrast_limits"] == limits


def test_every_real_scan_opens_in_mm_and_can_be_turned(make_napari_viewer, real_data):
    viewer = make_napari_viewer()
    paths = [*real_data.glob("t1/*"), *real_data.glob("nifti/*"), *real_data.glob("dicom/s*")]
    paths += [*real_data.glob("dicom/enhanced/*"), real_data / "dicom/hitachi_oblique"]
    for path in paths:
        (layer,) = viewer.open(path, plugin="napari-pde")
        turn_every_way(viewer)
        assert (layer.axis_labels[-3:], str(layer.units[-1]), layer.rgb) == (
            tuple("zyx"),
            "millimeter",
            False,
        )
        viewer.layers.clear()

"""MGH, MINC and PAR/REC, on files that nibabel writes or installs."""

import gzip
import shutil
import struct
from pathlib import Path

import h5py
import nibabel
import numpy as np
import pytest
from nibabel import parrec

from napari_pde.io import Volume, read, write
from napari_pde.io.axes import flipped

SAMPLES = Path(nibabel.__file__).parent / "tests/data"


@pytest.mark.parametrize("suffix", [".mgh", ".mgz"])
def test_mgh_round_trip_keeps_its_tags(tmp_path, suffix, oblique_affine, record, rng):
    source = nibabel.MGHImage(rng.integers(0, 999, (4, 5, 6, 2), np.int16), oblique_affine)
    source.header["tr"], source.header["te"] = 2500, 30
    source.to_filename(tmp_path / "a.mgh")
    tag = struct.pack(">iq", 31, 14) + b"talairach.xfm\0"
    stored = (tmp_path / "a.mgh").read_bytes() + tag
    (tmp_path / f"a{suffix}").write_bytes(gzip.compress(stored) if suffix == ".mgz" else stored)
    volume = read(tmp_path / f"a{suffix}")
    assert (volume.axes, volume.time_step, volume.unit) == (tuple("xyzt"), 2.5, "mm")
    write(tmp_path / f"b{suffix}", volume.with_data(volume.data, record))
    write(tmp_path / "c.mgh", read(tmp_path / f"b{suffix}", lazy=True))
    written = (tmp_path / "c.mgh").read_bytes()
    assert written.startswith(stored)
    assert written.count(b"napari_pde") == 1
    assert read(tmp_path / "c.mgh").filters == (record,)


def test_a_new_mgz_in_nibabel(tmp_path, oblique_affine, rng):
    data = rng.random((4, 5, 6), np.float32)
    write(tmp_path / "a.mgz", Volume(data, "zyx", unit="cm", affine=oblique_affine))
    with gzip.open(tmp_path / "a.mgz") as file:
        result = nibabel.MGHImage.from_bytes(file.read())
    np.testing.assert_array_equal(result.dataobj, data.T)
    np.testing.assert_allclose(result.affine[:3], 10 * oblique_affine[:3, [2, 1, 0, 3]], atol=1e-3)


def test_mgh_intent_and_missing_geometry(tmp_path):
    stored = bytearray(nibabel.MGHImage(np.ones((2, 2, 2), np.int32), np.eye(4)).to_bytes())
    stored[2], stored[29] = 1, 0
    (tmp_path / "a.mgh").write_bytes(stored)
    with pytest.warns(UserWarning, match="no voxel size"):
        assert read(tmp_path / "a.mgh").details.labels


@pytest.mark.parametrize(
    "name", ["tiny", "small", "minc1_4d", "minc2_4d", "minc1_1_scale", "minc2_1_scale", "minc2-4d-d"]
)
def test_minc_is_as_nibabel_reads_it(name):
    volume, expected = read(SAMPLES / f"{name}.mnc", lazy=True), nibabel.load(SAMPLES / f"{name}.mnc")
    np.testing.assert_allclose(
        np.asarray(volume.data[..., 1:, :]), expected.get_fdata()[..., 1:, :], rtol=1e-6
    )
    np.testing.assert_array_equal(volume.affine, expected.affine)
    assert volume.axes[:-3] == ("t",) * (expected.ndim - 3)


def test_uneven_minc_times_are_listed_and_uneven_slices_refused(tmp_path):
    path = Path(shutil.copy(SAMPLES / "minc2_4d.mnc", tmp_path))
    with h5py.File(path, "r+") as file:
        file["minc-2.0/dimensions/time"][:] = [5, 35]
        file["minc-2.0/dimensions/time"].attrs["spacing"] = np.bytes_("irregular")
    assert read(path).time_step == 30
    with h5py.File(path, "r+") as file:
        file["minc-2.0/dimensions/zspace"].attrs["spacing"] = np.bytes_("irregular")
    with pytest.raises(ValueError, match="no even grid"):
        read(path)


def in_nibabel(par):
    image = parrec.load(par)
    with image.dataobj.file_like:  # which nibabel would leave open
        return image.get_fdata(), image.affine


@pytest.mark.parametrize(("suffix", "lazy"), [(".PAR", False), (".REC", True)])
def test_par_rec_opens_by_either_file(suffix, lazy):
    path = SAMPLES / "phantom_EPI_asc_CLEAR_2_1.PAR"
    volume, (values, affine) = read(path.with_suffix(suffix), lazy=lazy), in_nibabel(path)
    np.testing.assert_allclose(np.asarray(volume.data), values, rtol=1e-6)
    np.testing.assert_array_equal(volume.affine, affine)
    assert (volume.time_step, volume.details.files) == (2, (path, path.with_suffix(".REC")))


def with_blank_rec(folder, name):
    with (SAMPLES / name).open() as file:
        images = parrec.parse_PAR_header(file)[1]
    with (folder / name).with_suffix(".REC").open("wb") as file:
        file.truncate(2 * len(images) * int(images["recon resolution"][0].prod()))
    return Path(shutil.copy(SAMPLES / name, folder))


def test_echoes_are_not_labelled_as_time(tmp_path):
    volume = read(with_blank_rec(tmp_path, "T1_3echo_mag_real_imag_phase.PAR"), lazy=True)
    content = volume.details.contents["t"]
    assert (volume.time_step, content.holds) == (None, "echo time in ms, image type")
    assert content.values[::3] == ("1.29, magnitude", "1.29, real", "1.29, imaginary", "1.29, phase")


def test_a_philips_diffusion_table_is_as_dcm2niix_has_it(tmp_path):
    write(tmp_path / "a.nii", flipped(read(with_blank_rec(tmp_path, "DTI.PAR")), "y"))
    assert np.loadtxt(tmp_path / "a.bval").tolist() == [0] + [1000] * 7
    expected = [(0, 0, 0), (-0.3621, 0.6636, -0.6546), (-0.6465, 0.3265, 0.6895)]
    np.testing.assert_allclose(np.loadtxt(tmp_path / "a.bvec").T[:3], expected, atol=2e-4)


def test_an_inconsistent_par_is_reported(tmp_path):
    with pytest.warns(UserWarning, match="cut short: taking its 3 whole volumes"):
        read(SAMPLES / "phantom_truncated.PAR")
    with pytest.warns(UserWarning, match="a scale slope for each image"):
        varying = read(SAMPLES / "phantom_varscale.PAR")
    np.testing.assert_allclose(varying.data, in_nibabel(SAMPLES / "phantom_varscale.PAR")[0], atol=1e-2)
    with pytest.warns(UserWarning, match="from where its general information puts them"):
        read(with_blank_rec(tmp_path, "umass_anonymized.PAR"), lazy=True)
    with pytest.raises(FileNotFoundError, match=r"needs DTI\.REC"):
        read(SAMPLES / "DTI.PAR")

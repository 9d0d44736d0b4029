"""Test that files with a time axis are denoised as a series, in memory, in blocks and on replay."""

import dask.array as da
import nibabel
import numpy as np
import pytest

import napari_pde as pde
from napari_pde.blockwise.stages import plan_stages
from napari_pde.catalogue import FILTERS
from napari_pde.cli import main
from napari_pde.filters.denoise.series import local_pca
from napari_pde.io import lazy
from tests.batch.support import CancelledByTestError, assert_same_bits, cancel_at, values_in
from tests.series import still_series


@pytest.fixture
def scan(tmp_path, monkeypatch, rng):
    monkeypatch.chdir(tmp_path)
    series = rng.normal(still_series(12, (6, 20, 24)), 3).astype("f4")
    nibabel.Nifti1Image(series.T, np.diag([2, 2, 3, 1])).to_filename("dwi.nii")
    np.savetxt("dwi.bval", [[0] + [1000] * 11], "%d")
    np.savetxt("dwi.bvec", np.eye(3)[:, np.arange(12) % 3], "%d")
    return pde.read("dwi.nii")


def test_the_command_and_the_record_say_what_was_done_and_replay_repeats_it(scan, capsys):
    assert main(["denoise", "dwi.nii", "out.nii"]) == 0
    assert "12 frames denoised together" in capsys.readouterr().out
    result, time = pde.read("out.nii"), scan.axes.index("t")
    (record,) = result.filters
    assert record["summary"] == "12 frames denoised together"
    assert (record["parameters"]["method"], record["parameters"]["time_axis"]) == ("series", time)
    assert_same_bits(result.data, pde.denoise(scan.data, time_axis=time, spacing=scan.spacing))
    assert np.array_equal(np.loadtxt("out.bval"), np.loadtxt("dwi.bval"))
    assert main(["replay", "out.nii", "dwi.nii", "again.nii"]) == 0
    assert_same_bits(values_in("again.nii"), result.data)


@pytest.mark.parametrize("words", [["heat", "--sigma", "2"], ["denoise", "--method", "trained"]])
def test_other_methods_record_no_time_axis_and_replay_frame_by_frame(words, scan):
    assert main([words[0], "dwi.nii", "out.nii", *words[1:]]) == 0
    assert "time_axis" not in pde.read("out.nii").filters[0]["parameters"]
    assert main(["replay", "out.nii", "dwi.nii", "again.nii"]) == 0
    assert_same_bits(values_in("again.nii"), values_in("out.nii"))


@pytest.mark.usefixtures("small_blocks")
def test_a_long_movie_goes_in_blocks_and_resumes(tmp_path, monkeypatch, rng):
    monkeypatch.setattr(lazy, "LAZY_ABOVE_BYTES", 0)
    monkeypatch.setattr(local_pca, "_MOST_AT_ONCE", 8)
    monkeypatch.setattr(local_pca, "_RUN_FRAMES", {2: 8})
    movie, paths = (
        rng.poisson(still_series(200, (20, 24))).astype("u2"),
        (tmp_path / "in.zarr", tmp_path / "out.zarr"),
    )
    pde.write(paths[0], pde.Volume(movie, "tyx"))
    with pytest.raises(CancelledByTestError):
        pde.filter_file(pde.denoise, *paths, method="series", progress=cancel_at(0.5))
    pde.filter_file(pde.denoise, *paths, method="series")
    assert_same_bits(values_in(paths[1]), pde.denoise(movie, time_axis=0, method="series"))


@pytest.mark.parametrize("shape", [(100, 80, 128, 128), (1200, 72, 90, 104), (2000, 512, 512)])
def test_blocks_of_an_ordinary_series_take_at_most_twice_the_work(shape):
    space = shape[1:]
    profile = [{"level": 20, "dark": (0, 20), "bright": (0, 20), "correlation": (0,) * len(space)}]
    series = da.zeros(shape, dtype="u2", chunks=(1, *space))
    job = FILTERS["denoise"].plan(series, time_axis=0, method="series", noise_profile=profile)
    (stage,) = (each for each in plan_stages(job) if each.steps)
    assert stage.ghost_factor <= 2
    assert np.prod(stage.block[1:]) >= np.prod(space) / 2
    assert stage.task_bytes <= (2**31 if len(space) == 3 else 300 * 2**20)

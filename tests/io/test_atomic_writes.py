import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from napari_pde.io import atomic, read, write

SUFFIXES = [".nii", ".nii.gz", ".tif", ".zarr", ".npy", ".png"]
EARLIER = np.full((4, 4), 7, np.uint8)


def names_in(folder):
    return sorted(path.name for path in folder.iterdir())


def assert_intact(path):
    np.testing.assert_array_equal(read(path, lazy=False).data, EARLIER)


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_an_output_is_replaced_only_on_request(tmp_path, suffix):
    path = tmp_path / f"a{suffix}"
    write(path, EARLIER)
    with pytest.raises(FileExistsError, match="overwrite"):
        write(path, EARLIER + 1)
    assert_intact(path)
    write(path, EARLIER + 1, overwrite=True)
    assert (read(path, lazy=False).data == 8).all()
    assert names_in(tmp_path) == [path.name]


def test_a_folder_that_is_not_a_store_is_never_replaced(tmp_path):
    (tmp_path / "a.zarr").mkdir()
    (tmp_path / "a.zarr/thesis.txt").write_text("mine")
    with pytest.raises(IsADirectoryError, match="not a zarr store"):
        write(tmp_path / "a.zarr", EARLIER, overwrite=True)
    assert (tmp_path / "a.zarr/thesis.txt").read_text() == "mine"


def test_a_missing_folder_is_named(tmp_path):
    with pytest.raises(FileNotFoundError, match="nowhere does not exist"):
        write(tmp_path / "nowhere/a.nii", EARLIER)


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_ctrl_c_leaves_the_earlier_output_and_nothing_else(tmp_path, suffix):
    def interrupt(fraction):
        raise KeyboardInterrupt

    path = tmp_path / f"a{suffix}"
    write(path, EARLIER)
    with pytest.raises(KeyboardInterrupt):
        write(path, EARLIER + 1, overwrite=True, progress=interrupt)
    assert_intact(path)
    assert names_in(tmp_path) == [path.name]


@pytest.mark.parametrize("suffix", [".nii.gz", ".zarr"])
def test_a_kill_leaves_the_earlier_output_and_the_next_write_tidies_up(tmp_path, suffix):
    path = tmp_path / f"a [1]{suffix}"
    write(path, EARLIER)
    script = (
        "import sys, psutil, napari_pde as pde\n"
        "pde.write(sys.argv[1], [[1.0]], overwrite=True, progress=lambda done: psutil.Process().kill())"
    )
    assert subprocess.run([sys.executable, "-c", script, path]).returncode != 0
    assert_intact(path)
    (leftover,) = set(names_in(tmp_path)) - {path.name}
    assert leftover.startswith(".")
    write(path, EARLIER, overwrite=True)
    assert names_in(tmp_path) == [path.name]


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_running_out_of_space_leaves_the_earlier_output(tmp_path, suffix, rng):
    resource = pytest.importorskip("resource")
    path = tmp_path / f"a{suffix}"
    write(path, EARLIER)
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, limits[1]))
    try:
        with pytest.raises(OSError, match="no space left to write"):
            write(path, rng.integers(0, 256, (600, 600), np.uint8), overwrite=True)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert_intact(path)
    assert names_in(tmp_path) == [path.name]


def test_without_an_atomic_swap_a_failed_move_is_undone(tmp_path, monkeypatch):
    path, rename = tmp_path / "a.zarr", Path.replace
    monkeypatch.setattr(atomic, "_exchange_atomically", lambda *names: False)
    write(path, EARLIER + 1)
    write(path, EARLIER, overwrite=True)

    def refuse_the_temporary_file(source, target):
        if source.suffix == ".partial" and target.name == path.name:
            raise PermissionError("in use")
        return rename(source, target)

    monkeypatch.setattr(Path, "replace", refuse_the_temporary_file)
    with pytest.raises(PermissionError, match="in use"):
        write(path, EARLIER + 1, overwrite=True)
    assert_intact(path)
    assert names_in(tmp_path) == [path.name]

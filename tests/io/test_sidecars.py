"""Sidecar files, such as .bval, that a writer puts beside its image."""

import numpy as np
import pytest

from napari_pde.io import Volume, write
from napari_pde.io.formats import npy
from napari_pde.io.writer import check_output

IMAGE = Volume(np.ones((2, 2)))


@pytest.fixture(autouse=True)
def _with_sidecars(monkeypatch):
    monkeypatch.setattr(npy, "sidecars", lambda volume: {".one": "1\n", ".none": None}, raising=False)


def names(folder):
    return sorted(each.name for each in folder.iterdir())


def test_a_sidecar_is_replaced_only_with_overwrite(tmp_path):
    (tmp_path / "a.b.one").write_text("mine")
    with pytest.raises(FileExistsError, match=r"a\.b\.one"):
        check_output(tmp_path / "a.b.npy", overwrite=False, volume=IMAGE)
    with pytest.raises(FileExistsError, match=r"a\.b\.one"):
        write(tmp_path / "a.b.npy", IMAGE)
    assert (names(tmp_path), (tmp_path / "a.b.one").read_text()) == (["a.b.one"], "mine")
    write(tmp_path / "a.b.npy", IMAGE, overwrite=True)
    assert (names(tmp_path), (tmp_path / "a.b.one").read_text()) == (["a.b.npy", "a.b.one"], "1\n")


def test_an_identical_sidecar_is_accepted_and_a_stale_one_warns(tmp_path):
    (tmp_path / "a.one").write_bytes(b"1\n")
    (tmp_path / "a.none").write_text("old")
    with pytest.warns(UserWarning, match=r"a\.none was not written with a\.npy"):
        write(tmp_path / "a.npy", IMAGE)
    assert names(tmp_path) == ["a.none", "a.npy", "a.one"]


def test_a_cancelled_write_leaves_no_sidecar(tmp_path):
    def cancel(fraction):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        write(tmp_path / "a.npy", IMAGE, progress=cancel)
    assert names(tmp_path) == []

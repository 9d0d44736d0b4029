"""Test Windows' rules: an open file cannot be replaced or deleted, and a path has at most 260 characters."""

import hashlib
import os
import platform
import re
import shutil
import sys
import warnings
import zlib
from contextlib import ExitStack, suppress

import numpy as np
import pytest
import tifffile
import zarr

import napari_pde as pde
from napari_pde.batch import commands
from napari_pde.blockwise.tasks import Task
from napari_pde.blockwise.workspace import workspace_folder
from napari_pde.cli import main
from napari_pde.engine.job import Job
from napari_pde.io import atomic, filesystem
from napari_pde.io.axes import transposed
from napari_pde.io.details import Details
from napari_pde.io.formats import WRITTEN_SUFFIXES
from tests import windows_rules
from tests.batch.support import CancelledByTestError, assert_same_bits, cancel_at, names_in, noise
from tests.windows_rules import open_within

IMAGE, EARLIER = noise((6, 10, 12)), np.ones((2, 3, 4), np.float32)


@pytest.fixture(autouse=True)
def _rules(monkeypatch):
    windows_rules.impose(monkeypatch)


@pytest.fixture
def hold():
    """Return a function that keeps a file open until `hold.release()`."""
    with ExitStack() as files:

        def opened(path):
            files.enter_context(path.open("rb"))

        opened.release = files.close
        yield opened


@pytest.fixture
def source(tmp_path):
    pde.write(tmp_path / "in.nii", pde.Volume(IMAGE, unit="mm"))
    return tmp_path / "in.nii"


def earlier(path):
    """Write an image, and return one of its files."""
    pde.write(path, pde.Volume(EARLIER, unit="mm"))
    return path / "0/c/0/0/0" if path.is_dir() else path


def run(source, target, **keywords):
    pde.filter_file(pde.perona_malik, source, target, kappa=8, iterations=2, overwrite=True, **keywords)


def values_in(path):
    return np.asarray(transposed(pde.read(path), "zyx").data)


def assert_filtered(path):
    np.testing.assert_allclose(values_in(path), pde.perona_malik(IMAGE, 8, iterations=2), rtol=1e-6)


def forbid_work(monkeypatch):
    monkeypatch.setattr(Job, "compute", lambda *arguments, **keywords: pytest.fail("it started to filter"))


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("lazy", [True, False])
@pytest.mark.parametrize("suffix", [*WRITTEN_SUFFIXES, ".zlib.tif", ".tiled.tif", ".zarr.zip"])
def test_nothing_that_was_read_stays_open(tmp_path, suffix, lazy):
    path, image = tmp_path / f"a{suffix}", np.arange(32 * 48, dtype=np.uint16).reshape(32, 48)
    if suffix == ".zarr.zip":
        pde.write(tmp_path / "a.zarr", image)
        shutil.make_archive(tmp_path / "a.zarr", "zip", tmp_path / "a.zarr")
    elif suffix in WRITTEN_SUFFIXES:
        pde.write(path, image)
    else:
        tifffile.imwrite(path, image, compression="zlib", tile=(16, 16) if "tiled" in suffix else None)
    volume = pde.read(path, lazy=lazy)
    assert np.asarray(volume.data).sum() == image.sum()
    assert not open_within(tmp_path)


def test_no_real_file_stays_open(real_data):
    volumes = []
    for path in {each.suffix.lower(): each for each in sorted(real_data.rglob("*.*"))}.values():
        with warnings.catch_warnings(action="ignore"), suppress(ValueError):
            volumes.append(pde.read(path, lazy=True))
            np.asarray(volumes[-1].data[(slice(1),) * volumes[-1].data.ndim])
    assert len(volumes) > 5
    assert not open_within(real_data)


def test_a_zip_that_is_replaced_is_not_read_by_its_old_index(tmp_path):
    def zipped(image):
        pde.write(tmp_path / "a.zarr", image, overwrite=True)
        return shutil.make_archive(tmp_path / "a.zarr", "zip", tmp_path / "a.zarr")

    data = pde.read(zipped(noise((20, 40, 40)))).data
    zipped(EARLIER)
    with pytest.raises(ValueError, match="has changed since it was opened"):
        data.compute()


def test_a_lazy_store_may_be_edited_but_not_removed(tmp_path):
    earlier(tmp_path / "a.zarr")
    data = pde.read(tmp_path / "a.zarr").data
    zarr.open_array(tmp_path / "a.zarr/0").attrs["note"] = "mine"
    assert_same_bits(data.compute(), EARLIER)
    shutil.rmtree(tmp_path / "a.zarr")
    with pytest.raises(ValueError, match="has changed since it was opened"):
        data.compute()


@pytest.mark.parametrize("suffix", [".nii", ".nii.gz", ".tif", ".zarr"])
def test_a_lazy_volume_can_replace_its_own_file(tmp_path, suffix):
    path = tmp_path / f"a{suffix}"
    earlier(path)
    volume = pde.read(path, lazy=True)
    pde.write(path, volume.with_data(volume.data + 1), overwrite=True)
    assert_same_bits(values_in(path), EARLIER + 1)
    with pytest.raises(ValueError, match="has changed since it was opened"):
        volume.data.compute()


@pytest.mark.parametrize("name", ["out.nii.gz", "out.zarr"])
def test_an_open_target_is_named_before_any_work(source, hold, name, monkeypatch, capsys):
    target = source.with_name(name)
    hold(held := earlier(target))
    forbid_work(monkeypatch)
    assert main(["heat", str(source), str(target), "--sigma=1", "--overwrite"]) == 1
    assert f"{held} is open in a program" in capsys.readouterr().err
    with pytest.raises(PermissionError, match=re.escape(f"{held} is open")):
        pde.write(target, IMAGE, overwrite=True, progress=cancel_at(0))
    assert names_in(source.parent) == ["in.nii", name]


def test_an_open_sidecar_is_named_before_any_work(source, hold, monkeypatch):
    earlier(source.with_name("out.nii"))
    source.with_suffix(".json").write_text("{}")
    source.with_name("out.json").write_text("[]")
    hold(source.with_name("out.json"))
    forbid_work(monkeypatch)
    with pytest.raises(PermissionError, match=r"out\.json is open"):
        run(source, source.with_name("out.nii"))


def test_a_read_only_target_is_refused_and_read_only_chunks_are_deleted(source):
    earlier(source.with_name("out.nii")).chmod(0o444)
    with pytest.raises(PermissionError, match=r"out\.nii is read-only"):
        run(source, source.with_name("out.nii"))
    earlier(source.with_name("out.zarr")).chmod(0o444)
    run(source, source.with_name("out.zarr"))
    assert names_in(source.parent) == ["in.nii", "out.nii", "out.zarr"]


@pytest.mark.parametrize(("name", "in_memory"), [("out.nii", 2**30), ("out.nii", 0), ("out.zarr", 0)])
def test_a_target_opened_in_mid_run_costs_no_work(source, hold, name, in_memory, monkeypatch):
    target, kept = source.with_name(name), source.with_name(f"new2-{name}")
    held = earlier(target)
    source.with_name(f"new-{name}").write_text("mine")
    monkeypatch.setattr("napari_pde.batch.file.IN_MEMORY_BYTES", in_memory)
    with pytest.raises(PermissionError, match=f"{re.escape(str(held))} is open.* {re.escape(str(kept))};"):
        run(source, target, progress=lambda done: done and hold(held))
    assert_filtered(kept)
    assert_same_bits(values_in(target), EARLIER)
    assert names_in(source.parent) == ["in.nii", f"new-{name}", kept.name, name]


@pytest.mark.parametrize("name", ["out.nii", "out.zarr"])
def test_a_brief_hold_is_waited_for(tmp_path, hold, name, monkeypatch):
    held = earlier(tmp_path / name)
    monkeypatch.setattr(filesystem, "time", type("Clock", (), {"sleep": lambda seconds: hold.release()}))
    pde.write(tmp_path / name, pde.Volume(IMAGE, unit="mm"), overwrite=True, progress=lambda done: hold(held))
    assert_same_bits(values_in(tmp_path / name), IMAGE)
    assert names_in(tmp_path) == [name]


def test_b_values_are_kept_aside_with_their_scan(tmp_path, hold):
    def scan(b_value):
        details = Details(b_values=(0, b_value), b_vectors=((0, 0, 0), (1, 0, 0)))
        return pde.Volume(noise((3, 4, 5, 2)), "xyzt", unit="mm", affine=np.eye(4), details=details)

    path = tmp_path / "a.nii"
    pde.write(path, scan(700))
    with pytest.raises(PermissionError) as caught:
        pde.write(path, scan(900), overwrite=True, progress=lambda done: hold(path))
    assert caught.value.__notes__ == ["likewise rename new-a.bval to a.bval"]
    assert [(tmp_path / name).read_text().split()[1] for name in ("a.bval", "new-a.bval")] == ["700", "900"]
    hold.release()
    hold(tmp_path / "a.bval")
    with pytest.raises(PermissionError, match=r"a\.bval is open"):
        pde.write(path, scan(500), overwrite=True, progress=cancel_at(0))


def test_a_temporary_file_that_a_virus_scanner_holds_is_not_deleted(tmp_path, hold, monkeypatch):
    def write():
        with atomic.atomic_write(tmp_path / "a.txt", overwrite=False) as temporary:
            temporary.write_text("all")
            hold(temporary)

    monkeypatch.setattr(atomic, "discard", lambda path: (hold.release(), filesystem.discard(path)))
    with pytest.raises(PermissionError, match="rename it to") as caught:
        write()
    assert caught.value.kept.read_text() == "all"


@pytest.mark.parametrize("by_hand", [False, True])
def test_a_finished_store_that_a_virus_scanner_holds_can_be_resumed_or_moved(
    source, hold, by_hand, monkeypatch
):
    def scanned(finished, *arguments, **keywords):
        hold(finished / "0/c/0/0/0")
        atomic.move_into_place(finished, *arguments, **keywords)

    target = source.with_name("out.zarr")
    with monkeypatch.context() as patch:
        patch.setattr("napari_pde.blockwise.workspace.move_into_place", scanned)
        with pytest.raises(PermissionError, match="cannot be moved") as caught:
            run(source, target)
    hold.release()
    if by_hand:
        assert_filtered(caught.value.kept.rename(target))
    else:
        monkeypatch.setattr(Task, "run", lambda *arguments: pytest.fail("it started anew"))
    run(source, target)
    assert_filtered(target)
    assert names_in(source.parent) == ["in.nii", "out.zarr"]


def test_a_study_goes_on_past_an_open_result_and_an_open_table(source, hold):
    shutil.copy(source, source.with_name("other.nii"))
    folder = source.with_name("out")
    folder.mkdir()
    (folder / "napari-pde-study.csv").touch()
    hold(folder / "napari-pde-study.csv")
    hold(earlier(folder / "in.nii"))
    with pytest.warns(UserWarning, match="is open in"):
        rows = pde.filter_files(pde.perona_malik, source.parent, folder, kappa=8, overwrite=True)
    assert [row["status"] for row in rows] == ["failed", "done"]
    assert "in.nii is open" in rows[0]["error"]
    assert names_in(folder)[1:] == ["in.nii", "napari-pde-study.csv", "new-napari-pde-study.csv", "other.nii"]


@pytest.mark.parametrize("name", ["a:b.nii", "what?.tif", "con.nii.gz", "NUL .zarr"])
def test_a_name_that_windows_forbids_is_refused(source, name, monkeypatch):
    forbid_work(monkeypatch)
    with pytest.raises(ValueError, match="Windows"):
        run(source, f"{source.parent}/x{name}" if ":" in name else source.parent / name)
    pde.write(source.with_name("con_0001.nii"), IMAGE)


@pytest.mark.skipif(sys.platform != "win32", reason="elsewhere, ITK opens any name")
def test_a_metaimage_may_have_any_letters_in_its_path(tmp_path):
    head = b"NDims = 2\nDimSize = 2 1\nElementSpacing = 1 1\nElementType = MET_UCHAR\n"
    path = tmp_path / "Jürgen" / "脳.mha"
    path.parent.mkdir()
    path.write_bytes(head + b"ElementDataFile = LOCAL\n\x03\x04")
    assert pde.read(path).data.tolist() == [[3], [4]]


def of_length(folder, name, length):
    folder = folder / ("d" * (length - len(str(folder / name)) - 1))
    folder.mkdir()
    return folder / name


@pytest.mark.parametrize(
    ("suffix", "in_memory", "longest"), [(".nii.gz", 2**30, 253), (".nii", 0, 205), (".zarr", 0, 205)]
)
def test_a_long_path_works_or_is_refused_at_once(source, suffix, in_memory, longest, monkeypatch):
    if sys.platform == "win32":  # where the limit may be lifted
        windows_rules.limit_paths(monkeypatch)
    monkeypatch.setattr("napari_pde.batch.file.IN_MEMORY_BYTES", in_memory)
    name = f"sub-01_ses-01_desc-denoised_T1w{suffix}"
    target = of_length(source.parent, name, longest)
    earlier(target)
    run(source, target)
    assert_filtered(target)
    assert names_in(target.parent) == [name]
    forbid_work(monkeypatch)
    with pytest.raises(OSError, match=r"too long for Windows.* at least 5 characters shorter"):
        run(source, of_length(source.parent, name, longest + 5))


def test_a_run_under_the_first_releases_names_is_resumed(source, monkeypatch):
    target = source.with_name("out.zarr")
    with monkeypatch.context() as patch:
        patch.setattr("napari_pde.blockwise.output.Output.finish_store", lambda *arguments: cancel_at(0)(0))
        with pytest.raises(CancelledByTestError):
            run(source, target)
    (state,) = workspace_folder(target).glob("run-*/state.json")
    folder = state.parent.rename(
        state.parents[1] / f"run-{hashlib.sha256(state.read_bytes()).hexdigest()[:16]}"
    )
    for stage in list(folder.glob("[0-9]*")):
        stage.rename(folder / f"stage-{stage.name}").joinpath(f"zarr.{'0' * 32}.partial").touch()
    with monkeypatch.context() as patch:
        forbid_work(patch)
        run(source, target)
    assert_filtered(target)
    assert (names_in(source.parent), list(target.rglob("*.partial"))) == (["in.nii", "out.zarr"], [])


def test_a_temporary_file_of_the_first_release_is_removed(tmp_path):
    machine = zlib.crc32(platform.node().encode())
    for process in (os.getpid(), 2**22 + 4):
        (tmp_path / f".a.nii.{machine:08x}-{process}-01234567.partial").touch()
    pde.write(tmp_path / "a.nii", IMAGE)
    assert names_in(tmp_path) == [f".a.nii.{machine:08x}-{os.getpid()}-01234567.partial", "a.nii"]


def test_a_command_quotes_what_cmd_would_act_on():
    assert (
        commands._join_for_shell(["heat", r"C:\R&D\a.nii", r"C:\b.nii", "z=2,y=1"])
        == r'heat "C:\R&D\a.nii" C:\b.nii z=2,y=1'
    )

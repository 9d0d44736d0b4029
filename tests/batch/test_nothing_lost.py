"""Test that a run survives Ctrl-C, kill -9, a full disk and a second run, and leaves no partial output."""

import errno
import multiprocessing
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pytest
import zarr

import napari_pde as pde
from napari_pde.blockwise import runner, workspace
from napari_pde.blockwise.tasks import Task
from napari_pde.blockwise.workspace import Workspace
from napari_pde.cli import main
from napari_pde.io import lazy
from tests.batch.support import (
    SMALL_TASK_BYTES,
    assert_same_bits,
    contents_of,
    names_in,
    noise,
    values_in,
)

pytestmark = pytest.mark.usefixtures("small_blocks")
posix_only = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals, limits or change times")

SHAPE, PARAMETERS = (100, 36, 40), {"kappa": 8, "iterations": 24}
FLAGS = ["--kappa", "8", "--iterations", "24", "--overwrite", "--quiet"]

# The command, which does something to itself right after the nth call of a function.
SABOTAGED = """
import os, signal, sys
from napari_pde.blockwise import runner
from napari_pde.blockwise import stages
from napari_pde.blockwise import stores
from napari_pde.blockwise import workspace
from napari_pde.cli import main

stages.TASK_BYTES = {task_bytes}
original, calls = {function}, []

def sabotaged(*arguments, **keywords):
    result = original(*arguments, **keywords)
    calls.append(None)
    if len(calls) == {nth}:
        {deed}
    return result

{function} = sabotaged
sys.exit(main())
"""
AS_A_COMMAND = """
import multiprocessing, os, sys
sys.argv[1:] = words
os.dup2(os.open(errors, os.O_WRONLY | os.O_CREAT), 2)
if os.name == "posix":  # or the locks of tqdm and numba would have names, and outlive the kill
    multiprocessing.set_start_method("fork", force=True)
"""


@pytest.fixture
def source(tmp_path):
    zarr.create_array(tmp_path / "in.zarr", data=noise(SHAPE), chunks=(10, 36, 40))
    return tmp_path / "in.zarr"


@pytest.fixture
def target(tmp_path):
    """Return the output path, with an earlier output in place."""
    pde.write(tmp_path / "out.zarr", pde.Volume(noise((4, 4))))
    return tmp_path / "out.zarr"


@pytest.fixture
def tasks_run(monkeypatch):
    done, run = [], Task.run
    monkeypatch.setattr(Task, "run", lambda task, *more: (run(task, *more), done.append(task)))
    return done


def run(source, target, **keywords):
    pde.filter_file(pde.perona_malik, source, target, **PARAMETERS | {"overwrite": True} | keywords)


def interrupt(source, target, after=3, **keywords):
    finish, calls = Workspace.finish_block, []

    def finish_and_count(*arguments):
        calls.append(finish(*arguments))
        if len(calls) == after:
            raise KeyboardInterrupt

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Workspace, "finish_block", finish_and_count)
        with pytest.raises(KeyboardInterrupt):
            run(source, target, **keywords)


def sabotaged_run(source, target, function, nth, deed):
    script = SABOTAGED.format(task_bytes=SMALL_TASK_BYTES, function=function, nth=nth, deed=deed)
    words = [sys.executable, "-c", script, "perona-malik", source, target, *FLAGS]
    return subprocess.run(words, capture_output=True, text=True, check=False)


def killed_run(source, target, function, nth):
    """Run the command in a process that is forked after the slow imports; return its status and stderr."""
    context = multiprocessing.get_context("spawn" if sys.platform == "win32" else "forkserver")
    context.set_forkserver_preload(["dask.array", "zarr", runner.__name__, "napari_pde.cli.filtering"])
    deed = "import psutil; psutil.Process().kill()"
    script = SABOTAGED.format(task_bytes=SMALL_TASK_BYTES, function=function, nth=nth, deed=deed)
    with tempfile.TemporaryDirectory() as folder:
        errors = Path(folder, "errors")
        given = {"words": ["perona-malik", str(source), str(target), *FLAGS], "errors": errors}
        process = context.Process(target=exec, args=(AS_A_COMMAND + script, given))
        process.start()
        process.join()
        return process.exitcode, errors.read_text()


def finished_blocks(target):
    return len(list(workspace.workspace_folder(target).glob("run-*/done/*/*")))


def assert_resumes(source, target, tasks_run):
    kept = finished_blocks(target)
    tasks_run.clear()
    run(source, target)
    assert_same_bits(values_in(target), pde.perona_malik(noise(SHAPE), **PARAMETERS))
    assert names_in(target.parent) == sorted([source.name, target.name])
    assert not list(target.rglob("*.tmp"))
    resumed = len(tasks_run)
    run(source, target)
    assert kept > 0
    assert len(tasks_run) - resumed == resumed + kept


@pytest.mark.parametrize(
    ("function", "nth"),
    [
        ("workspace.Workspace.finish_block", 3),
        ("workspace.Workspace.remove_blocks", 3),  # between stages
        ("runner.Output.create_store", 1),
        ("stores.OmeZarrStore.write", 2),
        ("runner.Output.finish_store", 1),
    ],
)
def test_a_killed_run_loses_nothing_and_resumes(source, target, tasks_run, function, nth):
    before = contents_of(source), contents_of(target)
    status, stderr = killed_run(source, target, function, nth)
    assert (status != 0, stderr) == (True, "")
    assert (contents_of(source), contents_of(target)) == before
    with pytest.raises(ValueError, match="holds no"):
        pde.read(workspace.workspace_folder(target))
    assert_resumes(source, target, tasks_run)


def test_a_kill_just_after_the_final_rename_leaves_no_stale_state(source, target):
    assert killed_run(source, target, "workspace.move_into_place", 1)[0] != 0
    wanted = pde.perona_malik(noise(SHAPE), **PARAMETERS)
    assert_same_bits(values_in(target), wanted)
    run(source, target)
    assert_same_bits(values_in(target), wanted)
    assert names_in(target.parent) == ["in.zarr", "out.zarr"]


@posix_only
@pytest.mark.parametrize("name", ["SIGINT", "SIGTERM"])
def test_ctrl_c_is_one_line_and_resumes(source, target, tasks_run, name):
    before = contents_of(source), contents_of(target)
    # A test runner in the background hands SIGINT down as ignored.
    deed = f"signal.signal(signal.SIGINT, signal.default_int_handler); os.kill(os.getpid(), signal.{name})"
    ended = sabotaged_run(source, target, "workspace.Workspace.finish_block", 3, deed)
    assert ended.returncode == 130
    (line,) = ended.stderr.splitlines()
    assert "interrupted; running the same again resumes" in line
    assert (contents_of(source), contents_of(target)) == before
    assert_resumes(source, target, tasks_run)


@posix_only
@pytest.mark.parametrize("function", ["workspace.Workspace.finish_block", "stores.ome_zarr().create"])
def test_a_full_disk_is_one_line_and_resumes(source, target, tasks_run, function):
    before = contents_of(source), contents_of(target)
    deed = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (2000, 2000))"
    ended = sabotaged_run(source, target, function, 2, deed)
    assert ended.returncode == 1
    (line,) = ended.stderr.splitlines()
    assert "no space left to write" in line
    assert (contents_of(source), contents_of(target)) == before
    assert_resumes(source, target, tasks_run)


def test_a_large_file_resumes_when_the_disk_fills_while_it_is_written(source, tasks_run, monkeypatch, capsys):
    def full(*arguments):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    target = source.with_name("out.npy")
    target.write_bytes(b"earlier")
    monkeypatch.setattr("napari_pde.batch.file.IN_MEMORY_BYTES", 0)
    with monkeypatch.context() as patch:
        patch.setattr("napari_pde.blockwise.output.Output.write", full)
        assert main(["perona-malik", str(source), str(target), *FLAGS]) == 1
    assert "no space left" in capsys.readouterr().err
    assert target.read_bytes() == b"earlier"
    assert_resumes(source, target, tasks_run)


@pytest.mark.parametrize(
    "change", ["kappa", "iterations", "spacing", "dtype", "chunk", "mask file", "mask array", "version"]
)
def test_work_is_not_resumed_after_a_change(source, target, change, monkeypatch, caplog):
    image, mask, mask_file = noise(SHAPE), noise(SHAPE, seed=1) > 85, source.with_name("mask.npy")
    np.save(mask_file, mask)
    keywords = {"mask": mask if change == "mask array" else mask_file}
    interrupt(source, target, **keywords)

    changed = {"kappa": {"kappa": 9}, "iterations": {"iterations": 23}, "spacing": {"spacing": (2, 1, 1)}}
    if change == "chunk":
        zarr.open_array(source, mode="r+")[0] = image[0] = 7
    elif change.startswith("mask"):
        mask[:3] = False
        np.save(mask_file, mask)
    elif change == "version":
        monkeypatch.setattr(workspace, "FORMAT_VERSION", workspace.FORMAT_VERSION + 1)
    dtype = np.float64 if change == "dtype" else None
    with caplog.at_level("INFO", "napari_pde"):
        run(source, target, **keywords | changed.get(change, {}), dtype=dtype)
    assert "starting anew" in caplog.text
    assert "resuming" not in caplog.text
    wanted = pde.perona_malik(image, mask=mask, **PARAMETERS | changed.get(change, {}))
    assert_same_bits(values_in(target), wanted.astype(dtype or np.float32))


def test_a_changed_field_is_not_resumed(source, target, monkeypatch):
    def blur(field):
        np.save(source.with_name("field.npy"), field)
        keywords = {"direction": source.with_name("field.npy"), "sigma": 2, "scheme": "central"}
        pde.filter_file(pde.directional_blur, source, target, overwrite=True, **keywords)

    field = noise((*SHAPE, 3), seed=1) - 100
    with monkeypatch.context() as patch:
        patch.setattr(Workspace, "publish", lambda *arguments, **keywords: 1 / 0)
        with pytest.raises(ZeroDivisionError):
            blur(field[::-1])
    assert finished_blocks(target)
    blur(field)
    assert_same_bits(values_in(target), pde.directional_blur(noise(SHAPE), field, 2, scheme="central"))


@posix_only
def test_a_lazy_file_replaced_with_its_old_size_and_date_is_not_resumed(target, monkeypatch):
    monkeypatch.setattr(lazy, "LAZY_ABOVE_BYTES", 0)
    source, other = target.with_name("in.npy"), noise(SHAPE, seed=2)
    np.save(source, noise(SHAPE))
    status = source.stat()
    interrupt(source, target)
    np.save(source, other)
    os.utime(source, ns=(status.st_atime_ns, status.st_mtime_ns))
    run(source, target)
    assert_same_bits(values_in(target), pde.perona_malik(other, **PARAMETERS))


def test_a_resume_may_use_other_threads_and_be_interrupted_again(source, target, tasks_run):
    interrupt(source, target, threads=1)
    interrupt(source, target, after=9, threads=3)
    assert finished_blocks(target) == 12
    assert_resumes(source, target, tasks_run)


def test_an_input_that_changes_in_mid_run_gives_no_output(source, target):
    before, changed = contents_of(target), []

    def change(fraction):
        if fraction > 0.5 and not changed:
            changed.append(shutil.copy(source / "c/0/0/0", source / "c/1/0/0"))

    with pytest.raises(ValueError, match="changed while"):
        run(source, target, progress=change)
    assert contents_of(target) == before


def test_a_second_run_on_the_target_is_refused(source, target):
    second = []

    def intrude(fraction):
        if fraction > 0.3 and not second:
            words = [
                sys.executable,
                "-m",
                "napari_pde",
                "heat",
                source,
                target,
                "--sigma=1",
                "--overwrite",
                "-q",
            ]
            second.append(subprocess.run(words, capture_output=True, text=True, check=False))

    run(source, target, progress=intrude)
    assert second[0].returncode == 1
    assert "another run is writing" in second[0].stderr
    assert_same_bits(values_in(target), pde.perona_malik(noise(SHAPE), **PARAMETERS))


def test_an_output_that_appears_meanwhile_is_kept_and_so_is_the_work(source, tasks_run):
    target = source.with_name("out.zarr")

    def appear(fraction):
        if not target.exists():
            pde.write(target, pde.Volume(noise((4, 4))))

    with pytest.raises(FileExistsError):
        run(source, target, overwrite=False, progress=appear)
    assert_same_bits(values_in(target), noise((4, 4)))
    assert_resumes(source, target, tasks_run)


def test_other_files_in_a_folder_of_the_workspaces_name_are_kept(source, target):
    notes = Path(f"{target}.partial", "run-1", "notes.txt")
    notes.parent.mkdir(parents=True)
    notes.write_text("mine")
    run(source, target)
    assert notes.read_text() == "mine"


def test_scratch_is_deleted_as_soon_as_it_has_been_read(target, tmp_path, monkeypatch):
    image, sizes, finish = noise((400, 36, 40)), [], Workspace.finish_block
    zarr.create_array(tmp_path / "long.zarr", data=image, chunks=(10, 36, 40))

    def measured(self, stage, block):
        finish(self, stage, block)
        before = self.stage_folder(stage - 1)
        sizes.append(sum(file.stat().st_size for file in before.glob("*-*")) / image.nbytes)

    monkeypatch.setattr(Workspace, "finish_block", measured)
    run(tmp_path / "long.zarr", target)
    assert_same_bits(values_in(target), pde.perona_malik(image, **PARAMETERS))
    assert max(sizes) == 1
    assert 0 < sizes[-1] < 0.2

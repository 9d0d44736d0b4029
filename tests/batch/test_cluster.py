"""Test runs on a dask.distributed cluster of local worker processes."""

import os
import socket

import numpy as np
import psutil
import pytest

import napari_pde as pde
from napari_pde.blockwise import workers
from napari_pde.blockwise.runner import job_to_store
from napari_pde.blockwise.tasks import Task
from napari_pde.catalogue import FILTERS
from napari_pde.cli import main
from tests.batch.support import CancelledByTestError, assert_same_bits, cancel_at, names_in, noise, values_in
from tests.series import still_series

distributed = pytest.importorskip("distributed")
pytestmark = pytest.mark.usefixtures("small_blocks")

SHAPE, PARAMETERS = (100, 36, 40), {"iterations": 24}


@pytest.fixture(scope="module")
def cluster():
    with distributed.LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", scheduler_port=0, dashboard_address=None
    ) as cluster:
        yield cluster


@pytest.fixture
def client(cluster):
    with distributed.Client(cluster) as client:
        client.wait_for_workers(2)
        yield client


@pytest.fixture(autouse=True)
def no_local_work(monkeypatch):
    monkeypatch.setattr(workers.ThreadWorkers, "submit", lambda *arguments: pytest.fail("a task ran locally"))


@pytest.fixture
def source(tmp_path):
    pde.write(tmp_path / "in.zarr", pde.Volume(noise(SHAPE)))
    return tmp_path / "in.zarr"


@pytest.mark.usefixtures("client")
def test_the_current_client_is_used(source):
    mask = noise(SHAPE, seed=1) > 85
    pde.filter_file(pde.perona_malik, source, source.with_name("out.zarr"), mask=mask, **PARAMETERS)
    wanted = pde.perona_malik(noise(SHAPE), mask=mask, **PARAMETERS)
    assert_same_bits(values_in(source.with_name("out.zarr")), wanted)


@pytest.mark.usefixtures("client")
def test_an_image_in_memory_is_sent_to_the_workers(tmp_path):
    job = FILTERS["perona_malik"].plan(noise(SHAPE), **PARAMETERS)
    job_to_store(job, pde.Volume(job.image.data), tmp_path / "out.zarr")
    assert_same_bits(values_in(tmp_path / "out.zarr"), job.compute())


@pytest.mark.usefixtures("client")
def test_a_series_is_denoised_together_in_blocks(tmp_path, rng, monkeypatch):
    movie, paths = (
        rng.poisson(still_series(300, (20, 24))).astype("u2"),
        (tmp_path / "in.zarr", tmp_path / "out.npy"),
    )
    pde.write(paths[0], pde.Volume(movie, "tyx"))
    submitted, submit = [], workers.ClusterWorkers.submit
    monkeypatch.setattr(
        workers.ClusterWorkers, "submit", lambda *given: submitted.append(given[1]) or submit(*given)
    )
    pde.filter_file(pde.denoise, *paths, method="series")
    assert sum(bool(task.steps) for task in submitted) > 1
    assert_same_bits(values_in(paths[1]), pde.denoise(movie, time_axis=0, method="series"))


def test_the_command_takes_an_address_and_relative_paths(cluster, source, monkeypatch):
    monkeypatch.chdir(source.parent)
    assert main(["perona-malik", "in.zarr", "out.npy", "--scheduler", cluster.scheduler_address]) == 0
    assert_same_bits(np.load("out.npy"), pde.perona_malik(noise(SHAPE)))


def test_a_cancelled_run_resumes(client, source, caplog):
    target = source.with_name("out.zarr")
    with pytest.raises(CancelledByTestError):
        pde.filter_file(
            pde.perona_malik, source, target, scheduler=client, progress=cancel_at(0.4), **PARAMETERS
        )
    with caplog.at_level("INFO", "napari_pde"):
        pde.filter_file(pde.perona_malik, source, target, scheduler=client, **PARAMETERS)
    assert "resuming" in caplog.text
    assert_same_bits(values_in(target), pde.perona_malik(noise(SHAPE), **PARAMETERS))


def test_a_worker_killed_in_mid_task_changes_no_bit(client, source, monkeypatch):
    flag, submit = source.with_name("killed"), workers.ClusterWorkers.submit

    class Fatal:
        """Kill the worker the first time that it runs, with the block written but not reported."""

        def __init__(self, task):
            self.task = task

        def run(self):
            Task.run(self.task)
            if not flag.exists():
                flag.write_text(str(os.getpid()))
                psutil.Process().kill()

    def submit_one_fatal(cluster, task):
        is_chosen = task.steps.start > 0 and not any(part.start for part in task.region)
        return submit(cluster, Fatal(task) if is_chosen else task)

    processes = set(client.run(os.getpid).values())
    monkeypatch.setattr(workers.ClusterWorkers, "submit", submit_one_fatal)
    pde.filter_file(pde.perona_malik, source, source.with_name("out.zarr"), **PARAMETERS)
    assert int(flag.read_text()) in processes
    assert_same_bits(values_in(source.with_name("out.zarr")), pde.perona_malik(noise(SHAPE), **PARAMETERS))
    assert names_in(source.parent) == ["in.zarr", "killed", "out.zarr"]


def test_a_lost_cluster_gives_a_clear_error(cluster, source):
    client, target = distributed.Client(cluster, set_as_default=False), source.with_name("out.zarr")
    with pytest.raises(ConnectionError, match="the cluster was lost"):
        pde.filter_file(
            pde.perona_malik, source, target, scheduler=client, progress=lambda done: client.close()
        )
    assert not target.exists()


def test_an_address_with_no_scheduler_gives_a_one_line_error(source, monkeypatch, capsys):
    monkeypatch.setattr(workers, "_CONNECT_SECONDS", 0.5)
    with socket.socket() as ours:
        ours.bind(("127.0.0.1", 0))  # held but not listening, so no one else can be there
        address = f"tcp://127.0.0.1:{ours.getsockname()[1]}"
        assert main(["denoise", str(source), str(source.with_name("out.zarr")), "--scheduler", address]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert f"no dask scheduler answers at '{address}'" in line

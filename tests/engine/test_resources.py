"""Test the limits on what a run reads, the memory that it holds and the threads that it starts."""

import os
import pickle
import subprocess
import sys
import tracemalloc
from concurrent.futures import ThreadPoolExecutor, wait

import cloudpickle
import dask.array as da
import numpy as np
import pytest

import napari_pde as pde
from napari_pde.catalogue import FILTERS
from napari_pde.engine import memory
from napari_pde.engine.lazy import working_chunks
from tests.cases import noisy


def peak_bytes(function):
    tracemalloc.start()
    try:
        function()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def counted_noise(shape, chunks):
    """Return a lazy image, and a list that records each chunk that is computed."""
    made = []

    def make(block_info=None):
        made.append(block_info[None]["chunk-location"])
        return noisy(block_info[None]["chunk-shape"], seed=made[-1])

    return da.map_blocks(
        make, chunks=da.core.normalize_chunks(chunks, shape), meta=np.empty((0, 0, 0), "f4")
    ), made


@pytest.mark.parametrize(
    "call",
    [
        lambda image: pde.perona_malik(image, iterations=20, threads=2),
        lambda image: pde.heat(image, iterations=20, threads=2),
        lambda image: pde.heat(image, 3, threads=2),
        lambda image: pde.closing(image, 3, threads=2),
        lambda image: pde.directional_blur(image, (1, 2, 3), 2, scheme="central", threads=2),
    ],
)
def test_peak_memory_is_at_most_three_float32_copies(call):
    image = noisy((128, 256, 256)).astype(np.uint16)
    call(image[:9, :9, :9])  # compile first
    assert peak_bytes(lambda: call(image)) <= 3 * 4 * image.size


def test_a_lazy_result_reads_nothing_until_asked_and_then_only_its_neighbours():
    image, made = counted_noise((640, 640, 640), 64)
    result = pde.perona_malik(image, 20)
    assert not made
    assert result.chunks == image.chunks
    assert peak_bytes(result[300:310, 300:310, 300:310].compute) < image.nbytes / 10
    assert len(made) == 27


def test_automatic_parameters_read_a_bounded_sample():
    image, made = counted_noise((1920, 1920, 1920), 128)
    assert pde.choose_parameters(pde.perona_malik, image)["kappa"] > 0
    assert len(made) <= 27


def test_slices_are_joined_and_huge_chunks_split():
    job = FILTERS["perona_malik"].plan(da.zeros((400, 4096, 4096), dtype="u2", chunks=(1, -1, -1)), 5)
    largest = [max(sizes) for sizes in working_chunks(job, job.image.data.chunks)]
    assert min(largest) >= 40
    assert np.prod(largest) * 4 <= 128 * 2**20


@pytest.mark.parametrize(
    ("name", "keywords"), [("perona_malik", {}), ("coherence_enhancing", {"sigma": 1.6})]
)
def test_one_slice_takes_about_the_work_that_its_cost_says(name, keywords, monkeypatch):
    job = FILTERS[name].plan(np.broadcast_to(np.uint8(0), (384, 384, 274)), kappa=5, **keywords)
    work = []
    monkeypatch.setattr(
        type(job.scheme), "advance", lambda _, tile, steps: work.append(tile.values.size * len(steps))
    )
    region = np.s_[200:201, 0:384, 0:274]
    job.compute(region)
    assert 1 <= sum(work) * job.scheme.step_cost / job.cost(region) < 4


def test_lazy_progress_follows_the_chunks():
    seen = []
    result = pde.heat(da.ones((40, 40), chunks=20), iterations=1, progress=seen.append)
    assert not seen
    result.compute()
    assert seen == [0.25, 0.5, 0.75, 1]


def test_a_lazy_result_with_progress_can_be_pickled_for_a_cluster():
    result = pde.heat(da.from_array(noisy((40, 40)), chunks=20), iterations=1, progress=float)
    np.testing.assert_array_equal(pickle.loads(cloudpickle.dumps(result)), result)


def test_cancelling_stops_the_threads(monkeypatch):
    calls, futures, submit = [], [], ThreadPoolExecutor.submit
    monkeypatch.setattr(
        ThreadPoolExecutor, "submit", lambda *given: futures.append(submit(*given)) or futures[-1]
    )

    def cancel(fraction):
        calls.append(fraction)
        if len(calls) == 2:
            raise InterruptedError

    with pytest.raises(InterruptedError):
        pde.heat(
            noisy((100, 200, 200)), 300, mask=np.indices((100, 200, 200))[0] > 0, threads=2, progress=cancel
        )
    assert not wait(futures, 60).not_done
    assert any(type(each.exception()).__name__ == "_CancelledError" for each in futures)


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_forked_process_gets_threads_of_its_own():
    script = """
import multiprocessing, numpy as np, napari_pde as pde
def blur(): pde.heat(np.ones((600, 600), "f4"), iterations=2, threads=2, progress=float)
blur()
child = multiprocessing.get_context("fork").Process(target=blur, daemon=True)
child.start(), child.join(60)
assert child.exitcode == 0
"""
    subprocess.run([sys.executable, "-W", "ignore::DeprecationWarning", "-c", script], check=True)


def test_threads_can_be_limited(monkeypatch):
    plan = FILTERS["heat"].plan
    monkeypatch.setenv("NAPARI_PDE_THREADS", " 3 ")
    assert plan(np.eye(3), 1).threads == 3
    assert plan(np.eye(3), 1, threads=1).threads == 1
    monkeypatch.setenv("NAPARI_PDE_THREADS", "many")
    with pytest.raises(ValueError, match="NAPARI_PDE_THREADS is 'many'"):
        plan(np.eye(3), 1)


def test_what_cannot_fit_is_refused_with_its_size(monkeypatch):
    monkeypatch.setattr(memory, "available_memory", lambda: 2**30)
    with pytest.raises(MemoryError, match=r"8 GiB.*dask"):
        pde.heat(np.broadcast_to(np.uint8(0), (1024, 1024, 1024)), 1)


def test_denormals_are_left_as_they_were():
    pde.heat(np.eye(9, dtype="f4"), iterations=2, threads=1)
    assert np.float32(1e-38) / np.float32(100) > 0


def test_the_library_loads_neither_napari_nor_qt_and_needs_no_cache_folder():
    script = """
import sys
import napari_pde as pde
assert "numba" not in sys.modules
assert pde.heat([[0, 8], [0, 0]], iterations=1, dt=0.25).tolist() == [[2, 4], [0, 2]]
assert not {"napari", "qtpy", "PyQt6", "PySide6"} & set(sys.modules)
"""
    # With only this locator, and no folder named for it, numba has nowhere to write.
    environment = {
        **os.environ,
        "NUMBA_CACHE_LOCATOR_CLASSES": "UserProvidedCacheLocator",
        "NUMBA_CACHE_DIR": "",
    }
    subprocess.run([sys.executable, "-c", script], check=True, env=environment)

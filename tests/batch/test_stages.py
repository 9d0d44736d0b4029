import itertools
from dataclasses import replace

import dask.array as da
import numpy as np
import pytest

import napari_pde as pde
from napari_pde.blockwise.runner import job_to_store
from napari_pde.blockwise.stages import TASK_BYTES, choose_stages, plan_stages
from napari_pde.catalogue import FILTERS
from napari_pde.engine.grid import extent
from tests.batch.support import assert_same_bits, noise, values_in

TARGET_CHUNKS = (32, 256, 256)


def job_on(shape, chunks, **keywords):
    return FILTERS["perona_malik"].plan(da.zeros(shape, chunks=chunks, dtype="f4"), kappa=1, **keywords)


@pytest.mark.parametrize("iterations", [1, 10, 200])
@pytest.mark.parametrize(
    ("shape", "chunks"),
    [
        ((256, 1024, 1024), (64, 64, 64)),
        ((2560, 1024, 1024), (32, 256, 256)),
        ((641, 2000, 2100), (1, -1, -1)),
    ],
)
def test_memory_and_ghosts_are_bounded_whatever_the_size(shape, chunks, iterations):
    job = job_on(shape, chunks, iterations=iterations)
    stages = plan_stages(job, TARGET_CHUNKS)
    assert list(itertools.chain(*(stage.steps for stage in stages))) == list(range(iterations))
    for stage in stages:
        voxels = [np.prod(extent(job.needed_for(region, len(stage.steps)))) for region in stage.regions()]
        assert 4 * job.dtype.itemsize * max(voxels) <= TASK_BYTES
        assert sum(voxels) <= 2 * np.prod(shape)
    for region in stages[-1].regions():
        assert all(part.start % chunk == 0 for part, chunk in zip(region, TARGET_CHUNKS, strict=True))


def test_slices_of_a_chunk_each_are_decoded_once():
    first = plan_stages(job_on((640, 2048, 2048), (1, -1, -1)), TARGET_CHUNKS)[0]
    assert (len(first.steps), first.block[1:]) == (0, (2048, 2048))


def test_channels_that_share_edges_stay_together():
    job = job_on((3, 300, 1024, 1024), (1, 32, 256, 256), channel_axis=0, shared_edges=True)
    assert {stage.block[0] for stage in plan_stages(job, (1, *TARGET_CHUNKS))} == {3}


def test_tiny_time_points_share_a_task():
    (*_, last) = plan_stages(job_on((20_000, 32, 32), (100, 32, 32), axes=(1, 2)), (1, 32, 32))
    assert len(last.regions()) < 100


@pytest.mark.parametrize("chunks", [TARGET_CHUNKS, (1, -1, -1)])
@pytest.mark.parametrize("removed", [False, True])
def test_a_wide_blur_keeps_to_the_limits_an_axis_at_a_time(chunks, removed):
    job = FILTERS["heat"].plan(da.zeros((2560, 1024, 1024), chunks=chunks, dtype="u2"), 30, removed=removed)
    assert max(stage.task_bytes for stage in plan_stages(job, TARGET_CHUNKS)) > TASK_BYTES
    for stage in choose_stages(job, TARGET_CHUNKS, lambda: None):
        own = replace(job, scheme=stage.scheme)
        voxels = [np.prod(extent(own.needed_for(region, len(stage.steps)))) for region in stage.regions()]
        assert 4 * job.dtype.itemsize * max(voxels) <= TASK_BYTES
        assert sum(voxels) <= 2 * np.prod(job.grid.shape)


@pytest.mark.usefixtures("small_blocks")
@pytest.mark.parametrize("kind", ["f4", "f8", "u2", "removed", "nan", "infinity", "huge", "mask"])
def test_a_wide_blur_has_the_same_bits_in_passes_and_takes_none_beside_a_wall(kind, tmp_path):
    image = noise((2, 50, 44, 70)).astype(kind if len(kind) == 2 else "f4")
    if kind in ("nan", "infinity", "huge"):
        image[1, -2, 30, 60] = {"nan": np.nan, "infinity": -np.inf, "huge": 2e38}[kind]
    mask = noise(image.shape[1:], 1) > 85 if kind == "mask" else None
    keywords = {"spacing": (1.5, 1, 1), "removed": kind == "removed", "mask": mask}
    job = FILTERS["heat"].plan(da.from_array(image, (1, 20, 20, 30)), 3, **keywords)
    passes = sum(len(stage.steps) for stage in choose_stages(job, None, lambda: None))
    assert passes == (3 if kind in ("f4", "f8", "u2", "removed") else 1)
    job_to_store(job, pde.Volume(image, axes="tzyx"), tmp_path / "out.zarr")
    assert_same_bits(values_in(tmp_path / "out.zarr"), pde.heat(image, 3, **keywords))

import itertools

import dask.array as da
import numpy as np
import pytest

from napari_pde.blockwise.stages import TASK_BYTES, plan_stages
from napari_pde.catalogue import FILTERS
from napari_pde.engine.grid import extent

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

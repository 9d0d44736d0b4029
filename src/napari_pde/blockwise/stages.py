"""Cut a job into stages of a few steps, and each stage into blocks that fit in memory."""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, lru_cache, reduce

import numpy as np
from numpy.typing import ArrayLike

from napari_pde.engine.grid import Region
from napari_pde.engine.image import Array, is_lazy
from napari_pde.engine.job import Job
from napari_pde.engine.scheme import Scheme
from napari_pde.engine.tiling import Shape, edges
from napari_pde.io.streaming import tiles

TASK_BYTES = 288 * 2**20  # of the arrays that one task holds
MAX_GHOST_FACTOR = 2.0

# Rough costs in heat steps of one voxel, like `Scheme.step_cost`.
_DECODE_COST = 1.5  # for each byte of an input's chunk
_SCRATCH_COST = 5.0  # to read a voxel from scratch, or to write one
_TASK_COST = 1e7
_ROW_COST = 32  # in voxels, for each row, so that rows stay long
_SPARE_WORKERS = 2  # assumed idle during the last blocks, which favours more blocks

_ROUND_NUMBERS = sorted({1, *(factor << power for factor in (2, 3) for power in range(24))})


@dataclass(frozen=True)
class Stage:
    """Describes one pass over the image. A stage with no steps only copies, to change the chunk shape."""

    scheme: Scheme
    steps: range
    shape: Shape
    block: Shape
    task_bytes: int
    ghost_factor: float  # the work on all blocks with their ghost cells, divided by that on the image
    cost: float  # for each voxel

    def regions(self) -> list[Region]:
        return tiles(self.shape, self.block)


def choose_stages(job: Job, target_chunks: Shape | None, checkpoint: Callable[[], object]) -> list[Stage]:
    """Plan a job's stages, using its scheme's `passes` if those fit the limits better and it has no walls."""
    stages = plan_stages(job, target_chunks)
    if job.scheme.passes and job.image.mask is None:
        passes = _plan_passes(job, target_chunks)
        if _ranking(passes)[:2] < _ranking(stages)[:2] and _stays_finite(job, checkpoint):
            return passes
    return stages


def plan_stages(job: Job, target_chunks: Shape | None = None) -> list[Stage]:
    """Return the cheapest stages that keep within the limits on memory and ghost cells.

    The last one's blocks are whole ``target_chunks``. The number of workers has no say, so that a run can
    resume on another machine.
    """
    total, any_length = job.scheme.steps, (1,) * len(job.grid.shape)

    @cache
    def stage(steps: int, is_first: bool, is_last: bool) -> Stage:
        return _best_stage(job, steps, is_first, target_chunks if is_last and target_chunks else any_length)

    def stages(lengths: Sequence[int]) -> list[Stage]:
        return [stage(steps, index == 0, index == len(lengths) - 1) for index, steps in enumerate(lengths)]

    counts = sorted({1, *(-(-total // fused) for fused in _ROUND_NUMBERS if fused < total)})
    options = [
        [*copy_in, *np.diff(edges(0, total, count)).tolist(), *copy_out]
        for count, copy_in, copy_out in itertools.product(counts, ([], [0]), ([], [0]))
    ]
    lengths = min(options, key=lambda lengths: _ranking(stages(lengths)))
    return [
        replace(each, steps=range(stop - len(each.steps), stop))
        for each, stop in zip(stages(lengths), itertools.accumulate(lengths), strict=True)
    ]


def _plan_passes(job: Job, target_chunks: Shape | None) -> list[Stage]:
    """Plan a stage for each of the scheme's `passes`, with a copy before or after if that is cheaper."""
    any_length = (1,) * len(job.grid.shape)

    def stages(jobs: list[tuple[Job, int]]) -> list[Stage]:
        units = [any_length] * (len(jobs) - 1) + [target_chunks or any_length]
        return [_best_stage(*each, index == 0, units[index]) for index, each in enumerate(jobs)]

    passes = [(replace(job, scheme=scheme), 1) for scheme in job.scheme.passes]
    copies = itertools.product(([], [(job, 0)]), repeat=2)
    return min((stages([*copy_in, *passes, *copy_out]) for copy_in, copy_out in copies), key=_ranking)


def _most_bytes(scheme: Scheme, steps: int) -> int:
    return (scheme.block_bytes if steps else None) or TASK_BYTES


def _ranking(plan: list[Stage]) -> tuple[float, ...]:
    """Return a sort key for a plan: first excess memory, then excess ghost cells, then cost."""
    return (
        max(0, *(each.task_bytes - _most_bytes(each.scheme, len(each.steps)) for each in plan)),
        max(MAX_GHOST_FACTOR, *(each.ghost_factor for each in plan)),
        sum(each.cost for each in plan),
    )


def _stays_finite(job: Job, checkpoint: Callable[[], object]) -> bool:
    """Tell whether the image has no NaN and no value whose sums would overflow. This reads all floats."""
    if job.image.data.dtype.kind != "f":
        return True
    largest = np.finfo(job.dtype).max / 8
    for region in _best_stage(job, 0, True, (1,) * len(job.grid.shape)).regions():
        checkpoint()
        values = np.asarray(job.image.data[region])
        if not -largest < values.min() <= values.max() < largest:
            return False
    return True


def _best_stage(job: Job, steps: int, is_first: bool, unit: Shape) -> Stage:
    """Return the stage with the cheapest block shape that is a multiple of ``unit``.

    All shapes are compared at once: each array here has an axis of candidate lengths for each image axis.
    """
    shape, reach, unchunked = job.grid.shape, job.reach(steps), (1,) * len(unit)
    inputs = [job.image.data] if is_first or (steps and job.scheme.reads_source) else []
    extras = job.side_inputs if steps else []
    source_chunks = _chunk_shape(job.image.data) if is_first else unit
    # Of a series, the frames beyond a block's own are only read, which takes less memory and less work.
    time, frame_cost = job.grid.time_axis, job.scheme.ghost_frame_cost / job.scheme.step_cost
    shortest = [int(ghosts * frame_cost) if axis == time else ghosts for axis, ghosts in enumerate(reach)]
    lengths = [_candidate_lengths(*axis) for axis in zip(shape, shortest, unit, source_chunks, strict=True)]
    for axis in set(range(len(shape))) - set(job.grid.tile_axes):  # No ghosts here, so a few lengths will do.
        lengths[axis] = (
            [shape[axis]] if axis == job.joined_axis else sorted({*lengths[axis][::4], shape[axis]})
        )

    def read_factor(ghosts: Shape, chunks: Shape) -> np.ndarray:
        along = zip(lengths, shape, ghosts, chunks, strict=True)
        return _outer([[_read_factor(length, *axis) for length in each] for each, *axis in along])

    mesh = np.ix_(*lengths)
    blocks = math.prod(np.ceil(size / length) for length, size in zip(mesh, shape, strict=True))
    ghosted = [np.minimum(n + 2.0 * r, size) for n, r, size in zip(mesh, reach, shape, strict=True)]
    own = 1 if time is None else mesh[time] / ghosted[time]
    work = own + (1 - own) * frame_cost
    # The input, two arrays between steps and the result; a mask or field is held twice while it is read.
    voxel_bytes = (1 + 3 * own) * job.dtype.itemsize + 2 * sum(each.dtype.itemsize for each in extras)
    task_bytes = np.multiply(math.prod(ghosted), voxel_bytes)
    ghost_factor = read_factor(reach, unchunked) * work
    cost = read_factor(job.reach(-(-steps // 2)), unchunked) * steps * job.scheme.step_cost * work
    cost += (ghost_factor + 1) * _SCRATCH_COST + blocks * _TASK_COST / math.prod(shape)
    for array in filter(is_lazy, (*inputs, *extras)):
        cost += read_factor(reach, _chunk_shape(array)) * array.dtype.itemsize * _DECODE_COST
    cost *= (1 + _ROW_COST / mesh[job.grid.axes[-1]]) * (1 + _SPARE_WORKERS / blocks)

    allowed = task_bytes <= max(_most_bytes(job.scheme, steps), task_bytes.min())
    allowed &= ghost_factor <= max(MAX_GHOST_FACTOR, ghost_factor[allowed].min())
    index = np.unravel_index(np.where(allowed, cost, np.inf).argmin(), cost.shape)
    block = tuple(each[position] for each, position in zip(lengths, index, strict=True))
    return Stage(
        job.scheme, range(steps), shape, block, int(task_bytes[index]), ghost_factor[index], cost[index]
    )


def _candidate_lengths(size: int, shortest: int, unit: int, source_chunk: int) -> list[int]:
    """List the block lengths to try on an axis. Any below ``shortest`` would be far too slow."""
    shortest = min(max(shortest, 1), size)
    wanted = {shortest}
    for number in _ROUND_NUMBERS:
        wanted |= {number, number * source_chunk, -(-size // number)}
    return sorted({min(-(-length // unit) * unit, size) for length in wanted if length >= shortest})


@lru_cache(maxsize=2**14)
def _read_factor(length: int, size: int, ghosts: int, chunk: int) -> float:
    """Return how many times an axis is read, if each block reads every chunk that it or its ghosts touch."""
    starts = np.arange(0, size, length)
    low = np.maximum(starts - ghosts, 0) // chunk * chunk
    high = np.minimum(-(-(starts + length + ghosts) // chunk) * chunk, size)
    return float((high - low).sum() / size)


def _outer(factors: Sequence[ArrayLike]) -> np.ndarray:
    return reduce(np.multiply.outer, map(np.array, factors))


def _chunk_shape(array: Array) -> Shape:
    return tuple(int(np.max(lengths)) for lengths in getattr(array, "chunks", (1,) * array.ndim))

"""Compute a job's whole result, lazily with dask's ``map_overlap`` if the image is chunked."""

import math
import threading
import uuid
from dataclasses import dataclass
from typing import Any

import numpy as np

from napari_pde.engine.block import Block, advance_block
from napari_pde.engine.grid import Grid
from napari_pde.engine.image import Array, as_dask, is_lazy
from napari_pde.engine.job import Job
from napari_pde.engine.precision import chunk_warnings
from napari_pde.engine.progress import Progress
from napari_pde.engine.scheme import Scheme
from napari_pde.engine.tiling import edges, piece_counts
from napari_pde.messages import warn

Chunks = tuple[tuple[int, ...], ...]

_CHUNK_PER_REACH = 4  # thinner chunks are merged, or ghosts would be most of the work
_LARGEST_BLOCK_BYTES = 128 * 2**20


def result_of(job: Job, progress: Progress | None = None) -> Array:
    """Return a NumPy array for an image in memory, and a dask array for a chunked one.

    For a dask array, ``progress`` is called as its chunks are computed.
    """
    if not is_lazy(job.image.data):
        return job.compute(progress=progress)
    import dask.array as da  # slow to import

    data = as_dask(job.image.data)
    chunks = working_chunks(job, data.chunks)
    # dask refuses a depth longer than an axis, and an axis of one chunk needs none.
    depth = tuple(ghosts if len(sizes) > 1 else 0 for ghosts, sizes in zip(job.reach(), chunks, strict=True))
    chunk_progress = progress and _ChunkProgress(progress, math.prod(map(len, chunks)))
    # The kernels apply the zero-flux boundary at the image's border themselves; mirrored data would be wrong.
    return da.map_overlap(
        _ChunkFilter(job.scheme, job.grid, job.dtype, chunks, depth, len(job.field), chunk_progress),
        data.rechunk(chunks),
        *(da.broadcast_to(_rechunked(array, chunks), job.grid.shape, chunks) for array in job.side_inputs),
        depth=dict(enumerate(depth)),
        boundary="none",
        trim=False,
        align_arrays=False,
        allow_rechunk=False,
        chunks=chunks,
        meta=np.empty((0,) * data.ndim, job.dtype),
        name=f"napari-pde-{uuid.uuid4().hex}",
    )


def working_chunks(job: Job, given: Chunks) -> Chunks:
    """Merge chunks that are thin compared with the reach, and split those that are very large."""
    reach, shape = job.reach(), job.grid.shape
    chunks = [
        (shape[axis],)
        if axis == job.joined_axis
        else _merged(sizes, _CHUNK_PER_REACH * reach[axis], reach[axis])
        for axis, sizes in enumerate(given)
    ]
    # A joined channel axis counts as all ghosts, which keeps it whole.
    keep = tuple(4 * shape[axis] if axis == job.joined_axis else ghosts for axis, ghosts in enumerate(reach))
    limit = _LARGEST_BLOCK_BYTES // job.dtype.itemsize
    largest = tuple(max(sizes) for sizes in chunks)
    for axis, count in enumerate(piece_counts(largest, keep, limit, limit)):
        if count > 1:
            longest = -(-largest[axis] // count)
            split = [
                n for size in chunks[axis] for n in np.diff(edges(0, size, -(-size // longest))).tolist()
            ]
            chunks[axis] = _merged(tuple(split), reach[axis], reach[axis])
    return tuple(chunks)


def _merged(sizes: tuple[int, ...], minimum: int, minimum_last: int) -> tuple[int, ...]:
    merged = [0]
    for size in sizes:
        if merged[-1] >= max(minimum, 1):
            merged.append(0)
        merged[-1] += size
    if len(merged) > 1 and merged[-1] < max(minimum_last, 1):
        merged[-2:] = [sum(merged[-2:])]
    return tuple(merged)


def _rechunked(array: Array, chunks: Chunks) -> Array:
    """Give a mask or field the image's chunks, except on the axes along which it broadcasts."""
    own = tuple(sizes if size > 1 else (1,) for size, sizes in zip(array.shape, chunks, strict=True))
    return as_dask(array).rechunk(own)


class _ChunkProgress:
    """Reports the fraction of chunks that are done, from any thread."""

    def __init__(self, progress: Progress, total: int) -> None:
        self._progress, self._total = progress, total
        self._finished: set[tuple[int, ...]] = set()
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._progress, self._total)  # a lock cannot be pickled

    def add(self, chunk: tuple[int, ...]) -> None:
        with self._lock:
            self._finished.add(chunk)
            fraction = len(self._finished) / self._total
            if fraction == 1:
                self._finished.clear()  # for the next compute
            self._progress(fraction)


@dataclass(frozen=True)
class _ChunkFilter:
    """Filters one chunk with its ghost cells. It holds none of the job's arrays, so it is cheap to send."""

    scheme: Scheme
    grid: Grid
    dtype: np.dtype
    chunks: Chunks
    depth: tuple[int, ...]
    components: int  # of the direction field, which come before the mask in a call
    chunk_progress: _ChunkProgress | None

    def __call__(self, values: Any, *extras: Any, block_id: tuple[int, ...] = ()) -> np.ndarray:
        core = tuple(
            slice(start := ghosts if index else 0, start + sizes[index])
            for index, ghosts, sizes in zip(block_id, self.depth, self.chunks, strict=True)
        )
        if any(map(np.ma.is_masked, (values, *extras))):
            raise ValueError(
                "a chunk is a masked array, though its dask array does not declare that; wrap the dask array "
                "in dask.array.ma.masked_array, so that the hidden voxels are left out"
            )
        values = np.asarray(values)
        mask = extras[-1] if len(extras) > self.components else None
        warn(*chunk_warnings(values, mask, self.scheme, self.dtype))
        origin = tuple(
            sum(sizes[:index]) - part.start
            for index, sizes, part in zip(block_id, self.chunks, core, strict=True)
        )
        block = Block(values, values, mask, extras[: self.components], core, origin)
        # One thread a task: dask supplies the parallelism.
        result = advance_block(block, self.scheme, self.grid, range(self.scheme.steps), self.dtype, 1, None)
        if self.chunk_progress:
            self.chunk_progress.add(block_id)
        return result

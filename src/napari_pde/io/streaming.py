"""Pass an array to a writer in regions of bounded size, cast to the stored dtype."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from napari_pde.engine.grid import Region
from napari_pde.engine.image import Array, is_dask
from napari_pde.engine.progress import Progress
from napari_pde.engine.transposing import copy_into

Chunks = tuple[tuple[int, ...], ...]

REGION_BYTES = 128 * 2**20
_IN_MEMORY_SLAB_BYTES = 16 * 2**20


def cast(values: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """Cast `values` to `dtype`. Integers are rounded and clipped, never wrapped, and NaN becomes 0."""
    if dtype.kind not in "iu" or np.can_cast(values.dtype, dtype):
        return values.astype(dtype, copy=False)
    low, high = np.iinfo(dtype).min, np.iinfo(dtype).max
    if values.dtype.kind in "iu":
        own = np.iinfo(values.dtype)
        return values.clip(max(low, own.min), min(high, own.max)).astype(dtype)
    rounded = np.rint(values, dtype=np.promote_types(values.dtype, np.float32))
    rounded[np.isnan(rounded)] = 0
    with np.errstate(invalid="ignore"):
        result = rounded.astype(dtype)
    # Set after the cast: the largest integer may have no float of its own to clip to.
    result[rounded <= low] = low
    result[rounded >= high] = high
    return result


def in_c_order(values: np.ndarray) -> np.ndarray:
    if values.flags.c_contiguous:
        return values
    copy_into(ordered := np.empty(values.shape, values.dtype), values)
    return ordered


def tiles(shape: Sequence[int], tile_shape: Sequence[int]) -> list[Region]:
    """Split `shape` into tiles. The last along each axis may be smaller."""
    spans = [
        [slice(start, min(start + step, length)) for start in range(0, length, step)]
        for length, step in zip(shape, tile_shape, strict=True)
    ]
    return list(itertools.product(*spans))


def copy_regions(
    data: Array, target: Any, progress: Progress | None, target_chunks: Sequence[int] = ()
) -> None:
    """Assign `data` to the array-like `target`, computing each chunk of a lazy array once.

    Only this thread writes, so the chunks of `data` need not line up with `target_chunks`.
    """
    target_chunks = target_chunks or (1,) * data.ndim
    regions = _regions(_chunks(data, target_chunks), target_chunks, REGION_BYTES, data.dtype)
    for done, region in enumerate(regions, start=1):
        target[region] = cast(np.asarray(data[region]), target.dtype)
        if progress:
            progress(done / len(regions))


def slab_regions(data: Array) -> list[Region]:
    """Split an array into regions of whole chunks that are consecutive in C order."""
    target_chunks = (1,) * data.ndim
    chunks = _chunks(data, target_chunks)
    thick = next((axis for axis, lengths in enumerate(chunks) if max(lengths) > 1), data.ndim)
    joined = (*chunks[: thick + 1], *((length,) for length in data.shape[thick + 1 :]))
    budget = REGION_BYTES if is_dask(data) else _IN_MEMORY_SLAB_BYTES
    return _regions(joined, target_chunks, budget, data.dtype)


def _chunks(data: Array, target_chunks: Sequence[int]) -> Chunks:
    if is_dask(data):
        return data.chunks
    return tuple(
        tuple(min(step, length - start) for start in range(0, length, step)) or (0,)
        for length, step in zip(data.shape, target_chunks, strict=True)
    )


def _regions(chunks: Chunks, target_chunks: Sequence[int], most_bytes: int, dtype: np.dtype) -> list[Region]:
    """Join neighbouring chunks into regions of at most `most_bytes`, or else of one chunk."""
    budget = most_bytes // max(dtype.itemsize, 4)
    largest = [max(lengths) for lengths in chunks]
    counts = [1] * len(chunks)

    def grow(axis: int, wanted: int) -> None:
        others = math.prod(largest) * math.prod(counts) // counts[axis]
        counts[axis] = max(counts[axis], min(wanted, len(chunks[axis]), budget // others))

    for axis in reversed(range(len(chunks))):  # Whole chunks of the target first: a part is written twice.
        grow(axis, math.ceil(target_chunks[axis] / largest[axis]))
    for axis in reversed(range(len(chunks))):
        grow(axis, len(chunks[axis]))
    edges = [[0, *itertools.accumulate(lengths)] for lengths in chunks]
    return [
        tuple(slice(edge[span.start], edge[span.stop]) for edge, span in zip(edges, blocks, strict=True))
        for blocks in tiles([len(lengths) for lengths in chunks], counts)
    ]

"""Which labels an image holds, found a bounded block at a time."""

import math
from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from napari_pde.engine.grid import Region, whole
from napari_pde.engine.subject import Array, Subject, as_dask, is_lazy, read
from napari_pde.engine.tiling import pieces
from napari_pde.filters.labels.codes import check_whole

Frame = tuple[int, ...]  # a place on the axes that are not space

_BLOCK_VOXELS = 2**18
_READ_BYTES = 64 * 2**20
_GLANCE = 64  # voxels along each axis
_MOST_NAMED = 8


def check_labels(subject: Subject) -> None:
    """Refuse grey levels before any work. Of a lazy image only the middle is seen now, and the rest later."""
    image, grid = subject.image, subject.grid
    if image.dtype.kind != "f" or subject.findings.get("whole numbers"):
        return
    if is_lazy(image):
        halves = grid.per_array_axis((_GLANCE // 2,) * grid.ndim)
        middle = (slice(max(n // 2 - h, 0), n // 2 + h + 1) for n, h in zip(grid.shape, halves, strict=True))
        image = read([image[tuple(middle)]])[0]
    for _, values in _blocks(image):
        check_whole(values)
    subject.findings["whole numbers"] = True


def vanished(subject: Subject, result: Array) -> tuple[str, ...]:
    """Tells of the labels that the image has and the result has not."""
    before, after = (_labels_by_frame(each, subject.grid.axes) for each in (subject.image, result))
    given = set().union(*before.values())
    gone = given.difference(*after.values())
    missed = set().union(*(labels - after[frame] for frame, labels in before.items())) - gone
    return tuple(
        f"{len(lost):,} of {len(given):,} labels vanished{where}: {_named(lost)}"
        for lost, where in ((gone, ""), (missed, " from some time points, channels or slices only"))
        if lost
    )


def _named(labels: set[int]) -> str:
    return ", ".join(map(str, sorted(labels)[:_MOST_NAMED])) + (", ..." if len(labels) > _MOST_NAMED else "")


def _labels_by_frame(array: Array, space: tuple[int, ...]) -> dict[Frame, set[int]]:
    others = [axis for axis in range(len(array.shape)) if axis not in space]
    found: dict[Frame, set[int]] = defaultdict(set)
    for region, values in _blocks(array):
        frames = values.transpose(*others, *space)
        for index in np.ndindex(frames.shape[: len(others)]):
            frame = tuple(region[axis].start + at for axis, at in zip(others, index, strict=True))
            found[frame].update(map(int, _labels_in(frames[index]).tolist()))
    return found


def _labels_in(values: np.ndarray) -> np.ndarray:
    """Sorts only the few voxels that differ from the one before on every axis, as a label's first does."""
    flat = values.ravel()
    first = flat != 0
    for axis in range(values.ndim):
        stride = math.prod(values.shape[axis + 1 :])
        first[stride:] &= flat[stride:] != flat[:-stride]
    return np.unique(flat[np.flatnonzero(first)])


def _blocks(array: Array) -> Iterator[tuple[Region, np.ndarray]]:
    shape = tuple(array.shape)
    if not is_lazy(array):
        counts = [min(-(-math.prod(shape[axis:]) // _BLOCK_VOXELS), size) for axis, size in enumerate(shape)]
        for region in pieces(whole(shape), tuple(counts)):
            yield region, np.asarray(array[region])
        return
    from dask.array.core import slices_from_chunks  # slow to import
    from dask.base import compute

    chunked = as_dask(array)
    regions, chunks = slices_from_chunks(chunked.chunks), chunked.to_delayed().ravel()
    at_once = max(_READ_BYTES // int(math.prod(chunked.chunksize) * chunked.itemsize), 1)
    for start in range(0, len(regions), at_once):
        batch = slice(start, start + at_once)
        values = compute(*chunks[batch], scheduler="threads")  # a cluster would only send them all back
        yield from zip(regions[batch], map(np.asarray, values), strict=True)

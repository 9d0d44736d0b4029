"""Check that an image holds labels, and which of them a filter removed, reading a block at a time."""

import itertools
import math
from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from napari_pde.engine.grid import Region, whole
from napari_pde.engine.image import Array, CheckedImage, as_dask, is_lazy, read
from napari_pde.engine.tiling import pieces
from napari_pde.filters.labels.scheme import check_whole_numbers

Frame = tuple[int, ...]  # an index on the non-spatial axes

_BLOCK_VOXELS = 2**18
_READ_BYTES = 64 * 2**20
_SAMPLE_SIDE = 64  # voxels along each axis
_MAX_LISTED = 8


def check_labels(image: CheckedImage) -> None:
    """Raise if the image has fractional values. A lazy image is only sampled here; tiles check the rest."""
    data, grid = image.data, image.grid
    if data.dtype.kind != "f" or image.measured.get("whole numbers"):
        return
    if is_lazy(data):
        halves = grid.per_array_axis((_SAMPLE_SIDE // 2,) * grid.ndim)
        middle = (slice(max(n // 2 - h, 0), n // 2 + h + 1) for n, h in zip(grid.shape, halves, strict=True))
        data = read([data[tuple(middle)]])[0]
    for _, values in _blocks(data):
        check_whole_numbers(values)
    image.measured["whole numbers"] = True


def vanished_label_warnings(image: CheckedImage, result: Array) -> tuple[str, ...]:
    """Return warnings about the labels that are in the image but not in the result."""
    before, after = (_labels_by_frame(each, image.grid.axes) for each in (image.data, result))
    given = set().union(*before.values())
    gone = given.difference(*after.values())
    missed = set().union(*(labels - after[frame] for frame, labels in before.items())) - gone
    return tuple(
        f"{len(lost):,} of {len(given):,} labels vanished{where}: {_listed(lost)}"
        for lost, where in ((gone, ""), (missed, " from some time points, channels or slices only"))
        if lost
    )


def _listed(labels: set[int]) -> str:
    return ", ".join(map(str, sorted(labels)[:_MAX_LISTED])) + (", ..." if len(labels) > _MAX_LISTED else "")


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
    """Return the non-zero labels. Only voxels that differ from their predecessor on every axis are sorted."""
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
    import dask  # slow to import

    chunked = as_dask(array)
    bounds = (itertools.pairwise(itertools.accumulate(sizes, initial=0)) for sizes in chunked.chunks)
    regions = list(itertools.product(*(itertools.starmap(slice, pairs) for pairs in bounds)))
    chunks = chunked.to_delayed().ravel()
    at_once = max(_READ_BYTES // int(math.prod(chunked.chunksize) * chunked.itemsize), 1)
    for start in range(0, len(regions), at_once):
        batch = slice(start, start + at_once)
        values = dask.compute(*chunks[batch], scheduler="threads")  # a cluster would only send them all back
        yield from zip(regions[batch], map(np.asarray, values), strict=True)

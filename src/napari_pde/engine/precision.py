"""Detect grey levels that floating-point arithmetic would get wrong, and rescale them or warn.

Multiplying by a power of two is exact, so a scheme that squares differences can run on a rescaled image.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from napari_pde.engine.grid import Region, whole
from napari_pde.engine.image import Array, CheckedImage, as_dask, cut, is_lazy, read
from napari_pde.engine.job import Job
from napari_pde.engine.lattice import Lattice
from napari_pde.engine.scheme import Scheme
from napari_pde.engine.tiling import pieces
from napari_pde.engine.wrappers import Wrapper

_LARGEST_EXACT_INTEGER = 2**24  # in float32
_SAMPLE_VOXELS = 2**14
_LAZY_SAMPLE_EDGE = 64
_SLAB_VOXELS = 2**22


@dataclass(frozen=True, kw_only=True)
class Rescaled(Wrapper):
    """Multiplies the image by ``2**exponent`` before the first step, and back after the last."""

    exponent: int

    def evolve(self, lattice: Lattice, u: np.ndarray, steps: range) -> np.ndarray:
        if steps.start == 0:
            np.ldexp(lattice.voxels(u), self.exponent, out=lattice.voxels(u))
        u = self.inner.evolve(lattice, u, steps)
        if steps.stop == self.steps:
            core = lattice.voxels(u)[lattice.tile.whole_core]
            np.ldexp(core, -self.exponent, out=core)
        return u


class RangeChecked(Wrapper):
    """Raises on grey levels that are too large to square, which the sample of a lazy image may miss."""

    def evolve(self, lattice: Lattice, u: np.ndarray, steps: range) -> np.ndarray:
        high = _safe_range(u.dtype, squared=True)[1]
        if steps.start == 0 and max(np.fmax.reduce(u, axis=None), -np.fmin.reduce(u, axis=None)) > high:
            raise ValueError(_out_of_range_message(f"above {high:.0e} in places", u.dtype))
        return self.inner.evolve(lattice, u, steps)


def can_be_squared(magnitude: float, dtype: np.dtype) -> bool:
    """Tell whether differences between values of about this size can be squared, with a wide margin."""
    return abs(math.frexp(magnitude)[1]) <= np.finfo(dtype).maxexp // 3


def with_checked_range(job: Job) -> Job:
    """Rescale a job's grey levels if its scheme needs that, and add warnings of what would still go wrong.

    A lazy image is sampled only for a scheme that squares differences, or if it is a file of integers.
    """
    image, scheme = job.image, job.scheme
    is_float = image.data.dtype.kind == "f"
    if not _may_be_out_of_range(image.data.dtype, scheme):
        return job
    if is_lazy(image.data) and not (scheme.squares_differences if is_float else image.from_file):
        return job
    if "magnitudes" not in image.measured:
        image.measured["magnitudes"] = _median_and_largest(image)
    median, largest = image.measured["magnitudes"]
    # Not for a few huge values in an ordinary image, whose other voxels would then be too small.
    if scheme.squares_differences and not any(can_be_squared(each, job.dtype) for each in (median, largest)):
        scheme = Rescaled.around(scheme, exponent=np.finfo(job.dtype).maxexp // 3 - math.frexp(largest)[1])
    warnings = _range_warnings(largest, image.data.dtype, scheme, job.dtype)
    if is_lazy(image.data) and is_float and scheme.squares_differences and not warnings:
        scheme = RangeChecked.around(scheme)
    return replace(job, scheme=scheme, warnings=job.warnings + warnings)


def chunk_warnings(
    values: np.ndarray, mask: np.ndarray | None, scheme: Scheme, dtype: np.dtype
) -> tuple[str, ...]:
    """Return warnings about one chunk of a lazy image, which could not be checked as a whole."""
    if not _may_be_out_of_range(values.dtype, scheme):
        return ()
    region = _strided(values.shape)
    sizes = _magnitudes(values[region], None if mask is None else mask[region])
    largest = float(sizes.max(initial=0))
    warnings = _range_warnings(largest, values.dtype, scheme, dtype)
    # Tiny values that span many orders of magnitude are the tail of something larger in another chunk.
    return () if warnings and largest < 1 and np.median(sizes) * 1000 < largest else warnings


def _may_be_out_of_range(given: np.dtype, scheme: Scheme) -> bool:
    return given.itemsize >= 4 and not scheme.keeps_dtype


def _range_warnings(largest: float, given: np.dtype, scheme: Scheme, dtype: np.dtype) -> tuple[str, ...]:
    if given.kind != "f":
        return (
            f"the image has integers beyond {_LARGEST_EXACT_INTEGER:,}, which float32 cannot tell from their "
            "neighbours, so they are rounded; convert it to float64 first, or subtract its offset",
        ) * (largest > _LARGEST_EXACT_INTEGER)
    low, high = _safe_range(dtype, scheme.squares_differences)
    if largest == 0 or low <= largest <= high:
        return ()
    return (_out_of_range_message(f"all below {low:.0e}" if largest < low else f"above {high:.0e}", dtype),)


def _safe_range(dtype: np.dtype, squared: bool) -> tuple[float, float]:
    """Return the limits for an image's largest grey level."""
    limits = np.finfo(dtype)
    low, high = float(limits.tiny / limits.eps), float(limits.max / 16)
    return (math.sqrt(low), math.sqrt(high) / 2) if squared else (low, high)


def _out_of_range_message(size: str, dtype: np.dtype) -> str:
    return (
        f"the image has grey levels {size}, where this filter goes wrong in {dtype}; "
        + "convert it to float64, or " * (dtype == np.float32)
        + "rescale it, and leave out any fill value with a mask"
    )


def _median_and_largest(image: CheckedImage) -> tuple[float, float]:
    """Estimate the median and the largest non-zero magnitude. If both are extreme, the largest is exact."""
    data, shape = image.data, image.grid.shape
    in_memory = not is_lazy(data)
    if in_memory and image.mask is not None and is_lazy(image.mask):  # leave it unread if all is well
        median, largest = _median_and_largest(replace(image, mask=None))
        if largest <= _LARGEST_EXACT_INTEGER and can_be_squared(largest, image.dtype):
            return median, largest

    def magnitudes_in(region: Region) -> np.ndarray:
        values, *mask = read([cut(each, region) for each in (data, image.mask) if each is not None])
        return _magnitudes(values, mask[0] if mask else None)

    sample = magnitudes_in(_strided(shape) if in_memory else _middle_of_first_frame(image))
    largest = float(sample.max(initial=0))
    if data.dtype.kind != "f":
        is_settled = largest > _LARGEST_EXACT_INTEGER or not in_memory
        is_settled = is_settled or max(-int(data.min()), int(data.max())) <= _LARGEST_EXACT_INTEGER
    else:
        is_settled = largest > 0 and can_be_squared(largest, image.dtype)
    if is_settled:
        return 1.0, largest
    median = float(np.sort(sample)[sample.size // 2]) if sample.size else 0.0
    for slab in _slabs(data):
        if not in_memory and any(each and can_be_squared(each, image.dtype) for each in (median, largest)):
            break  # it will not be rescaled, whatever else it holds
        if not in_memory and image.progress:
            image.progress(0.0)  # nothing is done yet, but the caller may cancel
        largest = max(largest, float(magnitudes_in(slab).max(initial=0)))
    return median or largest, largest


def _slabs(data: Array) -> Iterable[Region]:
    """Cut an image into parts that fit in memory; a lazy one along the borders of its chunks."""
    if is_lazy(data):
        from dask.array.core import slices_from_chunks

        chunked = as_dask(data)
        limit = max(_SLAB_VOXELS, math.prod(chunked.chunksize)) * data.dtype.itemsize
        return slices_from_chunks(chunked.rechunk("auto", block_size_limit=limit).chunks)
    shape = data.shape
    counts = tuple(min(-(-math.prod(shape[axis:]) // _SLAB_VOXELS), size) for axis, size in enumerate(shape))
    return pieces(whole(shape), counts)


def _magnitudes(values: np.ndarray, mask: np.ndarray | None) -> np.ndarray:
    """Return the absolute values that are finite, non-zero and inside the mask."""
    chosen = values[values != 0 if mask is None else (values != 0) & (mask != 0)]
    return np.abs(chosen[np.isfinite(chosen)].astype(float))


def _strided(shape: tuple[int, ...]) -> Region:
    """Return a region with steps, which samples an array of this shape evenly."""
    step = 1
    while math.prod(-(-size // step) for size in shape) > _SAMPLE_VOXELS:
        step += 1 + step // 4
    return tuple(slice(min(step, size) // 2, size, step) for size in shape)


def _middle_of_first_frame(image: CheckedImage) -> Region:
    half, grid = _LAZY_SAMPLE_EDGE // 2, image.grid
    return tuple(
        slice(max(size // 2 - half, 0), size // 2 + half) if axis in grid.axes else slice(0, 1)
        for axis, size in enumerate(grid.shape)
    )

"""Validate the image that a filter is called on, and read parts of it, whether in memory or lazy."""

import math
import sys
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, TypeGuard

import numpy as np

from napari_pde.engine.grid import Grid, Region
from napari_pde.engine.progress import Progress

if TYPE_CHECKING:
    import dask.array as da

    # Until it is made `reshapable`, a lazy one may be zarr or the like, which can only be sliced.
    Array = np.ndarray | da.Array
else:
    Array = Any  # dask is slow to import


@dataclass(frozen=True, eq=False)
class CheckedImage:
    """The input of a filter: an array of real numbers, with its spatial axes and a mask that fits it."""

    data: Array
    grid: Grid
    mask: Array | None = None  # with an axis for each of the image's, of length 1 where it repeats
    rgb: bool = False
    modality: str | None = None  # what its file says, as DICOM's code: "MR", "CT" or "PT"
    from_file: bool = False  # if so it is cheap to sample; any other lazy image may be costly to compute
    # The caller's, for a filter that runs trials to choose its parameters.
    threads: int | None = None
    progress: Progress | None = None
    measured: dict[str, Any] = field(default_factory=dict)  # a cache of what was found, such as the noise

    @classmethod
    def of(
        cls,
        image: Any,
        spacing: Any = None,
        axes: Any = None,
        channel_axis: Any = None,
        mask: Any = None,
        time_axis: Any = None,
    ) -> "CheckedImage":
        """Validate an array and the common keywords that describe it."""
        image, visible = _split_masked(as_image(image))
        shape = tuple(image.shape)
        grid = Grid.of(shape, spacing, axes, channel_axis, time_axis)
        if 0 in shape:
            raise ValueError(f"the image is empty (shape {shape}); it needs at least one voxel on every axis")
        if mask is not None:
            mask = as_mask(mask)
            aligned = grid.aligned_shape(tuple(mask.shape))
            if aligned is None:
                raise ValueError(
                    f"mask has shape {tuple(mask.shape)}; give the image's shape {shape}"
                    + (f" or that of its spatial axes {grid.spatial_shape}" if grid.ndim < len(shape) else "")
                )
            mask = with_unit_axes(mask, aligned)
        if visible is not None:
            mask = visible if mask is None else visible & (reshapable(mask) != 0)
        return cls(image, grid, mask)

    @property
    def reoriented(self) -> "CheckedImage":
        """A view of the image in the orientation in which it is filtered."""
        orientation = self.grid.orientation
        if not orientation:
            return self
        mask = None if self.mask is None else orientation.apply(reshapable(self.mask))
        return replace(
            self, data=orientation.apply(reshapable(self.data)), grid=self.grid.reoriented, mask=mask
        )

    @property
    def frame_by_frame(self) -> "CheckedImage":
        """The same image with independent frames."""
        if self.grid.time_axis is None:
            return self
        return replace(self, grid=replace(self.grid, time_axis=None))

    @property
    def dtype(self) -> np.dtype:
        """The dtype of all arithmetic on grey levels, and of its result."""
        given = self.data.dtype
        return np.dtype(np.float64 if given.kind == "f" and given.itemsize == 8 else np.float32)


def is_dask(array: Array) -> "TypeGuard[da.Array]":
    dask_array = sys.modules.get("dask.array")
    return isinstance(array, getattr(dask_array, "Array", ()))


def is_lazy(array: object) -> bool:
    return not isinstance(array, np.ndarray)


def as_array(given: Any, name: str) -> Array:
    """Convert as `as_image` does, with zero for the voxels that a masked array hides."""
    data, visible = _split_masked(as_image(given, name))
    return data if visible is None else np.where(visible, data, data.dtype.type(0))


def as_mask(given: Any) -> Array:
    """Convert to an array that is non-zero inside the mask. NaN and hidden voxels are outside."""
    mask = as_array(given, "mask")
    if mask.dtype.kind != "f":
        return mask
    mask = reshapable(mask)
    return (mask > 0) | (mask < 0)


def is_masked_type(array: Any) -> bool:
    """Tell whether an array is a masked array, or a dask array that declares its chunks to be."""
    if is_dask(array):
        from dask.array.utils import meta_from_array

        array = meta_from_array(array)
    return isinstance(array, np.ma.MaskedArray)


def _split_masked(array: Any) -> tuple[Array, Array | None]:
    """Return an array's plain values and, if it is a masked array, which of them are not hidden."""
    if not is_masked_type(array):
        return array, None
    if not is_dask(array):
        return np.asarray(array), ~np.ma.getmaskarray(array) if np.ma.is_masked(array) else None
    empty = np.empty((0,) * array.ndim, array.dtype)
    hidden = array.map_blocks(np.ma.getmaskarray, meta=empty.astype(bool))
    return array.map_blocks(np.asarray, meta=empty), ~hidden


def as_image(given: Any, name: str = "the image") -> Array:
    """Convert to a NumPy array of real numbers, but leave a chunked array unread and a masked one masked."""
    if any(kind.__name__ == "MultiScaleData" for kind in type(given).__mro__):
        given = given[0]  # a napari pyramid would convert to its coarsest level
    if hasattr(given, "dims") and hasattr(given, "data"):
        given = given.data  # xarray
    has_dtype = isinstance(getattr(given, "dtype", None), np.dtype)
    chunked = has_dtype and getattr(given, "chunks", None) is not None
    array = given if chunked or is_masked_type(given) else np.asarray(given)
    if array.dtype.kind == "c":
        raise ValueError(f"{name} is complex; give real numbers, such as its magnitude, abs(image)")
    if array.dtype.kind not in "biuf":
        found = f"dtype {array.dtype}" if array.shape else f"type {type(given).__name__}"
        raise ValueError(f"{name} has {found}; give a NumPy, dask or zarr array of real numbers")
    if any(map(math.isnan, array.shape)):
        raise ValueError(f"{name} has chunks of unknown size; call its compute_chunk_sizes() first")
    return array


def as_dask(array: Array) -> "da.Array":
    import dask.array as da

    if is_dask(array):
        return array
    # No name from the contents: hashing them would read it all.
    return da.from_array(array, chunks=getattr(array, "chunks", "auto"), name=False)


def reshapable(array: Array) -> Array:
    """Wrap a lazy array that can only be sliced, such as zarr's, in dask."""
    return as_dask(array) if is_lazy(array) else array


def with_unit_axes(array: Array, shape: tuple[int, ...]) -> Array:
    if tuple(array.shape) == shape:
        return array
    return reshapable(array).reshape(shape)


def cut(array: Array, region: Region) -> Array:
    """Slice a region out of an image, or out of an array that broadcasts against it."""
    return array[
        tuple(part if size > 1 else slice(None) for part, size in zip(region, array.shape, strict=True))
    ]


def read(parts: list[Array]) -> list[np.ndarray]:
    """Bring arrays into memory together, so that a chunk they share is computed once."""
    if any(is_dask(part) for part in parts):
        import dask

        parts = list(dask.compute(*parts))
    return [np.asarray(part) for part in parts]

"""Copy voxels into padded working arrays and back, in one pass over memory each way.

Arrays have a channel axis and two or three spatial ones.
"""

from typing import Any

import numpy as np

from napari_pde.engine.jit import kernel
from napari_pde.engine.lanes import WIDTH, count, is_number, load, store, where
from napari_pde.engine.transposing import copy_into


def load_with_walls(values: np.ndarray, mask: np.ndarray | None, padded: np.ndarray) -> bool:
    """Copy values into ``padded``, with NaN for the padding and for masked or infinite voxels.

    Returns whether any of the values became a wall.
    """
    if not has_contiguous_rows(values, padded.dtype):
        converted = padded[tuple(slice(size) for size in values.shape)]
        copy_into(converted, values)
        values = converted
    if mask is not None:
        mask = _read_only_4d(mask if has_contiguous_rows(mask, bool) else np.not_equal(mask, 0, order="C"))
    return _load_rows(_read_only_4d(values), mask, _as_4d(padded)) < values.size


def store_result(result: np.ndarray, original: np.ndarray | None, out: np.ndarray) -> None:
    """Copy a result from a working array to ``out``, restoring the original values where it is NaN."""
    if original is not None:
        contiguous = has_contiguous_rows(original, result.dtype)
        original = _read_only_4d(original if contiguous else original.astype(result.dtype, order="C"))
    target = out if has_contiguous_rows(out, result.dtype) else result
    _store_rows(_as_4d(result), original, _as_4d(target))
    if target is not out:
        _store_interleaved(_as_4d(result), _as_4d(out))


def has_contiguous_rows(array: np.ndarray, dtype: Any) -> bool:
    """Tell whether kernels can load lanes of this dtype straight from the array's rows."""
    return array.dtype == dtype and array.strides[-1] == array.itemsize and array.flags.aligned


def _as_4d(array: np.ndarray) -> np.ndarray:
    """View an array as channels, slices, rows and columns, so that one kernel serves 2-D and 3-D."""
    return array if array.ndim == 4 else array[:, None]


def _read_only_4d(array: np.ndarray) -> np.ndarray:
    return read_only(_as_4d(array))


def read_only(array: np.ndarray) -> np.ndarray:
    view = array.view()
    view.flags.writeable = False  # or numba would compile for both kinds
    return view


@kernel
def _load_rows(values: np.ndarray, mask: np.ndarray | None, padded: np.ndarray) -> int:
    """Fill ``padded`` row by row, and return how many voxels are not walls."""
    channels, slices, rows, columns = values.shape
    vector_columns, inside_count = columns - columns % WIDTH, 0
    for c in range(channels):
        for z in range(slices):
            for y in range(padded.shape[2]):
                target, filled = padded[c, z, y], 0
                if y < rows:
                    source, filled = values[c, z, y], columns
                    for x in range(0, vector_columns, WIDTH):
                        lanes = load(source, x)
                        inside = abs(lanes) < np.inf
                        if mask is not None:
                            inside = inside & load(mask[c, z, y], x)
                        store(target, x, where(inside, lanes, np.nan))
                        inside_count += count(inside)
                    for x in range(vector_columns, columns):
                        is_inside = abs(source[x]) < np.inf
                        if mask is not None:
                            is_inside = is_inside and mask[c, z, y, x]
                        target[x] = source[x] if is_inside else np.nan
                        inside_count += is_inside
                for x in range(filled, len(target)):
                    target[x] = np.nan
    return inside_count


@kernel
def _store_rows(result: np.ndarray, original: np.ndarray | None, out: np.ndarray) -> None:
    channels, slices, rows, columns = result.shape
    vector_columns = columns - columns % WIDTH
    for c in range(channels):
        for z in range(slices):
            for y in range(rows):
                source, target = result[c, z, y], out[c, z, y]
                for x in range(0, vector_columns, WIDTH):
                    lanes = load(source, x)
                    if original is not None:
                        lanes = where(is_number(lanes), lanes, load(original[c, z, y], x))
                    store(target, x, lanes)
                for x in range(vector_columns, columns):
                    target[x] = source[x]
                    if original is not None and np.isnan(target[x]):
                        target[x] = original[c, z, y, x]


@kernel
def _store_interleaved(result: np.ndarray, out: np.ndarray) -> None:
    """Copy all channels of a row before the next row, as they may share cache lines in ``out``."""
    for z in range(result.shape[1]):
        for y in range(result.shape[2]):
            for c in range(len(result)):
                for x in range(np.uintp(result.shape[3])):
                    out[c, z, y, x] = result[c, z, y, x]

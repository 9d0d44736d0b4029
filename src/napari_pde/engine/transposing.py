"""Copy between arrays with opposite memory orders. File writers use this too, so it imports no numba."""

import numpy as np

_CACHED_STRIDE = 256  # bytes
_STRIP_VOXELS = 2**16


def copy_into(target: np.ndarray, values: np.ndarray) -> None:
    """Copy and cast values. A transposed volume is copied in cache-sized strips, several times faster."""
    if values.ndim < 3 or not values.size or abs(values.strides[-1]) < _CACHED_STRIDE:
        np.copyto(target, values, casting="unsafe")
        return
    rows = max(_STRIP_VOXELS * values.shape[-2] // values.size, 2)
    for start in range(0, values.shape[-2], rows):
        strip = np.s_[..., start : start + rows, :]
        np.copyto(target[strip], values[strip].copy("K"), casting="unsafe")

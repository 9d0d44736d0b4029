"""Name the types that the public functions' signatures share."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

if TYPE_CHECKING:
    import dask.array as da

# A NumPy array gives a NumPy array, and a dask array a dask array. What zarr or a list gives is left open.
# Any must come first: of the types that match an argument, mypy takes the last.
ArrayT = TypeVar("ArrayT", Any, np.ndarray, "da.Array")
Spacing = float | Sequence[float] | np.ndarray
Axes = Sequence[int] | np.ndarray
Mask = Any  # an array of any kind

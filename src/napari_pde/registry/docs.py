"""Describe the keywords that all filters share, once, for all their docstrings."""

import inspect
from collections.abc import Callable
from typing import Any

_IN_BRIEF = "spacing, axes, channel_axis, mask, progress, threads, removed\n    Common to all filters.\n"
_IN_FULL = """\
spacing : float or sequence of float, optional
    Voxel size: one number, or one for each of `axes`. Default 1.
axes : sequence of int, optional
    The two or three spatial axes; by default the last three that are not `channel_axis`. Other axes are
    filtered independently.
channel_axis : int, optional
    The axis of the channels, which are filtered one by one.
mask : array, optional
    Filter only where it is non-zero. The rest is returned as it came, and nothing flows across its border.
progress : callable, optional
    Called with the fraction done. Raising from it cancels.
threads : int, optional
    For an image in memory. Default: ``NAPARI_PDE_THREADS``, or else all cores.
"""
_OF_IMAGES = """\
removed : bool
    Return what the filter takes away: the image less the result.

Returns
-------
array
    float64 for float64, otherwise float32, on the input's grey scale. Lazy for a dask or zarr input.
    NaN and infinities are treated like the outside of `mask`.
"""
_OF_LABELS = """\
removed : bool
    Refused: labels cannot be subtracted.

Returns
-------
array
    Of the input's dtype, with every label's number kept. Lazy for a dask or zarr input.
"""


def fill_in_docstring(function: Callable[..., Any], on_labels: bool) -> None:
    """Replace the entry that names the common keywords by their description, and that of the result."""
    text = _IN_FULL + (_OF_LABELS if on_labels else _OF_IMAGES)
    function.__doc__ = (inspect.getdoc(function) or "").replace(_IN_BRIEF, text)

"""Convert a volume to the dtypes and units that a format supports."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from napari_pde.engine.image import is_dask
from napari_pde.io.streaming import cast
from napari_pde.io.units import LENGTHS, length_ratio
from napari_pde.io.volume import Volume
from napari_pde.messages import warn


def to_supported_dtype(
    volume: Volume, dtype: np.dtype, supported: Sequence[str], title: str
) -> tuple[Volume, np.dtype]:
    """Convert a volume to `dtype`, stored as the first `supported` dtype that holds all its values.

    If none does, integers use the widest if they fit, and floats lose precision with a warning.
    """
    types = [np.dtype(each) for each in supported if (np.dtype(each).kind == "c") == (dtype.kind == "c")]
    if not types:
        raise ValueError(f"{title} cannot hold complex numbers; save as .nii or .npy")
    if dtype in types:
        return volume, dtype
    is_whole = dtype.kind in "iu"
    wider = [each for each in types if np.can_cast(dtype, each) and (is_whole or each.kind == dtype.kind)]
    widest = max(types, key=lambda each: (each.itemsize, is_whole == (each.kind in "iu")))
    stored = wider[0] if wider else widest
    is_exact = is_whole or volume.details.labels
    if not (wider or is_exact):
        warn(f"{title} has no {dtype}: the values are stored as {stored}, with fewer digits")
    convert = partial(_convert_values, wanted=dtype, stored=stored, is_exact=is_exact, title=title)
    return volume.with_data(map_values(convert, volume.data)), stored


def map_values(function: Callable[[np.ndarray], np.ndarray], data: Any) -> Any:
    """Apply an elementwise function to an array, lazily if that is lazy."""
    if is_dask(data):
        return data.map_blocks(function, meta=function(np.empty((0,) * data.ndim, data.dtype)))
    return function(np.asarray(data))


def rescaled(stored: Any, slope: float, intercept: complex) -> Any:
    """Apply a slope and an intercept in floating point, unless they change nothing."""
    if (slope, intercept) == (1, 0):
        return stored
    dtype = np.promote_types(stored.dtype, np.float32)
    return stored.astype(dtype) * dtype.type(slope) + dtype.type(intercept)


def _convert_values(
    values: np.ndarray, wanted: np.dtype, stored: np.dtype, is_exact: bool, title: str
) -> np.ndarray:
    values = cast(values, wanted)
    with np.errstate(over="ignore", invalid="ignore"):
        result = values.astype(stored)
        if is_exact:  # The sign too: between signed and unsigned, there and back wraps twice.
            lost = ((result.astype(wanted) != values) & (values == values)) | ((result < 0) != (values < 0))
        else:
            lost = np.isinf(result) & np.isfinite(values)
    if lost.any():
        raise ValueError(
            f"{title} has no {wanted}, and its {stored} cannot hold {values[lost][0]}; save as .nii or .nrrd"
        )
    return result


def convert_unit(volume: Volume, unit: str) -> Volume:
    """Convert a volume's geometry to `unit`, or drop its own unit if that is no known length."""
    if volume.unit not in LENGTHS:
        return replace(volume, unit=None)
    ratio = length_ratio(volume.unit, unit)
    return replace(
        volume,
        unit=unit,
        spacing=[size * ratio for size in volume.spacing],
        origin=[position * ratio for position in volume.origin],
        affine=None if volume.affine is None else np.diag([ratio, ratio, ratio, 1]) @ volume.affine,
    )


def warn_of_uneven_slices(volume: Volume, title: str) -> None:
    if gaps := volume.details.uneven_gaps:
        warn(
            f"the slices are from {gaps[0]:.3g} to {gaps[1]:.3g} apart, and {title} has one spacing: "
            "other programs will take them to be even"
        )


def affine_of(volume: Volume) -> np.ndarray:
    """Return the volume's affine, or build one from its spacing and origin."""
    if volume.affine is not None:
        return volume.affine
    affine = np.diag([*volume.spacing, 1.0, 1.0][:4])
    affine[: len(volume.origin), 3] = volume.origin
    return affine

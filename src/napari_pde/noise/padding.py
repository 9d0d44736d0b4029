"""Find the values that fill solid regions: padding, a stripped background, the flat colours of a drawing."""

import numpy as np

_MOST_VALUES = 32
_LEAST_SHARE = 0.002  # of the sample
_RAGGED = 0.2  # the share of a region's rim that is specks


def solid_values(samples: list[np.ndarray]) -> list[float]:
    """List the solid values in some stacks of patches, the commonest first.

    The zeros between photons and clipped noise are data, and are told by their ragged rim.
    """
    values, counts = np.unique(
        np.concatenate([_constant_boxes(each) for each in samples]), return_counts=True
    )
    least = _LEAST_SHARE * sum(each.size for each in samples)
    common = [index for index in np.argsort(-counts, kind="stable") if counts[index] > least]
    return [value for value in values[common[:_MOST_VALUES]].tolist() if _is_solid(samples, value)]


def _constant_boxes(patches: np.ndarray) -> np.ndarray:
    """Return the value of each box of three voxels a side that holds only one."""
    for axis in range(1, patches.ndim):
        along = np.moveaxis(patches, axis, 0)
        if len(along) >= 3:
            same = (along[:-2] == along[1:-1]) & (along[2:] == along[1:-1])
            patches = np.moveaxis(np.where(same, along[1:-1], np.nan), 0, axis)
    return patches[~np.isnan(patches)]


def _is_solid(samples: list[np.ndarray], value: float) -> bool:
    crossings = specks = 0
    for region in (patches == value for patches in samples):
        for axis in range(1, region.ndim):
            changes = np.moveaxis(np.diff(region, axis=axis), axis, 0)
            crossings += int(np.count_nonzero(changes))
            specks += int(np.count_nonzero(changes[1:] & changes[:-1]))
    return specks <= _RAGGED * crossings

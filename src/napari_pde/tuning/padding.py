"""Values that fill solid regions: padding, a stripped background, the flat colours of a drawing."""

import numpy as np

from napari_pde.tuning.blocks import windows

_MOST_VALUES = 32
_LEAST_SHARE = 0.002  # of the sample
_RAGGED = 0.2  # the share of a region's rim that is specks


def solid_values(patches: np.ndarray) -> list[float]:
    """The commonest first. The zeros between photons and clipped noise are data, and ragged at their rim."""
    shape = tuple(min(size, 3) for size in patches.shape[1:])
    boxes = windows(patches, shape, 3).reshape(-1, np.prod(shape))
    values, counts = np.unique(boxes[(boxes == boxes[:, :1]).all(axis=1), 0], return_counts=True)
    common = [
        index for index in np.argsort(-counts, kind="stable") if counts[index] > _LEAST_SHARE * len(boxes)
    ]
    return [value for value in values[common[:_MOST_VALUES]].tolist() if _is_solid(patches == value)]


def _is_solid(region: np.ndarray) -> bool:
    crossings = specks = 0
    for axis in range(1, region.ndim):
        changes = np.moveaxis(np.diff(region, axis=axis), axis, 0)
        crossings += int(np.count_nonzero(changes))
        specks += int(np.count_nonzero(changes[1:] & changes[:-1]))
    return specks <= _RAGGED * crossings

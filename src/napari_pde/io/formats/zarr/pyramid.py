"""Downsample an image into the levels of a multiscale pyramid."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from napari_pde.engine.grid import Region
from napari_pde.io.streaming import cast
from napari_pde.io.volume import Volume

_COARSEST_LENGTH = 256


def level_factors(volume: Volume) -> list[tuple[int, ...]]:
    """Return each level's downsampling factor along each axis, starting at full resolution.

    An axis is halved only once the finer ones have caught up with it, so that voxels tend to cubes.
    """
    shape = volume.data.shape
    levels = [(1,) * len(shape)]
    while len(levels) < 2 or max(shape[a] / levels[-1][a] for a in volume.spatial_axes) > _COARSEST_LENGTH:
        factors = levels[-1]
        sizes = {
            axis: size * factors[axis]
            for axis, size in zip(volume.spatial_axes, volume.spacing, strict=True)
            if shape[axis] > factors[axis]
        }
        if not sizes:
            break
        finest = min(sizes.values())
        halved = [axis for axis, size in sizes.items() if size < 2 * finest]
        levels.append(tuple(2 * each if axis in halved else each for axis, each in enumerate(factors)))
    return levels


def downsample(finer: Any, region: Region, steps: Sequence[int], *, labels: bool = False) -> np.ndarray:
    """Compute a `region` of the next level by averaging blocks of `steps` (1 or 2) voxels of `finer`.

    For `labels`, each block's first voxel is used, as the mean of two labels would be a third.
    """
    source = tuple(slice(span.start * n, span.stop * n) for span, n in zip(region, steps, strict=True))
    if labels:
        return np.asarray(finer[source][tuple(slice(None, None, step) for step in steps)])
    values = finer[source].astype(np.promote_types(finer.dtype, np.float32), copy=False)
    for axis in np.flatnonzero(np.equal(steps, 2)):
        along = np.moveaxis(values, axis, 0)
        means, pairs = along[::2].copy(order="K"), len(along) // 2
        with np.errstate(invalid="ignore"):
            means[:pairs] = means[:pairs] / 2 + along[1::2] / 2
        values = np.moveaxis(means, 0, axis)
    return cast(values, finer.dtype)

"""Read a bounded sample of an image's patches.

The sample depends on the image's shape and values alone: not on its chunks, nor on how it is flipped.
"""

import itertools
import math
from dataclasses import dataclass

import numpy as np

from napari_pde.engine.grid import Grid
from napari_pde.engine.image import CheckedImage, cut, read

Channel = int | tuple[float, ...]  # one of them, or a weight for each
Frame = tuple[int, ...]  # an index for each axis that is neither space nor channels

_ENOUGH_VOXELS = 30_000
_DENSITIES = (1, 4, 16)  # the denser grids are for images that are mostly blank
_PATCHES_PER_READ = 40
_GREY_RANGE = (1e-140, 1e140)
_CUBES, _CUBE_VOXELS, _CUBE_FRAMES = 64, 30**3, 16


@dataclass(frozen=True)
class Sample:
    patches: np.ndarray  # in float64, with NaN outside the mask
    corners: np.ndarray  # where each begins on the spatial axes


def sample_of(
    image: CheckedImage, channel: Channel, frame: Frame, shape: tuple[int, ...], count: int
) -> Sample:
    """Read about `count` patches that are not blank, on an even grid over one channel of one frame."""
    sizes = image.grid.spatial_shape
    most = math.prod(-(-size // edge) for size, edge in zip(sizes, shape, strict=True))
    for density in _DENSITIES:
        corners = _corners(sizes, shape, density * count)
        kept, patches = [], []
        for batch in np.array_split(corners, -(-len(corners) // _PATCHES_PER_READ)):
            found = patches_at(image, channel, frame, shape, batch)
            varies = _varying_voxels(found) > 0
            kept.append(batch[varies])
            patches.append(found[varies])
        sample = Sample(np.concatenate(patches), np.concatenate(kept))
        voxels = _varying_voxels(sample.patches)
        if density * count >= most or voxels.sum() >= min(_ENOUGH_VOXELS, count * math.prod(shape) // 8):
            break
    _check_range(sample.patches)
    fullest = voxels >= np.sort(voxels)[-2 * count :][:1]
    return Sample(sample.patches[fullest], sample.corners[fullest]) if len(voxels) else sample


def _check_range(patches: np.ndarray) -> None:
    """Refuse grey levels whose variance even float64 cannot hold."""
    sizes = np.abs(patches)
    largest, (low, high) = np.fmax.reduce(sizes, axis=None, initial=0), _GREY_RANGE
    if 0 < largest < low or (largest > high and np.median(sizes[sizes > 0] > high)):
        raise ValueError(
            f"the image has grey levels of about {largest:.0e}, and its noise can be estimated only between "
            f"{low:g} and {high:g}; rescale it, and leave out any fill value with a mask"
        )


def cubes_of(image: CheckedImage, channel: int) -> np.ndarray:
    """Read patches that are large enough to try a filter on, from several frames."""
    shape, frames = image.grid.spatial_shape, spread_frames(image.grid, _CUBE_FRAMES)
    if math.prod(shape) > _CUBES * _CUBE_VOXELS // 4:
        shape = cube_shape(shape, _CUBE_VOXELS)
    count = max(_CUBES * _CUBE_VOXELS // math.prod(shape) // len(frames), 1)
    return np.concatenate([sample_of(image, channel, each, shape, count).patches for each in frames])


def cube_shape(shape: tuple[int, ...], voxels: int) -> tuple[int, ...]:
    """Return a cube of at most so many voxels, widened where the image is too thin for one."""
    edge = 1
    while edge < max(shape) and math.prod(min(edge + 1, size) for size in shape) <= voxels:
        edge += 1
    return tuple(min(edge, size) for size in shape)


def spread_frames(grid: Grid, most: int) -> list[Frame]:
    """Choose up to so many frames, evenly spread from the first to the last."""
    count = math.prod(grid.frame_shape)
    places = np.linspace(0, count - 1, min(most, count)).round().astype(int)
    return [tuple(map(int, np.unravel_index(place, grid.frame_shape))) for place in places]


def patches_at(
    image: CheckedImage, channel: Channel, frame: Frame, shape: tuple[int, ...], corners: np.ndarray
) -> np.ndarray:
    """Read the patches that begin at these corners."""
    if isinstance(channel, tuple):
        weights = {index: weight for index, weight in enumerate(channel) if weight}
        return np.sum(
            [weights[each] * patches_at(image, each, frame, shape, corners) for each in weights], axis=0
        )
    grid, regions = image.grid, []
    for corner in corners.tolist():
        starts = dict(zip(grid.axes, corner, strict=True)) | dict(zip(grid.frame_axes, frame, strict=True))
        edges = dict(zip(grid.axes, shape, strict=True))
        begins = [starts.get(axis, channel) for axis in range(len(grid.shape))]
        regions.append(tuple(slice(start, start + edges.get(axis, 1)) for axis, start in enumerate(begins)))
    arrays = [image.data] if image.mask is None else [image.data, image.mask]
    parts = [each.reshape(shape) for each in read([cut(a, region) for a in arrays for region in regions])]
    patches = np.array(parts[: len(regions)], np.float64).reshape(-1, *shape)
    patches[np.isinf(patches)] = np.nan
    if image.mask is not None:
        patches[np.array(parts[len(regions) :]).reshape(patches.shape) == 0] = np.nan
    return patches


def _corners(sizes: tuple[int, ...], shape: tuple[int, ...], count: int) -> np.ndarray:
    """Lay out at most about `count` patches, in a grid that is the same from either end of each axis."""
    # Patches of a few slices may share them, as only the middle one is looked at closely.
    most = [
        size - edge + 1 if edge <= 3 else -(-size // edge) for size, edge in zip(sizes, shape, strict=True)
    ]
    per_axis = 1
    while per_axis < max(most) and math.prod(min(per_axis + 1, each) for each in most) <= count:
        per_axis += 1
    starts = []
    for size, edge, limit in zip(sizes, shape, most, strict=True):
        number = min(per_axis, limit)
        centres = (np.arange((number + 1) // 2) + 0.5) * size / number
        first = np.clip(centres - edge / 2, 0, (size - edge) / 2).astype(int)
        if number == limit:
            first = np.linspace(0, size - edge, number)[: len(first)].astype(int)
        starts.append(np.union1d(first, size - edge - first))
    return np.array(list(itertools.product(*starts)))


def _varying_voxels(patches: np.ndarray) -> np.ndarray:
    """Count each patch's voxels that are neither NaN nor its lowest value, as a blank background is."""
    axes = tuple(range(1, patches.ndim))
    return np.count_nonzero(patches > np.fmin.reduce(patches, axis=axes, keepdims=True), axis=axes)

"""A bounded sample of an image that depends on its shape and values alone, not on its chunks."""

import itertools
import math

import numpy as np

from napari_pde.engine.grid import Grid, Region
from napari_pde.engine.subject import Subject, cut, read

_SAMPLE_VOXELS = 27 * 40**3
_ENOUGH_VOXELS = 30_000
_PATCHES_PER_AXIS = {2: (5, 11, 22), 3: (3, 5, 8)}  # the denser grids are for images that are mostly blank
_PATCHES_PER_READ = 32


def sample_patches(subject: Subject) -> np.ndarray:
    """A stack of spatial patches, in float64, with NaN outside the mask and none of them blank."""
    grid = subject.grid
    patches: list[np.ndarray] = []
    densities = _PATCHES_PER_AXIS[grid.ndim]
    shape = grid.spatial_shape
    if math.prod(shape) > _SAMPLE_VOXELS // 4:
        shape = patch_shape(shape, _SAMPLE_VOXELS // densities[0] ** grid.ndim)
    most = _SAMPLE_VOXELS // math.prod(shape)
    for density in densities:
        regions = _regions(grid, shape, density, most * density**grid.ndim // densities[0] ** grid.ndim)
        patches = []
        for first in range(0, len(regions), _PATCHES_PER_READ):
            found = _read_patches(subject, regions[first : first + _PATCHES_PER_READ], shape)
            patches += [patch for patch in found if _varying_voxels(patch)][: most - len(patches)]
        saw_everything = len(regions) * math.prod(shape) >= math.prod(grid.shape)
        if saw_everything or sum(map(_varying_voxels, patches)) >= _ENOUGH_VOXELS:
            break
    return np.array(patches).reshape(-1, *shape)


def patch_shape(shape: tuple[int, ...], voxels: int) -> tuple[int, ...]:
    """A cube of at most so many voxels, widened where the image is too thin for one."""
    edge = 1
    while edge < max(shape) and math.prod(min(edge + 1, size) for size in shape) <= voxels:
        edge += 1
    return tuple(min(edge, size) for size in shape)


def _regions(grid: Grid, shape: tuple[int, ...], density: int, most: int) -> list[Region]:
    starts = []
    for size, edge in zip(grid.spatial_shape, shape, strict=True):
        count = min(density, -(-size // edge))
        centres = (np.arange(count) + 0.5) * size / count
        starts.append(np.clip(centres - edge / 2, 0, size - edge).astype(int).tolist())
    corners = list(itertools.product(*starts))
    others = [size if axis not in grid.axes else 1 for axis, size in enumerate(grid.shape)]
    items = math.prod(others)
    count = min(max(most, len(corners)), items * len(corners), 1024)
    regions = []
    for index in range(count):
        item = np.unravel_index((2 * index + 1) * items // (2 * count), others)
        region = [slice(int(position), int(position) + 1) for position in item]
        for axis, start, edge in zip(grid.axes, corners[index % len(corners)], shape, strict=True):
            region[axis] = slice(start, start + edge)
        regions.append(tuple(region))
    return regions


def _read_patches(subject: Subject, regions: list[Region], shape: tuple[int, ...]) -> list[np.ndarray]:
    arrays = [subject.image] if subject.mask is None else [subject.image, subject.mask]
    parts = read([cut(array, region) for region in regions for array in arrays])
    patches = []
    for first in range(0, len(parts), len(arrays)):
        patch = parts[first].reshape(shape).astype(np.float64, order="C")
        patch[np.isinf(patch)] = np.nan
        if subject.mask is not None:
            patch[parts[first + 1].reshape(shape) == 0] = np.nan
        patches.append(patch)
    return patches


def _varying_voxels(patch: np.ndarray) -> int:
    """How many voxels hold neither the lowest value, as a blank background does, nor NaN."""
    return int(np.count_nonzero(patch > np.fmin.reduce(patch, axis=None)))

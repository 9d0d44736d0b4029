"""Copy a tile into flat working arrays, in which everything that is not to be filtered is NaN: a wall.

Masked voxels, NaN, infinities and the padding past the tile's faces all look alike there. A kernel reaches a
neighbour by adding a stride, and takes a difference that is NaN as zero flux. So it is one loop with no
special case for borders or masks.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from napari_pde.engine.copying import load_with_walls, store_result
from napari_pde.engine.grid import Region
from napari_pde.engine.lanes import WIDTH, whole_lanes
from napari_pde.engine.memory import ArrayCache, Scratch
from napari_pde.engine.progress import Progress, unreported

Span = tuple[int, int]  # the flat indices that a kernel covers, in whole rows


@dataclass(frozen=True)
class Tile:
    """Holds the part of an image that one thread filters at a time.

    Arrays have a channel axis and then the spatial axes, and include the ghost cells. If frames are filtered
    together, time counts as the first spatial axis.
    """

    values: np.ndarray  # after the earlier steps
    source: np.ndarray  # before any step, for a scheme that reads it
    mask: np.ndarray | None
    field: tuple[np.ndarray, ...]  # the components of a direction field
    core: Region  # the part to compute, without ghost cells
    out: np.ndarray  # receives the core's result
    origin: tuple[int, ...]  # of ``values`` in the image, on the spatial axes
    channel: int  # the index in the image of its first channel
    frame: tuple[int, ...]  # its indices in the image, on the axes that are neither space nor channels
    scratch: Scratch
    checkpoint: Callable[[], None]  # raises once the run is cancelled
    cache: ArrayCache | None = None
    progress: Progress = unreported  # for a slow scheme: takes the fraction done, and is a checkpoint too

    @property
    def whole_core(self) -> Region:
        """The index of the core, with all channels."""
        return (slice(None), *self.core)


class Lattice:
    """Lays out a tile's working arrays: flat, and padded with at least ``margin`` NaN on each axis.

    A voxel's neighbour along an axis is ``strides[axis]`` away. Such an array is called a lattice array.
    """

    def __init__(self, tile: Tile, margin: tuple[int, ...], dtype: Any = None) -> None:
        self.tile = tile
        self._dtype = tile.out.dtype if dtype is None else dtype
        self.shape: tuple[int, ...] = tile.values.shape[1:]
        self.has_walls = False  # whether a loaded voxel was masked or not finite
        inner = [size + pad for size, pad in zip(self.shape[1:], margin[1:], strict=True)]
        inner[-1] = whole_lanes(inner[-1])
        self._padded = (self.shape[0], *inner)
        self.strides = tuple(math.prod(inner[axis:]) for axis in range(len(self.shape)))
        self._start = whole_lanes(sum(pad * stride for pad, stride in zip(margin, self.strides, strict=True)))
        self._wall_rows = 1 + sum(margin[1:-1])
        self._stop = self._start + math.prod(self._padded)
        self._size = self._stop + self._start + WIDTH

    def span(self, ghosts: int | None = None) -> Span:
        """Return the flat range of the core and ``ghosts`` slices around it, or else of the whole tile.

        Schemes call this before each kernel, so it also raises once the run is cancelled.
        """
        self.tile.checkpoint()
        if ghosts is None:
            return self._start, self._stop
        core = self.tile.core[0]
        first, last = max(core.start - ghosts, 0), min(core.stop + ghosts, self.shape[0])
        # The padding that ends the previous slice is also the first slice's wall, so kernels must write it.
        padding_before = self._wall_rows * self.strides[-2] if first else 0
        return self._start + first * self.strides[0] - padding_before, self._start + last * self.strides[0]

    def crop_to_ghosts(self, array: np.ndarray, ghosts: tuple[int, ...]) -> Span:
        """Return the span with these ghost cells, and set what lies beyond them on later axes to NaN."""
        voxels = self.voxels(array[None])[0]
        for axis, core in enumerate(self.tile.core[1:], 1):
            along = voxels.swapaxes(0, axis)
            along[: max(core.start - ghosts[axis], 0)] = along[core.stop + ghosts[axis] :] = np.nan
        return self.span(ghosts[0])

    def buffer(self, size: int) -> np.ndarray:
        """Return an uninitialised 1-D scratch array in the lattice's dtype."""
        return self.tile.scratch.take((size,), self._dtype)

    def new(self, rows: int) -> np.ndarray:
        """Return ``rows`` lattice arrays for a kernel to fill. Only their ends are set, to NaN."""
        arrays = self.tile.scratch.take((rows, self._size), self._dtype)
        self.fill_ends_with_nan(arrays)
        return arrays

    def fill_ends_with_nan(self, arrays: np.ndarray) -> None:
        arrays[..., : self._start] = arrays[..., self._stop :] = np.nan

    def voxels(self, arrays: np.ndarray) -> np.ndarray:
        """View lattice arrays in the tile's own shape, without the padding."""
        return self._unflatten(arrays)[(slice(None), *(slice(size) for size in self.shape))]

    def load(self, values: np.ndarray, into: np.ndarray | None = None) -> np.ndarray:
        """Copy each channel of ``values`` into a lattice array, with NaN at walls."""
        self.tile.checkpoint()
        arrays = self.new(len(values)) if into is None else into
        self.has_walls |= load_with_walls(values, self.tile.mask, self._unflatten(arrays))
        return arrays

    def store(self, u: np.ndarray) -> None:
        """Write the core of ``u`` to the tile's output. Walls get their original values back."""
        core = self.tile.whole_core
        store_result(self.voxels(u)[core], self.tile.values[core] if self.has_walls else None, self.tile.out)

    def _unflatten(self, arrays: np.ndarray) -> np.ndarray:
        return arrays[:, self._start : self._stop].reshape(len(arrays), *self._padded)

"""Smoothing by vote: each voxel takes the label whose blurred outline is highest there.

The blur is a difference of two Gaussians, of widths σ and √2 σ. On any plane through its centre their second
moments cancel, so a curved surface stays where it is.

A label needs a quorum, which it can only reach close to its own voxels. So a tile is cut into bricks, and
each counts the votes of the few labels near it, in their boxes alone.
"""

import itertools
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, Self

import numpy as np

from napari_pde.engine.grid import grown
from napari_pde.engine.lanes import WIDTH
from napari_pde.engine.lattice import Lattice
from napari_pde.filters.labels import ballot
from napari_pde.filters.labels.codes import LabelScheme
from napari_pde.numerics.gaussian import discrete_gaussian

_TAIL = 5e-3  # of a Gaussian's weight, left out
_GRAIN = 2.0**-22  # weights are multiples of this, so that float32 sums them exactly, in any order
_BRICK = {2: 512, 3: 48}  # slices and rows; a brick is one set of lanes wide


@dataclass(frozen=True, kw_only=True)
class Voting(LabelScheme):
    variance: float
    shape: tuple[int, ...]  # of the image, past which no blur needs to look

    @property
    def step_reach(self) -> tuple[int, ...]:
        return tuple(len(_gaussian(2 * variance, size)) for variance, size in self._axes)  # one for the ties

    @property
    def arrays(self) -> int:
        return 3

    @property
    def step_cost(self) -> float:
        return 10 + sum(self.step_reach)

    def frames(self, count: int) -> list[Self]:
        return [replace(self, variance=each) for each in np.linspace(0, self.variance, count).tolist()]

    def relabel(self, lattice: Lattice, codes: np.ndarray, count: int) -> np.ndarray:
        axes = self._in_3d(self._axes, (0.0, 1))
        narrow, wide = (tuple(_gaussian(times * variance, n) for variance, n in axes) for times in (1, 2))
        near, reach = tuple(map(_quorum_reach, narrow)), tuple(len(weights) - 1 for weights in wide)
        shape, strides = self._in_3d(lattice.shape, 1), self._in_3d(lattice.strides, 0)
        slices, rows, columns = self._in_3d(
            grown(lattice.tile.core, (1,) * self.ndim, lattice.shape), slice(0, 1)
        )
        row_parts = _parts(rows, max(_BRICK[self.ndim], 4 * reach[1]))
        slice_parts = _parts(slices, max(_BRICK[self.ndim], 4 * reach[0]))
        depth, height = slice_parts[0][1], row_parts[0][1]
        tables = _byte_tables(*axes[2])
        width = tables.shape[2] - 8
        deep, high = depth + 2 * reach[0], height + 2 * reach[1]
        windows, tallies = (
            lattice.buffer(deep * high * width + WIDTH),
            lattice.buffer(2 * depth * height * WIDTH),
        )
        lengths = (width // WIDTH, max(high, deep), deep * (height + ballot.TOGETHER))
        buffers = tuple(lattice.buffer(2 * WIDTH * (n + ballot.TOGETHER)).reshape(2, -1) for n in lengths)
        boxes, found = np.zeros((count, 2, 4), np.int32), np.empty(count, np.int32)
        winners, out = lattice.new(2)
        winners[:] = np.nan
        strips = range(columns.start // WIDTH * WIDTH, columns.stop, WIDTH)
        for (z, depth), (y, height), x in itertools.product(slice_parts, row_parts, strips):
            start, size = lattice.span()[0], (depth + 2 * reach[0], height + 2 * reach[1], width)
            window = windows[: np.prod(size)].reshape(size)
            tally = tallies[: 2 * height * depth * WIDTH].reshape(2, height, depth * WIDTH)
            corner = (z - reach[0], y - reach[1], x - (width - WIDTH) // 2)
            walled = ballot.gather(codes[start:], shape, strides, corner, window)
            labels = found[: ballot.find(window, reach, near, boxes, found)]
            ballot.vote(window, walled, labels, boxes, narrow, wide, tables, buffers, tally)
            ballot.declare(tally[1], codes, winners, start + z * strides[0] + y * strides[1] + x, strides)
        ballot.settle(codes, winners, out, lattice.span(0), lattice.strides)
        return out

    @property
    def _axes(self) -> tuple[tuple[float, int], ...]:
        """The narrow Gaussian's variance and the image's size, in the voxels of each axis."""
        return tuple((self.variance / h**2, size) for h, size in zip(self.spacing, self.shape, strict=True))

    def _in_3d(self, values: tuple[Any, ...], single: Any) -> tuple[Any, ...]:
        """The kernels see slices, rows and columns. In 2-D each slice is a single row."""
        return values if self.ndim == 3 else (values[0], single, values[1])


def _parts(span: slice, longest: int) -> list[tuple[int, int]]:
    """The starts and lengths of about equal parts, of which none is longer than the first."""
    total = span.stop - span.start
    length = -(-total // -(-total // longest))
    return [(start, min(length, span.stop - start)) for start in range(span.start, span.stop, length)]


@lru_cache(maxsize=256)
def _gaussian(variance: float, size: int) -> np.ndarray:
    """On an axis of this size, where all that lies further away is the voxel at the border."""
    weights = discrete_gaussian(variance, _TAIL)
    weights = weights / (2 * weights.sum() - weights[0])
    kept = (
        np.round(np.append(weights[:size][:-1], weights[min(size, len(weights)) - 1 :].sum()) / _GRAIN)
        * _GRAIN
    )
    kept[0] = 1 - 2 * kept[1:].sum()
    return kept.astype(np.float32)


@lru_cache(maxsize=4)
def _byte_tables(variance: float, size: int) -> np.ndarray:
    """For both Gaussians, the blur along a row of each pattern of eight voxels, with room to slide it."""
    margin = -(-(len(_gaussian(2 * variance, size)) - 1) // 8) * 8
    distances = abs(np.arange(2 * margin + WIDTH + 8) - (margin + WIDTH - 8) - np.arange(8)[:, None])
    patterns = (np.arange(256)[:, None] >> np.arange(8) & 1).astype(np.float32)
    padded = (np.pad(_gaussian(times * variance, size), (0, distances.max())) for times in (1, 2))
    return np.stack([patterns @ weights[distances] for weights in padded])


def _quorum_reach(weights: np.ndarray) -> int:
    """How far past its last voxel a label may have a quorum: only the narrow Gaussian's tail counts there."""
    return int(np.count_nonzero(ballot.GAIN * np.cumsum(weights[:0:-1]) > 0.99 * ballot.QUORUM))

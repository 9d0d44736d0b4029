"""Smoothing by vote: each voxel takes the label whose blurred outline is highest there.

The blur is a difference of two Gaussians, of widths σ and √2 σ. On any plane through its centre their second
moments cancel, so a curved surface stays where it is.

A label needs a quorum, which it can only reach close to its own voxels. So a tile is cut into bricks, and
each counts the votes of the few labels near it, in their boxes alone.
"""

import itertools
import math
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, Self

import numpy as np

from napari_pde.engine.grid import grown
from napari_pde.engine.lanes import WIDTH
from napari_pde.engine.lattice import Lattice
from napari_pde.filters.labels import ballot
from napari_pde.filters.labels.codes import LabelScheme, require_room
from napari_pde.numerics.gaussian import discrete_gaussian

Axes = tuple[tuple[float, int], ...]  # the narrow Gaussian's variance and the image's size, in voxels

_TAIL = 5e-3  # of a Gaussian's weight, left out
_GRAIN = 2.0**-22  # weights are multiples of this, so that float32 sums them exactly, in any order
_BRICK = {2: 512, 3: 72}  # slices and rows; a brick is one set of lanes wide
_UNINTERRUPTED = 2**25  # labels times a window's voxels, between two chances to cancel


@dataclass(frozen=True, kw_only=True)
class Voting(LabelScheme):
    variance: float
    shape: tuple[int, ...]  # of the image, past which no blur needs to look

    @property
    def step_reach(self) -> tuple[int, ...]:
        return tuple(len(_gaussian(2 * variance, size)) for variance, size in self._axes)  # one for the ties

    @property
    def step_cost(self) -> float:
        return 10 + sum(self.step_reach)

    def frames(self, count: int) -> list[Self]:
        return [replace(self, variance=each) for each in np.linspace(0, self.variance, count).tolist()]

    def relabel(self, lattice: Lattice, codes: np.ndarray, count: int) -> np.ndarray:
        core = grown(lattice.tile.core, (1,) * self.ndim, lattice.shape)
        slices, rows, columns = _in_3d(core, slice(0, 1))
        longest = max(_BRICK[self.ndim], 4 * max(self.step_reach))
        slice_parts, row_parts = _parts(slices, longest), _parts(rows, longest)
        poll = _Poll(lattice, codes, count, _in_3d(self._axes, (0.0, 1)), slice_parts[0][1], row_parts[0][1])
        strips = range(columns.start // WIDTH * WIDTH, columns.stop, WIDTH)
        for (z, depth), (y, height), x in itertools.product(slice_parts, row_parts, strips):
            poll.take(z, y, x, depth, height)
        ballot.settle(codes, poll.winners, lattice.span(0), lattice.strides)
        return codes

    @property
    def _axes(self) -> Axes:
        return tuple((self.variance / h**2, size) for h, size in zip(self.spacing, self.shape, strict=True))


class _Poll:
    """Finds a tile's winners, in bricks of at most this depth and height."""

    def __init__(
        self, lattice: Lattice, codes: np.ndarray, count: int, axes: Axes, depth: int, height: int
    ) -> None:
        self.lattice, self.codes, self.winners = lattice, codes, lattice.new(1)[0]
        self.narrow, self.wide = (tuple(_gaussian(times * v, size) for v, size in axes) for times in (1, 2))
        self.near = tuple(map(_quorum_reach, self.narrow))
        self.reach = tuple(len(weights) - 1 for weights in self.wide)
        self.tables = _byte_tables(*axes[2])
        self.boxes, self.found = np.zeros((count, 2, 4), np.int32), np.empty(count, np.int32)
        deep, high, width = self._window_shape(depth, height)
        require_room(deep * high * (width + 4 * WIDTH))
        self.windows = lattice.buffer(deep * high * width + WIDTH)
        self.tallies = lattice.buffer(2 * depth * height * WIDTH)
        self.buffers = tuple(
            lattice.buffer(2 * WIDTH * (length + ballot.TOGETHER)).reshape(2, -1)
            for length in (width // WIDTH, max(high, deep), deep * (height + ballot.TOGETHER))
        )

    def take(self, z: int, y: int, x: int, depth: int, height: int) -> None:
        start, size = self.lattice.span()[0], self._window_shape(depth, height)
        shape, strides = _in_3d(self.lattice.shape, 1), _in_3d(self.lattice.strides, 0)
        window = self.windows[: math.prod(size)].reshape(size)
        corner = (z - self.reach[0], y - self.reach[1], x - (size[2] - WIDTH) // 2)
        walled = ballot.gather(self.codes[start:], shape, strides, corner, window)
        labels = self.found[: ballot.find(window, self.reach, self.near, self.boxes, self.found)]
        tally = self.tallies[: 2 * height * depth * WIDTH].reshape(2, height, depth * WIDTH)
        tally[0], tally[1] = ballot.QUORUM, np.nan
        at_once = max(_UNINTERRUPTED // window.size, 1)
        for first in range(0, len(labels), at_once):
            self.lattice.tile.checkpoint()
            some = labels[first : first + at_once]
            ballot.vote(
                window, walled, some, self.boxes, self.narrow, self.wide, self.tables, self.buffers, tally
            )
        ballot.declare(tally[1], self.winners, start + z * strides[0] + y * strides[1] + x, strides)

    def _window_shape(self, depth: int, height: int) -> tuple[int, int, int]:
        return depth + 2 * self.reach[0], height + 2 * self.reach[1], self.tables.shape[2] - 8


def _in_3d(values: tuple[Any, ...], single: Any) -> tuple[Any, ...]:
    """The kernels see slices, rows and columns. In 2-D each slice is a single row."""
    return values if len(values) == 3 else (values[0], single, values[1])


def _parts(span: slice, longest: int) -> list[tuple[int, int]]:
    """The starts and lengths of about equal parts, of which none is longer than the first."""
    total = span.stop - span.start
    length = -(-total // -(-total // longest))
    return [(start, min(length, span.stop - start)) for start in range(span.start, span.stop, length)]


@lru_cache(maxsize=256)
def _gaussian(variance: float, size: int) -> np.ndarray:
    """On an axis of this size, where all that lies further away is the voxel at the border."""
    weights = discrete_gaussian(variance, _TAIL)
    shares = np.bincount(np.arange(len(weights)).clip(max=size - 1), weights) / (
        2 * weights.sum() - weights[0]
    )
    kept = np.round(shares / _GRAIN) * _GRAIN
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

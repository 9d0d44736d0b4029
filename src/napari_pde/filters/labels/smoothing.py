"""Smooth labels by weighted vote: each voxel takes the label whose blurred indicator is highest there.

The blur is a difference of two Gaussians, of widths σ and √2 σ. On any plane through its centre their second
moments cancel, so a curved surface stays where it is.

A label needs ``MIN_VOTES`` to win, which it can only get close to its own voxels. So a tile is cut into small
boxes, called bricks, and each blurs only the few labels near it, within their bounding boxes.
"""

import itertools
import math
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, Self

import numpy as np

from napari_pde.engine.grid import with_ghosts
from napari_pde.engine.lanes import WIDTH
from napari_pde.engine.lattice import Lattice
from napari_pde.filters.labels import smoothing_kernels as kernels
from napari_pde.filters.labels.scheme import LabelScheme, require_code_memory
from napari_pde.numerics.gaussian import discrete_gaussian

Axes = tuple[tuple[float, int], ...]  # the narrow Gaussian's variance and the image's size, in voxels

_TAIL = 5e-3  # of a Gaussian's weight, left out
_WEIGHT_UNIT = 2.0**-22  # weights are multiples of this, so that float32 sums them exactly, in any order
_BRICK = {2: 512, 3: 72}  # slices and rows; a brick is one set of lanes wide
_WORK_PER_CALL = 2**25  # labels times a window's voxels, between two chances to cancel


@dataclass(frozen=True, kw_only=True)
class LabelSmoothing(LabelScheme):
    """Gives each voxel the label with the most votes, a brick at a time."""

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
        core = with_ghosts(lattice.tile.core, (1,) * self.ndim, lattice.shape)
        slices, rows, columns = _in_3d(core, slice(0, 1))
        longest = max(_BRICK[self.ndim], 4 * max(self.step_reach))
        slice_parts, row_parts = _parts(slices, longest), _parts(rows, longest)
        counter = _VoteCounter(
            lattice, codes, count, _in_3d(self._axes, (0.0, 1)), slice_parts[0][1], row_parts[0][1]
        )
        strips = range(columns.start // WIDTH * WIDTH, columns.stop, WIDTH)
        for (z, depth), (y, height), x in itertools.product(slice_parts, row_parts, strips):
            counter.count_brick(z, y, x, depth, height)
        kernels.assign_winners(codes, counter.winners, lattice.span(0), lattice.strides)
        return codes

    @property
    def _axes(self) -> Axes:
        return tuple((self.variance / h**2, size) for h, size in zip(self.spacing, self.shape, strict=True))


class _VoteCounter:
    """Finds the winning label of each voxel in a tile, in bricks of at most this depth and height."""

    def __init__(
        self, lattice: Lattice, codes: np.ndarray, count: int, axes: Axes, depth: int, height: int
    ) -> None:
        self.lattice, self.codes, self.winners = lattice, codes, lattice.new(1)[0]
        self.narrow, self.wide = (tuple(_gaussian(times * v, size) for v, size in axes) for times in (1, 2))
        self.near = tuple(map(_winning_reach, self.narrow))
        self.reach = tuple(len(weights) - 1 for weights in self.wide)
        self.tables = _byte_tables(*axes[2])
        self.boxes, self.found = np.zeros((count, 2, 4), np.int32), np.empty(count, np.int32)
        deep, high, width = self._window_shape(depth, height)
        require_code_memory(deep * high * (width + 4 * WIDTH))
        self.windows = lattice.buffer(deep * high * width + WIDTH)
        self.leader_buffer = lattice.buffer(2 * depth * height * WIDTH)
        self.buffers = tuple(
            lattice.buffer(2 * WIDTH * (length + kernels.GROUP)).reshape(2, -1)
            for length in (width // WIDTH, max(high, deep), deep * (height + kernels.GROUP))
        )

    def count_brick(self, z: int, y: int, x: int, depth: int, height: int) -> None:
        start, size = self.lattice.span()[0], self._window_shape(depth, height)
        shape, strides = _in_3d(self.lattice.shape, 1), _in_3d(self.lattice.strides, 0)
        window = self.windows[: math.prod(size)].reshape(size)
        corner = (z - self.reach[0], y - self.reach[1], x - (size[2] - WIDTH) // 2)
        has_walls = kernels.copy_window(self.codes[start:], shape, strides, corner, window)
        labels = self.found[: kernels.find_labels(window, self.reach, self.near, self.boxes, self.found)]
        leaders = self.leader_buffer[: 2 * height * depth * WIDTH].reshape(2, height, depth * WIDTH)
        leaders[0], leaders[1] = kernels.MIN_VOTES, np.nan
        at_once = max(_WORK_PER_CALL // window.size, 1)
        for first in range(0, len(labels), at_once):
            self.lattice.tile.checkpoint()
            some = labels[first : first + at_once]
            kernels.count_votes(
                window,
                has_walls,
                some,
                self.boxes,
                self.narrow,
                self.wide,
                self.tables,
                self.buffers,
                leaders,
            )
        kernels.store_winners(leaders[1], self.winners, start + z * strides[0] + y * strides[1] + x, strides)

    def _window_shape(self, depth: int, height: int) -> tuple[int, int, int]:
        return depth + 2 * self.reach[0], height + 2 * self.reach[1], self.tables.shape[2] - 8


def _in_3d(values: tuple[Any, ...], single: Any) -> tuple[Any, ...]:
    """Expand 2-D values to the kernels' slices, rows and columns, with each slice a single row."""
    return values if len(values) == 3 else (values[0], single, values[1])


def _parts(span: slice, longest: int) -> list[tuple[int, int]]:
    """Return the starts and lengths of nearly equal parts of a range, none longer than the first."""
    total = span.stop - span.start
    length = -(-total // -(-total // longest))
    return [(start, min(length, span.stop - start)) for start in range(span.start, span.stop, length)]


@lru_cache(maxsize=256)
def _gaussian(variance: float, size: int) -> np.ndarray:
    """Return Gaussian weights for an axis of this size. Those beyond it are added to the last one."""
    weights = discrete_gaussian(variance, _TAIL)
    shares = np.bincount(np.arange(len(weights)).clip(max=size - 1), weights) / (
        2 * weights.sum() - weights[0]
    )
    kept = np.round(shares / _WEIGHT_UNIT) * _WEIGHT_UNIT
    kept[0] = 1 - 2 * kept[1:].sum()
    return kept.astype(np.float32)


@lru_cache(maxsize=4)
def _byte_tables(variance: float, size: int) -> np.ndarray:
    """Tabulate, for both Gaussians, the blur of each pattern of eight voxels in a row, at every shift."""
    margin = -(-(len(_gaussian(2 * variance, size)) - 1) // 8) * 8
    distances = abs(np.arange(2 * margin + WIDTH + 8) - (margin + WIDTH - 8) - np.arange(8)[:, None])
    patterns = (np.arange(256)[:, None] >> np.arange(8) & 1).astype(np.float32)
    padded = (np.pad(_gaussian(times * variance, size), (0, distances.max())) for times in (1, 2))
    return np.stack([patterns @ weights[distances] for weights in padded])


def _winning_reach(weights: np.ndarray) -> int:
    """Return how far past its last voxel a label can get ``MIN_VOTES``, from the narrow Gaussian's tail."""
    return int(np.count_nonzero(kernels.GAIN * np.cumsum(weights[:0:-1]) > 0.99 * kernels.MIN_VOTES))

"""The exact solution of the discrete heat equation, with a reach that grows as sigma does."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from napari_pde.engine.jit import inline, kernel
from napari_pde.engine.lanes import WIDTH, filled, fma, load, or_zero, store
from napari_pde.engine.lattice import Lattice, Span, fill_nan
from napari_pde.engine.scheme import Scheme
from napari_pde.filters.gaussian import discrete_gaussian

_STRIP = 6 * WIDTH  # columns blurred together; narrower strips wait for memory


@dataclass(frozen=True, kw_only=True)
class ExactHeat(Scheme):
    """In a box the solution is a separable Gaussian. Near a wall it is not, and a series takes over."""

    variance: float
    tail: float

    @property
    def _series(self) -> np.ndarray:
        """exp(tL) = Σ c_k T_k(X), for X a step at the stable limit. The c_k are a discrete Gaussian too."""
        return discrete_gaussian(self.variance * sum(h**-2 for h in self.spacing), self.tail)

    @property
    def step_reach(self) -> tuple[int, ...]:
        return (len(self._series) - 1,) * self.ndim

    @property
    def step_cost(self) -> float:
        return len(self._series) / 2

    def frames(self, count: int) -> list[Self]:
        times = np.linspace(0, self.variance, count).tolist()
        return [replace(self, steps=int(variance > 0), variance=variance) for variance in times]

    def evolve(self, lattice: Lattice, u: np.ndarray, steps: range) -> np.ndarray:
        near_walls = self._sum_series(lattice, u) if lattice.has_walls else None
        core = lattice.tile.core
        # As three axes, of which the first may have length 1.
        missing = 3 - self.ndim
        start, shape, strides = (
            lattice.span()[0],
            (1,) * missing + lattice.shape,
            (0,) * missing + lattice.strides,
        )
        low, high = [0, 0, 0], list(shape)
        for axis, (h, part) in enumerate(zip(self.spacing, core, strict=True), missing):
            weights = discrete_gaussian(self.variance / h**2, self.tail).astype(u.dtype)
            low[axis], high[axis] = part.start, part.stop
            line = lattice.buffer((shape[axis] + 2 * len(weights)) * (1 if axis == 2 else _STRIP) + _STRIP)
            other = 1 if axis == 0 else 0
            for first in range(low[other], high[other], 16):  # in bands, to let a cancel through
                lattice.tile.checkpoint()
                band = (first, min(first + 16, high[other]))
                if axis == 2:
                    _blur_rows(u[0], start, strides, band, (low[1], high[1]), shape[2], weights, line)
                else:
                    along = (strides[axis], shape[axis], part.start, part.stop)
                    _blur_columns(u[0], start, strides[other], band, strides[1], along, weights, line)
        if near_walls is not None:
            fill_nan(u, near_walls, lattice.span(0))
        return u

    def _sum_series(self, lattice: Lattice, u: np.ndarray) -> np.ndarray:
        """Summed over the changes T_k - T_(k-1), which keeps constants exact and rounding small."""
        term, change, total = lattice.new(1), lattice.new(1), lattice.new(1)
        term[:], change[:], total[:] = u, 0, u
        limit = 1 / (2 * sum(h**-2 for h in self.spacing))
        shares = 2 * np.cumsum(self._series[:0:-1])
        for left in reversed(range(len(shares))):
            rates = tuple((1 if left == len(shares) - 1 else 2) * limit / h**2 for h in self.spacing)
            _next_term(term[0], change[0], total[0], lattice.span(left), lattice.strides, rates, shares[left])
        return total


@kernel
def _next_term(
    term: np.ndarray,
    change: np.ndarray,
    total: np.ndarray,
    span: Span,
    strides: tuple[int, ...],
    rates: tuple[float, ...],
    share: float,
) -> None:
    for i in range(span[0], span[1], WIDTH):
        centre, step = load(term, i), load(change, i)
        for axis in range(len(strides)):
            ahead, behind = load(term, i + strides[axis]), load(term, i - strides[axis])
            step = fma(or_zero(ahead - centre) + or_zero(behind - centre), rates[axis], step)
        store(change, i, step)
    for i in range(span[0], span[1], WIDTH):
        store(term, i, load(term, i) + load(change, i))
        store(total, i, fma(load(change, i), share, load(total, i)))


@inline
def _mirrored(index: int, size: int) -> int:
    if 0 <= index < size:
        return index
    index %= 2 * size
    return min(index, 2 * size - 1 - index)


@inline
def _convolve(
    line: np.ndarray, at: int, stride: int, weights: np.ndarray, u: np.ndarray, i: int, room: int
) -> None:
    """Two sets of lanes at once, to hide the latency of sums; the second is kept if there is room."""
    first, second = load(line, at), load(line, at + WIDTH)
    first_twice, second_twice = first + first, second + second
    first_change = second_change = filled(first, 0.0)
    below = above = at
    for k in range(1, len(weights)):
        below -= stride
        above += stride
        first_change = fma(load(line, below) + load(line, above) - first_twice, weights[k], first_change)
        pair = load(line, below + WIDTH) + load(line, above + WIDTH)
        second_change = fma(pair - second_twice, weights[k], second_change)
    store(u, i, first + first_change)
    if room > WIDTH:
        store(u, i + WIDTH, second + second_change)


@kernel
def _blur_columns(
    u: np.ndarray,
    start: int,
    band_stride: int,
    band: Span,
    row: int,
    along: tuple[int, int, int, int],
    weights: np.ndarray,
    line: np.ndarray,
) -> None:
    """In place, across rows: each strip of columns is copied to ``line`` with its mirror images."""
    stride, size, low, high = along
    radius = len(weights) - 1
    for position in range(band[0], band[1]):
        for column in range(0, row, _STRIP):
            origin, width = start + position * band_stride + column, min(row - column, _STRIP)
            for j in range(high - low + 2 * radius):
                i = origin + _mirrored(low - radius + j, size) * stride
                for x in range(0, width, WIDTH):
                    store(line, j * _STRIP + x, load(u, i + x))
            for j in range(high - low):
                at, i = (j + radius) * _STRIP, origin + (low + j) * stride
                for x in range(0, width, 2 * WIDTH):
                    _convolve(line, at + x, _STRIP, weights, u, i + x, width - x)


@kernel
def _blur_rows(
    u: np.ndarray,
    start: int,
    strides: tuple[int, ...],
    slices: Span,
    rows: Span,
    size: int,
    weights: np.ndarray,
    line: np.ndarray,
) -> None:
    """In place, along rows."""
    radius = len(weights) - 1
    for z in range(slices[0], slices[1]):
        for y in range(rows[0], rows[1]):
            origin = start + z * strides[0] + y * strides[1]
            for x in range(0, size, WIDTH):
                store(line, radius + x, load(u, origin + x))
            for k in range(radius):
                line[radius - 1 - k] = u[origin + _mirrored(k, size)]
                line[radius + size + k] = u[origin + _mirrored(size - 1 - k, size)]
            for x in range(0, size, 2 * WIDTH):
                _convolve(line, radius + x, 1, weights, u, origin + x, size - x)

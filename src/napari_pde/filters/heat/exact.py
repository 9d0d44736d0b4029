"""Solve the discrete heat equation exactly, with a reach that grows in proportion to sigma."""

from dataclasses import asdict, dataclass, replace
from typing import Self

import numpy as np

from napari_pde.engine.copying import has_contiguous_rows, store_result
from napari_pde.engine.grid import stiffness
from napari_pde.engine.jit import kernel
from napari_pde.engine.lanes import WIDTH, fma, load, or_zero, store
from napari_pde.engine.lattice import Lattice, Span, Tile
from napari_pde.engine.scheme import Scheme
from napari_pde.filters.heat.separable import convolve
from napari_pde.numerics.gaussian import discrete_gaussian


@dataclass(frozen=True, kw_only=True)
class ExactHeat(Scheme):
    """Convolves with a separable Gaussian, and sums a Chebyshev series instead for voxels near a wall."""

    variance: float
    tail: float
    is_masked: bool

    @property
    def _series(self) -> np.ndarray:
        """The coefficients c_k of exp(tL) = Σ c_k T_k(X), where X is a step at the stable limit.

        T_k are the Chebyshev polynomials, and the c_k are themselves a discrete Gaussian.
        """
        return discrete_gaussian(self.variance * stiffness(self.spacing), self.tail)

    @property
    def _weights(self) -> list[np.ndarray]:
        return [discrete_gaussian(self.variance / h**2, self.tail) for h in self.spacing]

    @property
    def step_reach(self) -> tuple[int, ...]:
        return (len(self._series) - 1,) * self.ndim

    @property
    def step_cost(self) -> float:
        return len(self._series) / 2

    @property
    def tile_bytes(self) -> int | None:
        """Large tiles suit a 2-D image, as the convolution already works in bands that fit the cache."""
        return 32 * 2**20 if self.ndim == 2 and not self.is_masked else None

    @property
    def passes(self) -> tuple[Scheme, ...]:
        return tuple(_AlongAxis(**asdict(self), axis=axis) for axis in range(self.ndim) if self.steps)

    def frames(self, count: int) -> list[Self]:
        times = np.linspace(0, self.variance, count).tolist()
        return [replace(self, steps=int(variance > 0), variance=variance) for variance in times]

    def advance(self, tile: Tile, steps: range) -> None:
        lattice, dtype = Lattice(tile, self.margin), tile.out.dtype
        needs_no_copy = tile.mask is None and has_contiguous_rows(tile.values, dtype)
        u = None if needs_no_copy else lattice.load(tile.values)
        values = tile.values if u is None else lattice.voxels(u)
        blurred = (
            tile.out if has_contiguous_rows(tile.out, dtype) else tile.scratch.take(tile.out.shape, dtype)
        )
        if not convolve(values[0], self._weights, tile, blurred[0]):
            total = self.evolve(lattice, lattice.load(tile.values) if u is None else u, steps)
            np.copyto(lattice.voxels(total)[tile.whole_core], blurred, where=np.isfinite(blurred))
            lattice.store(total)
        elif blurred is not tile.out:
            store_result(blurred, None, tile.out)

    def evolve(self, lattice: Lattice, u: np.ndarray, steps: range) -> np.ndarray:
        """Sum the series over the differences T_k - T_(k-1), to keep constants exact and rounding small."""
        term, change, total = lattice.new(1), lattice.new(1), lattice.new(1)
        term[:], change[:], total[:] = u, 0, u
        limit = 1 / (2 * stiffness(self.spacing))
        weights = 2 * np.cumsum(self._series[:0:-1])
        for left in reversed(range(len(weights))):
            rates = tuple((1 if left == len(weights) - 1 else 2) * limit / h**2 for h in self.spacing)
            _next_term(
                term[0], change[0], total[0], lattice.span(left), lattice.strides, rates, weights[left]
            )
        return total


@dataclass(frozen=True, kw_only=True)
class _AlongAxis(ExactHeat):
    """Convolves with the Gaussian along one axis only."""

    axis: int

    @property
    def _weights(self) -> list[np.ndarray]:
        return [each if axis == self.axis else np.ones(1) for axis, each in enumerate(super()._weights)]

    @property
    def step_reach(self) -> tuple[int, ...]:
        return tuple(len(each) - 1 for each in self._weights)

    @property
    def step_cost(self) -> float:
        return 1 + max(self.step_reach) / 4

    def evolve(self, lattice: Lattice, u: np.ndarray, steps: range) -> np.ndarray:
        raise ValueError("the input gained NaN or infinities while it was being filtered; run again")


@kernel
def _next_term(
    term: np.ndarray,
    change: np.ndarray,
    total: np.ndarray,
    span: Span,
    strides: tuple[int, ...],
    rates: tuple[float, ...],
    weight: float,
) -> None:
    for i in range(span[0], span[1], WIDTH):
        centre, step = load(term, i), load(change, i)
        for axis in range(len(strides)):
            ahead, behind = load(term, i + strides[axis]), load(term, i - strides[axis])
            step = fma(or_zero(ahead - centre) + or_zero(behind - centre), rates[axis], step)
        store(change, i, step)
    for i in range(span[0], span[1], WIDTH):
        store(term, i, load(term, i) + load(change, i))
        store(total, i, fma(load(change, i), weight, load(total, i)))

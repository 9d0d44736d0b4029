"""Diffusion that needs no edge map: heat steps, and Perona–Malik as first published.

A step is so cheap that ghost cells and passes over memory would be most of the time. So a volume is streamed:
each slice that is read moves every step on by one slice, and only two slices a step are held.
"""

import math
from dataclasses import dataclass

import numpy as np

from napari_pde.engine.copying import load_walled, store_restored
from napari_pde.engine.jit import inline, kernel
from napari_pde.engine.lanes import WIDTH, Lanes, filled, fma, load, or_zero, previous, store, whole_lanes
from napari_pde.engine.lattice import Lattice, Span, Tile
from napari_pde.engine.scheme import Scheme
from napari_pde.numerics.flux import LINEAR, Law, diffuse, diffuse_colour, flux_of, net, slope_gains

_SLAB_VOXELS = 2**17  # read and written at a time


@dataclass(frozen=True, kw_only=True)
class PlainDiffusion(Scheme):
    dt: float
    law: Law = LINEAR
    kappa: float = 1.0

    @property
    def streams(self) -> bool:
        return self.ndim == 3

    @property
    def arrays(self) -> int:
        return 3 if self.streams else 2

    @property
    def step_cost(self) -> float:
        return 1.0 if self.law == LINEAR else 2.0

    @property
    def _rates(self) -> tuple[float, ...]:
        return tuple(self.dt / h**2 for h in self.spacing)

    def evolve(self, lattice: Lattice, u: np.ndarray, steps: range) -> np.ndarray:
        out, behind = lattice.new(1), lattice.buffer(sum(lattice.strides))
        gains = slope_gains(self.kappa, self.spacing, u.dtype)
        for left in reversed(range(len(steps))):
            diffuse(u, out, lattice.span(left), lattice.strides, self._rates, gains, self.law, None, behind)
            u, out = out, u
        return u

    def advance(self, tile: Tile, steps: range) -> None:
        if not self.streams:
            super().advance(tile, steps)
            return
        dtype, lag = tile.out.dtype, len(steps)
        _, depth, rows, columns = tile.values.shape
        padded = (rows + 1, whole_lanes(columns + 1))
        size = padded[0] * padded[1]
        slab = tile.scratch.take((1, -(-_SLAB_VOXELS // size), *padded), dtype)
        levels = tile.scratch.take((lag + 1, 2, *padded), dtype)
        behind = tile.scratch.take((lag, padded[1] + size), dtype)
        wanted, across, along = tile.core
        bounds = ((wanted.start, wanted.stop), (across.start, across.stop))
        rule = (self._rates, slope_gains(self.kappa, self.spacing, dtype), self.law)
        has_walls = False
        for first in range(0, wanted.stop + lag, slab.shape[1]):
            tile.checkpoint()
            stop = min(first + slab.shape[1], wanted.stop + lag)
            if first < depth:
                mask = None if tile.mask is None else tile.mask[:, first:stop]
                has_walls |= load_walled(
                    tile.values[:, first:stop], mask, slab[:, : min(stop, depth) - first]
                )
            flat = (slab.reshape(-1), levels.reshape(-1))
            _stream(*flat, behind, (first, stop), (depth, rows, padded[1]), *bounds, *rule, has_walls or None)
            low, high = max(first - lag, wanted.start), stop - lag
            if low < high:
                store_restored(
                    slab[:, low + lag - first : stop - first, across, along],
                    tile.values[:, low:high, across, along] if has_walls else None,
                    tile.out[:, low - wanted.start : high - wanted.start],
                )


class ColourDiffusion(PlainDiffusion):
    """A flat RGB picture whose channels share their edges."""

    @property
    def step_cost(self) -> float:
        return 1.0  # for each channel

    def evolve(self, lattice: Lattice, u: np.ndarray, steps: range) -> np.ndarray:
        row = lattice.strides[0]
        out, behind = lattice.new(3), lattice.buffer(3 * row)
        gains = slope_gains(self.kappa * math.sqrt(3), self.spacing, u.dtype)  # for a mean over channels
        for left in reversed(range(len(steps))):
            diffuse_colour(u, out, lattice.span(left), row, self._rates, gains, self.law, behind)
            u, out = out, u
        return u


@inline
def _copy(source: np.ndarray, start: int, target: np.ndarray, to: int, size: int) -> None:
    for i in range(0, size, WIDTH):
        store(target, to + i, load(source, start + i))


@inline
def _clear(array: np.ndarray, start: int, stop: int) -> None:
    for i in range(start, stop, WIDTH):
        store(array, i, 0.0)


@inline
def _stopped(difference: Lanes, walls: bool | None) -> Lanes:
    """``walls`` is None, not False, for a tile that has none: numba then compiles the test away."""
    if walls is None:
        return difference
    return or_zero(difference)


@kernel
def _stream(
    slab: np.ndarray,
    levels: np.ndarray,
    behind: np.ndarray,
    incoming: Span,
    shape: tuple[int, int, int],
    wanted_slices: Span,
    wanted_rows: Span,
    rates: tuple[float, ...],
    gains: tuple[float, ...],
    law: Law,
    walls: bool | None,
) -> None:
    """Replace each incoming slice in ``slab`` by the finished one that lies a slice a step before it.

    ``levels`` holds the latest two slices after no step, one step, and so on. The last row and the last
    slice meet themselves, which is no flux.
    """
    steps, (depth, rows, row) = len(behind), shape
    size = (rows + 1) * row
    for newest in range(incoming[0], incoming[1]):
        in_slab = (newest - incoming[0]) * size
        if newest < depth:
            _copy(slab, in_slab, levels, newest % 2 * size, size)
        for step in range(steps):
            # The ghosts that later steps need, and one more slice and row to fill ``behind``.
            z, ghosts = newest - 1 - step, steps - 1 - step
            if max(wanted_slices[0] - ghosts - 1, 0) <= z < min(wanted_slices[1] + ghosts, depth):
                to_next = (1 - 2 * (z % 2)) * size if z + 1 < depth else 0
                _clear(behind[step], 0, row + size if z == 0 else row)
                for y in range(max(wanted_rows[0] - ghosts - 1, 0), min(wanted_rows[1] + ghosts, rows)):
                    start, down = (2 * step + z % 2) * size + y * row, row if y + 1 < rows else 0
                    last_x = filled(load(levels, start), 0.0)
                    for j in range(0, row, WIDTH):
                        i = start + j
                        centre = load(levels, i)
                        flux = flux_of(or_zero(load(levels, i + 1) - centre), gains[2], law)
                        change, last_x = (flux - previous(last_x, flux)) * rates[2], flux
                        flux = flux_of(_stopped(load(levels, i + down) - centre, walls), gains[1], law)
                        change = fma(net(flux, behind[step], j), rates[1], change)
                        flux = flux_of(_stopped(load(levels, i + to_next) - centre, walls), gains[0], law)
                        change = fma(net(flux, behind[step], (y + 1) * row + j), rates[0], change)
                        store(levels, i + 2 * size, centre + change)
        first, stop = wanted_rows[0] * row, wanted_rows[1] * row
        _copy(levels, (2 * steps + (newest - steps) % 2) * size + first, slab, in_slab + first, stop - first)

"""Run diffusion in which a flux depends on its own two voxels only: heat, and classic Perona–Malik.

A step is so cheap that ghost cells and passes over memory would be most of the time. So a volume is streamed
through a ring of slices, and stepped in place: a small block takes every step while it is in the cache, and
moves back by a slice and a row with each. The fluxes through its far faces are kept for the next blocks.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from napari_pde.engine.copying import load_with_walls, store_result
from napari_pde.engine.jit import inline, kernel
from napari_pde.engine.lanes import WIDTH, Lanes, filled, fma, load, or_zero, previous, store, whole_lanes
from napari_pde.engine.lattice import Lattice, Span, Tile
from napari_pde.engine.scheme import Scheme
from napari_pde.numerics.flux import LINEAR, Law, diffuse, diffuse_colour, face_flux, net_flux, slope_gains

_SLAB_VOXELS, _SLAB_SLICES = 2**17, 16  # read and written at a time; the slices, if there are as many steps
_RING_BYTES = 12 * 2**20
_BAND_BYTES = 2**13  # of a block's rows in one slice: three times this stays in the first-level cache


@dataclass(frozen=True, kw_only=True)
class PlainDiffusion(Scheme):
    """Takes explicit steps of heat or Perona–Malik diffusion. Volumes are streamed through a ring buffer."""

    dt: float
    law: Law = LINEAR
    kappa: float = 1.0

    @property
    def streams(self) -> bool:
        return self.ndim == 3

    @property
    def tile_bytes(self) -> int | None:
        return _RING_BYTES if self.streams else None

    @property
    def step_cost(self) -> float:
        return 1.0 if self.law == LINEAR else 2.0

    @property
    def _rates(self) -> tuple[float, ...]:
        return tuple(self.dt / h**2 for h in self.spacing)

    def evolve(self, lattice: Lattice, u: np.ndarray, steps: range) -> np.ndarray:
        out, fluxes = lattice.new(1), lattice.buffer(sum(lattice.strides))
        gains = slope_gains(self.kappa, self.spacing, u.dtype)
        for left in reversed(range(len(steps))):
            diffuse(u, out, lattice.span(left), lattice.strides, self._rates, gains, self.law, None, fluxes)
            u, out = out, u
        return u

    def advance(self, tile: Tile, steps: range) -> None:
        if not self.streams:
            super().advance(tile, steps)
            return
        dtype, lag = tile.out.dtype, len(steps)
        _, depth, rows, columns = tile.values.shape
        row = whole_lanes(columns + 1)
        slab = min(max(_SLAB_VOXELS // (rows * row), min(lag, _SLAB_SLICES)), depth)
        ring = tile.scratch.take((1, min(lag + slab, depth), rows + 1, row), dtype)
        between_slices = tile.scratch.take((lag, rows * row), dtype)
        between_rows = tile.scratch.take((lag, slab * row), dtype)
        wanted, across, along = tile.core
        buffers = (ring.reshape(ring.shape[1], -1), between_slices, between_rows)
        shape, band = (depth, rows, row), max(_BAND_BYTES // (row * dtype.itemsize), 2)
        bounds = ((wanted.start, wanted.stop), (across.start, across.stop))
        coefficients = (self._rates, slope_gains(self.kappa, self.spacing, dtype), self.law)
        has_walls = False
        for first in range(0, wanted.stop + lag, slab):
            tile.checkpoint()
            stop = first + slab
            for part, place in _in_ring(first, min(stop, depth), ring.shape[1]):
                mask = None if tile.mask is None else tile.mask[:, part]
                has_walls |= load_with_walls(tile.values[:, part], mask, ring[:, place])
            _stream(*buffers, (first, stop), shape, band, *bounds, *coefficients, has_walls or None)
            finished = max(first - lag, wanted.start), min(stop - lag, wanted.stop)
            for part, place in _in_ring(*finished, ring.shape[1]):
                store_result(
                    ring[:, place, across, along],
                    tile.values[:, part, across, along] if has_walls else None,
                    tile.out[:, part.start - wanted.start : part.stop - wanted.start],
                )


class ColourDiffusion(PlainDiffusion):
    """Diffuses a 2-D RGB image whose channels share their edges."""

    step_cost = 1.0  # for each channel

    def evolve(self, lattice: Lattice, u: np.ndarray, steps: range) -> np.ndarray:
        row = lattice.strides[0]
        out, fluxes = lattice.new(3), lattice.buffer(3 * row)
        gains = slope_gains(self.kappa * math.sqrt(3), self.spacing, u.dtype)  # for a mean over channels
        for left in reversed(range(len(steps))):
            diffuse_colour(u, out, lattice.span(left), row, self._rates, gains, self.law, fluxes)
            u, out = out, u
        return u


def _in_ring(start: int, stop: int, size: int) -> Iterator[tuple[slice, slice]]:
    """Split a range of slices into contiguous runs, and yield each with its place in a ring buffer."""
    while start < stop:
        length = min(stop - start, size - start % size)
        yield slice(start, start + length), slice(start % size, start % size + length)
        start += length


@inline
def _clear(array: np.ndarray, start: int, stop: int) -> None:
    for i in range(start, stop, WIDTH):
        store(array, i, 0.0)


@inline
def _zero_at_walls(difference: Lanes, walls: bool | None) -> Lanes:
    """Replace NaN by zero. ``walls`` is None, not False, if there are none, so numba drops the test."""
    if walls is None:
        return difference
    return or_zero(difference)


@kernel
def _stream(
    ring: np.ndarray,
    between_slices: np.ndarray,
    between_rows: np.ndarray,
    incoming: Span,
    shape: tuple[int, int, int],
    band: int,
    wanted_slices: Span,
    wanted_rows: Span,
    rates: tuple[float, ...],
    gains: tuple[float, ...],
    law: Law,
    walls: bool | None,
) -> None:
    """Take every step as far as the incoming slices allow, ``band`` rows at a time.

    The last row and the last slice are their own neighbours, which gives zero flux.
    """
    steps, (depth, rows, row) = len(between_slices), shape
    for top in range(0, wanted_rows[1] + steps, band):
        for step in range(steps):
            # The ghosts that later steps need, and one more slice and row for the flux out of it.
            ghosts, first_z = steps - 1 - step, incoming[0] - 1 - step
            first_y = max(wanted_rows[0] - ghosts - 1, 0, top - step)
            last_y = min(wanted_rows[1] + ghosts, rows, top - step + band)
            last_z = min(wanted_slices[1] + ghosts, depth, incoming[1] - 1 - step)
            along_z, along_y = between_slices[step], between_rows[step]
            for z in range(max(wanted_slices[0] - ghosts - 1, 0, first_z), last_z):
                here, ahead = ring[z % len(ring)], ring[min(z + 1, depth - 1) % len(ring)]
                own_row = (z - first_z) * row
                if z == 0:
                    _clear(along_z, first_y * row, last_y * row)
                if first_y == 0:
                    _clear(along_y, own_row, own_row + row)
                for y in range(first_y, last_y):
                    down, last_x = row if y + 1 < rows else 0, filled(load(here, 0), 0.0)
                    for j in range(0, row, WIDTH):
                        i = y * row + j
                        centre = load(here, i)
                        flux = face_flux(or_zero(load(here, i + 1) - centre), gains[2], law)
                        change, last_x = (flux - previous(last_x, flux)) * rates[2], flux
                        flux = face_flux(_zero_at_walls(load(here, i + down) - centre, walls), gains[1], law)
                        change = fma(net_flux(flux, along_y, own_row + j), rates[1], change)
                        flux = face_flux(_zero_at_walls(load(ahead, i) - centre, walls), gains[0], law)
                        change = fma(net_flux(flux, along_z, i), rates[0], change)
                        store(here, i, centre + change)

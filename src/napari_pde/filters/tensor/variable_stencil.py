"""Take explicit diffusion steps with a different stencil at each voxel.

Each voxel links itself to both ends of each of its offsets, with half the weight. What one end of a link
gains the other loses, so the mean is kept. Neighbours have mostly the same offsets, so a set of lanes goes
through those that any of them has, and the lanes that lack one take it with no weight.
"""

import numpy as np

from napari_pde.engine.jit import inline, kernel
from napari_pde.engine.lanes import (
    WIDTH,
    Lanes,
    converted,
    count,
    filled,
    is_number,
    larger,
    largest,
    load,
    or_zero,
    prefetch,
    smaller,
    store,
    where,
)
from napari_pde.engine.lattice import Lattice, Span
from napari_pde.filters.tensor.kernels import Tensor, load_tensor
from napari_pde.numerics.selling import SellingDecomposition, components

Ghosts = tuple[int, ...]  # on each axis
Jumps = tuple[int, ...]
Times = tuple[float, bool, np.ndarray]  # time steps: the longest, whether any is shorter, and each voxel's
Stencils = tuple[np.ndarray, np.ndarray, np.ndarray]  # weights, their codes, and the jump for each code
Lists = tuple[np.ndarray, np.ndarray]  # each set of lanes' codes, highest first, and where they start

_RING = 16 * WIDTH  # the links in the queue; a power of two, enough for two sets of lanes
_MAX_WEIGHT = 128  # above the total weight of the links at any voxel


class VariableStencil:
    """Diffuses one tile by a tensor field, and holds the working arrays for that."""

    def __init__(
        self, lattice: Lattice, selling: SellingDecomposition, times: np.ndarray, change: np.ndarray
    ) -> None:
        """Allocate scratch. ``times`` and ``change`` are lattice arrays that `diffuse` overwrites."""
        self._lattice, self._selling = lattice, selling
        self._times, self._change = times, change
        size, take = len(self._change), lattice.tile.scratch.take
        self._codes = take((len(components(len(lattice.shape))), size), np.int16)
        self._lists = take((self._codes.size,), np.int16), take((size // WIDTH,), np.intp)
        self._ring = np.empty(_RING, np.intp), lattice.buffer(_RING * WIDTH)
        next_row = (selling.longest[-2] + 1) * lattice.strides[-2]
        # Few links go farther than two slices.
        self._upcoming = tuple(next_row + z * lattice.strides[0] for z in range(-2, 3))

    def diffuse(self, u: np.ndarray, tensors: np.ndarray, dt: float, ghosts: list[Ghosts]) -> None:
        """Step ``u`` in place, overwriting ``tensors``. ``ghosts`` has the tensors' and then each step's."""
        lattice, times, change = self._lattice, self._times, self._change
        span = lattice.crop_to_ghosts(tensors[0], ghosts[0])
        jumps = self._selling.decompose_to_codes(lattice, u, tensors, self._codes, span)
        links = (tensors, self._codes, jumps), self._lists, self._upcoming
        sums, units = times.view(f"i{times.itemsize}"), 2 ** (8 * times.itemsize - 1) / _MAX_WEIGHT
        for channel in u:
            times[:] = change[:] = 0
            _list_links(channel, sums, units, lattice.crop_to_ghosts(channel, ghosts[0]), *links)
            limited = dt / 2, _limit_time_steps(sums, units, times, span, dt / 2), times
            for each in ghosts[1:]:
                part = lattice.crop_to_ghosts(channel, each)
                _sum_fluxes(channel, limited, change, part, *links, self._ring)
                _apply_change(channel, change, part)
        lattice.fill_ends_with_nan(times)
        lattice.fill_ends_with_nan(change)


@inline
def _prefetch_rows(u: np.ndarray, totals: np.ndarray, i: int, upcoming: Jumps) -> None:
    """Prefetch the rows that links will soon reach, which the processor cannot predict."""
    for jump in upcoming:
        prefetch(u, i + jump)
        prefetch(totals, i + jump)


@inline
def _weight(code: int, codes: Tensor, weights: Tensor) -> Lanes:
    weight = filled(weights[0], 0.0)
    for k in range(6):
        weight = where(codes[k] == code, weights[k], weight)
    return weight


@inline
def _highest(codes: Tensor) -> int:
    a, b, c, d, e, f = codes
    return largest(larger(larger(larger(a, b), larger(c, d)), larger(e, f)))


@inline
def _without(code: int, codes: Tensor) -> Tensor:
    a, b, c, d, e, f = codes
    return (
        where(a == code, 0, a),
        where(b == code, 0, b),
        where(c == code, 0, c),
        where(d == code, 0, d),
        where(e == code, 0, e),
        where(f == code, 0, f),
    )


@inline
def _add(totals: np.ndarray, i: int, amount: Lanes) -> None:
    store(totals, i, load(totals, i) + amount)


@kernel
def _list_links(
    u: np.ndarray,
    totals: np.ndarray,
    units: float,
    span: Span,
    stencils: Stencils,
    lists: Lists,
    upcoming: Jumps,
) -> None:
    """Fill the ``lists``, and add to ``totals`` the weight of all links that meet at each voxel.

    The totals are integers, with ``units`` for a weight of 1, so that the order of sums does not matter.
    """
    (weights, codes, jumps), (listed, starts) = stencils, lists
    found = 0
    for i in range(span[0], span[1], WIDTH):
        _prefetch_rows(u, totals, i, upcoming)
        starts[np.uintp(i // WIDTH)] = found  # unsigned, so that numba does not test for wrapping
        inside = is_number(load(u, i))
        if not count(inside):
            continue
        own_weights, remaining = load_tensor(weights, i), load_tensor(codes, i)
        own, code = filled(load(totals, i), 0), _highest(remaining)
        while code:
            listed[np.uintp(found)] = code
            found += 1
            weight = where(inside, converted(_weight(code, remaining, own_weights) * units, totals), 0)
            ahead, behind = i + jumps[np.uintp(code)], i - jumps[np.uintp(code)]
            remaining = _without(code, remaining)
            code = _highest(remaining)
            own += where(is_number(load(u, ahead)), weight, 0) + where(is_number(load(u, behind)), weight, 0)
            _add(totals, ahead, weight)
            _add(totals, behind, weight)
        _add(totals, i, own)
    starts[span[1] // WIDTH] = found


@inline
def _flux(u: np.ndarray, i: int, j: int, weight: Lanes, times: Times) -> Lanes:
    longest, any_shorter, each = times
    time = smaller(load(each, i), load(each, j)) if any_shorter else filled(weight, longest)
    return or_zero((load(u, j) - load(u, i)) * (weight * time))


@inline
def _apply_queued(totals: np.ndarray, places: np.ndarray, amounts: np.ndarray, slot: int) -> None:
    _add(totals, places[np.uintp(slot % _RING)], -load(amounts, slot % _RING * WIDTH))


@kernel
def _sum_fluxes(
    u: np.ndarray,
    times: Times,
    totals: np.ndarray,
    span: Span,
    stencils: Stencils,
    lists: Lists,
    upcoming: Jumps,
    ring: tuple[np.ndarray, np.ndarray],
) -> None:
    """Add to ``totals`` the flux into each voxel from all links that meet there.

    Fluxes are added in the order of the voxels that own the links, wherever lanes begin, so the bits do not
    depend on the tile. For that, links ahead go from the highest code down, and links behind from the lowest
    up. Those wait in the ``ring`` for the next lanes, whose work hides the delay of overlapping stores.
    """
    (weights, codes, jumps), (listed, starts), (places, amounts) = stencils, lists, ring
    queued = applied = 0
    for i in range(span[0], span[1], WIDTH):
        _prefetch_rows(u, totals, i, upcoming)
        if not count(is_number(load(u, i))):
            continue
        own_weights, own_codes = load_tensor(weights, i), load_tensor(codes, i)
        first, stop = starts[np.uintp(i // WIDTH)], starts[np.uintp(i // WIDTH + 1)]
        own = filled(own_weights[0], 0.0)
        ready, queued = queued, queued + stop - first
        for n in range(stop - first):
            code = listed[np.uintp(first + n)]
            weight = _weight(code, own_codes, own_weights)
            jump, slot = jumps[np.uintp(code)], (queued - 1 - n) % _RING
            ahead, behind = _flux(u, i, i + jump, weight, times), _flux(u, i, i - jump, weight, times)
            own += ahead + behind
            _add(totals, i + jump, -ahead)
            places[np.uintp(slot)] = i - jump
            store(amounts, slot * WIDTH, behind)
            if applied < ready:
                _apply_queued(totals, places, amounts, applied)
                applied += 1
        _add(totals, i, own)
    for slot in range(applied, queued):
        _apply_queued(totals, places, amounts, slot)


@kernel
def _limit_time_steps(
    totals: np.ndarray, units: float, times: np.ndarray, span: Span, longest: float
) -> bool:
    """Shorten each voxel's time step so that its links cannot overshoot, and tell whether any was."""
    slowed = 0
    for i in range(span[0], span[1], WIDTH):
        time = smaller(0.99 * units / converted(load(totals, i), times), longest)
        slowed += count(time < longest)
        store(times, i, time)
    return slowed > 0


@kernel
def _apply_change(u: np.ndarray, change: np.ndarray, span: Span) -> None:
    """Add the change, and clear it for the next step."""
    for i in range(span[0], span[1], WIDTH):
        _add(u, i, load(change, i) + 0.0)  # the sign of a zero sum may depend on the other lanes
        store(change, i, 0.0)

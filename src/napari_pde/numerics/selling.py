"""Write a diffusion tensor as non-negative weights on integer offsets, D = Σ w e eᵀ, by Selling's method.

Second differences along those offsets then make a stencil that cannot overshoot (Fehrenbach and Mirebeau,
"Sparse non-negative stencils for anisotropic diffusion", 2014). A tensor field is a lattice array with a row
for each of ``components(ndim)``. An offset is stored as one number, its code, which is linear in the offset
except that opposite offsets share it. Its jump is the same offset as a distance in a flat lattice array.
"""

import itertools
import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from napari_pde.engine.jit import inline, kernel
from napari_pde.engine.lanes import WIDTH, Lanes, count, filled, load, smaller, store, where
from napari_pde.engine.lattice import Lattice, Span

_MAX_SWEEPS = 200
_NEGLIGIBLE = 1e-6  # of the trace
_PROBE_LONGEST = 100


def components(ndim: int) -> list[tuple[int, int]]:
    """List the index pairs of a symmetric tensor's components, the diagonal first."""
    return [(a, a) for a in range(ndim)] + list(itertools.combinations(range(ndim), 2))


@dataclass(frozen=True)
class SellingDecomposition:
    """Decomposes tensor fields for one voxel spacing, with a bound on the length of offsets."""

    spacing: tuple[float, ...]
    coupled_ratio: float
    """Axes coarser than this are coupled less to the fine ones, or offsets would grow with the spacing."""
    longest: tuple[int, ...]
    """The longest offset on each axis. A longer one is replaced by one in bounds, so that the reach holds."""

    @classmethod
    def fitted(cls, spacing: tuple[float, ...], coupled_ratio: float, tensors: np.ndarray) -> Self:
        """Return a decomposition whose bounds just hold the offsets of these tensors."""
        weights, offsets = cls(spacing, coupled_ratio, (_PROBE_LONGEST,) * len(spacing)).stencils(tensors)
        return cls(
            spacing, coupled_ratio, tuple(np.abs(offsets[weights > 0]).max(axis=0, initial=1).tolist())
        )

    def decompose(self, tensors: np.ndarray, codes: np.ndarray, span: Span) -> None:
        """Replace physical tensors by their weights, and fill in the codes of their offsets."""
        fineness = [min(1, self.coupled_ratio / h) for h in self.spacing]
        scales = tuple(
            min(fineness[a], fineness[b])
            / max(fineness[a], fineness[b])
            / (self.spacing[a] * self.spacing[b])
            for a, b in components(len(self.spacing))
        )
        units = tuple(float(math.prod(self._box[axis + 1 :])) for axis in range(len(self._box)))
        (_decompose_2d if len(units) == 2 else _decompose_3d)(
            tensors, codes, span, scales, units, self._highest_code
        )

    def stencils(self, tensors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the weights and offsets of tensors, given as a multiple of ``WIDTH`` columns."""
        weights, codes = tensors.copy(), np.empty_like(tensors)
        self.decompose(weights, codes, (0, tensors.shape[1]))
        return weights, self._offsets(codes.astype(int))

    def decompose_to_codes(
        self, lattice: Lattice, u: np.ndarray, tensors: np.ndarray, codes: np.ndarray, span: Span
    ) -> np.ndarray:
        """Replace tensors by weights, zero across a wall in ``u``, and return the jump for each code."""
        self.decompose(tensors, codes, span)
        table = self._offsets(np.arange(self._highest_code + 1))
        jumps = table @ np.array(lattice.strides)
        if lattice.has_walls:
            paths = paths_between(table, lattice.strides)
            for channel in u:
                _cut_at_walls(channel, tensors, codes, span, jumps, paths)
        return jumps

    def decompose_to_jumps(
        self, lattice: Lattice, u: np.ndarray, tensors: np.ndarray, codes: np.ndarray, span: Span
    ) -> np.ndarray:
        """Replace tensors by weights, and return the jump for each weight, in the memory of ``codes``."""
        flat = codes.view(f"i{codes.itemsize}")
        _look_up(codes, flat, span, self.decompose_to_codes(lattice, u, tensors, codes, span))
        return flat

    @property
    def _box(self) -> tuple[int, ...]:
        return tuple(2 * longest + 1 for longest in self.longest)

    @property
    def _highest_code(self) -> int:
        return math.prod(self._box) // 2

    def _offsets(self, codes: np.ndarray) -> np.ndarray:
        return np.stack(np.unravel_index(codes + self._highest_code, self._box), axis=-1) - self.longest


def unit_vectors(ndim: int) -> np.ndarray:
    """Return unit vectors as columns that cover all directions densely, most of all near the axes."""
    rng = np.random.default_rng(0)
    vectors = rng.normal(size=(ndim, 8192)) * rng.choice([1, 1, 1, 0.1, 0.01], size=(ndim, 8192))
    vectors = np.hstack([vectors[list(order)] for order in itertools.permutations(range(ndim))])
    return np.ascontiguousarray(vectors / np.linalg.norm(vectors, axis=0))


@kernel
def _look_up(codes: np.ndarray, out: np.ndarray, span: Span, table: np.ndarray) -> None:
    for k in range(len(codes)):
        for i in range(np.uintp(span[0]), np.uintp(span[1])):  # unsigned skips numba's test for negatives
            out[k, i] = table[np.uintp(codes[k, i])]


def paths_between(offsets: np.ndarray, strides: tuple[int, ...]) -> np.ndarray:
    """List for each offset the jumps to the voxels that its line passes through, ending in a 0."""
    missing = 3 - len(strides)
    offsets = np.pad(offsets, ((0, 0), (missing, 0)))
    paths = np.zeros((len(offsets), 3 * int(np.abs(offsets).sum(axis=1).max()) + 1), np.int32)
    _trace_lines(offsets, np.array((0,) * missing + strides), paths, np.zeros(3, np.intp))
    return paths


@kernel
def _trace_lines(offsets: np.ndarray, strides: np.ndarray, paths: np.ndarray, crossed: np.ndarray) -> None:
    for line in range(len(offsets)):
        offset = offsets[line]
        for axis in range(3):
            crossed[axis] = 0
        here = found = 0
        while True:
            soonest, faces = 1.0, 0  # which faces the line crosses next: several at an edge or a corner
            for axis in range(3):
                time = (crossed[axis] + 0.5) / abs(offset[axis])
                if time < soonest:
                    soonest, faces = time, 0
                if time == soonest:
                    faces |= 1 << axis
            if not faces:
                break
            for subset in range(1, 8):
                if subset & faces == subset:
                    there = here
                    for axis in range(3):
                        there += (subset >> axis & 1) * np.sign(offset[axis]) * strides[axis]
                    paths[line, found] = there
                    found += 1
            here = paths[line, found - 1]
            for axis in range(3):
                crossed[axis] += faces >> axis & 1
        paths[line, max(found - 1, 0)] = 0  # the far end is not between


@kernel
def _cut_at_walls(
    u: np.ndarray, weights: np.ndarray, codes: np.ndarray, span: Span, jumps: np.ndarray, paths: np.ndarray
) -> None:
    """Drop the offsets that would jump over a wall."""
    for k in range(len(weights)):
        for i in range(span[0], span[1]):
            if u[i] == u[i]:
                index = np.uintp(codes[k, i])
                for side in (1, -1):
                    if not np.isnan(u[i + side * jumps[index]]):
                        n = 0
                        while paths[index, n]:
                            if np.isnan(u[i + side * paths[index, n]]):
                                weights[k, i] = 0
                            n += 1


# The offsets are the edges of a lattice triangle or tetrahedron. While an edge's weight is negative, one of
# its corners is moved. Lanes that are done pass through a move unchanged, so none depends on the others.


@inline
def _flip_2d(ab: Lanes, ac: Lanes, bc: Lanes, a: Lanes, c: Lanes, floor: Lanes) -> tuple[Lanes, ...]:
    negative = ab < floor
    twice = where(negative, ab + ab, 0.0)
    return ab - twice, ac + twice, bc + twice, where(negative, c + c - a, a)


@inline
def _flip_3d(
    ab: Lanes, ac: Lanes, ad: Lanes, bc: Lanes, bd: Lanes, cd: Lanes, a: Lanes, c_plus_d: Lanes, floor: Lanes
) -> tuple[Lanes, ...]:
    negative = ab < floor
    q = where(negative, ab, 0.0)
    ac, ad = where(negative, ad, ac) + q, where(negative, ac, ad) + q
    return ab - (q + q), ac, ad, bc + q, bd + q, cd - q, where(negative, c_plus_d - a, a)


@inline
def _store_term(
    weights: np.ndarray,
    codes: np.ndarray,
    k: int,
    i: int,
    weight: Lanes,
    code: Lanes,
    floor: Lanes,
    highest: int,
) -> None:
    significant = weight > -floor
    store(weights[k], i, where(significant, weight, 0.0))
    store(codes[k], i, where(significant, smaller(abs(code), highest), 0.0))


@kernel
def _decompose_2d(
    tensors: np.ndarray,
    codes: np.ndarray,
    span: Span,
    scales: tuple[float, ...],
    units: tuple[float, ...],
    highest: int,
) -> None:
    for i in range(span[0], span[1], WIDTH):
        yy, xx, yx = (
            load(tensors[0], i) * scales[0],
            load(tensors[1], i) * scales[1],
            load(tensors[2], i) * scales[2],
        )
        floor = (yy + xx) * -_NEGLIGIBLE
        a, b, c = filled(yy, units[0]), filled(yy, units[1]), filled(yy, 0.0)
        ab, ac, bc = -yx, yy + yx, xx + yx
        for _ in range(_MAX_SWEEPS):
            if not count(smaller(smaller(ab, ac), bc) < floor):
                break
            ab, ac, bc, a = _flip_2d(ab, ac, bc, a, c, floor)
            bc, ab, ac, b = _flip_2d(bc, ab, ac, b, a, floor)
            ac, bc, ab, c = _flip_2d(ac, bc, ab, c, b, floor)
        _store_term(tensors, codes, 0, i, ab, a - b, floor, highest)
        _store_term(tensors, codes, 1, i, ac, a - c, floor, highest)
        _store_term(tensors, codes, 2, i, bc, b - c, floor, highest)


@kernel
def _decompose_3d(
    tensors: np.ndarray,
    codes: np.ndarray,
    span: Span,
    scales: tuple[float, ...],
    units: tuple[float, ...],
    highest: int,
) -> None:
    for i in range(span[0], span[1], WIDTH):
        zz, yy, xx = (
            load(tensors[0], i) * scales[0],
            load(tensors[1], i) * scales[1],
            load(tensors[2], i) * scales[2],
        )
        zy, zx, yx = (
            load(tensors[3], i) * scales[3],
            load(tensors[4], i) * scales[4],
            load(tensors[5], i) * scales[5],
        )
        floor = (zz + yy + xx) * -_NEGLIGIBLE
        a, b, c, d = filled(zz, units[0]), filled(zz, units[1]), filled(zz, units[2]), filled(zz, 0.0)
        ab, ac, bc, ad, bd, cd = -zy, -zx, -yx, zz + zy + zx, yy + zy + yx, xx + zx + yx
        for _ in range(_MAX_SWEEPS):
            if not count(smaller(smaller(smaller(ab, ac), smaller(bc, ad)), smaller(bd, cd)) < floor):
                break
            ab, ac, ad, bc, bd, cd, a = _flip_3d(ab, ac, ad, bc, bd, cd, a, c + d, floor)
            ac, ab, ad, bc, cd, bd, a = _flip_3d(ac, ab, ad, bc, cd, bd, a, b + d, floor)
            bc, ab, bd, ac, cd, ad, b = _flip_3d(bc, ab, bd, ac, cd, ad, b, a + d, floor)
            ad, ab, ac, bd, cd, bc, a = _flip_3d(ad, ab, ac, bd, cd, bc, a, b + c, floor)
            bd, ab, bc, ad, cd, ac, b = _flip_3d(bd, ab, bc, ad, cd, ac, b, a + c, floor)
            cd, ac, bc, ad, bd, ab, c = _flip_3d(cd, ac, bc, ad, bd, ab, c, a + b, floor)
        _store_term(tensors, codes, 0, i, ab, a - b, floor, highest)
        _store_term(tensors, codes, 1, i, ac, a - c, floor, highest)
        _store_term(tensors, codes, 2, i, bc, b - c, floor, highest)
        _store_term(tensors, codes, 3, i, ad, a - d, floor, highest)
        _store_term(tensors, codes, 4, i, bd, b - d, floor, highest)
        _store_term(tensors, codes, 5, i, cd, c - d, floor, highest)

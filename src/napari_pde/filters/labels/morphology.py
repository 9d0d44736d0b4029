"""Labels as fronts that move at unit speed: a Euclidean distance transform that ends at the radius.

A front carries a label and the square of the distance that it has come. Where none has arrived, that is the
square of the radius; at a wall it is NaN. An eroding front carries no label: it starts, for each voxel, at
all that have another.
"""

import math
from dataclasses import dataclass, replace
from typing import Literal, Self

import numpy as np

from napari_pde.engine.grid import stiffness
from napari_pde.engine.jit import inline, kernel
from napari_pde.engine.lanes import WIDTH, Lanes, count, filled, fma, is_number, load, store, where
from napari_pde.engine.lattice import Lattice, Span
from napari_pde.filters.labels.codes import LabelScheme

Operation = Literal["dilate", "erode", "open", "close"]

# On a squared distance. It covers our rounding, and a voxel size that a file stored in single precision.
_TOLERANCE = 7e-7


@dataclass(frozen=True, kw_only=True)
class Fronts(LabelScheme):
    radius: float
    operation: Operation
    masked: bool

    @property
    def step_reach(self) -> tuple[int, ...]:
        return tuple(
            sum(self._longest_path if winds else len(self._squares(h)) - 1 for winds in self._may_wind)
            for h in self.spacing
        )

    @property
    def arrays(self) -> int:
        return 1 + sum(5 + winds * 2 * (2 + self.ndim) for winds in self._may_wind)

    @property
    def step_cost(self) -> float:
        return 5 + sum(self._longest_path * (6 if winds else 1) for winds in self._may_wind)

    def frames(self, count: int) -> list[Self]:
        return [replace(self, radius=radius) for radius in np.linspace(0, self.radius, count).tolist()]

    def relabel(self, lattice: Lattice, codes: np.ndarray, count: int) -> np.ndarray:
        if self.operation == "dilate":
            return self._move(lattice, codes, lattice.span(0), grows=True)
        if self.operation == "erode":
            return self._move(lattice, codes, lattice.span(0), grows=False)
        if self.operation == "open":
            eroded = self._move(lattice, codes, lattice.span(), grows=False)
            opened = self._move(lattice, eroded, lattice.span(0), grows=True)
            # Beside a mask, the way out need not be the way in.
            return np.multiply(opened, opened == codes, out=opened)
        grown = self._move(lattice, codes, lattice.span(), grows=True)
        return self._move(lattice, grown, lattice.span(0), grows=False, solid=codes)

    @property
    def _may_wind(self) -> tuple[bool, ...]:
        """For each dilation or erosion that it takes, whether the fronts may have anything to go round."""
        second = {"open": (self.masked,), "close": (True,)}
        return self.masked, *second.get(self.operation, ())

    @property
    def _limit(self) -> np.float32:
        return np.float32(self.radius**2 * (1 + _TOLERANCE))

    @property
    def _longest_path(self) -> int:
        """The most steps between faces that a distance within the radius can take."""
        return math.floor(math.sqrt(self._limit * stiffness(self.spacing)))

    def _squares(self, h: float) -> np.ndarray:
        """Of the distances to 0, 1, 2, ... voxels along an axis, within the radius."""
        squares = ((np.arange(int(self.radius / h) + 2) * h) ** 2).astype(np.float32)
        return squares[: max(np.count_nonzero(squares < self._limit), 1)]

    def _move(
        self, lattice: Lattice, codes: np.ndarray, span: Span, grows: bool, solid: np.ndarray | None = None
    ) -> np.ndarray:
        """Dilate or erode. The labels in ``solid`` are not eroded, and shield what lies behind them."""
        start = lattice.new(1)[0]
        _set_out(
            codes,
            codes if solid is None else solid,
            start,
            lattice.span(),
            self._limit,
            grows,
            solid is not None,
        )
        labels, distances, spares = codes, start, [lattice.new(2), lattice.new(2)]
        for axis, (stride, h) in enumerate(zip(lattice.strides, self.spacing, strict=True)):
            lattice.tile.checkpoint()
            out = spares[axis % 2]
            _nearest_along(labels, distances, out, span, stride, self._squares(h), grows)
            labels, distances = out
        if lattice.has_walls or solid is not None:
            _keep_nearer(self._winding(lattice, codes, start, grows), labels, distances, span)
        if not grows:
            _clear_reached(labels, distances, span, self._limit)
        return labels

    def _winding(self, lattice: Lattice, codes: np.ndarray, start: np.ndarray, grows: bool) -> np.ndarray:
        """Fronts that go from face to face, and so round walls that stop a pass along an axis.

        Each has a label, a squared distance, and how many steps it has taken along each axis. Those give the
        distance: the straight one, unless it had to turn back.
        """
        fronts, out = lattice.new(2 + self.ndim), lattice.new(2 + self.ndim)
        fronts[0], fronts[1], fronts[2:] = codes, start, np.where(start == 0, 0, np.float32(np.inf))
        for taken in range(self._longest_path):
            least = taken**2 / stiffness(self.spacing)
            if not _step(fronts, out, lattice.span(), lattice.strides, self.spacing, least, grows):
                break
            fronts, out = out, fronts
        return fronts


@kernel
def _set_out(
    codes: np.ndarray,
    solid: np.ndarray,
    out: np.ndarray,
    span: Span,
    limit: float,
    grows: bool,
    shields: bool,
) -> None:
    """The distances before any front has moved."""
    for i in range(span[0], span[1], WIDTH):
        code = load(codes, i)
        distance = fma(code, 0.0, limit)
        if grows:
            distance = where(code > 0, filled(code, 0.0), distance)
        else:
            distance = where(code == 0, filled(code, 0.0), distance)
        if shields:
            distance = where(load(solid, i) > 0, filled(code, np.nan), distance)
        store(out, i, distance)


@inline
def _look(
    labels: np.ndarray,
    distances: np.ndarray,
    j: int,
    square: float,
    grows: bool,
    label: Lanes,
    nearest: Lanes,
    clear: Lanes,
) -> tuple[Lanes, Lanes, Lanes]:
    """Take the front at ``j`` if it is nearer and the way is ``clear``, and tell whether it still is."""
    other, there = load(labels, j), load(distances, j)
    distance = (there if grows else where(other != label, filled(there, 0.0), there)) + square
    nearer = clear & (distance < nearest)
    if grows:
        label = where(nearer, other, label)
    return label, where(nearer, distance, nearest), clear & is_number(there)


@kernel
def _nearest_along(
    labels: np.ndarray,
    distances: np.ndarray,
    out: np.ndarray,
    span: Span,
    stride: int,
    squares: np.ndarray,
    grows: bool,
) -> None:
    """Of two fronts equally far, the first found stays, so ties go by position alone."""
    last = len(labels) - WIDTH  # both ends of a lattice array are wall
    for i in range(span[0], span[1], WIDTH):
        label, nearest = load(labels, i), load(distances, i)
        below = above = is_number(nearest)
        for k in range(1, len(squares)):
            square = squares[k]
            if not count((below | above) & (nearest > square)):
                break
            j = max(i - k * stride, 0)
            label, nearest, below = _look(labels, distances, j, square, grows, label, nearest, below)
            j = min(i + k * stride, last)
            label, nearest, above = _look(labels, distances, j, square, grows, label, nearest, above)
        store(out[0], i, label)
        store(out[1], i, nearest)


@inline
def _steps_from(fronts: np.ndarray, j: int, axis: int, along: int, starts: Lanes) -> Lanes:
    """How many steps on ``axis`` the front at ``j`` has taken, after one more ``along`` an axis."""
    steps = load(fronts[2 + axis], j)
    return where(starts, filled(steps, 0.0), steps) + (1.0 if axis == along else 0.0)


@kernel
def _step(
    fronts: np.ndarray,
    out: np.ndarray,
    span: Span,
    strides: tuple[int, ...],
    spacing: tuple[float, ...],
    least: float,
    grows: bool,
) -> int:
    """Move every front by one face, and return how many moved. All have come further than ``least``."""
    moved = 0
    for i in range(span[0], span[1], WIDTH):
        for row in range(2 + len(strides)):
            store(out[row], i, load(fronts[row], i))
        own, nearest = load(fronts[0], i), load(fronts[1], i)
        if not count(nearest > least):
            continue
        for along in range(len(strides)):
            for j in (i - strides[along], i + strides[along]):
                other = load(fronts[0], j)
                starts = other != (other if grows else own)
                distance = where(starts | is_number(load(fronts[1], j)), filled(own, 0.0), np.nan)
                for axis in range(len(strides)):
                    length = _steps_from(fronts, j, axis, along, starts) * spacing[axis]
                    distance = fma(length, length, distance)
                nearer = distance < nearest
                if count(nearer):
                    moved += count(nearer)
                    nearest = where(nearer, distance, nearest)
                    store(out[1], i, nearest)
                    if grows:
                        store(out[0], i, where(nearer, other, load(out[0], i)))
                    for axis in range(len(strides)):
                        steps = _steps_from(fronts, j, axis, along, starts)
                        store(out[2 + axis], i, where(nearer, steps, load(out[2 + axis], i)))
    return moved


@kernel
def _keep_nearer(fronts: np.ndarray, labels: np.ndarray, distances: np.ndarray, span: Span) -> None:
    """By more than rounding, so that away from walls nothing changes, whether or not the tile has any."""
    for i in range(span[0], span[1], WIDTH):
        distance = load(fronts[1], i)
        nearer = distance * (1 + _TOLERANCE / 2) < load(distances, i)
        store(labels, i, where(nearer, load(fronts[0], i), load(labels, i)))
        store(distances, i, where(nearer, distance, load(distances, i)))


@kernel
def _clear_reached(labels: np.ndarray, distances: np.ndarray, span: Span, limit: float) -> None:
    for i in range(span[0], span[1], WIDTH):
        label = load(labels, i)
        store(labels, i, where(load(distances, i) < limit, filled(label, 0.0), label))

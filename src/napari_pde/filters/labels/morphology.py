"""Dilate, erode, open and close labels with a Euclidean distance transform that stops at the radius.

Each voxel holds a label and a squared distance. To dilate, that is the distance to the nearest label, which
it then takes. To erode, it is the distance to the nearest voxel with another label. The distance is the
squared radius where nothing is nearer, and NaN at a wall.
"""

import math
from dataclasses import dataclass, replace
from typing import Literal, Self

import numpy as np

from napari_pde.engine.grid import stiffness
from napari_pde.engine.jit import inline, kernel
from napari_pde.engine.lanes import WIDTH, Lanes, count, filled, fma, is_number, load, store, where
from napari_pde.engine.lattice import Lattice, Span
from napari_pde.filters.labels.scheme import LabelScheme

Operation = Literal["dilate", "erode", "open", "close"]

# On a squared distance. It covers our rounding, and a voxel size that a file stored in single precision.
_TOLERANCE = 7e-7


@dataclass(frozen=True, kw_only=True)
class LabelMorphology(LabelScheme):
    """Runs the distance transform axis by axis, and then searches for paths around any walls."""

    radius: float
    operation: Operation
    masked: bool

    @property
    def step_reach(self) -> tuple[int, ...]:
        return tuple(
            sum(self._longest_path if walks else len(self._squares(h)) - 1 for walks in self._needs_paths)
            for h in self.spacing
        )

    @property
    def working_arrays(self) -> int:
        return 1 + sum(5 + walks * 2 * (2 + self.ndim) for walks in self._needs_paths)

    @property
    def step_cost(self) -> float:
        return 5 + sum(self._longest_path * (6 if walks else 1) for walks in self._needs_paths)

    def frames(self, count: int) -> list[Self]:
        return [replace(self, radius=radius) for radius in np.linspace(0, self.radius, count).tolist()]

    def relabel(self, lattice: Lattice, codes: np.ndarray, count: int) -> np.ndarray:
        if self.operation == "dilate":
            return self._dilate_or_erode(lattice, codes, lattice.span(0), dilates=True)
        if self.operation == "erode":
            return self._dilate_or_erode(lattice, codes, lattice.span(0), dilates=False)
        if self.operation == "open":
            eroded = self._dilate_or_erode(lattice, codes, lattice.span(), dilates=False)
            opened = self._dilate_or_erode(lattice, eroded, lattice.span(0), dilates=True)
            # Beside a mask, the dilation may reach voxels that had another label.
            return np.multiply(opened, opened == codes, out=opened)
        grown = self._dilate_or_erode(lattice, codes, lattice.span(), dilates=True)
        return self._dilate_or_erode(lattice, grown, lattice.span(0), dilates=False, protected=codes)

    @property
    def _needs_paths(self) -> tuple[bool, ...]:
        """Whether there may be obstacles to go around, for each dilation or erosion in the operation."""
        second = {"open": (self.masked,), "close": (True,)}
        return self.masked, *second.get(self.operation, ())

    @property
    def _limit(self) -> np.float32:
        return np.float32(self.radius**2 * (1 + _TOLERANCE))

    @property
    def _longest_path(self) -> int:
        """The largest number of steps between face neighbours in a path within the radius."""
        return math.floor(math.sqrt(self._limit * stiffness(self.spacing)))

    def _squares(self, h: float) -> np.ndarray:
        """Return the squared distances to 0, 1, 2, ... voxels along an axis, within the radius."""
        squares = ((np.arange(int(self.radius / h) + 2) * h) ** 2).astype(np.float32)
        return squares[: max(np.count_nonzero(squares < self._limit), 1)]

    def _dilate_or_erode(
        self,
        lattice: Lattice,
        codes: np.ndarray,
        span: Span,
        dilates: bool,
        protected: np.ndarray | None = None,
    ) -> np.ndarray:
        """Return the new codes. The labels in ``protected`` are not eroded, and block erosion behind them."""
        start = lattice.new(1)[0]
        _initial_distances(
            codes,
            codes if protected is None else protected,
            start,
            lattice.span(),
            self._limit,
            dilates,
            protected is not None,
        )
        labels, distances, spares = codes, start, [lattice.new(2), lattice.new(2)]
        for axis, (stride, h) in enumerate(zip(lattice.strides, self.spacing, strict=True)):
            lattice.tile.checkpoint()
            out = spares[axis % 2]
            _nearest_along(labels, distances, out, span, stride, self._squares(h), dilates)
            labels, distances = out
        if lattice.has_walls or protected is not None:
            _keep_nearer(self._search_paths(lattice, codes, start, dilates), labels, distances, span)
        if not dilates:
            _clear_reached(labels, distances, span, self._limit)
        return labels

    def _search_paths(
        self, lattice: Lattice, codes: np.ndarray, start: np.ndarray, dilates: bool
    ) -> np.ndarray:
        """Find distances by stepping between face neighbours, and so around walls that block an axis.

        The rows of the result are the label, the squared distance, and the steps taken along each axis. The
        steps give the distance, which is the straight one unless the path had to turn back.
        """
        paths, out = lattice.new(2 + self.ndim), lattice.new(2 + self.ndim)
        paths[0], paths[1], paths[2:] = codes, start, np.where(start == 0, 0, np.float32(np.inf))
        for taken in range(self._longest_path):
            minimum = taken**2 / stiffness(self.spacing)
            if not _extend_paths(paths, out, lattice.span(), lattice.strides, self.spacing, minimum, dilates):
                break
            paths, out = out, paths
        return paths


@kernel
def _initial_distances(
    codes: np.ndarray,
    protected: np.ndarray,
    out: np.ndarray,
    span: Span,
    limit: float,
    dilates: bool,
    has_protected: bool,
) -> None:
    """Set the distance to 0 at labels to dilate or background to erode, and to ``limit`` elsewhere."""
    for i in range(span[0], span[1], WIDTH):
        code = load(codes, i)
        distance = fma(code, 0.0, limit)
        if dilates:
            distance = where(code > 0, filled(code, 0.0), distance)
        else:
            distance = where(code == 0, filled(code, 0.0), distance)
        if has_protected:
            distance = where(load(protected, i) > 0, filled(code, np.nan), distance)
        store(out, i, distance)


@inline
def _nearer(
    labels: np.ndarray,
    distances: np.ndarray,
    j: int,
    square: float,
    dilates: bool,
    label: Lanes,
    nearest: Lanes,
    unblocked: Lanes,
) -> tuple[Lanes, Lanes, Lanes]:
    """Take the label and distance via ``j`` if nearer and ``unblocked``, and tell whether it still is."""
    other, there = load(labels, j), load(distances, j)
    distance = (there if dilates else where(other != label, filled(there, 0.0), there)) + square
    nearer = unblocked & (distance < nearest)
    if dilates:
        label = where(nearer, other, label)
    return label, where(nearer, distance, nearest), unblocked & is_number(there)


@kernel
def _nearest_along(
    labels: np.ndarray,
    distances: np.ndarray,
    out: np.ndarray,
    span: Span,
    stride: int,
    squares: np.ndarray,
    dilates: bool,
) -> None:
    """Run the distance transform along one axis. The first found wins a tie, so only position decides."""
    last = len(labels) - WIDTH  # both ends of a lattice array are walls
    for i in range(span[0], span[1], WIDTH):
        label, nearest = load(labels, i), load(distances, i)
        below = above = is_number(nearest)
        for k in range(1, len(squares)):
            square = squares[k]
            if not count((below | above) & (nearest > square)):
                break
            j = max(i - k * stride, 0)
            label, nearest, below = _nearer(labels, distances, j, square, dilates, label, nearest, below)
            j = min(i + k * stride, last)
            label, nearest, above = _nearer(labels, distances, j, square, dilates, label, nearest, above)
        store(out[0], i, label)
        store(out[1], i, nearest)


@inline
def _steps_from(paths: np.ndarray, j: int, axis: int, along: int, starts: Lanes) -> Lanes:
    """Count the steps on ``axis`` of the path at ``j``, after one more step on the axis ``along``."""
    steps = load(paths[2 + axis], j)
    return where(starts, filled(steps, 0.0), steps) + (1.0 if axis == along else 0.0)


@kernel
def _extend_paths(
    paths: np.ndarray,
    out: np.ndarray,
    span: Span,
    strides: tuple[int, ...],
    spacing: tuple[float, ...],
    minimum: float,
    dilates: bool,
) -> int:
    """Extend every path by one voxel, and count the improvements. No new distance is below ``minimum``."""
    moved = 0
    for i in range(span[0], span[1], WIDTH):
        for row in range(2 + len(strides)):
            store(out[row], i, load(paths[row], i))
        own, nearest = load(paths[0], i), load(paths[1], i)
        if not count(nearest > minimum):
            continue
        for along in range(len(strides)):
            for j in (i - strides[along], i + strides[along]):
                other = load(paths[0], j)
                starts = other != (other if dilates else own)
                distance = where(starts | is_number(load(paths[1], j)), filled(own, 0.0), np.nan)
                for axis in range(len(strides)):
                    length = _steps_from(paths, j, axis, along, starts) * spacing[axis]
                    distance = fma(length, length, distance)
                nearer = distance < nearest
                if count(nearer):
                    moved += count(nearer)
                    nearest = where(nearer, distance, nearest)
                    store(out[1], i, nearest)
                    if dilates:
                        store(out[0], i, where(nearer, other, load(out[0], i)))
                    for axis in range(len(strides)):
                        steps = _steps_from(paths, j, axis, along, starts)
                        store(out[2 + axis], i, where(nearer, steps, load(out[2 + axis], i)))
    return moved


@kernel
def _keep_nearer(paths: np.ndarray, labels: np.ndarray, distances: np.ndarray, span: Span) -> None:
    """Take the paths that are nearer by more than rounding, so that nothing changes away from walls."""
    for i in range(span[0], span[1], WIDTH):
        distance = load(paths[1], i)
        nearer = distance * (1 + _TOLERANCE / 2) < load(distances, i)
        store(labels, i, where(nearer, load(paths[0], i), load(labels, i)))
        store(distances, i, where(nearer, distance, load(distances, i)))


@kernel
def _clear_reached(labels: np.ndarray, distances: np.ndarray, span: Span, limit: float) -> None:
    for i in range(span[0], span[1], WIDTH):
        label = load(labels, i)
        store(labels, i, where(load(distances, i) < limit, filled(label, 0.0), label))

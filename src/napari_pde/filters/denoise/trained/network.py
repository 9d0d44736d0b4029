"""Run the network on a box, a slice at a time, so that only a few slices of features are in memory.

Everything has three axes here; a 2-D network leaves the first alone. A slice of features has a row for each
voxel, and then a row of zeros. Only the rows that a later layer reads are filled.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from napari_pde.engine.grid import Region, with_ghosts
from napari_pde.engine.jit import kernel
from napari_pde.engine.memory import aligned
from napari_pde.filters.denoise.trained.convolution import BATCH, convolve, find_pairs
from napari_pde.filters.denoise.trained.mixing import mix, packed
from napari_pde.filters.denoise.trained.weights import MOST_FEATURES, Layer, Level

_LINEAR = np.float32(-np.inf)

Slices = dict[int, np.ndarray]


class LazySlices(Slices):
    """Computes each slice when it is first asked for, in rising order, and keeps it until `forget`."""

    def __init__(self, compute: Callable[[int], Slices]) -> None:
        self._compute = compute  # may give the next or the previous slice too

    def __missing__(self, z: int) -> np.ndarray:
        self.update(self._compute(z))
        return self[z]

    def forget(self, last: int) -> None:
        for z in [z for z in self if z <= last]:
            del self[z]


Source = Callable[[Region], LazySlices]  # gives the slices of a box


@dataclass(frozen=True, eq=False)
class Cells:
    """Describes the grid of one level of the network: which of its cells are inside, and which are walls."""

    inside: np.ndarray
    is_padding: np.ndarray  # padding up to whole pairs of cells of the coarsest grid
    edges: tuple[int, ...]  # the size of a cell of the next coarser grid
    checkpoint: Callable[[], None]

    def coarser(self) -> "Cells":
        """Return the next coarser grid. A cell with any wall in it is a wall, or thin ones would leak."""
        free = self.inside | self.is_padding
        parts = [tuple(map(slice, corner, (None,) * 3, self.edges)) for corner in np.ndindex(self.edges)]
        whole, is_padding = (
            np.logical_and.reduce([each[part] for part in parts]) for each in (free, self.is_padding)
        )
        return Cells(whole & ~is_padding, is_padding, self.edges, self.checkpoint)

    def around(self, box: Region, axis: int) -> Region:
        return with_ghosts(box, tuple(int(each == axis) for each in range(3)), self.inside.shape)

    def rows(self, z: int, box: Region) -> np.ndarray:
        """Return the rows of the voxels of a slice that are in the box and are not walls."""
        self.checkpoint()
        rows = np.empty(self.inside[0].size, np.uint32)
        return rows[: _find_rows(self.inside[z], _corners(box), rows)]

    def features(self, width: int) -> np.ndarray:
        features = aligned((self.inside[0].size + 1, width), np.float32)
        features[-1] = 0
        return features

    def convolve(
        self, layer: Layer, sources: list[np.ndarray], z: int, box: Region, outs: list[np.ndarray], adds: bool
    ) -> None:
        """Convolve a slice, or for axis 0 the pair that starts at it, from the slices that it reads."""
        self.checkpoint()
        count = find_pairs(self.inside, z, _corners(box), layer.axis, self._taps)
        four = tuple(sources * (4 // len(sources)))
        convolve(four, self._taps, count, layer.weights, layer.bias, adds, (outs[0], outs[-1]), self._scratch)

    @cached_property
    def _taps(self) -> np.ndarray:
        return np.empty((self.inside[0].size + BATCH, 4), np.uint32)

    @cached_property
    def _scratch(self) -> np.ndarray:
        return aligned((4, BATCH * MOST_FEATURES), np.float32)


def _corners(box: Region) -> tuple[int, ...]:
    return box[1].start, box[1].stop, box[2].start, box[2].stop


def run_network(level: Level, cells: Cells, hints: np.ndarray, inputs: Source, box: Region) -> LazySlices:
    """Return the network's outputs in a box, as slices that are computed on demand."""
    input_weights, output_weights = packed(level.input_weights), packed(level.output_weights)

    def pointwise(source: Source, weights: np.ndarray, bias: np.ndarray, box: Region) -> LazySlices:
        given = source(box)

        def compute(z: int) -> Slices:
            features, rows, out = given[z], cells.rows(z, box), cells.features(len(bias))
            mix((features,) * 3, rows[None], weights, bias, _LINEAR, None, out, rows)
            given.forget(z)
            return {z: out}

        return LazySlices(compute)

    def projected(box: Region) -> LazySlices:
        return pointwise(inputs, input_weights, _bias(level, hints), box)

    no_bias = np.zeros(level.output_weights.shape[2], "f4")
    return pointwise(_run_level(level, cells, hints, projected), output_weights, no_bias, box)


def _bias(level: Level, hints: np.ndarray) -> np.ndarray:
    return (hints[:, None] * level.hints[:-1]).sum(axis=0).astype(np.float32) + level.hints[-1]


def _run_level(level: Level, cells: Cells, hints: np.ndarray, source: Source) -> Source:
    for pair in zip(level.before[::2], level.before[1::2], strict=True):
        source = _residual(cells, *pair, source)
    if level.coarser:
        source = _add_coarser_level(level.coarser, cells, hints, source)
    for pair in zip(level.after[::2], level.after[1::2], strict=True):
        source = _residual(cells, *pair, source)
    return source


def _residual(cells: Cells, first: Layer, second: Layer, source: Source) -> Source:
    """Add second(relu(first(v))) to the features v, in place."""

    def written(layer: Layer, z: int) -> range:
        return range(z - z % 2, z - z % 2 + 2) if layer.axis == 0 else range(z, z + 1)

    def read(layer: Layer, given: LazySlices, own: range, box: Region) -> list[np.ndarray]:
        # A slice beyond the box is a wall, or is read only for a slice that nobody asks for.
        near = range(own.start - 1, own.stop + 1) if layer.axis == 0 else own
        return [given[min(max(z, box[0].start), box[0].stop - 1)] for z in near]

    def slices(box: Region) -> LazySlices:
        wider = cells.around(box, second.axis)
        widest = cells.around(wider, first.axis)
        v = source(widest)

        def compute_hidden(z: int) -> Slices:
            own = written(first, z)
            sources, outs = read(first, v, own, widest), [cells.features(len(first.bias)) for _ in own]
            cells.convolve(first, sources, own.start, wider, outs, adds=False)
            return dict(zip(own, outs, strict=True))

        hidden = LazySlices(compute_hidden)

        def compute(z: int) -> Slices:
            own = written(second, z)
            sources = read(second, hidden, own, wider)
            if first.axis == 0 and own.stop < wider[0].stop:
                hidden[own.stop]  # is computed now, as it reads the slice that is about to change
            outs = [v[each] for each in own]
            cells.convolve(second, sources, own.start, box, outs, adds=True)
            hidden.forget(own[-1] - (second.axis == 0))
            v.forget(own[-1])
            return dict(zip(own, outs, strict=True))

        return LazySlices(compute)

    return slices


def _add_coarser_level(level: Level, cells: Cells, hints: np.ndarray, source: Source) -> Source:
    """Add to the features the result of running the coarser level on them."""
    coarse, depth, columns = cells.coarser(), cells.edges[0], cells.inside.shape[2]
    input_weights = [packed(each) for each in np.split(level.input_weights, depth)]
    output_weights = [packed(each[None]) for each in level.output_weights]
    bias, zeros = _bias(level, hints), np.zeros(max(level.output_weights.shape[1:]), np.float32)

    def voxels_of(cell_rows: np.ndarray) -> np.ndarray:
        y, x = np.divmod(cell_rows, np.uint32(columns // 2))
        return 2 * (y * columns + x) + np.array([[0], [1], [columns], [columns + 1]], np.uint32)

    def slices(box: Region) -> LazySlices:
        found: list[LazySlices] = []  # v, once the coarser level has said how much of it is needed

        def projected(cell_box: Region) -> LazySlices:
            v = source(
                tuple(slice(a.start * n, a.stop * n) for a, n in zip(cell_box, cells.edges, strict=True))
            )
            found.append(v)

            def compute(z: int) -> Slices:
                rows, out = coarse.rows(z, cell_box), coarse.features(len(bias))
                taps = voxels_of(rows)
                for half, weights in enumerate(input_weights):
                    fine = z * depth + half
                    kept = np.where(cells.inside[fine].reshape(-1)[taps], taps, np.uint32(len(v[fine]) - 1))
                    start, base = (zeros, out) if half else (bias, None)
                    mix((v[fine],) * 3, kept, weights, start, _LINEAR, base, out, rows)
                return {z: out}

            return LazySlices(compute)

        cell_box = tuple(slice(a.start // n, -(-a.stop // n)) for a, n in zip(box, cells.edges, strict=True))
        coarse_result, (v,) = _run_level(level, coarse, hints, projected)(cell_box), found

        def compute(z: int) -> Slices:
            cell, half = divmod(z, depth)
            features, out, rows = coarse_result[cell], v[z], coarse.rows(cell, cell_box)
            for weights, targets in zip(
                itertools.islice(output_weights, 4 * half, None), voxels_of(rows), strict=False
            ):
                mix((features,) * 3, rows[None], weights, zeros, _LINEAR, out, out, targets)
            coarse_result.forget(cell - (half < depth - 1))
            v.forget(z)
            return {z: out}

        return LazySlices(compute)

    return slices


@kernel
def _find_rows(inside: np.ndarray, box: tuple[int, ...], rows: np.ndarray) -> int:
    count = 0
    for y in range(box[0], box[1]):
        for x in range(box[2], box[3]):
            rows[np.uintp(count)] = y * inside.shape[1] + x
            count += inside[np.uintp(y), np.uintp(x)]
    return count

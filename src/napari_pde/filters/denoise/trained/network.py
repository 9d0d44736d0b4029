"""Run the network on a box, a slice at a time, so that only a few slices of features are in memory.

Everything has three axes here; a 2-D network leaves the first alone. A slice of features has a row for each
voxel, and then a row of zeros. Only the rows that a later layer reads are filled.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from napari_pde.engine.grid import Region, with_ghosts
from napari_pde.engine.jit import inline, kernel
from napari_pde.filters.denoise.trained.mixing import mix, packed
from napari_pde.filters.denoise.trained.weights import Layer, Level

_LINEAR, _RELU = np.float32(-np.inf), np.float32(0)


class LazySlices(dict[int, np.ndarray]):
    """Computes each slice when it is first asked for, in rising order, and keeps it until `forget`."""

    def __init__(self, compute: Callable[[int], np.ndarray]) -> None:
        self._compute = compute

    def __missing__(self, z: int) -> np.ndarray:
        self[z] = self._compute(z)
        return self[z]

    def forget(self, last: int) -> None:
        for z in [z for z in self if z <= last]:
            del self[z]


Source = Callable[[Region], LazySlices]  # gives the slices of a box


@dataclass(frozen=True, eq=False)
class Cells:
    """Describes the grid of one level of the network: which of its cells are inside, and which are walls."""

    inside: np.ndarray
    is_padding: np.ndarray  # padding up to whole cells of the coarsest grid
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

    def taps(self, z: int, box: Region, axis: int) -> np.ndarray:
        """Return the rows before, at and after each voxel of a slice that is in the box and not a wall."""
        self.checkpoint()
        _, rows, columns = box
        table = np.empty(3 * (rows.stop - rows.start) * (columns.stop - columns.start), np.uint32)
        count = _fill_taps(
            self.inside, z, (rows.start, rows.stop), (columns.start, columns.stop), axis, table
        )
        return table[: 3 * count].reshape(3, count)

    def rows(self, z: int, box: Region) -> np.ndarray:
        return self.taps(z, box, 2)[1]

    def features(self, width: int) -> np.ndarray:
        features = np.empty((self.inside[0].size + 1, width), np.float32)
        features[-1] = 0
        return features


def run_network(level: Level, cells: Cells, hints: np.ndarray, inputs: Source, box: Region) -> LazySlices:
    """Return the network's outputs in a box, as slices that are computed on demand."""
    input_weights, output_weights = packed(level.input_weights), packed(level.output_weights)

    def pointwise(source: Source, weights: np.ndarray, bias: np.ndarray, box: Region) -> LazySlices:
        given = source(box)

        def compute(z: int) -> np.ndarray:
            features, rows, out = given[z], cells.rows(z, box), cells.features(len(bias))
            mix((features,) * 3, rows[None], weights, bias, _LINEAR, None, out, rows)
            given.forget(z)
            return out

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
    def apply(layer: Layer, given: LazySlices, z: int, box: Region, base: LazySlices | None) -> np.ndarray:
        last, step = len(cells.inside) - 1, int(layer.axis == 0)
        near = (given[max(z - step, 0)], given[z], given[min(z + step, last)])
        taps, out = cells.taps(z, box, layer.axis), cells.features(len(layer.bias))
        floor, added = (_RELU, None) if base is None else (_LINEAR, base[z])
        mix(near, taps, layer.weights, layer.bias, floor, added, out, taps[1])
        return out

    def slices(box: Region) -> LazySlices:
        wider = cells.around(box, second.axis)
        v = source(cells.around(wider, first.axis))
        hidden = LazySlices(lambda z: apply(first, v, z, wider, None))

        def compute(z: int) -> np.ndarray:
            out = apply(second, hidden, z, box, v)
            hidden.forget(z - (second.axis == 0))
            v.forget(z - (first.axis == 0))
            return out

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

            def compute(z: int) -> np.ndarray:
                rows, out = coarse.rows(z, cell_box), coarse.features(len(bias))
                taps = voxels_of(rows)
                for half, weights in enumerate(input_weights):
                    fine = z * depth + half
                    kept = np.where(cells.inside[fine].reshape(-1)[taps], taps, np.uint32(len(v[fine]) - 1))
                    start, base = (zeros, out) if half else (bias, None)
                    mix((v[fine],) * 3, kept, weights, start, _LINEAR, base, out, rows)
                return out

            return LazySlices(compute)

        cell_box = tuple(slice(a.start // n, -(-a.stop // n)) for a, n in zip(box, cells.edges, strict=True))
        coarse_result, (v,) = _run_level(level, coarse, hints, projected)(cell_box), found

        def compute(z: int) -> np.ndarray:
            cell, half = divmod(z, depth)
            features, out, rows = coarse_result[cell], v[z], coarse.rows(cell, cell_box)
            for weights, targets in zip(
                itertools.islice(output_weights, 4 * half, None), voxels_of(rows), strict=False
            ):
                mix((features,) * 3, rows[None], weights, zeros, _LINEAR, out, out, targets)
            coarse_result.forget(cell - (half < depth - 1))
            v.forget(z)
            return out

        return LazySlices(compute)

    return slices


@kernel
def _fill_taps(
    inside: np.ndarray, z: int, rows: tuple[int, int], columns: tuple[int, int], axis: int, table: np.ndarray
) -> int:
    depth, height, width = inside.shape
    dz, dy, dx = int(axis == 0), int(axis == 1), int(axis == 2)
    count, wall, step = 0, np.uint32(height * width), dy * width + dx
    for y in range(rows[0], rows[1]):
        for x in range(np.uintp(columns[0]), np.uintp(columns[1])):
            count += inside[z, y, x]
    j = 0
    for y in range(rows[0], rows[1]):
        has_back, has_next = z >= dz and y >= dy, z + dz < depth and y + dy < height
        here, x = inside[z, y], columns[0]
        while x < columns[1]:
            start = x
            while x < columns[1] and here[np.uintp(x)]:
                x += 1
            # First as if the run met no wall, which is vector code.
            for tap in range(3):
                first, own = y * width + start + (tap - 1) * step, table[tap * count + j :]
                for n in range(np.uintp(x - start)):
                    own[n] = np.uint32(first) + np.uint32(n)
            if x > start:
                back, ahead = table[j : j + x - start], table[2 * count + j : 2 * count + j + x - start]
                if dx:
                    back[0] = back[0] if start > 0 and here[start - 1] else wall
                    ahead[-1] = ahead[-1] if x < width and here[x] else wall
                else:
                    _wall_off(back, inside[z - dz * has_back, y - dy * has_back, start:], has_back, wall)
                    _wall_off(ahead, inside[z + dz * has_next, y + dy * has_next, start:], has_next, wall)
            j, x = j + x - start, x + 1
    return count


@inline
def _wall_off(taps: np.ndarray, inside: np.ndarray, exists: bool, wall: np.uint32) -> None:
    for n in range(np.uintp(len(taps))):
        taps[n] = taps[n] if exists & inside[n] else wall

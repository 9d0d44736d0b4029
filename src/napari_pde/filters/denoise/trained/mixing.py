"""Compute a voxel's new features as a weighted sum of the features of a few voxels.

Features are float32 arrays with a row for each voxel. Tables of row numbers, the taps, say which voxels are
mixed, and point to a row of zeros where a wall is in the way.
"""

import numpy as np

from napari_pde.engine.jit import inline, kernel
from napari_pde.engine.lanes import WIDTH, Lanes, fma, larger, load, store
from napari_pde.engine.memory import aligned

_ROWS = 6  # at a time: with their weights they fill the sixteen registers of AVX2


def packed(weights: np.ndarray) -> np.ndarray:
    """Reorder weights from taps × inputs × outputs to the layout that `mix` reads."""
    taps, inputs, outputs = weights.shape
    groups = aligned((outputs // WIDTH, taps, inputs, WIDTH), np.float32)
    groups[...] = weights.reshape(taps, inputs, -1, WIDTH).transpose(2, 0, 1, 3)
    return groups


@kernel
def mix(
    sources: tuple[np.ndarray, np.ndarray, np.ndarray],
    taps: np.ndarray,
    weights: np.ndarray,
    bias: np.ndarray,
    floor: np.float32,
    base: np.ndarray | None,
    out: np.ndarray,
    rows: np.ndarray,
) -> None:
    """Set out[rows[j]] = base[rows[j]] + max(bias + Σₜ sources[t][taps[t, j]] @ weights[t], floor).

    Any taps after the third read the third source too.
    """
    last = len(rows) - 1
    for j in range(0, len(rows), _ROWS):
        # A short last batch repeats its last row, so that every voxel gets the same arithmetic.
        j1, j2, j3, j4, j5 = (
            min(j + 1, last),
            min(j + 2, last),
            min(j + 3, last),
            min(j + 4, last),
            min(j + 5, last),
        )
        for group in range(len(weights)):
            column = group * WIDTH
            a0 = a1 = a2 = a3 = a4 = a5 = load(bias, column)
            for tap in range(len(taps)):
                source, table, own = sources[min(tap, 2)], taps[tap], weights[group, tap]
                x0, x1, x2 = source[table[j]], source[table[j1]], source[table[j2]]
                x3, x4, x5 = source[table[j3]], source[table[j4]], source[table[j5]]
                for field in range(np.uintp(len(own))):
                    w = load(own[field], 0)
                    a0, a1, a2 = fma(w, x0[field], a0), fma(w, x1[field], a1), fma(w, x2[field], a2)
                    a3, a4, a5 = fma(w, x3[field], a3), fma(w, x4[field], a4), fma(w, x5[field], a5)
            a0, a1 = (
                _activate(a0, floor, base, rows[j], column),
                _activate(a1, floor, base, rows[j1], column),
            )
            a2, a3 = (
                _activate(a2, floor, base, rows[j2], column),
                _activate(a3, floor, base, rows[j3], column),
            )
            a4, a5 = (
                _activate(a4, floor, base, rows[j4], column),
                _activate(a5, floor, base, rows[j5], column),
            )
            store(out[rows[j]], column, a0)
            store(out[rows[j1]], column, a1)
            store(out[rows[j2]], column, a2)
            store(out[rows[j3]], column, a3)
            store(out[rows[j4]], column, a4)
            store(out[rows[j5]], column, a5)


@inline
def _activate(total: Lanes, floor: np.float32, base: np.ndarray | None, row: int, column: int) -> Lanes:
    total = larger(total, floor)
    return total if base is None else total + load(base[row], column)

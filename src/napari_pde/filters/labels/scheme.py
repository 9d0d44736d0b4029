"""Define the base of the label filters, in which each tile replaces its labels by small integer codes.

Kernels only compare and copy codes, so one float32 kernel serves every dtype, walls are NaN as everywhere,
and no number is ever rounded. Background has code 0.
"""

from dataclasses import dataclass

import numpy as np

from napari_pde.engine.lattice import Lattice, Tile
from napari_pde.engine.memory import require_memory
from napari_pde.engine.scheme import Scheme

_IDENTITY_BELOW = 2**18  # numbers below this are their own codes
_MAX_CODES = 2**24  # that float32 tells apart


@dataclass(frozen=True, kw_only=True)
class LabelScheme(Scheme):
    """Filters labels in one step, whose result never depends on which code a label has."""

    steps: int = 1

    keeps_dtype = True

    @property
    def tile_bytes(self) -> int:
        """Tiles are large: a single step gains little from the cache, and much from fewer ghost cells."""
        return max(self.working_arrays, 5) * 4 * 2**20

    def advance(self, tile: Tile, steps: range) -> None:
        require_code_memory(self.working_arrays * tile.values.size)
        check_whole_numbers(tile.values)
        codes, numbers, count = _encoded(tile.values)
        lattice, core = Lattice(tile, self.margin, np.float32), tile.whole_core
        new = lattice.voxels(self.relabel(lattice, lattice.load(codes)[0], count)[None])[core]
        if lattice.has_walls:
            np.copyto(new, codes[core], casting="unsafe", where=np.isnan(new))
        np.copyto(tile.out, new if numbers is None else numbers[new.astype(np.intp)], casting="unsafe")

    def relabel(self, lattice: Lattice, codes: np.ndarray, count: int) -> np.ndarray:
        """Return the new codes as one lattice array. All codes are below ``count``."""
        raise NotImplementedError("a scheme of labels has its own `relabel`")


def require_code_memory(codes: int) -> None:
    """Raise MemoryError if this many float32 codes do not fit, as when a long reach makes tiles large."""
    require_memory(4 * codes, "filtering labels this far", "ask for less, and check the unit of spacing")


def check_whole_numbers(values: np.ndarray) -> None:
    if values.dtype.kind == "f" and not (whole := np.isfinite(values) & (values == np.rint(values))).all():
        raise ValueError(
            f"labels must be whole numbers, but this image holds {values.flat[whole.argmin()]!s}; "
            "threshold or round it first, or use a filter of grey levels"
        )


def _encoded(values: np.ndarray) -> tuple[np.ndarray, np.ndarray | None, int]:
    """Return the codes, the label of each code (None if they are equal), and an upper bound on the codes."""
    if values.min() >= 0 and (highest := int(values.max())) < _IDENTITY_BELOW:
        return values, None, highest + 1
    flat = values.ravel()
    starts = np.flatnonzero(np.concatenate([[True], flat[1:] != flat[:-1]]))
    runs = flat[starts]
    numbers = np.unique(runs[runs != 0])
    if len(numbers) >= _MAX_CODES:
        raise ValueError(f"over {_MAX_CODES:,} labels lie close together; is this a segmentation?")
    codes = np.where(runs == 0, 0, np.searchsorted(numbers, runs) + 1).astype(np.float32)
    spread = np.repeat(codes, np.diff(starts, append=flat.size)).reshape(values.shape)
    return spread, np.insert(numbers, 0, 0), len(numbers) + 1

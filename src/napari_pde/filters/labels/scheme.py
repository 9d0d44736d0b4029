"""Labels on a lattice: each tile gives its own small codes to the numbers that it holds.

Kernels only compare and copy codes, so one float32 kernel serves every dtype, walls are NaN as everywhere,
and no number is ever rounded. Background has code 0.
"""

from dataclasses import dataclass

import numpy as np

from napari_pde.engine.lattice import Lattice, Tile
from napari_pde.engine.memory import require_memory
from napari_pde.engine.scheme import Scheme

_OWN_CODE = 2**18  # numbers below this are their own codes
_MOST_CODES = 2**24  # that float32 tells apart


@dataclass(frozen=True, kw_only=True)
class LabelScheme(Scheme):
    """One step, whose result never depends on which code a label has."""

    steps: int = 1

    @property
    def keeps_dtype(self) -> bool:
        return True

    @property
    def tile_bytes(self) -> int:
        """One step gains little from the cache, and much from thin ghosts and from memory that is reused."""
        return max(self.arrays, 5) * 4 * 2**20

    def advance(self, tile: Tile, steps: range) -> None:
        require_room(self.arrays * tile.values.size)
        check_whole(tile.values)
        codes, numbers, count = _encoded(tile.values)
        lattice, core = Lattice(tile, self.margin, np.float32), tile.whole_core
        new = lattice.voxels(self.relabel(lattice, lattice.load(codes)[0], count)[None])[core]
        if lattice.has_walls:
            np.copyto(new, codes[core], casting="unsafe", where=np.isnan(new))
        np.copyto(tile.out, new if numbers is None else numbers[new.astype(np.intp)], casting="unsafe")

    def relabel(self, lattice: Lattice, codes: np.ndarray, count: int) -> np.ndarray:
        """The new codes, as one lattice array. All are below ``count``."""
        raise NotImplementedError("a scheme of labels has its own `relabel`")


def require_room(codes: int) -> None:
    """A deep reach makes large tiles."""
    require_memory(4 * codes, "filtering labels this far", "ask for less, and check the unit of spacing")


def check_whole(values: np.ndarray) -> None:
    if values.dtype.kind == "f" and not (whole := np.isfinite(values) & (values == np.rint(values))).all():
        raise ValueError(
            f"labels must be whole numbers, but this image holds {values.flat[whole.argmin()]!s}; "
            "threshold or round it first, or use a filter of grey levels"
        )


def _encoded(values: np.ndarray) -> tuple[np.ndarray, np.ndarray | None, int]:
    """The codes, the number that each stands for unless that is itself, and a bound on them."""
    if values.min() >= 0 and (highest := int(values.max())) < _OWN_CODE:
        return values, None, highest + 1
    flat = values.ravel()
    starts = np.flatnonzero(np.concatenate([[True], flat[1:] != flat[:-1]]))
    runs = flat[starts]
    numbers = np.unique(runs[runs != 0])
    if len(numbers) >= _MOST_CODES:
        raise ValueError(f"over {_MOST_CODES:,} labels lie close together; is this a segmentation?")
    codes = np.where(runs == 0, 0, np.searchsorted(numbers, runs) + 1).astype(np.float32)
    spread = np.repeat(codes, np.diff(starts, append=flat.size)).reshape(values.shape)
    return spread, np.insert(numbers, 0, 0), len(numbers) + 1

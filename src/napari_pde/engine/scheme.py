"""The contract between the engine and a filter."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from napari_pde.engine.lattice import Lattice, Tile

MAX_STEPS = 100_000


def check_step_count(steps: int) -> None:
    if steps > MAX_STEPS:
        raise ValueError(
            f"this would take {steps:,} steps and the limit is {MAX_STEPS:,}; "
            "ask for less, and check that lengths are in the unit of spacing"
        )


@dataclass(frozen=True, kw_only=True)
class Scheme:
    """A filter with every parameter settled: a number of steps that can be taken on any tile of the image.

    What a step makes of a voxel may depend only on the values within its reach, never on where the tile was
    cut. Threads, chunks, stages and previews then all give the same bits.
    """

    steps: int
    spacing: tuple[float, ...]  # in units of the finest
    joins_channels: bool = False  # whether a tile must hold all channels

    def __post_init__(self) -> None:
        check_step_count(self.steps)

    @property
    def ndim(self) -> int:
        return len(self.spacing)

    @property
    def keeps_dtype(self) -> bool:
        """Whether the result has the image's dtype. Such a scheme does its arithmetic in float32."""
        return False

    @property
    def reads_source(self) -> bool:
        """Whether later steps look at the unfiltered image."""
        return False

    @property
    def step_reach(self) -> tuple[int, ...]:
        """How far one step looks along each axis, in voxels."""
        return (1,) * self.ndim

    def reach(self, steps: int) -> tuple[int, ...]:
        """The ghost cells that so many steps need on each axis."""
        return tuple(steps * voxels for voxels in self.step_reach)

    @property
    def margin(self) -> tuple[int, ...]:
        """How far one kernel looks past a face, and so how thick the lattice's walls must be."""
        return (1,) * self.ndim

    @property
    def arrays(self) -> int:
        """About how many working arrays it takes for each channel; this sets the size of tiles."""
        return 2

    @property
    def step_cost(self) -> float:
        """About how long a step takes, in heat steps; this sets how many are fused between reads."""
        return 1.0

    @property
    def tile_bytes(self) -> int | None:
        """The size of working arrays that suits it, if the engine is not to choose."""
        return None

    @property
    def streams(self) -> bool:
        """Whether `advance` holds ``arrays`` slices for each step, not so many copies of the whole tile."""
        return False

    @property
    def passes(self) -> tuple["Scheme", ...]:
        """Schemes of one step and less reach, that in turn give the same bits where there is no wall."""
        return ()

    def advance(self, tile: Tile, steps: range) -> None:
        """Take some of the steps on a tile, and write its core out."""
        lattice = Lattice(tile, self.margin)
        lattice.store(self.evolve(lattice, lattice.load(tile.values), steps))

    def evolve(self, lattice: Lattice, u: np.ndarray, steps: range) -> np.ndarray:
        """Take the steps on lattice arrays, a row for each channel. NaN in ``u`` must stay NaN."""
        raise NotImplementedError("a scheme has its own `evolve`, or its own `advance`")

    def frames(self, count: int) -> list[Self]:
        """At most ``count`` shorter runs, evenly spread from none of this one to all of it."""
        stops = np.unique(np.linspace(0, self.steps, count).round().astype(int))
        return [replace(self, steps=int(stop)) for stop in stops]

    def continues(self, earlier: Self) -> bool:
        """Whether the result of ``earlier`` is a state that this scheme passes through."""
        return earlier.steps <= self.steps and earlier == replace(self, steps=earlier.steps)

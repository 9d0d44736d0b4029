"""Define the interface between the engine and a filter's numerical method."""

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
    """Describes a filter with all parameters known, as a number of steps that can be taken on any tile.

    A voxel's value after a step may depend only on the values within the step's reach, never on where the
    tile was cut. Threads, chunks, stages and previews then all give the same bits. A subclass overrides
    `evolve` or `advance`, and the properties whose defaults do not fit it.
    """

    steps: int
    spacing: tuple[float, ...]  # divided by the smallest spacing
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
    def squares_differences(self) -> bool:
        """Whether it squares differences and has no parameter in grey levels, so that it is rescaled."""
        return False

    @property
    def reads_source(self) -> bool:
        """Whether later steps also read the unfiltered image."""
        return False

    @property
    def step_reach(self) -> tuple[int, ...]:
        """The distance in voxels, on each axis, over which one step reads its input."""
        return (1,) * self.ndim

    def reach(self, steps: int) -> tuple[int, ...]:
        """Return the number of ghost cells that this many steps need on each axis."""
        return tuple(steps * voxels for voxels in self.step_reach)

    @property
    def margin(self) -> tuple[int, ...]:
        """The farthest that a kernel reads past the tile on each axis, which sets the lattice's padding."""
        return (1,) * self.ndim

    @property
    def working_arrays(self) -> int:
        """The approximate number of working arrays for each channel, which sets the size of tiles."""
        return 2

    @property
    def step_cost(self) -> float:
        """The time of a step relative to a heat step, which sets how many are taken on a tile at once."""
        return 1.0

    @property
    def ghost_frame_cost(self) -> float:
        """Like `step_cost`, for a frame that is only read, if frames are filtered together."""
        return self.step_cost

    @property
    def tile_bytes(self) -> int | None:
        """The preferred size in bytes of a tile's working arrays, or None to let the engine choose."""
        return None

    @property
    def block_bytes(self) -> int | None:
        """The most memory in bytes for a block of a large file, or None for the usual limit."""
        return None

    @property
    def streams(self) -> bool:
        """Whether `advance` holds only ``working_arrays`` slices for each step, and not whole tiles."""
        return False

    @property
    def passes(self) -> tuple["Scheme", ...]:
        """The one-step schemes of less reach that, run in turn, give the same bits if there are no walls."""
        return ()

    def advance(self, tile: Tile, steps: range) -> None:
        """Take some of the steps on a tile, and write its core out."""
        lattice = Lattice(tile, self.margin)
        lattice.store(self.evolve(lattice, lattice.load(tile.values), steps))

    def evolve(self, lattice: Lattice, u: np.ndarray, steps: range) -> np.ndarray:
        """Take the steps on lattice arrays, a row for each channel. NaN in ``u`` must stay NaN."""
        raise NotImplementedError("a scheme has its own `evolve`, or its own `advance`")

    def frames(self, count: int) -> list[Self]:
        """Return at most ``count`` shorter runs, evenly spaced from no filtering to this scheme."""
        stops = np.unique(np.linspace(0, self.steps, count).round().astype(int))
        return [replace(self, steps=int(stop)) for stop in stops]

    def continues(self, earlier: Self) -> bool:
        """Tell whether this scheme can continue from the result of ``earlier``."""
        return earlier.steps <= self.steps and earlier == replace(self, steps=earlier.steps)

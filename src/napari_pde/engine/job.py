"""A job is a filter call with every parameter chosen, which can compute any region of its result."""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from napari_pde.engine.block import Block, advance_block
from napari_pde.engine.grid import Grid, Region, extent, relative_to, whole, with_ghosts
from napari_pde.engine.image import Array, CheckedImage, cut, read
from napari_pde.engine.memory import ArrayCache, require_memory
from napari_pde.engine.progress import Progress
from napari_pde.engine.scheme import Scheme

Review = Callable[[Array], tuple[str, ...]]


@dataclass(frozen=True, eq=False)
class Job:
    image: CheckedImage
    scheme: Scheme
    # The filter's own, which give the same job again. A planner lists only those that it chose.
    parameters: dict[str, Any] = dataclasses.field(default_factory=dict)
    field: tuple[Array, ...] = ()  # the components of a direction field, each aligned like the mask
    threads: int = 1
    corner: tuple[int, ...] = ()  # where the image begins, if it is cut from the one that was planned on
    warnings: tuple[str, ...] = ()  # about how the parameters were chosen
    summary: str = ""  # what it does with the frames of a series, in plain words
    review: Review | None = None  # returns warnings about the whole result, for whoever computes that

    @property
    def grid(self) -> Grid:
        return self.image.grid

    @property
    def dtype(self) -> np.dtype:
        """The result's dtype."""
        return self.image.data.dtype.newbyteorder("=") if self.scheme.keeps_dtype else self.image.dtype

    @property
    def nbytes(self) -> int:
        """The size of the whole result."""
        return math.prod(self.grid.shape) * self.dtype.itemsize

    @property
    def joined_axis(self) -> int | None:
        """The channel axis, if the scheme needs all of it at once."""
        return self.grid.channel_axis if self.scheme.joins_channels else None

    @property
    def side_inputs(self) -> list[Array]:
        """The arrays that are read beside the image: the field's components, and last the mask."""
        return [*self.field] if self.image.mask is None else [*self.field, self.image.mask]

    def reach(self, steps: int | None = None) -> tuple[int, ...]:
        """Count the ghost cells needed on each axis of the array, for so many steps or for all."""
        return self.grid.per_array_axis(self.scheme.reach(self.scheme.steps if steps is None else steps))

    def needed_for(self, region: Region, steps: int | None = None) -> Region:
        """Return the part of the input that a region of the result depends on."""
        return self._with_all_channels(with_ghosts(region, self.reach(steps), self.grid.shape))

    def cost(self, region: Region) -> float:
        """Estimate the work for a region, in heat steps of one voxel; a core does a few billion a second."""
        halfway = self.needed_for(region, -(-self.scheme.steps // 2))
        time, scheme = self.grid.time_axis, self.scheme
        own = 1 if time is None else extent(region)[time] / extent(halfway)[time]
        each = own * scheme.step_cost + (1 - own) * scheme.ghost_frame_cost
        return math.prod(extent(halfway)) * scheme.steps * each

    def compute(
        self,
        region: Region | None = None,
        progress: Progress | None = None,
        steps: range | None = None,
        state: Array | None = None,
        cache: ArrayCache | None = None,
    ) -> np.ndarray:
        """Compute exactly these voxels of the result, reading only what they depend on.

        ``region`` has a slice with a start and a stop for every axis. To go in stages, give the ``steps`` to
        take, and as ``state`` the whole result of the steps before them. A ``cache`` may save work, and
        changes no result.
        """
        region = whole(self.grid.shape) if region is None else region
        steps = range(self.scheme.steps) if steps is None else steps
        needed = self.needed_for(region, len(steps))
        require_memory(
            2 * math.prod(extent(needed)) * self.dtype.itemsize,
            "filtering this image",
            "pass it as a dask or zarr array, or filter from file to file",
        )
        data, mask = self.image.data, self.image.mask
        arrays = [data] if state is None else [state, data] if self.scheme.reads_source else [state]
        parts = read([cut(array, needed) for array in (*arrays, *self.side_inputs)])
        # Independent axes have no ghosts, and joined channels are computed together.
        core = self._with_all_channels(region)
        corner = self.corner or (0,) * len(needed)
        block = Block(
            values=parts[0],
            source=parts[len(arrays) - 1],
            mask=None if mask is None else parts[-1],
            field=tuple(parts[len(arrays) :][: len(self.field)]),
            core=relative_to(core, needed),
            origin=tuple(part.start + at for part, at in zip(needed, corner, strict=True)),
            cache=cache,
        )
        result = advance_block(block, self.scheme, self.grid, steps, self.dtype, self.threads, progress)
        return result if core == region else result[relative_to(region, core)]

    def _with_all_channels(self, region: Region) -> Region:
        everything = whole(self.grid.shape)
        return tuple(
            everything[axis] if axis == self.joined_axis else part for axis, part in enumerate(region)
        )

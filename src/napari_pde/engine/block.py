"""Run a scheme on a block in memory: in cache-sized tiles, several steps at a time, on threads."""

import itertools
import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from napari_pde.engine.grid import Grid, Region, extent, relative_to, with_ghosts
from napari_pde.engine.lattice import Tile
from napari_pde.engine.memory import ArrayCache, Scratch
from napari_pde.engine.progress import Progress, part_of
from napari_pde.engine.scheme import Scheme
from napari_pde.engine.threads import ThreadPool
from napari_pde.engine.tiling import Shape, ghost_factor, piece_counts, pieces, voxels_with_ghosts

_CACHED_TILE_BYTES = 8 * 2**20  # of working arrays: a thread's share of a last-level cache
_LARGEST_TILE_BYTES = 256 * 2**20
_SMALLEST_TILE_VOXELS = 2**15  # below this, Python's overhead outweighs a second thread
_LOAD_AND_STORE_COST = 3.0  # relative to one step of the heat equation
_FUSED_STEPS = (1, 2, 3, 4, 5, 7, 10, 14, 20, 32)  # candidates for the steps taken on a tile at once
_LARGE_SCRATCH_PENALTY = 1.5  # scratch as large as the image must be this much faster


@dataclass(frozen=True)
class Block:
    """Holds part of an image with its ghost cells. The other arrays broadcast against ``values``."""

    values: np.ndarray  # after the earlier steps
    source: np.ndarray  # before any step
    mask: np.ndarray | None
    field: tuple[np.ndarray, ...]
    core: Region  # the part to compute, without ghost cells
    origin: tuple[int, ...]  # of ``values`` in the image
    cache: ArrayCache | None = None

    def reoriented(self, grid: Grid) -> "Block":
        """Return views of the block in the orientation in which the grid is filtered."""
        view, shape = grid.orientation.apply, self.values.shape
        place = [slice(start, start + size) for start, size in zip(self.origin, shape, strict=True)]
        return Block(
            view(self.values),
            view(self.source),
            None if self.mask is None else view(self.mask),
            tuple(map(view, self.field)),
            grid.orientation.region(self.core, shape),
            tuple(part.start for part in grid.orientation.region(place, grid.uncut_shape)),
            self.cache,
        )


def advance_block(
    block: Block,
    scheme: Scheme,
    grid: Grid,
    steps: range,
    dtype: np.dtype,
    threads: int,
    progress: Progress | None,
) -> np.ndarray:
    """Take the steps on a block, and return its core."""
    out = np.empty(extent(block.core), dtype)
    if progress:
        progress(0.0)
    if steps:
        block = block.reoriented(grid) if grid.orientation else block
        runner = _BlockRunner(block, scheme, grid.reoriented, grid.orientation.apply(out), threads)
        runner.run(steps, progress)
    else:
        with np.errstate(over="ignore"):
            np.copyto(out, block.values[block.core], casting="unsafe")
        if progress:
            progress(1.0)
    return out


class _BlockRunner:
    """Cuts a block into tiles and the steps into stages, and runs the tiles of each stage on threads.

    Its arrays are views with the independent axes (such as time) first, then one channel axis, then the
    grid's `tile_axes`.
    """

    def __init__(self, block: Block, scheme: Scheme, grid: Grid, out: np.ndarray, threads: int) -> None:
        joined = [grid.channel_axis] if scheme.joins_channels and grid.channel_axis is not None else []
        independent = [axis for axis in range(out.ndim) if axis not in (*joined, *grid.tile_axes)]

        def reordered(array: np.ndarray) -> np.ndarray:
            view = array.transpose(*independent, *joined, *grid.tile_axes)
            return view if joined else np.expand_dims(view, len(independent))

        def broadcast(array: np.ndarray) -> np.ndarray:
            return reordered(np.broadcast_to(array, block.values.shape))

        self.scheme, self.threads, self.cache = scheme, threads, block.cache
        self.values, self.source, self.out = reordered(block.values), reordered(block.source), reordered(out)
        self.mask = None if block.mask is None else broadcast(block.mask)
        self.field = tuple(broadcast(component) for component in block.field)
        self.core = tuple(block.core[axis] for axis in grid.tile_axes)
        self.origin = tuple(block.origin[axis] for axis in grid.tile_axes)
        self.channel_axis = grid.channel_axis
        self.first_indices = {axis: block.origin[axis] for axis in independent}
        self.shape = self.values.shape[-len(grid.tile_axes) :]
        itemsize = 4 if scheme.keeps_dtype else out.itemsize
        self.voxel_bytes = scheme.working_arrays * self.values.shape[len(independent)] * itemsize
        self.independent_indices = list(np.ndindex(self.values.shape[: len(independent)]))

    def run(self, steps: range, progress: Progress | None) -> None:
        stage_count, tile_bytes = self._cheapest_layout(len(steps))
        stages = [steps[part] for (part,) in pieces((slice(0, len(steps)),), (stage_count,))]
        # Stages alternate between two arrays, of which the result is one if it is large enough.
        out_is_usable = self.out.shape == self.values.shape and self.out.flags.c_contiguous
        buffers = {0: self.out} if out_is_usable else {}
        state = self.values
        with ThreadPool(self.threads) as pool:
            for index, stage in enumerate(stages):
                region = with_ghosts(self.core, self.scheme.reach(steps.stop - stage.stop), self.shape)
                if stage is stages[-1]:
                    target, result = self.out, self.out
                else:
                    parity = (stage_count - 1 - index) % 2
                    if parity not in buffers:
                        buffers[parity] = np.empty(self.values.shape, self.out.dtype)
                    result = buffers[parity]
                    target = result[(slice(None),) * (result.ndim - len(region)) + region]
                counts, _ = self._tiling(region, len(stage), tile_bytes)
                tiles = [(item, core) for item in self.independent_indices for core in pieces(region, counts)]
                work = partial(self._advance_tile, pool, stage, state, target, region)
                pool.run(work, tiles, part_of(progress, index, stage_count))
                state = result

    def _advance_tile(
        self,
        pool: ThreadPool,
        stage: range,
        state: np.ndarray,
        target: np.ndarray,
        region: Region,
        task: tuple[tuple[int, ...], Region],
        scratch: Scratch,
    ) -> None:
        item, core = task
        ghosted = with_ghosts(core, self.scheme.reach(len(stage)), self.shape)
        index = (slice(None), *ghosted)
        starts = zip(self.first_indices.items(), item, strict=True)
        indices: dict[int | None, int] = {axis: first + own for (axis, first), own in starts}
        tile = Tile(
            values=state[item][index],
            source=self.source[item][index],
            mask=None if self.mask is None else self.mask[item][index],
            field=tuple(component[item][index] for component in self.field),
            core=relative_to(core, ghosted),
            out=target[item][(slice(None), *relative_to(core, region))],
            origin=tuple(start + part.start for start, part in zip(self.origin, ghosted, strict=True)),
            channel=indices.pop(self.channel_axis, 0),
            frame=tuple(indices.values()),
            scratch=scratch,
            checkpoint=pool.checkpoint,
            cache=self.cache,
            progress=pool.report,
        )
        self.scheme.advance(tile, stage)

    def _tiling(self, region: Region, steps: int, tile_bytes: int) -> tuple[Shape, float]:
        """Return the number of tiles on each axis of a stage's region, and an estimate of its time."""
        scheme, reach = self.scheme, self.scheme.reach(steps)
        core, shape = extent(region), extent(with_ghosts(region, reach, self.shape))
        voxels, voxel_bytes = math.prod(shape), self.voxel_bytes
        mean_depth = (core[0] + shape[0]) / 2 / shape[0]  # each step needs fewer ghost slices
        split_among_threads = len(self.independent_indices) < self.threads and voxels > _SMALLEST_TILE_VOXELS
        uncut: Shape = ()
        if scheme.streams:
            uncut, core, shape, reach = (1,), core[1:], shape[1:], reach[1:]
            voxel_bytes *= steps + 1
        sizes = (tile_bytes // voxel_bytes, _LARGEST_TILE_BYTES // voxel_bytes)
        counts = piece_counts(shape, reach, *sizes, self.threads if split_among_threads else 1, core)
        nbytes = voxels_with_ghosts(shape, counts, reach) * voxel_bytes
        step_cost = scheme.step_cost + (scheme.working_arrays / 2 if nbytes > 2 * _CACHED_TILE_BYTES else 0)
        read_factor = ghost_factor(shape, counts, reach)
        step_factor = mean_depth * ghost_factor(shape, counts, (reach[0] // 2, *reach[1:]))
        work = voxels * (step_factor * steps * step_cost + read_factor * _LOAD_AND_STORE_COST)
        if nbytes * self.threads > max(self.out.nbytes / 2, _CACHED_TILE_BYTES * self.threads):
            work *= _LARGE_SCRATCH_PENALTY
        return uncut + counts, work / min(math.prod(counts) * len(self.independent_indices), self.threads)

    def _cheapest_layout(self, steps: int) -> tuple[int, int]:
        """Choose the number of stages and the size of tiles in bytes.

        Fewer stages pass over memory less often and smaller tiles stay in the cache; both cost ghosts.
        """

        def cost(layout: tuple[int, int]) -> float:
            stages, tile_bytes = layout
            fused = -(-steps // stages)
            middle = with_ghosts(self.core, self.scheme.reach((steps - fused) // 2), self.shape)
            return self._tiling(middle, fused, tile_bytes)[1] * steps / fused

        stage_counts = sorted({-(-steps // fused) for fused in _FUSED_STEPS})
        preferred = self.scheme.tile_bytes
        sizes = (preferred,) if preferred else (_CACHED_TILE_BYTES, _LARGEST_TILE_BYTES)
        return min(itertools.product(stage_counts, sizes), key=cost)

"""Apply the bilateral filter: a Gaussian blur that leaves out neighbours of a different brightness."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Literal, Self

import numpy as np

from napari_pde.engine.grid import Region, with_ghosts
from napari_pde.engine.image import CheckedImage
from napari_pde.engine.jit import kernel
from napari_pde.engine.job import Job
from napari_pde.engine.lanes import (
    LOG2_E,
    WIDTH,
    count,
    filled,
    fma,
    halved,
    is_number,
    load,
    or_zero,
    store,
    where,
)
from napari_pde.engine.lattice import Lattice, Span, Tile
from napari_pde.engine.progress import Progress
from napari_pde.engine.scheme import Scheme
from napari_pde.registry.filter import in_voxels, register, run_filter
from napari_pde.registry.parameters import CHANNEL_FACTORS, SHARED_EDGES, About
from napari_pde.registry.thresholds import Factors, threshold_job
from napari_pde.registry.types import ArrayT, Axes, Mask, Spacing

MAX_WINDOW_VOXELS = 250_000

_AUTOMATIC_RANGE = 2.0  # in noise levels
_TAPS_PER_CALL = 2**26  # a few hundredths of a second, so that cancelling is quick


def bilateral(
    image: ArrayT,
    sigma: float,
    sigma_range: float | None = None,
    *,
    truncate: float = 3.0,
    window: Literal["box", "ball"] = "box",
    shared_edges: bool = False,
    channel_factors: Sequence[float] | None = None,
    spacing: Spacing | None = None,
    axes: Axes | None = None,
    channel_axis: int | None = None,
    mask: Mask | None = None,
    progress: Progress | None = None,
    threads: int | None = None,
    removed: bool = False,
) -> ArrayT:
    """Average each voxel with the neighbours that resemble it.

    One pass, with weights exp(−distance²/2σ²) · exp(−difference²/2σᵣ²).

    Parameters
    ----------
    image : array
        Two or more dimensions of any real dtype: NumPy, dask or zarr. It is never changed.
    sigma : float
        σ, in the unit of `spacing`.
    sigma_range : float, optional
        σᵣ, in grey levels. Default: twice the noise level.
    truncate : float
        The window reaches ``ceil(truncate * sigma / spacing)`` voxels to each side.
    window : str
        ``"box"``, or ``"ball"`` for the ellipsoid inside that.
    shared_edges : bool
        Weigh all channels alike, by their root-mean-square difference.
    channel_factors : sequence of float, optional
        What `sigma_range` is multiplied by in each channel. Default: they follow the noise if it does.
    spacing, axes, channel_axis, mask, progress, threads, removed
        Common to all filters.

    References
    ----------
    Tomasi C, Manduchi R (1998). Bilateral filtering for gray and color images. Proc ICCV, 839–846.

    Examples
    --------
    >>> edge = np.repeat([[0.0, 100.0]], 4, axis=0)
    >>> pde.bilateral(edge, sigma=1, sigma_range=5)[0].round(6)
    array([  0., 100.])
    """
    return run_filter(bilateral, locals())


@register(
    bilateral,
    "Bilateral",
    sigma=About("length", "Blur width", "How far away neighbours still count.", typical=1),
    sigma_range=About(
        "grey",
        "Brightness range",
        "Neighbours that differ in brightness by much more than this are left out, which keeps edges.",
        typical=_AUTOMATIC_RANGE,
    ),
    truncate=About(
        "number", "Window size", "How many blur widths the window reaches. Less is quicker.", expert=True
    ),
    window=About(
        "choice", "Window shape", "A ball leaves out the faint corners, and is quicker.", expert=True
    ),
    shared_edges=SHARED_EDGES,
    channel_factors=CHANNEL_FACTORS,
)
def _plan_bilateral(
    image: CheckedImage,
    sigma: float,
    sigma_range: float | None,
    truncate: float,
    window: str,
    shared_edges: bool,
    channel_factors: Factors,
) -> Job:
    grid = image.grid
    sigma = in_voxels(sigma, grid, "sigma")
    radii = tuple(
        math.ceil(min(truncate * sigma / h, MAX_WINDOW_VOXELS) - 1e-9) for h in grid.relative_spacing
    )
    if math.prod(2 * radius + 1 for radius in radii) > MAX_WINDOW_VOXELS:
        raise ValueError(
            f"the window would reach {radii} voxels, and may hold {MAX_WINDOW_VOXELS:,} in all; "
            "lower sigma or truncate, or use perona_malik for a wide blur"
        )

    def scheme_for(sigma_range: float) -> Scheme:
        return Bilateral(
            steps=int(any(radii)),
            spacing=grid.relative_spacing,
            joins_channels=shared_edges and grid.channel_axis is not None,
            sigma=sigma,
            sigma_range=sigma_range,
            radii=radii,
            ball=window == "ball",
        )

    return threshold_job(
        image, scheme_for, "sigma_range", sigma_range, _AUTOMATIC_RANGE, channel_factors, shared_edges
    )


@dataclass(frozen=True, kw_only=True)
class Bilateral(Scheme):
    """Takes the bilateral filter's weighted average as a single step."""

    sigma: float
    sigma_range: float
    radii: tuple[int, ...]
    ball: bool

    @property
    def step_reach(self) -> tuple[int, ...]:
        return self.radii

    @property
    def margin(self) -> tuple[int, ...]:
        return self.radii

    working_arrays = 4

    @property
    def step_cost(self) -> float:
        return 0.8 * math.prod(2 * radius + 1 for radius in self.radii)

    def frames(self, count: int) -> list[Self]:
        shares = np.linspace(0, 1, count).tolist()
        return [
            replace(self, steps=self.steps * (share > 0), sigma=self.sigma * share**0.5) for share in shares
        ]

    def advance(self, tile: Tile, steps: range) -> None:
        """Pad the tile by mirroring where it lacks ghost cells, at the image's border, and filter it."""
        sides = zip(self.radii, tile.core, tile.values.shape[1:], strict=True)
        widths = [
            (0, 0),
            *((max(r - part.start, 0), max(r - (size - part.stop), 0)) for r, part, size in sides),
        ]
        mirrored = replace(
            tile,
            values=np.pad(tile.values, widths, "symmetric"),
            mask=None if tile.mask is None else np.pad(tile.mask, widths, "symmetric"),
            core=tuple(
                slice(p.start + low, p.stop + low) for p, (low, _) in zip(tile.core, widths[1:], strict=True)
            ),
        )
        super().advance(mirrored, steps)

    def evolve(self, lattice: Lattice, u: np.ndarray, steps: range) -> np.ndarray:
        offsets, parents = _window(self.radii, self.ball)
        # Both exponents are to the base 2.
        distances = (np.square(offsets * self.spacing).sum(axis=1) * LOG2_E / (2 * self.sigma**2)).astype(
            u.dtype
        )
        gain = min(math.sqrt(LOG2_E / (2 * len(u))) / self.sigma_range, float(np.finfo(u.dtype).max))
        jumps, out, core = offsets @ np.array(lattice.strides), lattice.new(len(u)), lattice.tile.core
        out[:] = np.nan if len(u) > 1 else 0
        if len(u) == 1:
            totals = lattice.new(1)
            totals[:] = 0
            half = np.flatnonzero(jumps >= offsets[:, -1])  # from the centre's row on
            half = half[np.lexsort((jumps[half], offsets[half, -1]))]
            columns = np.searchsorted(offsets[half, -1], range(-self.radii[-1], self.radii[-1] + 2))
            taps = (columns, jumps[half], distances[half])
            ghosted = with_ghosts(core, self.radii, lattice.shape)
            for rows, length in _row_batches(
                lattice, (slice(ghosted[0].start, core[0].stop), *ghosted[1:]), len(jumps)
            ):
                _sum_pairs(u[0], out[0], totals[0], rows, length, *taps, gain)
            _normalise(u[0], out[0], totals[0], lattice.span(0))
        if len(u) > 1 or lattice.has_walls:
            visible = lattice.buffer(len(offsets) * WIDTH)
            for rows, length in _row_batches(lattice, core, len(jumps)):
                _average_within_walls(u, out, rows, length, jumps, distances, gain, parents, visible)
        return out


def _row_batches(lattice: Lattice, box: Region, taps: int) -> Iterator[tuple[np.ndarray, int]]:
    """Yield the flat start indices of the box's rows, a batch at a time, and the rows' length."""
    corners = np.meshgrid(
        *(np.arange(part.start, part.stop) for part in box[:-1]), box[-1].start, indexing="ij"
    )
    starts = lattice.span()[0] + np.dot(lattice.strides, np.reshape(corners, (len(box), -1)))
    length = box[-1].stop - box[-1].start
    for batch in np.array_split(starts, min(len(starts), 1 + len(starts) * length * taps // _TAPS_PER_CALL)):
        lattice.tile.checkpoint()
        yield batch, length


@lru_cache(maxsize=8)
def _window(radii: tuple[int, ...], ball: bool) -> tuple[np.ndarray, np.ndarray]:
    """Return the window's offsets from the centre outwards, and for each its neighbours nearer the centre."""
    offsets = sorted(itertools.product(*(range(-r, r + 1) for r in radii)), key=lambda o: sum(map(abs, o)))
    if ball:
        scale = math.prod(max(r, 1) for r in radii)  # whole numbers, so that the rim is not left to rounding
        sizes = (sum((x * scale // max(r, 1)) ** 2 for x, r in zip(o, radii, strict=True)) for o in offsets)
        offsets = [offset for offset, size in zip(offsets, sizes, strict=True) if size <= scale**2]
    index = {offset: k for k, offset in enumerate(offsets)}
    parents = []
    for offset in offsets:
        inward = [
            index[(*offset[:a], x - (1 if x > 0 else -1), *offset[a + 1 :])]
            for a, x in enumerate(offset)
            if x
        ]
        parents.append(((inward or [0]) * 3)[:3])
    return np.array(offsets), np.array(parents)


@kernel
def _sum_pairs(
    u: np.ndarray,
    changes: np.ndarray,
    totals: np.ndarray,
    rows: np.ndarray,
    length: int,
    columns: np.ndarray,
    jumps: np.ndarray,
    distances: np.ndarray,
    gain: float,
) -> None:
    """Sum the weights and weighted differences around each voxel. A wall in the window makes them NaN.

    A pair of voxels has one weight, so it is computed once and added to both. The taps go by column of the
    window, and then by row from the centre's on. In this order, and with no sharing within the centre's row,
    the order of a voxel's sums does not depend on its lane.
    """
    for start in rows:
        for column in range(len(columns) - 1):
            first, stop = columns[column], columns[column + 1]
            for i in range(start, start + length, WIDTH):
                centre, change, total = load(u, i), load(changes, i), load(totals, i)
                for k in range(np.uintp(first), np.uintp(stop)):
                    j = i + jumps[k]
                    difference = load(u, j) - centre
                    scaled = difference * gain
                    weight = halved(fma(scaled, scaled, distances[k]))
                    change, total = fma(weight, difference, change), total + weight
                    if k > np.uintp(first):
                        store(changes, j, fma(-weight, difference, load(changes, j)))
                        store(totals, j, load(totals, j) + weight)
                store(changes, i, change)
                store(totals, i, total)


@kernel
def _normalise(u: np.ndarray, changes: np.ndarray, totals: np.ndarray, span: Span) -> None:
    for i in range(span[0], span[1], WIDTH):
        store(changes, i, load(u, i) + load(changes, i) / load(totals, i))


@kernel
def _average_within_walls(
    u: np.ndarray,
    out: np.ndarray,
    rows: np.ndarray,
    length: int,
    jumps: np.ndarray,
    distances: np.ndarray,
    gain: float,
    parents: np.ndarray,
    visible: np.ndarray,
) -> None:
    """Where ``out`` is NaN, average the voxels that a path from the centre reaches without meeting a wall.

    This is the slower kernel, which also serves several channels that share their weights.
    """
    for start in rows:
        for i in range(start, start + length, WIDTH):
            for channel in range(len(u)):
                centre, known = load(u[channel], i), load(out[channel], i)
                if count(is_number(known)) == count(is_number(centre)):
                    continue
                change, total = filled(centre, 0.0), filled(centre, 1.0)
                store(visible, 0, 1.0)
                for k in range(1, len(jumps)):
                    difference = load(u[channel], i + jumps[k]) - centre
                    reached = load(visible, parents[k, 0] * WIDTH) + load(visible, parents[k, 1] * WIDTH)
                    use = (reached + load(visible, parents[k, 2] * WIDTH) > 0.0) & is_number(difference)
                    store(visible, k * WIDTH, where(use, filled(centre, 1.0), 0.0))
                    exponent = filled(centre, distances[k])
                    for other in range(len(u)):
                        scaled = or_zero(load(u[other], i + jumps[k]) - load(u[other], i)) * gain
                        exponent = fma(scaled, scaled, exponent)
                    weight = where(use, halved(exponent), 0.0)
                    change = fma(weight, or_zero(difference), change)
                    total += weight
                store(out[channel], i, where(is_number(known), known, centre + change / total))

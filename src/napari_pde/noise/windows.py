"""Ask the network about one frame's sample, and choose how much of the noise that it finds to believe."""

import math
from dataclasses import dataclass

import numpy as np

from napari_pde.engine.grid import Grid
from napari_pde.noise import features, network
from napari_pde.noise.features import BLOCK, CELL

# The 90 % quantile over the 10 % one. Up to the first the median is taken, at the second the low quantile,
# and from the third the noise counts as unknown: the figure then lies twice as far below the median.
SURE, UNSURE, LOST = 1.6, 2.3, 3.0

_EDGE, _LARGEST_EDGE = 68, 100  # of a window, as in training
_FEWEST_SLICES = 3


@dataclass(frozen=True)
class CellNoise:
    """The noise of the cells of one frame that are not constant."""

    log_noise: np.ndarray  # what is believed, of the quantiles
    quantiles: np.ndarray  # the 10, 50 and 90 % quantiles of the log noise, along the last axis
    brightness: np.ndarray
    power: np.ndarray  # the mean square of the differences from a repeat, or NaN
    places: np.ndarray  # from 0 to 1 along each spatial axis
    foreground: np.ndarray  # which are brighter than the background, or all if few are
    correlation: np.ndarray  # of neighbours, along each spatial axis
    spread: float  # the 90 % quantile over the 10 % one, in the foreground

    @property
    def levels(self) -> np.ndarray:
        """The three quantiles of the foreground's standard deviation."""
        return root_mean_square(self.quantiles[self.foreground])


def root_mean_square(logs: np.ndarray) -> np.ndarray:
    """Average standard deviations that are given as logs, along the first axis."""
    largest = logs.max(axis=0)
    return np.exp(largest) * np.sqrt(np.exp(2 * (logs - largest)).mean(axis=0))


def window_shapes(grid: Grid) -> list[tuple[tuple[int, ...], int | None]]:
    """List the shapes of the windows to read, each with the axis across its slices.

    That is the coarsest axis, or else the shortest. Where several tie all are used, so that their order
    does not matter.
    """
    sizes = grid.spatial_shape
    edges = [
        size if size < BLOCK else size // CELL * CELL if size <= _LARGEST_EDGE else _EDGE for size in sizes
    ]
    if grid.ndim == 2:
        return [(tuple(edges), None)]
    ranks = [
        (min(size, BLOCK), -round(step, 1), size)
        for size, step in zip(sizes, grid.relative_spacing, strict=True)
    ]
    return [
        ((*edges[:axis], 3 if sizes[axis] >= _FEWEST_SLICES else 1, *edges[axis + 1 :]), axis)
        for axis, rank in enumerate(ranks)
        if rank == min(ranks)
    ]


def cells_in(shape: tuple[int, ...], across: int | None) -> int:
    return math.prod(max(edge // CELL - 1, 1) for axis, edge in enumerate(shape) if axis != across)


def cell_noise(
    patches: np.ndarray,
    corners: np.ndarray,
    across: int | None,
    grid: Grid,
    modality: str | None,
    differences: np.ndarray | None = None,
) -> CellNoise | None:
    """Estimate the noise of some patches, or of their `differences` from a repeat. None if they have none."""
    if np.isnan(patches).all():
        return None
    totals = np.nansum(np.abs(patches - np.nanmin(patches)), axis=tuple(range(1, patches.ndim)))
    order = np.argsort(totals, stable=True)
    patches, corners = patches[order], corners[order]  # so that sums do not depend on how the image lies
    judged = patches if differences is None else differences[order]
    plane = [axis for axis in range(grid.ndim) if axis != across]
    roughness = [np.nansum(np.abs(np.diff(judged, axis=1 + axis))) for axis in plane]
    plane = plane[:: -1 if roughness[0] > roughness[1] else 1]  # an order that a transpose leaves alone
    windows = _as_windows(judged, across, plane)
    if not _has_fine_detail(windows[:, 1]):
        return None
    cells = features.describe(windows, modality)
    log_noise, correlation = network.predict(cells)
    quantiles = log_noise + math.log(cells.scale)
    used = cells.varying[cells.inside] & (np.abs(cells.spike[cells.inside]) <= 3 * np.exp(quantiles[:, 2]))
    if not used.any():
        return None
    window, *cell = (each[used] for each in np.nonzero(cells.inside))
    brightness, power = cells.brightness[(window, *cell)], np.full(len(window), np.nan)
    if differences is not None:
        brightness = features.cell_means(_as_windows(patches, across, plane)[:, 1])[(window, *cell)]
        power = features.cell_means(windows[:, 1] ** 2)[(window, *cell)]
    places = corners[window] + (np.array(patches.shape[1:]) - 1) / 2
    for axis, index, count in zip(plane, cell, cells.inside.shape[1:], strict=True):
        places[:, axis] += CELL * (index - (count - 1) / 2)
    places = (places / np.maximum(np.array(grid.spatial_shape) - 1, 1)).clip(0, 1)

    believed, foreground, correlations, spread = _weigh(quantiles[used], correlation[used], brightness)
    by_axis = np.zeros(grid.ndim)
    for own, value in zip((across, *plane), correlations, strict=True):
        if own is not None and patches.shape[1 + own] > 1:
            by_axis[own] = value
    return CellNoise(believed, quantiles[used], brightness, power, places, foreground, by_axis, spread)


def _weigh(
    quantiles: np.ndarray, correlation: np.ndarray, brightness: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
    """Return the log noise to believe, the foreground, and its correlations and spread, as in `CellNoise`."""
    noise = np.exp(quantiles[:, 1])
    foreground = brightness > np.quantile(brightness, 0.02) + 3 * np.maximum(noise, np.median(noise))
    foreground |= foreground.mean() < 0.03
    weights = foreground * noise / (foreground * noise).sum()
    spread = math.exp(weights @ (quantiles[:, 2] - quantiles[:, 0]))
    # Too high a figure erases anatomy and too low a one only leaves noise, so doubt lowers it.
    caution = np.interp(math.log(spread), np.log([SURE, UNSURE, LOST]), [0, 1, 2])
    believed, likely = (np.array([each, 1 - each, 0]) for each in (caution, min(caution, 1)))
    return quantiles @ believed, foreground, weights @ (correlation @ likely), spread


def _as_windows(patches: np.ndarray, across: int | None, plane: list[int]) -> np.ndarray:
    """Arrange patches as three slices of at least a block each, padded with NaN."""
    slices = patches[:, None] if across is None else patches
    order = [1 + (across or 0), *(1 + axis + (across is None) for axis in plane)]
    slices = slices.transpose(0, *order)
    lacking = np.maximum(np.subtract((3, BLOCK, BLOCK), slices.shape[1:]), 0)
    return np.pad(
        slices, [(0, 0), *((each // 2, each - each // 2) for each in lacking)], constant_values=np.nan
    )


def _has_fine_detail(slices: np.ndarray) -> bool:
    """Tell whether any cell has more than rounding errors on top of a sum of profiles along the axes."""
    rim = (BLOCK - CELL) // 2
    inner = slices[:, rim:-rim, rim:-rim]
    if not np.fmax.reduce(inner, axis=None) > np.fmin.reduce(inner, axis=None):
        return False
    detail = np.abs(np.diff(np.diff(slices, axis=1), axis=2))
    return bool(np.isnan(detail).all() or np.nanmax(detail) > 5e-7 * np.nanmax(np.abs(slices)))

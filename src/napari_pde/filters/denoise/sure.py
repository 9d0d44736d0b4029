"""Estimate a filter's error without a clean image, by Stein's unbiased risk estimate (SURE).

The mean squared error is the residual's, less the noise's, plus twice the noise that the filter lets through.
That last is measured by adding a little of a known probe, correlated as the noise is (Ramani, Blu and Unser,
"Monte-Carlo SURE", 2008).
"""

import itertools
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from napari_pde.engine.grid import Grid
from napari_pde.noise.profile import NoiseProfile
from napari_pde.noise.sample import cube_shape

Diffusion = Callable[[np.ndarray, float], np.ndarray]  # diffuses a stack of patches for a time

_BACKGROUND_LEVELS = 3.0  # a mean under this many noise levels is background; Rayleigh's is 1.9
_TRIAL_VOXELS = (140_000, 400_000)  # the least and the most
_TRIAL_SHARE = 0.01  # of the image; a search runs about fifty times over it
_LARGEST_PATCH = 32**3
_PROBE_STRENGTH = 0.05  # in noise levels
_MIN_IMPROVEMENT = 0.01  # of the risk: 0.04 dB
_BORDER = 2  # voxels of a patch, where its cut faces show most
_TIMES = (0.1, 0.35, 0.7, 1.4, 2.45, 4.2, 7.0, 11.0, 18.0)


@dataclass(frozen=True, order=True)
class Score:
    risk: float  # the mean squared error, in noise variances
    time: float  # of diffusion, on the finest spacing


class RiskEstimator:
    """Estimates the error of diffusions on part of a sample, which it holds in units of the noise level."""

    def __init__(self, patches: np.ndarray, level: float, noise: NoiseProfile, grid: Grid) -> None:
        budget = int(np.clip(_TRIAL_SHARE * math.prod(grid.shape), *_TRIAL_VOXELS))
        if patches.size > budget:
            patches = _split_patches(patches)
        darkest = _BACKGROUND_LEVELS * noise.dark[1] if noise.rises and np.nanmin(patches) >= 0 else -np.inf
        scored = np.array([_scored_voxels(patch, darkest) for patch in patches])
        if not scored.any():
            scored = np.isfinite(patches)
        chosen = _representatives(patches, scored, budget)
        self._scored = scored[chosen]
        noisy = (patches[chosen] - np.nanmean(patches[chosen])) / level
        probe = _probe(noisy, _gaussian_widths(noise.correlation), grid.relative_spacing)
        self._start = np.stack([noisy, noisy + _PROBE_STRENGTH * probe]).astype(np.float32)
        self._noisy, self._probe = noisy[self._scored], probe[self._scored]

    def best_time(self, diffuse: Diffusion) -> Score:
        """Diffuse until the risk rises, and find its lowest point between the times tried."""
        states, scores = [self._start], [Score(self._risk(self._start), 0.0)]
        for earlier, time in itertools.pairwise((0.0, *_TIMES)):
            states = [*states[-2:], diffuse(states[-1], time - earlier)]
            scores = [*scores[-2:], Score(self._risk(states[-1]), time)]
            if scores[-1].risk > scores[-2].risk:
                break
        if min(scores) is scores[-1]:
            return scores[-1]
        time = _TIMES[0] / 4
        if len(scores) == 3:
            curve = np.polyfit([math.sqrt(each.time) for each in scores], [each.risk for each in scores], 2)
            time = float(curve[1] / (2 * curve[0])) ** 2
        before = int(time > scores[1].time)
        between = Score(self._risk(diffuse(states[before], max(time - scores[before].time, 0))), time)
        return min(*scores, between)

    def _risk(self, state: np.ndarray) -> float:
        plain, probed = (each[self._scored].astype(float) for each in state)
        passed = np.sum(self._probe * (probed - plain)) / (_PROBE_STRENGTH * np.sum(self._probe**2))
        return float(np.mean((plain - self._noisy) ** 2) - 1 + 2 * passed)


def coordinate_descent(
    score_at: Callable[[tuple[int, ...]], Score], start: tuple[int, ...], bounds: Iterable[int]
) -> tuple[Score, tuple[int, ...]]:
    """Search a grid of settings along one axis at a time, and return the best score and its point."""
    tried = {start: score_at(start)}
    best = start
    for axis, bound in [*enumerate(bounds)] * 2:
        for step in (1, -1):
            while 0 <= best[axis] + step < bound:
                point = (*best[:axis], best[axis] + step, *best[axis + 1 :])
                if point not in tried:
                    tried[point] = score_at(point)
                if tried[point].risk >= tried[best].risk - _MIN_IMPROVEMENT * max(tried[best].risk, 0.02):
                    break
                best = point
    return tried[best], best


def _split_patches(patches: np.ndarray) -> np.ndarray:
    """Split or trim the patches, so that more of them fit into the budget of voxels."""
    shape = patches.shape[1:]
    edges = cube_shape(shape, _LARGEST_PATCH)
    starts = [range(size % edge // 2, size - edge + 1, edge) for size, edge in zip(shape, edges, strict=True)]
    boxes = (
        [slice(a, a + edge) for a, edge in zip(corner, edges, strict=True)]
        for corner in itertools.product(*starts)
    )
    smaller = np.concatenate([patches[(slice(None), *box)] for box in boxes])
    filled = np.isfinite(smaller).reshape(len(smaller), -1).any(axis=1)
    return smaller[filled] if filled.any() else patches


def _scored_voxels(patch: np.ndarray, darkest: float) -> np.ndarray:
    """Mark the voxels that have the measured noise: those that are not constant, dark or NaN."""
    from scipy import ndimage  # slow to import, and every command imports this module

    inside = np.isfinite(patch)
    values = np.where(inside, patch, np.nanmin(patch))
    blank = ndimage.maximum_filter(ndimage.maximum_filter(values, 3) == ndimage.minimum_filter(values, 3), 3)
    scored = inside & ~blank & (ndimage.uniform_filter(values, 5) > darkest)
    interior = np.zeros_like(scored)
    interior[
        tuple(slice(_BORDER, -_BORDER) if size > 8 * _BORDER else slice(None) for size in patch.shape)
    ] = True
    return scored & interior


def _representatives(patches: np.ndarray, scored: np.ndarray, voxels: int) -> np.ndarray:
    """Choose patches from the smoothest to the busiest, weighted by their number of scored voxels."""
    order = np.argsort([np.nanvar(patch) for patch in patches])
    shares = np.cumsum(scored.reshape(len(scored), -1).sum(axis=1)[order])
    count = max(voxels // patches[0].size, 1)
    return order[np.unique(np.searchsorted(shares, (np.arange(count) + 0.5) / count * shares[-1]))]


def _gaussian_widths(correlations: tuple[float, ...]) -> tuple[float, ...]:
    """Return the widths of the Gaussians that give white noise these correlations between neighbours."""
    widths = np.linspace(0.2, 2, 91)
    taps = np.exp(-(np.arange(-8, 9) ** 2) / (2 * widths[:, None] ** 2))
    lag_one = (taps[:, 1:] * taps[:, :-1]).sum(axis=1) / (taps**2).sum(axis=1)
    return tuple(np.interp(correlations, lag_one, widths, left=0).tolist())


def _probe(noisy: np.ndarray, widths: tuple[float, ...], spacing: tuple[float, ...]) -> np.ndarray:
    from scipy import ndimage

    # Drawn with the axes in an order that the data set, so that a transposed image gets the transposed probe.
    def rank(axis: int) -> tuple[float, int, float]:
        return spacing[axis - 1], noisy.shape[axis], float(np.nansum(np.abs(np.diff(noisy, axis=axis))))

    order = [0, *sorted(range(1, noisy.ndim), key=rank)]
    white = np.random.default_rng(0).normal(size=noisy.transpose(order).shape).transpose(np.argsort(order))
    probe = ndimage.gaussian_filter(white, (0, *widths), mode="wrap")
    return probe / np.sqrt(np.mean(probe**2))

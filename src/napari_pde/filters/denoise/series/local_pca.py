"""Run PCA along time in overlapping windows, which lie at fixed places in the whole series."""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from napari_pde.engine.grid import Region, extent, relative_to
from napari_pde.engine.progress import Progress, part_of, unreported
from napari_pde.filters.denoise.series.kernels import WORK_ROWS, add_window
from napari_pde.noise.profile import NoiseProfile
from napari_pde.noise.sample import cube_shape

# These are part of what a record means. The pairs are by the number of spatial axes.
_WINDOW_VOXELS = {2: 10**2, 3: 5**3}
_MOST_AT_ONCE = 128  # frames; a longer series goes in overlapping runs
_RUN_FRAMES = {2: 64, 3: 128}
_FEWEST_VOXELS = 20
FEWEST_FRAMES = 4  # below which noise cannot be told from components


class Projection(NamedTuple):
    """Holds the outcome for each frame and voxel. Variances are divided by what the noise profile says."""

    values: np.ndarray
    left: np.ndarray  # the variance of the noise in `values`; NaN where the series never changes
    found: np.ndarray  # that of the noise in the input


@dataclass(frozen=True)
class LocalPCA:
    """Keeps, in each window, the components that stand above its noise (Veraart et al. 2016).

    Arrays and regions have time first, and then space.
    """

    shape: tuple[int, ...]  # of the whole series
    noise: NoiseProfile  # how it varies with brightness and frame; each window finds its own level
    is_known: bool = False  # whether to take the profile's level instead

    @property
    def window(self) -> tuple[int, ...]:
        frames, *space = self.shape
        run = frames if frames <= _MOST_AT_ONCE else _RUN_FRAMES[len(space)]
        return (run, *cube_shape(tuple(space), _WINDOW_VOXELS[len(space)]))

    def windows(self, axis: int, wanted: slice) -> list[slice]:
        """List the windows along an axis that touch a range of it."""
        size, edge = self.shape[axis], self.window[axis]
        stride = max(round(edge * (0.4 if axis else 0.75)), 1)
        starts = [*range(0, size - edge, stride), size - edge]
        return [slice(start, start + edge) for start in starts if wanted.start - edge < start < wanted.stop]

    def levels(self, brightness: np.ndarray, frame: int) -> np.ndarray:
        """Return the profile's noise for the grey levels of one frame."""
        factor = self.noise.at_frame((frame,), self.shape[:1]) if self.noise.by_frame else 1.0
        return self.noise.at_brightness(brightness) * factor

    def project(
        self, read: Callable[[Region], np.ndarray], wanted: Region, progress: Progress = unreported
    ) -> Projection:
        """Compute a region. `read` gives any part of the series within a window of it, with NaN as walls."""
        runs, *windows = (self.windows(axis, part) for axis, part in enumerate(wanted))
        box = tuple(slice(each[0].start, each[-1].stop) for each in windows)
        places = [relative_to(each, box) for each in itertools.product(*windows)]
        frames, space, inner = wanted[0], wanted[1:], relative_to(wanted[1:], box)
        dtype = read((slice(frames.start, frames.start + 1), *space)).dtype
        sums, weights = np.zeros((3, *extent(wanted)), dtype), np.zeros(extent((frames,)), dtype)
        for index, run in enumerate(runs):
            outcome = self._project_run(
                self._by_voxel(read, run, box, dtype),
                extent(box),
                places,
                part_of(progress, index, len(runs)),
            )
            for frame in range(max(run.start, frames.start), min(run.stop, frames.stop)):
                fade = min(frame + 1 - run.start, run.stop - frame)  # so that no run ends in a step
                weights[frame - frames.start] += fade
                for total, part in zip(sums, outcome, strict=True):
                    total[frame - frames.start] += fade * part[(*inner, frame - run.start)]
        sums /= weights.reshape(-1, *(1,) * len(box))
        sums[0] *= -self.noise.level
        sums[0] += read(wanted)
        return Projection(*sums)

    def _by_voxel(
        self, read: Callable[[Region], np.ndarray], run: slice, box: Region, dtype: np.dtype
    ) -> np.ndarray:
        """Read the values and their expected variance, with a row for each voxel.

        They are in units of the noise level, so that no grey scale overflows when it is squared.
        """
        series = np.empty((2, math.prod(extent(box)), run.stop - run.start), dtype)
        for index, frame in enumerate(range(run.start, run.stop)):
            values = read((slice(frame, frame + 1), *box)).ravel()
            series[0, :, index] = values / self.noise.level
            series[1, :, index] = (self.levels(values, frame) / self.noise.level) ** 2
        return series

    def _project_run(
        self, series: np.ndarray, space: tuple[int, ...], places: list[Region], progress: Progress
    ) -> list[np.ndarray]:
        """Return what is removed, in noise levels, and the variances that are left and found, by voxel."""
        length = series.shape[2]
        # Padding and saturated voxels have no noise, and would make the others' seem less.
        varies = np.fmax.reduce(series[0], axis=1) > np.fmin.reduce(series[0], axis=1)
        has_gaps = bool((varies & np.isnan(series[0]).any(axis=1)).any())
        sums, totals = np.zeros_like(series), np.zeros((2, len(varies)))
        window = np.empty((math.prod(self.window[1:]), length + 1))
        scratch = window, np.empty((2, length, length)), np.empty((WORK_ROWS, length))
        # Noise that neighbours share gives fewer independent samples, and so larger eigenvalues by chance.
        spread = math.prod(1 + 2 * each * each for each in self.noise.correlation)
        numbers = np.arange(len(varies)).reshape(space)
        for index, place in enumerate(places):
            progress(index / len(places))
            voxels, frames = numbers[place].ravel(), length
            voxels = voxels[varies[voxels]]
            if has_gaps:
                gaps = np.isnan(series[0, voxels])
                present = ~gaps.all(axis=0)
                voxels, frames = voxels[~gaps[:, present].any(axis=1)], int(present.sum())
            if len(voxels) >= _FEWEST_VOXELS and frames >= FEWEST_FRAMES:
                add_window(series, sums, totals, voxels, frames, spread, self.is_known, *scratch)
        # A voxel that is in no window keeps all its noise.
        alone = totals[0] == 0
        totals[:, alone] = sums[1, alone] = 1
        sums[1, ~varies] = np.nan
        sums /= totals[0, :, None]
        found = np.broadcast_to((totals[1] / totals[0]).astype(series.dtype)[:, None], sums[0].shape)
        return [each.reshape(*space, length) for each in (*sums, found)]

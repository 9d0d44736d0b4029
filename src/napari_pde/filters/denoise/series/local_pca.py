"""Run PCA along time in overlapping windows, which lie at fixed places in the whole series."""

import itertools
import math
from collections.abc import Callable, Iterator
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

Read = Callable[[Region], np.ndarray]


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
        return self.noise.at_brightness(brightness) * self._factor(frame)

    def _factor(self, frame: int) -> float:
        return self.noise.at_frame((frame,), self.shape[:1]) if self.noise.by_frame else 1.0

    def project(self, read: Read, wanted: Region, progress: Progress = unreported) -> Projection:
        """Compute a region. `read` gives any part of the series within a window of it, with NaN as walls."""
        runs, *windows = (self.windows(axis, part) for axis, part in enumerate(wanted))
        frames = np.arange(wanted[0].start, wanted[0].stop)
        dtype = read((slice(frames[0], frames[0] + 1), *wanted[1:])).dtype
        # Overlapping runs fade into each other, so that none ends in a step.
        fades = np.array(
            [np.minimum(frames + 1 - run.start, run.stop - frames).clip(0) for run in runs], dtype
        )
        fades = fades.reshape(*fades.shape, *(1,) * len(windows))
        sums = np.zeros((3, *extent(wanted)), dtype)
        for index, run in enumerate(runs):
            for box, outcome in self._slabs(read, run, windows, dtype, part_of(progress, index, len(runs))):
                shared = tuple(
                    slice(max(a.start, b.start), min(a.stop, b.stop))
                    for a, b in zip(box, wanted, strict=True)
                )
                if min(extent(shared)) > 0:
                    target = relative_to(shared, wanted)
                    for total, part in zip(sums, outcome, strict=True):
                        total[target] += fades[index, target[0]] * part[relative_to(shared, box)]
        sums /= fades.sum(axis=0)
        sums[0] *= -self.noise.level
        for values, frame in zip(sums[0], frames, strict=True):
            values += read((slice(frame, frame + 1), *wanted[1:]))[0]
        return Projection(*sums)

    def _slabs(
        self, read: Read, run: slice, windows: list[list[slice]], dtype: np.dtype, progress: Progress
    ) -> Iterator[tuple[Region, list[np.ndarray]]]:
        """Yield regions with what is removed, in noise levels, and the variances that are left and found.

        The windows move along the first spatial axis, and only the planes that they cover are in memory.
        """
        rows, *others = windows
        plane = tuple(slice(each[0].start, each[-1].stop) for each in others)
        length, area = run.stop - run.start, math.prod(extent(plane))
        numbers = np.arange(self.window[1] * area).reshape(-1, *extent(plane))
        places = [numbers[:, *relative_to(each, plane)].ravel() for each in itertools.product(*others)]
        factors = np.array([self._factor(frame) for frame in range(run.start, run.stop)], dtype)
        series, sums, totals = (
            np.empty((2, 0, length), dtype),
            np.empty((2, 0, length), dtype),
            np.empty((2, 0)),
        )
        for index, row in enumerate(rows):
            progress(index / len(rows))
            new = self._by_voxel(
                read((run, slice(row.start + totals.shape[1] // area, row.stop), *plane)), factors
            )
            series = np.concatenate([series, new], axis=1)
            sums, totals = (_extended(each, len(new[0])) for each in (sums, totals))
            # Padding and saturated voxels have no noise, and would make the others' seem less.
            varies = np.fmax.reduce(series[0], axis=1) > np.fmin.reduce(series[0], axis=1)
            self._add_windows(series, sums, totals, varies, places)

            finished = slice(row.start, rows[index + 1].start if row is not rows[-1] else row.stop)
            count = (finished.stop - finished.start) * area
            outcome = _averaged(sums[:, :count], totals[:, :count], varies[:count])
            yield (run, finished, *plane), [each.T.reshape(length, -1, *extent(plane)) for each in outcome]
            series, sums, totals = series[:, count:], sums[:, count:], totals[:, count:]

    def _by_voxel(self, values: np.ndarray, factors: np.ndarray) -> np.ndarray:
        """Return the values and their expected variance, with a row for each voxel.

        They are in units of the noise level, so that no grey scale overflows when it is squared.
        """
        values = np.ascontiguousarray(values.reshape(len(values), -1).T)
        levels = self.noise.at_brightness(values) * factors
        return np.array([values / self.noise.level, (levels / self.noise.level) ** 2])

    def _add_windows(
        self,
        series: np.ndarray,
        sums: np.ndarray,
        totals: np.ndarray,
        varies: np.ndarray,
        places: list[np.ndarray],
    ) -> None:
        length = series.shape[2]
        has_gaps = bool((varies & np.isnan(series[0]).any(axis=1)).any())
        window = np.empty((math.prod(self.window[1:]), length + 1))
        scratch = window, np.empty((2, length, length)), np.empty((WORK_ROWS, length))
        # Noise that neighbours share gives fewer independent samples, and so larger eigenvalues by chance.
        spread = math.prod(1 + 2 * each * each for each in self.noise.correlation)
        for place in places:
            voxels, frames = place[varies[place]], length
            if has_gaps:
                gaps = np.isnan(series[0, voxels])
                present = ~gaps.all(axis=0)
                voxels, frames = voxels[~gaps[:, present].any(axis=1)], int(present.sum())
            if len(voxels) >= _FEWEST_VOXELS and frames >= FEWEST_FRAMES:
                add_window(series, sums, totals, voxels, frames, spread, self.is_known, *scratch)


def _extended(array: np.ndarray, voxels: int) -> np.ndarray:
    return np.concatenate([array, np.zeros((2, voxels, *array.shape[2:]), array.dtype)], axis=1)


def _averaged(sums: np.ndarray, totals: np.ndarray, varies: np.ndarray) -> list[np.ndarray]:
    """Divide each voxel's sums by the number of its windows. One that is in none keeps all its noise."""
    alone = totals[0] == 0
    totals[:, alone] = sums[1, alone] = 1
    sums[1, ~varies] = np.nan
    sums /= totals[0, :, None]
    return [*sums, np.broadcast_to((totals[1] / totals[0]).astype(sums.dtype)[:, None], sums[0].shape)]

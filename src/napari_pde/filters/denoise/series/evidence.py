"""Measure a series' noise on a bounded sample, and judge whether its frames are better denoised together."""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from napari_pde.engine.grid import whole
from napari_pde.engine.image import CheckedImage, cut, read
from napari_pde.engine.memory import Scratch
from napari_pde.filters.denoise.series.local_pca import LocalPCA, Projection
from napari_pde.filters.denoise.series.scheme import SeriesDenoising
from napari_pde.noise.profile import NoiseProfile, Point
from napari_pde.noise.sample import cube_shape, sample_of, spread_frames

_PATCH_VOXELS = {2: 34**2, 3: 11**3}  # by the number of spatial axes
_PATCHES = 16
_ROUNDS = 2  # of fitting the noise; each evens it out for the next
_MOSTLY_REMOVED = 0.5  # where PCA keeps more of the noise than this, the residual says too little of it
_KNOTS = (0, 0.1, 0.25, 0.4, 0.55, 0.7, 0.8, 0.9, 0.96, 0.99, 1)  # quantiles of brightness
_FEWEST_RESIDUALS = 200
_WORTH_FACTORS = 1.2  # from the quietest frame to the noisiest
_AS_ROUGH = 0.05  # the difference in the correlation of neighbours
_TRIED_FRAMES = 6
_PROBE = 0.3  # of the noise


@dataclass(frozen=True)
class SeriesSample:
    """Holds patches of one channel, each through a run of frames, with NaN as walls."""

    image: CheckedImage
    patches: list[np.ndarray]
    starts: list[int]  # the first frame of each

    @classmethod
    def of(cls, image: CheckedImage, channel: int) -> Self:
        grid, time = image.grid, image.grid.time_axis
        assert time is not None
        shape, length = cube_shape(grid.spatial_shape, _PATCH_VOXELS[grid.ndim]), grid.shape[time]
        run = LocalPCA((length, *shape), NoiseProfile.even(1.0, grid.ndim)).window[0]
        frames, corners = spread_frames(grid, _PATCHES), np.empty((0, grid.ndim), int)
        for frame in (frames[len(frames) // 2], *frames):  # some may be blank
            if len(corners := sample_of(image, channel, frame, shape, _PATCHES).corners):
                break
        arrays, patches, starts = [image.data] if image.mask is None else [image.data, image.mask], [], []
        for index, corner in enumerate(corners):
            frame = frames[index * (len(frames) - 1) // max(len(corners) - 1, 1)]
            begins = dict(zip(grid.frame_axes, frame, strict=True))
            begins.update(zip(grid.axes, corner, strict=True))
            begins[time] = min(max(begins[time] - run // 2, 0), length - run)
            edges = dict(zip(grid.tile_axes, (run, *shape), strict=True))
            region = tuple(
                slice(start := begins.get(axis, channel), start + edges.get(axis, 1))
                for axis in range(len(grid.shape))
            )
            values, *mask = read([cut(each, region) for each in arrays])
            inside = np.isfinite(values) & (mask[0] != 0 if mask else True)
            patch = np.where(inside, values.astype(image.dtype), np.nan)
            patches.append(np.moveaxis(patch, time, 0).reshape(run, *shape))
            starts.append(begins[time])
        return cls(image, patches, starts)

    @property
    def _has_every_frame(self) -> bool:
        return self.image.grid.frame_shape == (len(self.patches[0]),)

    def noise(self) -> NoiseProfile:
        """Fit the noise by brightness and by frame, to what local PCA removes."""
        grid = self.image.grid
        size = max((_span(each) for each in self.patches), default=0.0)
        profile = NoiseProfile.even(size, grid.ndim)
        if size and self._has_every_frame:
            profile = replace(profile, by_frame=_noisier_frames([each / size for each in self.patches]))
        for _ in range(_ROUNDS):
            profile = self._refitted(profile) if profile.level else profile
        return NoiseProfile.from_dict(replace(profile, evidence="series", contrast=size).to_dict())

    def favours(self, scheme: SeriesDenoising) -> bool:
        """Tell whether a scheme has less error than the same diffusion alone, by Monte-Carlo SURE."""
        generator, scratch, advantage = np.random.default_rng(0), Scratch(), 0.0
        for patch, start in zip(self.patches, self.starts, strict=True):
            pca = self._pca(scheme.pca.noise, patch, start, scheme.pca.is_known)
            own, first = replace(scheme, pca=pca, strength=1.0), self._project(pca, patch)
            noise = np.array([own.levels(first.values[t], first.found[t], t) for t in range(len(patch))])
            probe = (noise * _unit_noise(generator, patch.shape, pca.noise.correlation)).astype(patch.dtype)
            inputs = patch, patch + _PROBE * probe
            projections = first, self._project(pca, inputs[1])
            place = whole(patch.shape[1:]), (0,) * (patch.ndim - 1), scratch, self._checkpoint
            for t in generator.permutation(len(patch))[:_TRIED_FRAMES].tolist():
                frames = [Projection(*(part[t] for part in each)) for each in projections]
                together = [
                    own.diffusion.run(each.values, own.levels_left(each, t), *place) for each in frames
                ]
                alone = [own.diffusion.run(each[t], noise[t] + 0 * first.left[t], *place) for each in inputs]
                for sign, (result, moved) in ((1, alone), (-1, together)):
                    removed, response, step = (
                        each / pca.noise.level for each in (result - patch[t], moved - result, probe[t])
                    )
                    risk = removed**2 + 2 * step * response / _PROBE
                    advantage += sign * np.nansum(risk[np.isfinite(first.left[t])], dtype=float)
        return bool(advantage > 0)

    def _refitted(self, profile: NoiseProfile) -> NoiseProfile:
        grid, parts = self.image.grid, []
        for patch, start in zip(self.patches, self.starts, strict=True):
            values, left, found = self._project(self._pca(profile, patch, start), patch)
            with np.errstate(all="ignore"):
                kept = np.where(left < _MOSTLY_REMOVED * found, left / found, np.nan)
            residual = (patch - values).astype(float) / profile.level / np.sqrt(1 - kept)
            frame = np.broadcast_to(np.arange(start, start + len(patch)), patch.T.shape).T
            parts.append((residual, values, frame))
        residuals, greys, frames = map(np.array, zip(*parts, strict=True))
        usable = np.isfinite(residuals)
        if usable.sum() < _FEWEST_RESIDUALS or not residuals[usable].any():
            return NoiseProfile.even(0.0, grid.ndim)
        squares, greys, frames = residuals[usable] ** 2, greys[usable].astype(float), frames[usable]
        has_factors = self._has_every_frame
        factors = np.ones(len(self.patches[0]) + max(self.starts))
        # The two are fitted in turn, as frames that differ in noise often differ in brightness too.
        for _ in range(3 if has_factors else 1):
            table = _table(greys, squares / factors[frames] ** 2)
            expected = np.interp(greys, *np.transpose(table)) ** 2
            if has_factors:
                factors = _frame_factors(frames, squares / expected, len(factors))
        residuals[usable] /= np.sqrt(expected) * factors[frames]
        table = [(_rounded(grey, 7), _rounded(noise * profile.level, 4)) for grey, noise in table]
        table = sorted(dict(table).items())
        noises = [noise for _, noise in table]
        return NoiseProfile(
            level=_rounded(math.sqrt(squares.mean()) * profile.level, 4),
            dark=(table[0][0], min(noises[0], noises[-1])),
            bright=table[-1],
            correlation=tuple(_correlation(residuals, axis) for axis in range(2, residuals.ndim)),
            by_brightness=tuple(table),
            by_frame=tuple(factors.tolist()) if np.ptp(factors) else (),
        )

    def _pca(self, noise: NoiseProfile, patch: np.ndarray, start: int, is_known: bool = False) -> LocalPCA:
        return LocalPCA(patch.shape, replace(noise, by_frame=noise.by_frame[start:][: len(patch)]), is_known)

    def _project(self, pca: LocalPCA, patch: np.ndarray) -> Projection:
        self._checkpoint()
        with np.errstate(all="ignore"):
            return pca.project(patch.__getitem__, whole(patch.shape))

    def _checkpoint(self) -> None:
        if self.image.progress:
            self.image.progress(0.0)  # nothing is done yet, but the caller may cancel


def _table(greys: np.ndarray, squares: np.ndarray) -> list[Point]:
    """List grey levels with the root mean square there. A variance that still rises is extrapolated."""
    knots = _KNOTS if len(greys) >= _FEWEST_RESIDUALS / (1 - _KNOTS[-2]) else (0, 0.25, 0.5, 0.75, 1)
    bins = np.searchsorted(np.quantile(greys, knots[1:-1]), greys)
    counts = np.bincount(bins)
    middles, variances = (
        np.bincount(bins, each)[counts > 0] / counts[counts > 0] for each in (greys, squares)
    )
    variances = np.maximum(variances, squares.mean() / 100)
    half = len(middles) // 2
    if variances[-1] > 1.5 * variances[half]:
        middles, variances = (np.append(each, 5 * each[-1] - 4 * each[half]) for each in (middles, variances))
    return list(zip(middles.tolist(), np.sqrt(variances).tolist(), strict=True))


def _noisier_frames(patches: list[np.ndarray]) -> tuple[float, ...]:
    """Guess a factor for each frame, above 1 if it is so noisy that PCA would take its noise for a component.

    What the other frames cannot predict of a frame is noise only if it is as rough as in the others.
    """
    sizes, smoothness = [], []
    for patch in patches:
        inside = np.isfinite(patch).all(axis=0)
        if inside.sum() < 4 * len(patch):
            continue
        centred = np.where(inside, (patch.T - patch[:, inside].mean(axis=1, dtype=float)).T, 0)
        inverse = np.linalg.pinv(centred[:, inside] @ centred[:, inside].T, hermitian=True)
        with np.errstate(all="ignore"):
            own = np.tensordot(inverse / np.diag(inverse)[:, None], centred, 1)
        if np.isfinite(own).all() and (size := np.median(np.abs(own[:, inside]), axis=1)).all():
            sizes.append(size / np.median(size))
            smoothness.append([max(_correlation(each, axis) for axis in range(each.ndim)) for each in own])
    if not sizes:
        return ()
    factors, smooth = np.median(sizes, axis=0), np.median(smoothness, axis=0)
    is_noise = (factors > _WORTH_FACTORS) & (smooth < np.median(smooth) + _AS_ROUGH)
    return tuple(np.where(is_noise, factors, 1).round(1).tolist())


def _frame_factors(frames: np.ndarray, squares: np.ndarray, length: int) -> np.ndarray:
    """Return each frame's noise over the median frame's, or ones if they hardly differ."""
    counts = np.bincount(frames, minlength=length)
    factors = np.sqrt(np.bincount(frames, squares, length) / np.maximum(counts, 1))
    known = (counts >= _FEWEST_RESIDUALS) & (factors > 0)
    if not known.any():
        return np.ones(length)
    factors = np.where(known, factors / np.median(factors[known]), 1).round(2).clip(0.1)
    return factors if factors.max() > _WORTH_FACTORS * factors.min() else np.ones(length)


def _correlation(residuals: np.ndarray, axis: int) -> float:
    along = residuals.swapaxes(0, axis)
    products = along[1:] * along[:-1]
    share = np.nansum(products) / max(np.isfinite(products).sum(), 1) / np.nanmean(along**2)
    return round(min(max(float(share), 0.0), 0.9), 2)


def _unit_noise(
    generator: np.random.Generator, shape: tuple[int, ...], correlation: tuple[float, ...]
) -> np.ndarray:
    """Draw noise of variance 1, in which neighbours along each spatial axis are so correlated."""
    noise = generator.standard_normal(shape)
    for axis, share in enumerate(correlation, 1):
        along = noise.swapaxes(0, axis)
        for index in range(1, len(along)):
            along[index] = share * along[index - 1] + math.sqrt(1 - share**2) * along[index]
    return noise


def _span(patch: np.ndarray) -> float:
    values = patch[np.isfinite(patch)]
    return float(values.max()) - float(values.min()) if values.size else 0.0


def _rounded(value: float, digits: int) -> float:
    return float(f"{value:.{digits}g}")

"""Estimate each channel's noise profile, from a sample of its frames and of their repeats."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from napari_pde.engine.image import CheckedImage
from napari_pde.noise.fitting import Fit, fit
from napari_pde.noise.outliers import find_outliers
from napari_pde.noise.padding import solid_values
from napari_pde.noise.profile import NoiseProfile, Point, measured_frames
from napari_pde.noise.sample import Channel, Frame, patches_at, sample_of, spread_frames
from napari_pde.noise.windows import (
    LOST,
    SURE,
    UNSURE,
    CellNoise,
    cell_noise,
    cells_in,
    root_mean_square,
    window_shapes,
)

Transform = Callable[[np.ndarray], np.ndarray]

_CELLS = 17_000  # in the sample: all of an image of 512²
_VAST_VOXELS, _VAST_WINDOWS = 2**28, 27  # each window of such a volume costs the read of a chunk
_CORRELATIONS = (-0.4, 0.92)  # of neighbours: the range that the denoiser was trained on
_WHITE = 0.1  # a correlation under this is as likely to be the image's, and counts as none
_FRAMES = 6  # that are sampled. If their noise differs, the others are looked at too
_CELLS_FOR_A_FACTOR = 1_000
_CANCELLED = 0.03  # of the range of grey levels, which the differences of true repeats stay under
_LEAST_SHARE = 0.65  # of a frame's noise that shows between repeats: 1/√2, if the neighbour has none
_WORTH_FACTORS = 1.3  # from the quietest frame to the noisiest


@dataclass(frozen=True)
class _FrameNoise:
    estimates: list[tuple[CellNoise | None, CellNoise | None]]  # alone and between repeats, by window shape
    patches: np.ndarray  # of the first shape, with the padding as NaN
    padding: list[float]
    contrast: float
    usual: float = 0.0  # the level between the other frames, if they are repeats

    @cached_property
    def from_repeats(self) -> bool:
        return bool(self.estimates) and all(_repeats_are_better(*pair, self.usual) for pair in self.estimates)

    @property
    def parts(self) -> list[CellNoise]:
        chosen = (between if self.from_repeats else alone for alone, between in self.estimates)
        return [each for each in chosen if each]


def noise_profiles(image: CheckedImage) -> list[NoiseProfile]:
    """Return a profile for each channel, in the orientation in which the image is filtered.

    They are estimated once, and kept with the image.
    """
    if "noise" not in image.measured:
        image.measured["noise"] = [
            profile_of(image.reoriented, channel) for channel in range(image.grid.channels)
        ]
    return image.measured["noise"]


def profile_of(image: CheckedImage, channel: Channel, transform: Transform | None = None) -> NoiseProfile:
    """Estimate the noise of one channel, or of a function of its grey levels."""
    grid, sampled = image.grid, spread_frames(image.grid, _FRAMES)
    cells = max(_CELLS // len(sampled), _CELLS // 4)
    frames = {frame: _frame_noise(image, channel, frame, cells, transform) for frame in sampled}
    # Where the choice of evidence is close, a frame follows the others, or it would seem to have other noise.
    levels = [each.parts[0].levels[1] for each in frames.values() if each.from_repeats]
    usual = float(np.median(levels)) if 2 * len(levels) >= len(frames) else 0.0
    frames = {frame: replace(each, usual=usual) for frame, each in frames.items()}
    padding = [value for each in frames.values() for value in each.padding]
    blank = replace(
        NoiseProfile.even(0.0, grid.ndim),
        contrast=max(each.contrast for each in frames.values()),
        padding=max(padding, key=padding.count, default=None),
    )
    noisy = [each for each in frames.values() if each.parts]
    if not noisy:
        return blank
    parts = [part for each in noisy for part in each.parts]

    def joined(name: str) -> np.ndarray:
        return np.concatenate([getattr(part, name) for part in parts])

    log_noise, brightness, foreground = joined("log_noise"), joined("brightness"), joined("foreground")
    sizes = [sum(len(part.log_noise) for part in each.parts) for each in noisy]
    found = fit(log_noise, brightness, joined("places"), np.repeat(np.arange(len(noisy)), sizes))
    _, lows, highs = offsets = np.transpose([_offsets(found, each) for each in noisy])
    by_frame = np.empty(0)
    if np.ptp(offsets[0]) > math.log(_WORTH_FACTORS) and lows.max() > highs.min():
        by_frame = np.empty(measured_frames(grid))
        strides = (np.array(grid.frame_shape) - 1) / np.maximum(np.array(by_frame.shape) - 1, 1)
        for node in np.ndindex(by_frame.shape):
            frame = tuple((node * strides).round().astype(int).tolist())
            own = frames.get(frame) or _frame_noise(image, channel, frame, _CELLS_FOR_A_FACTOR, transform)
            by_frame[node] = _offsets(found, replace(own, usual=usual))[0]
    dark, bright = _line(parts, found)
    is_photons = found.nodes is None and not by_frame.size and _follows(found, dark, bright, brightness)
    weights = [np.count_nonzero(part.foreground) for part in parts]
    correlation = np.average([part.correlation for part in parts], axis=0, weights=weights)
    correlation = correlation.clip(*_CORRELATIONS)
    from_repeats = 2 * sum(each.from_repeats for each in noisy) > len(noisy)
    profile = NoiseProfile.from_dict(
        blank.to_dict()
        | {
            "level": _level(parts, blank.contrast),
            "quantiles": root_mean_square(joined("quantiles")[foreground]).tolist(),
            "doubtful": bool(np.average([part.spread > LOST for part in parts], weights=weights) > 0.5),
            "evidence": "repeats" if from_repeats else "one frame",
            "dark": dark,
            "bright": bright,
            "by_brightness": [] if is_photons else _table(found),
            "by_position": [] if found.nodes is None else _factors(found.nodes),
            "by_frame": _factors(by_frame),
            "correlation": np.where(abs(correlation) < _WHITE, 0.0, correlation.round(2)).tolist(),
        }
    )
    return replace(profile, lone_voxels=len(find_outliers(_stacked(noisy[0].patches), profile)[1]))


def _frame_noise(
    image: CheckedImage, channel: Channel, frame: Frame, cells: int, transform: Transform | None
) -> _FrameNoise:
    if image.progress:
        image.progress(0.0)  # nothing is done yet, but the caller may cancel
    grid, shapes = image.grid, window_shapes(image.grid)
    if grid.ndim == 3 and math.prod(grid.spatial_shape) > _VAST_VOXELS:
        shapes, cells = shapes[:1], min(cells, _VAST_WINDOWS * cells_in(*shapes[0]))
    samples = [
        sample_of(image, channel, frame, shape, max(cells // len(shapes) // cells_in(shape, across), 1))
        for shape, across in shapes
    ]
    if not all(len(each.patches) for each in samples):
        return _FrameNoise([], samples[0].patches, [], 0.0)
    padding = solid_values([each.patches for each in samples])

    def prepared(patches: np.ndarray) -> np.ndarray:
        patches = np.where(np.isin(patches, padding), np.nan, patches) if padding else patches
        return transform(patches) if transform else patches

    alone, between = [], []
    for sample, (shape, across) in zip(samples, shapes, strict=True):
        patches = prepared(sample.patches)
        alone.append(cell_noise(patches, sample.corners, across, grid, image.modality))
        repeats = [
            prepared(patches_at(image, channel, each, shape, sample.corners))
            for each in _neighbours(frame, grid.frame_shape)
        ]
        changes = min(((patches - each) / math.sqrt(2) for each in repeats), key=_mean_size, default=None)
        between.append(
            None if changes is None else cell_noise(patches, sample.corners, across, grid, None, changes)
        )
    contrast = _contrast([each.patches for each in samples])
    return _FrameNoise([*zip(alone, between, strict=True)], prepared(samples[0].patches), padding, contrast)


def _neighbours(frame: Frame, frame_shape: tuple[int, ...]) -> list[Frame]:
    """List the frames before and after, along the first axis that has several."""
    for axis, size in enumerate(frame_shape):
        if size > 1:
            indices = (each for each in (frame[axis] - 1, frame[axis] + 1) if 0 <= each < size)
            return [(*frame[:axis], each, *frame[axis + 1 :]) for each in indices]
    return []


def _mean_size(changes: np.ndarray) -> float:
    sizes = np.abs(changes[np.isfinite(changes)])
    return float(sizes.mean()) if sizes.any() else math.inf  # a copy is no repeat


def _repeats_are_better(alone: CellNoise | None, between: CellNoise | None, usual: float) -> bool:
    """Decide whether the differences between frames show the noise, or something else."""
    if alone is None or between is None:
        return False
    (low, middle, high), measured = alone.levels, between.levels[1]
    believed = root_mean_square(alone.log_noise[alone.foreground])
    if math.sqrt(between.power[between.foreground].mean()) < _LEAST_SHARE * believed:
        return True  # what one frame takes for noise is in the next one too
    if between.spread > max(alone.spread, SURE):
        return False
    if alone.spread > UNSURE:
        return bool(measured < max(2 * high, _WORTH_FACTORS * usual))
    # More comes from motion or a noisier neighbour, and a little less from a quieter one.
    return bool(measured < 1.1 * high and not _LEAST_SHARE * middle < measured < 0.9 * low)


def _level(parts: list[CellNoise], contrast: float) -> float:
    """Return one figure for the foreground. Where the anatomy cancels between repeats, it is what is left."""
    log_noise, power, brightness = (
        np.concatenate([getattr(each, name)[each.foreground] for each in parts])
        for name in ("log_noise", "power", "brightness")
    )
    believed = float(root_mean_square(log_noise))
    # The network leaves out the tissue that pulses or moves, but to a user that is noise too.
    power = power[brightness >= np.median(brightness)]
    measured = math.sqrt(np.minimum(power, np.quantile(power, 0.99)).mean())
    return measured if believed < measured < min(2 * believed, _CANCELLED * contrast) else believed


def _offsets(found: Fit, frame: _FrameNoise) -> np.ndarray:
    """Return by how much a frame's log noise exceeds the fit: as believed, at least and at most."""
    excess = []
    for part in frame.parts:
        own, fitted = np.c_[part.log_noise, part.quantiles[:, ::2]], found.at(part.brightness, part.places)
        excess.append((own - fitted[:, None])[part.foreground])
    return np.concatenate(excess).mean(axis=0) if excess else np.zeros(3)


def _factors(logs: np.ndarray) -> list:
    return np.exp(logs).round(3).clip(0.001).tolist()


def _table(found: Fit) -> list[Point]:
    """List the fit's grey levels and noise. Noise that is still rising goes on for as far again."""
    if len(found.greys) == 1:
        return []
    greys, noises = found.greys, np.exp(found.table)
    table = list(zip(greys.tolist(), noises.tolist(), strict=True))
    # Single voxels are brighter than any cell's mean. The variance of photons rises in a straight line.
    rise = noises[-1] ** 2 - np.interp((greys[0] + greys[-1]) / 2, greys, noises) ** 2
    if rise > 0.2 * noises[-1] ** 2:
        table.append((float(2 * greys[-1] - greys[0]), math.sqrt(noises[-1] ** 2 + 2 * rise)))
    return table


def _line(parts: list[CellNoise], found: Fit) -> tuple[Point, Point]:
    """Fit the variance as a line in the brightness, as for photons; or as level if it does not rise."""
    brightness = np.concatenate([each.brightness for each in parts])
    noise = np.exp(np.interp(brightness, found.greys, found.table))
    mean, level = float(brightness.mean()), math.sqrt(np.mean(noise**2))
    low, span = float(brightness.min()), float(np.ptp(brightness))
    if len(found.greys) > 1:
        variances = np.concatenate([np.exp(2 * (each.log_noise - math.log(level))) for each in parts])
        shares = (brightness - low) / span
        # A cell's own noise in its brightness would flatten the line, so its neighbours' is the instrument.
        beside = np.roll(shares, 1) + np.roll(shares, -1)
        instruments = np.array([np.ones_like(shares), beside]) / (0.2 + beside / beside.mean())
        design = np.c_[np.ones_like(shares), shares]
        start, slope = np.linalg.lstsq(instruments @ design, instruments @ variances)[0]
        least = max(start, float(np.quantile(noise, 0.05) / level) ** 2)
        if start + slope > 1.2 * least:
            dark = low + span * (least - start) / slope
            return (float(dark), level * math.sqrt(least)), (low + span, level * math.sqrt(start + slope))
    return (mean, level), (mean, level)


def _follows(found: Fit, dark: Point, bright: Point, brightness: np.ndarray) -> bool:
    """Tell whether a steep line says as much as the table, for nearly all cells."""
    variances = np.interp(brightness, (dark[0], bright[0]), (1, (bright[1] / dark[1]) ** 2))
    misfit = np.log(variances) / 2 + math.log(dark[1]) - np.interp(brightness, found.greys, found.table)
    return bright[1] > 2 * dark[1] and bool(np.quantile(np.abs(misfit), 0.95) < 0.15)


def _stacked(patches: np.ndarray) -> np.ndarray:
    """Join patches into one image, with NaN between each and the next."""
    walled = np.concatenate([patches, np.full_like(patches[:, :1], np.nan)], axis=1)
    return walled.reshape(-1, *patches.shape[2:])


def _contrast(samples: list[np.ndarray]) -> float:
    """Return the range of grey levels, without hot voxels unless they are all there is."""
    values = np.concatenate([patches[np.isfinite(patches)] for patches in samples])
    low, high = np.quantile(values, [0.005, 0.995], method="nearest")
    return float(high - low or np.ptp(values))

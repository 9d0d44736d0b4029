"""Make the estimator's training examples: recordings as users store them, with their true noise."""

import io
from dataclasses import replace
from typing import Literal

import numpy as np
from PIL import Image
from scipy import ndimage

from napari_pde.noise.features import cell_means, describe
from training.estimator import instruments
from training.estimator.bodies import Body, body
from training.estimator.instruments import Recording, smooth_field
from training.scenes import Canvas, F, Slab, log_uniform, scene

Kind = Literal["plain", "deep", "apart", "stripped", "texture"]

SHAPES = ((2, 68, 68), (1, 100, 100), (3, 60, 52), (2, 68, 68))  # windows, rows and columns
_USES = 4  # of each clean image, which is slower to draw than its noise
_LEAST_SHARE = 0.03  # of an image's typical noise; less than that does not matter
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(9)


def examples(seed: int, count: int, kind: Kind = "plain") -> dict[str, np.ndarray]:
    """Generate examples of one shape. The targets are each cell's log noise, and each axis's correlation.

    "deep" ones are cut from volumes of twice as many slices, whose noise is often correlated across them.
    "apart" ones are deep, and their windows differ in noise, as distant parts of a large scan do.
    "stripped" ones are coarse MRI of a head, mostly with no air to show the noise.
    "texture" ones are nothing but a smooth random texture, with little noise or none.
    """
    deep = kind in ("deep", "apart")
    rng, shape = np.random.default_rng([19, seed]), SHAPES[seed % len(SHAPES)]
    found: list[dict[str, np.ndarray]] = []
    while len(found) < count:
        if kind == "texture":
            is_volume = rng.random() < 0.5
            recording = _texture(rng, (shape[0] + 2 * is_volume, *shape[1:]), is_volume)
            found += filter(None, [_example(rng, recording, is_volume, kind)])
            continue
        is_scan = rng.random() < 0.45 or kind == "stripped"
        is_volume = is_scan or rng.random() < 0.42 or deep
        slices = shape[0] + 2 * is_volume
        size = (2 * slices + 2 if deep else slices, *shape[1:])
        subject = body(rng, size, deep, kind == "stripped") if is_scan else _scenes(rng, size, is_volume)
        for _ in range(_USES):
            if not isinstance(subject, Body):
                recording = instruments.microscope(rng, subject, is_volume, correlated=deep)
            elif kind != "plain":
                recording = instruments.mri(rng, subject, in_3d=deep)
            else:
                scanner = rng.choice([instruments.mri, instruments.ct, instruments.pet], p=[0.73, 0.14, 0.13])
                recording = scanner(rng, subject)
            for part in (slice(1, slices + 1), slice(slices + 1, -1)) if deep else (slice(None),):
                cut = Recording(
                    recording.clean[part], recording.noise[part], recording.variance[part], recording.modality
                )
                if example := _example(rng, _processed(rng, cut), is_volume, kind):
                    found.append(example)
    return {name: np.array([each[name] for each in found[:count]]) for name in found[0]}


def _scenes(rng: np.random.Generator, shape: tuple[int, ...], is_volume: bool) -> np.ndarray:
    """Draw the slices of one volume, or else different parts of one picture."""
    is_specimen = rng.random() < 0.5
    if is_volume:
        spacing = np.array([rng.choice([1, log_uniform(rng, 1, 8)]), 1, 1])
        return scene(rng, (shape[0] + 2, *shape[1:]), spacing, is_specimen, Slab)[1:-1]
    return scene(rng, (shape[0] * shape[1], shape[2]), np.ones(2), is_specimen).reshape(shape)


def _texture(rng: np.random.Generator, shape: tuple[int, ...], is_volume: bool) -> Recording:
    """Draw a texture that is smoother than any instrument's noise, and perhaps add white noise."""
    width, stretch = log_uniform(rng, 1.5, 5), rng.choice([1, 1, 1.5])
    power = None if rng.random() < 0.75 else rng.uniform(3, 8)
    if is_volume:
        clean = Canvas(rng, (16, *shape[1:]), np.ones(3)).field(width, stretch, power)[: shape[0]]
    else:
        clean = np.array(
            [Canvas(rng, shape[1:], np.ones(2)).field(width, stretch, power) for _ in range(shape[0])]
        )
    level = F(rng.choice([1e-5, log_uniform(rng, 1e-3, 0.3)], p=[0.7, 0.3]))
    return Recording(clean, level * rng.standard_normal(shape, F), np.full(shape, level**2))


def _processed(rng: np.random.Generator, recording: Recording) -> Recording:
    """Resample, transform, clip and round a recording, as scanners and programs do before it is denoised."""
    recording = _calibrated(recording)
    if rng.random() < 0.15:
        recording = _calibrated(_resampled(rng, recording))
    noisy, draw = recording.clean + recording.noise, rng.random()
    low, high = noisy.min(), noisy.max()
    if draw < 0.16:
        shares = rng.choice([0, 0.02, 0.4]) * rng.random(), 1 - rng.choice([0, 0.01, 0.15]) * rng.random()
        ends = np.quantile(noisy, shares).astype(F)
        recording = _mapped(recording, lambda u: u.clip(*ends))
    elif draw < 0.2:  # a gamma
        power, lift = F(rng.uniform(0.35, 0.9)), (high - low) * F(log_uniform(rng, 0.01, 0.3))
        recording = _mapped(recording, lambda u: (np.maximum(u - low, 0) + lift) ** power)
    elif draw < 0.22 and not recording.modality and high > low:
        recording = _calibrated(_compressed(rng, recording))
    if rng.random() < 0.06:  # the difference of two frames, or of two colours
        moved = sum(F(rng.normal()) * np.gradient(recording.clean, axis=axis) for axis in (1, 2))
        left = moved * F(log_uniform(rng, 0.01, 1)) + recording.clean * F(log_uniform(rng, 0.001, 0.2))
        recording = replace(recording, clean=left * smooth_field(rng, left.shape, 30), modality=None)
    if rng.random() < 0.4:
        noisy = recording.clean + recording.noise
        level = np.sqrt(np.quantile(recording.variance, 0.8))
        grey = max(level * F(log_uniform(rng, 0.03, 1.3)), np.ptp(noisy) * F(1e-5), F(1e-20))
        added = np.minimum(grey**2 / 12, 2 * grey * np.sqrt(recording.variance))
        recording = replace(
            recording,
            noise=np.round(noisy / grey) * grey - recording.clean,
            variance=recording.variance + added,
        )
    if rng.random() < (0.02 if recording.modality else 0.12):
        recording = replace(recording, clean=-recording.clean, noise=-recording.noise)
    return recording


def _calibrated(recording: Recording) -> Recording:
    """Scale the variance to that of the noise that was drawn."""
    variance = recording.variance / (recording.variance.mean() + F(1e-30))
    weights = 1 / (variance + F(0.5))
    factor = np.sum(weights * recording.noise**2) / (np.sum(weights * variance) + F(1e-30))
    return replace(recording, variance=variance * factor)


def _mapped(recording: Recording, function) -> Recording:
    """Apply a function to the grey levels. The new mean and variance come from Gauss–Hermite quadrature."""
    level, weights = np.sqrt(recording.variance), (_WEIGHTS / _WEIGHTS.sum()).astype(F)
    values = np.array([function(recording.clean + F(node) * level) for node in _NODES])
    mean = np.tensordot(weights, values, 1)
    variance = np.tensordot(weights, (values - mean) ** 2, 1)
    return Recording(mean, function(recording.clean + recording.noise) - mean, variance, recording.modality)


def _compressed(rng: np.random.Generator, recording: Recording) -> Recording:
    """Store as JPEG, whose errors count as noise."""
    noisy, file = recording.clean + recording.noise, io.BytesIO()
    low, grey = noisy.min(), np.ptp(noisy) / 255
    picture = Image.fromarray(np.vstack((noisy - low) / grey).round().astype(np.uint8))
    picture.save(file, "JPEG", quality=int(rng.integers(60, 98)))
    stored = np.asarray(Image.open(file), F).reshape(noisy.shape) * grey + low
    return replace(recording, noise=stored - recording.clean, variance=recording.variance + grey**2)


def _resampled(rng: np.random.Generator, recording: Recording) -> Recording:
    """Interpolate to a finer or turned grid, or else blur."""
    clean, noise, variance = recording.clean, recording.noise, recording.variance
    if rng.random() < 0.15:
        widths = np.array([rng.integers(2), 1, 1]) * rng.uniform(0.4, 1.2)
        return Recording(
            *(ndimage.gaussian_filter(u, widths) for u in (clean, noise, variance)), recording.modality
        )
    zoom = rng.choice([1, 2, 3, log_uniform(rng, 1, 4)], p=[0.2, 0.15, 0.1, 0.55])
    turn = rng.normal(0, 0.3) * (zoom == 1 or rng.random() < 0.3)
    matrix = np.array([[np.cos(turn), -np.sin(turn)], [np.sin(turn), np.cos(turn)]]) / zoom
    if rng.random() < 0.15:
        matrix[0] *= zoom  # along one axis only, as when thick slices are resampled
    middle = np.array(clean.shape[1:]) / 2
    offset = middle * (1 + rng.uniform(-1, 1, 2) * (1 - 1 / zoom) * 0.7) - matrix @ middle
    order = rng.choice([0, 1, 3], p=[0.05, 0.55, 0.4])
    places = np.arange(len(clean)) / rng.choice([1, zoom]) + rng.random() * (rng.random() < 0.5)
    across = np.maximum(1 - np.abs(np.subtract.outer(places, np.arange(len(clean)))), 0).astype(F)
    across[-1, -1] += 1 - across[-1].sum()

    def resample(stack: np.ndarray, order: int) -> np.ndarray:
        slices = [ndimage.affine_transform(u, matrix, offset, order=order, mode="mirror") for u in stack]
        return np.tensordot(across, slices, 1)

    return Recording(
        resample(clean, order), resample(noise, order), resample(variance, 1), recording.modality
    )


def _example(
    rng: np.random.Generator, recording: Recording, is_volume: bool, kind: Kind
) -> dict[str, np.ndarray] | None:
    arrays = [recording.clean + recording.noise, recording.noise, recording.variance]
    if not recording.modality and rng.random() < 0.025:  # a drawing, an average, or a result of denoising
        arrays = [recording.clean, recording.noise * F(1e-4), recording.variance * F(1e-8)]
    if arrays[0].shape[1] == arrays[0].shape[2] and rng.random() < 0.5:
        arrays = [each.swapaxes(1, 2) for each in arrays]
    noisy, noise, variance = (each.astype(float) for each in arrays)
    _add_faults(rng, noisy, noise, variance, 0.3 if kind in ("deep", "apart") else 0.14)
    if kind == "stripped" and rng.random() < 0.85:
        _strip(rng, noisy, noise, variance)
    own = slice(1, -1) if is_volume else slice(None)
    is_volume = is_volume and not (recording.modality and rng.random() < 0.25)  # or a scan slice by slice
    blank = np.full_like(noisy[own], np.nan)
    windows = np.stack(
        [noisy[:-2], noisy[own], noisy[2:]] if is_volume else [blank, noisy[own], blank], axis=1
    )
    level = np.sqrt(np.nan_to_num(cell_means(np.where(np.isnan(noisy), np.nan, variance)[own])))
    if kind == "apart":  # the air's brightness is noise too, and grows with it
        factors = np.exp(rng.normal(0, rng.uniform(0.15, 0.65), len(windows)))
        darkest = np.nanmin(noisy - noise, initial=np.inf)
        signal = np.maximum(noisy - noise - darkest - np.sqrt(variance), 0)
        signal = np.stack([signal[:-2], signal[1:-1], signal[2:]], axis=1)
        noises = windows - darkest - signal
        windows = windows + (factors[:, None, None, None] - 1) * noises
        level = level * factors[:, None, None]
    if not level.any() or not np.nanmax(noisy[own]) > np.nanmin(noisy[own]):
        return None
    cells = describe(windows, recording.modality if rng.random() < 0.4 else None)
    if not (cells.varying & (level > 0)).any():
        return None
    least = max(_LEAST_SHARE * np.sqrt(np.mean(level[cells.varying] ** 2)), 3e-5 * cells.scale)
    even = noise / np.sqrt(variance + 0.3 * variance.mean())
    correlation = [
        np.mean(np.delete(even, 0, axis) * np.delete(even, -1, axis)) / np.mean(even**2) for axis in (1, 2)
    ]
    across = np.mean(even[1:] * even[:-1]) / np.mean(even**2) if is_volume else 0.0
    return {
        "features": cells.features.astype(np.float16),
        "inside": cells.inside,
        "varying": cells.varying,
        "level": np.log(np.maximum(level, least) / cells.scale).astype(F),
        "correlation": np.array([across, *correlation], F).clip(-0.6, 0.97),
    }


def _strip(rng: np.random.Generator, noisy: np.ndarray, noise: np.ndarray, variance: np.ndarray) -> None:
    """Blank all but the bright tissue, in place, as brain extraction does."""
    smooth = ndimage.gaussian_filter(np.nan_to_num(noisy), (0.5, 2, 2))
    inside = smooth > np.quantile(smooth, 0.95) * rng.uniform(0.2, 0.5)
    outside = ~ndimage.minimum_filter(inside, (1, *[rng.choice([1, 3, 5, 7])] * 2), mode="nearest")
    noisy[outside], noise[outside], variance[outside] = np.nan, 0, 0


def _add_faults(
    rng: np.random.Generator, noisy: np.ndarray, noise: np.ndarray, variance: np.ndarray, masked: float
) -> None:
    """Add hot pixels, padding and NaN, or make the image smaller, in place. A share is `masked`."""
    shape, low, high = noisy.shape, noisy.min(), noisy.max()
    if rng.random() < 0.05:
        hot = rng.random(shape[rng.integers(2) :]) < log_uniform(rng, 2e-4, 4e-3)
        noisy += hot * (high - low) * log_uniform(rng, 0.5, 300)
    if rng.random() < masked:
        if rng.random() < 0.5:
            outside = smooth_field(rng, shape, log_uniform(rng, 5, 50)) > rng.uniform(-1, 1)
        else:  # the background is stripped
            smooth = ndimage.gaussian_filter(noisy, (0, 2, 2))
            outside = smooth < np.quantile(smooth, rng.uniform(0.1, 0.7))
        outside = np.broadcast_to(outside, shape)
        noisy[outside] = (
            np.nan if rng.random() < 0.7 else low - (high - low) * rng.choice([0, 2]) * rng.random()
        )
        noise[outside] = variance[outside] = 0
    if rng.random() < 0.04:
        noisy[rng.random(shape) < log_uniform(rng, 0.002, 0.5)] = np.nan
    if rng.random() < 0.07:
        rows, columns = (
            round(log_uniform(rng, 1, size)) if rng.random() < 0.2 else rng.integers(8, size)
            for size in shape[1:]
        )
        kept = np.zeros(shape, bool)
        kept[:, 3 * (rows < 8) :, 3 * (columns < 8) :][:, :rows, :columns] = True
        noisy[~kept] = np.nan

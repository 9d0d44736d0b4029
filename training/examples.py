"""A scene with noise and walls, and what the network is told of that noise, which is only roughly true."""

from dataclasses import dataclass

import numpy as np
from scipy import fft

from training.scenes import Canvas, F, log_uniform, scene

_SHAPES = {2: [(96, 96)], 3: [(32, 32, 32)] * 5 + [(16, 48, 40), (8, 64, 64)]}
_LATE_SHARES = {2: (0.55, 0.0), 3: (0.5, 0.12)}
BRIGHTNESS_STEPS = {2: 4, 3: 2}


@dataclass(frozen=True)
class Example:
    noisy: np.ndarray
    clean: np.ndarray
    inside: np.ndarray  # not wall
    beyond: np.ndarray  # past the image's end, which pads it to whole cells
    level: np.ndarray  # of the noise at each voxel, as told
    hints: np.ndarray  # for each axis log spacing, and then for each the neighbours' correlation
    weight: np.ndarray  # of each voxel's squared error; the noisy image scores about 1


def example(
    rng: np.random.Generator,
    ndim: int,
    shape: tuple[int, ...] | None = None,
    late: bool = False,
    wide: bool = False,
) -> Example:
    """`late` in the course, more of them are what users mostly bring: tissue and tomograms, or a stain.

    `wide` ones are for a network that sees far: its cells are larger, and noise may have a halo.
    """
    shape = shape or batch_shape(rng, ndim)
    is_specimen, is_tomogram = (late and rng.random() < share for share in _LATE_SHARES[ndim])
    spacing = np.ones(ndim) if is_tomogram else _spacing(rng, ndim)
    canvas = Canvas(rng, shape, spacing)
    doubt = 0.0 if rng.random() < 0.7 else 0.4 * rng.random()  # how far off the estimate of the noise is
    inside, beyond = _walls(canvas, 8 if wide else 2 if ndim == 3 else 4)

    # The scene, in units of the noise at its darkest.
    clean = scene(rng, shape, spacing, is_specimen)
    usual = log_uniform(rng, 0.55, 9) if ndim == 3 else log_uniform(rng, 0.4, 6)
    contrast = rng.choice([usual, log_uniform(rng, 0.2, 30), log_uniform(rng, 10, 150)], p=[0.58, 0.32, 0.1])
    clean *= F(contrast / max(clean.std(), 0.04) * (rng.random() > 0.02))
    if rng.random() < (0.14 if late else 0.25):  # faint texture, which is easily taken for noise
        clean += canvas.grain() * F(log_uniform(rng, 0.08, 0.6))
        clean -= clean.min()
    colour = noise_colour(canvas)
    photon = (
        0.0
        if rng.random() < (0.65 if ndim == 3 else 0.1 if is_specimen else 0.3)
        else log_uniform(rng, 0.03, 3)
    )
    if is_tomogram:
        gain, seen = back_projection(canvas)
        clean, colour, photon = fft.irfftn(fft.rfftn(clean) * seen, shape), fourier_filter(gain), 0.0
        clean = (clean - clean.min()) * F(log_uniform(rng, 0.25, 2.5) / (clean.std() + 1e-9))
    if photon:  # the grey levels of one, so that the variance is 1 + photon × grey level
        clean *= F((1 + photon * clean.mean()) ** 0.5)
        noise = colour(_photon_noise(rng, clean, photon))
    else:
        noise = colour(rng.standard_normal(shape, F))
    variance = 1 + photon * clean
    if rng.random() < 0.2:  # a second source, such as the detector's own
        share = F(rng.uniform(0.1, 0.7))
        noise = np.sqrt(1 - share) * noise + np.sqrt(share * variance) * other_noise(canvas)
    correlation = np.array([_correlation(noise / np.sqrt(variance), axis) for axis in range(ndim)])

    # Small blocks do not show a halo, so the network is not told of it.
    if wide and correlation.min() > 0.3 and rng.random() < 0.5:
        noise = noise + np.sqrt(variance) * halo_noise(canvas)

    known, unknown = np.ones(shape, F), np.ones(shape, F)
    if rng.random() < 0.2:
        known = np.exp(canvas.field(12) * F(rng.uniform(0, 0.4)))
    if rng.random() < 0.3 + 0.4 * doubt:
        follows = (
            (clean - clean.mean()) / (clean.std() + F(1e-9))
            if rng.random() < 0.4
            else canvas.field(log_uniform(rng, 2, 16))
        )
        unknown = np.exp(np.clip(follows, -2, 2) * F(rng.uniform(-0.05, 0.1 + 0.4 * doubt)))
    noisy, clean = _faults(
        canvas, clean + noise * known * unknown, clean, np.sqrt(variance) * known * unknown
    )

    # Correlation that goes unnoticed takes some of the level with it.
    noticed = correlation * (1 - doubt * rng.random() * (rng.random() < 0.6))
    error = np.prod((1 - correlation) / (1 - noticed)) ** 0.4
    error = max(error, 0.3) * np.exp(rng.normal(-0.1 * doubt, 0.04 + 0.25 * doubt))
    told = 1 + photon * np.maximum(brightness(noisy, inside), -0.5 / max(photon, 1e-9))
    told = told.mean() * (told / told.mean()) ** F(1 + rng.normal(0, 0.05) - doubt * rng.random() ** 3)
    declared = spacing if rng.random() < 0.85 else np.ones(ndim)
    hints = [*np.log(declared), *(noticed + rng.normal(0, 0.02 + 0.05 * doubt, ndim))]
    true = np.sqrt(variance) * known * unknown
    weight = inside / true / (true[inside].sum() + 1e-9)
    return Example(
        noisy,
        clean,
        inside,
        beyond,
        (np.sqrt(told) * known * error).astype(F),
        np.array(hints, F),
        weight.astype(F),
    )


def batch_shape(rng: np.random.Generator, ndim: int) -> tuple[int, ...]:
    shape = _SHAPES[ndim][rng.integers(len(_SHAPES[ndim]))]
    return shape if rng.random() < 0.7 else tuple(rng.permutation(shape).tolist())


def brightness(image: np.ndarray, inside: np.ndarray) -> np.ndarray:
    """The local mean that the noise is taken to follow: a few steps of heat between the walls."""
    for _ in range(BRIGHTNESS_STEPS[image.ndim]):
        change = np.zeros_like(image)
        for axis in range(image.ndim):
            low, high = ((slice(None),) * axis + (part,) for part in (slice(-1), slice(1, None)))
            flow = (image[high] - image[low]) * (inside[high] & inside[low])
            change[low] += flow
            change[high] -= flow
        image = image + change / F(2 * image.ndim + 1)
    return image


def _spacing(rng: np.random.Generator, ndim: int) -> np.ndarray:
    """The coarsest axis comes first."""
    spacing = np.ones(ndim)
    if rng.random() < (0.45 if ndim == 3 else 0.08):
        spacing[0] = log_uniform(rng, 1, 10 if ndim == 3 else 5)
        if ndim == 3 and rng.random() < 0.1:
            spacing[1] = spacing[0] ** rng.random()
    return spacing


def _walls(canvas: Canvas, period: int) -> tuple[np.ndarray, np.ndarray]:
    rng, inside, beyond = canvas.rng, np.ones(canvas.shape, bool), np.zeros(canvas.shape, bool)
    if rng.random() < 0.1:
        inside = canvas.field(log_uniform(rng, 3, 12)) > rng.uniform(-1.5, 0)
    if rng.random() < 0.04:
        inside &= rng.random(canvas.shape) > log_uniform(rng, 0.002, 0.3)
    for axis in range(canvas.ndim):
        if rng.random() < 0.4:
            beyond[(slice(None),) * axis + (slice(-rng.integers(1, period), None),)] = True
    return inside & ~beyond, beyond


def noise_colour(canvas: Canvas):
    """A function that correlates white noise as some instrument would, and keeps its variance."""
    rng, ndim = canvas.rng, canvas.ndim
    if rng.random() < 0.55:
        return lambda white: white
    waves = [np.abs(k * h) for k, h in zip(canvas.waves, canvas.spacing, strict=True)]
    kind = rng.choice(["blur", "band", "lag", "projection"], p=[0.52, 0.2, 0.14, 0.14])
    axes = rng.choice([0, 1, ndim - 1], p=[0.55, 0.3, 0.15] if ndim == 3 else [0.8, 0.1, 0.1])
    chosen = (np.arange(ndim) if rng.random() < 0.6 else rng.permutation(ndim))[axes:]
    gain, amount = np.ones(np.broadcast_shapes(*(k.shape for k in waves)), F), rng.random()
    if kind == "blur":
        for axis in chosen:
            width = (0.3 + 0.9 * amount**1.5) * log_uniform(rng, 0.85, 1.15)
            taps = np.exp(-(np.arange(-4, 5) ** 2) / (2 * width**2))
            gain = gain * sum(tap * np.cos(lag * waves[axis]) for lag, tap in enumerate(taps, -4))
    elif kind == "band":  # zero-filled, or windowed, k-space
        radii = [waves[axis] / np.pi / (0.45 + 0.6 * amount) for axis in chosen]
        radii = radii if rng.random() < 0.5 else [np.sqrt(sum(each**2 for each in radii))]
        for radius in radii:
            gain = gain / (1 + radius ** rng.choice([4, 8, 24]))
    elif kind == "lag":  # a slow detector, or a sharpening one
        memory = rng.uniform(-0.25, 0.9)
        gain = gain / np.sqrt(1 + memory**2 - 2 * memory * np.cos(waves[rng.integers(ndim)]))
    else:
        gain = gain * back_projection(canvas)[0]
    return fourier_filter(gain)


def back_projection(canvas: Canvas) -> tuple[np.ndarray, np.ndarray | int]:
    """A ramp, a low pass and a missing wedge; and the frequencies outside that wedge."""
    rng, waves = canvas.rng, [np.abs(k * h) for k, h in zip(canvas.waves, canvas.spacing, strict=True)]
    first, second = (waves[axis] for axis in rng.permutation(canvas.ndim)[:2])
    radius = np.sqrt(sum(k**2 for k in waves)) / np.pi / rng.uniform(0.55, 1.2)
    gain = np.hypot(first, second) ** 0.5 / (1 + radius ** rng.choice([4, 16]))
    seen = first <= second * np.tan(rng.uniform(0.8, 1.3)) if rng.random() < 0.6 else 1
    return gain * seen, seen


def fourier_filter(gain: np.ndarray):
    gain = (gain / np.sqrt(np.mean(gain**2))).astype(F)
    return lambda white: fft.irfftn(fft.rfftn(white) * gain, white.shape)


def _photon_noise(rng: np.random.Generator, clean: np.ndarray, photon: float) -> np.ndarray:
    """Of variance 1 + photon × clean. The 1 is background light and read noise. Photons vary in height."""
    light, excess = rng.choice([1, rng.random()]), rng.choice([0, rng.uniform(0.05, 1)])
    height = photon / (1 + excess)
    expected = (clean + light / photon) / height
    counts = rng.poisson(expected)
    if excess:
        counts = rng.gamma(counts / excess, excess)
    return (height * (counts - expected) + np.sqrt(1 - light) * rng.standard_normal(clean.shape, F)).astype(F)


def other_noise(canvas: Canvas) -> np.ndarray:
    rng, shape = canvas.rng, list(canvas.shape)
    if rng.random() < 0.4:  # an offset for each row or column
        shape[rng.integers(canvas.ndim)] = 1
    elif rng.random() < 0.3:  # heavy tails
        return (rng.standard_t(5, shape) * 0.6**0.5).astype(F)
    elif rng.random() < 0.5:
        return noise_colour(canvas)(rng.standard_normal(shape, F))
    return rng.standard_normal(shape, F)


def halo_noise(canvas: Canvas) -> np.ndarray:
    """Noise that is shared over several voxels: a colour camera's smoothed hues, or an intensifier's glow."""
    rng = canvas.rng
    width, share = log_uniform(rng, 1.2, 5), log_uniform(rng, 0.03, 0.4)
    gain = (1 + sum(k**2 for k in canvas.waves) * width**2) ** -rng.uniform(0.75, 2.5)
    return fourier_filter(gain)(rng.standard_normal(canvas.shape, F)) * F(share**0.5)


def _correlation(noise: np.ndarray, axis: int) -> float:
    return float(np.clip(np.mean(noise * np.roll(noise, 1, axis)) / (np.mean(noise**2) + 1e-12), -0.5, 0.92))


def _faults(
    canvas: Canvas, noisy: np.ndarray, clean: np.ndarray, level: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """What recording does. The truth becomes what many such images would average to, or near it."""
    rng, draw = canvas.rng, canvas.rng.random()
    if draw < 0.08:  # a magnitude
        dark = np.quantile(clean, rng.uniform(0, 0.4))
        signal = np.maximum(clean - dark, 0).astype(F)
        noisy = np.hypot(signal + noisy - clean, level * rng.standard_normal(clean.shape, F))
        clean = np.sqrt(
            signal**2 + level**2 * (1 + F(0.57) * np.exp(-np.minimum((signal / level) ** 2, 60) / 2.3))
        )
    elif draw < 0.18:  # clipping
        low, high = np.quantile(
            noisy, [rng.choice([0, 0.3]) * rng.random(), 1 - rng.choice([0, 0.1]) * rng.random()]
        )
        offsets = np.array([-1.28, -0.52, 0, 0.52, 1.28], F) * F(1.14)
        noisy, clean = (
            noisy.clip(low, high),
            np.mean([(clean + a * level).clip(low, high) for a in offsets], axis=0),
        )
    elif draw < 0.22:  # a blank background
        blank = canvas.field(log_uniform(rng, 4, 12)) > rng.uniform(0, 1)
        value = clean.min() - rng.choice([0, 30]) * rng.random()
        noisy, clean = np.where(blank, value, noisy), np.where(blank, value, clean)
    if rng.random() < 0.08:  # few grey levels
        grey = F(level.min() * rng.uniform(0.3, 2))
        noisy = np.round(noisy / grey) * grey
    if rng.random() < 0.04:  # hot voxels stay where they are
        hot = (rng.random(clean.shape) < 1e-3) * level * F(log_uniform(rng, 15, 3000))
        noisy, clean = noisy + hot, clean + hot
    return noisy.astype(F), clean.astype(F)

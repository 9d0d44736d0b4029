"""Simulate instruments: a camera or microscope, and MRI, CT and PET scanners.

Each gives a stack of slices, with the noise that is in it and that noise's variance.
"""

import math
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import fft, ndimage, sparse

from training.estimator.bodies import FINE, Body
from training.examples import back_projection, fourier_filter, halo_noise, noise_colour, other_noise
from training.scenes import Canvas, F, Slab, log_uniform, step


@dataclass(frozen=True)
class Recording:
    clean: np.ndarray  # the mean of many such recordings
    noise: np.ndarray
    variance: np.ndarray  # up to a common factor
    modality: str | None = None


def smooth_field(rng: np.random.Generator, shape: tuple[int, ...], length: float) -> np.ndarray:
    """Draw a field of about unit variance that is smooth over `length` pixels, and the same in all slices."""
    rows, columns = (
        np.exp(-(((np.arange(n)[:, None] - np.arange(-length, n + length, length)) / length) ** 2))
        for n in shape[-2:]
    )
    field = rows @ rng.normal(size=(rows.shape[1], columns.shape[1])) @ columns.T
    return (0.8 * field[None]).astype(F)


def microscope(rng: np.random.Generator, scene: np.ndarray, is_volume: bool, correlated: bool) -> Recording:
    """Record a scene with noise that is added, comes from photons, or grows with the signal."""
    shape = scene.shape
    canvas = Slab(rng, shape, np.ones(3)) if is_volume else Canvas(rng, shape[1:], np.ones(2))

    def each_slice(function, *arrays):
        if is_volume:
            return function(*arrays) * np.ones(shape, F)
        return np.array(
            [function(*(each[z] for each in arrays)) * np.ones(shape[1:], F) for z in range(len(scene))]
        )

    scene = scene ** F(rng.choice([1, 1, rng.uniform(1, 2.5)]))
    if rng.random() < 0.3:  # a few objects on an empty background
        edge = log_uniform(rng, 2, 20)
        scene = (scene + F(rng.choice([0, 1]) * rng.random())) * step(
            (smooth_field(rng, shape, log_uniform(rng, 6, 40)) - F(rng.uniform(-0.5, 1.3))) * F(edge)
        )
    scene = scene / (scene.max() + F(1e-20))
    colour = noise_colour(canvas)
    if correlated and rng.random() < 0.5:
        colour = fourier_filter(_blur_in_3d(rng, canvas))
    kind = rng.choice(["added", "photons", "speckle", "tomogram"], p=[0.36, 0.58, 0.025, 0.035])
    if kind == "photons":
        peak = rng.choice([log_uniform(rng, 3, 500), log_uniform(rng, 0.3, 1e5)])
        light = F(peak) * (scene + F(log_uniform(rng, 1e-3, 2) * (rng.random() < 0.8)))
        counts, excess = rng.poisson(light).astype(F), rng.choice([0, rng.uniform(0.05, 1)])
        if excess:
            counts = rng.gamma(counts / excess, excess).astype(F)
        read = F(log_uniform(rng, 0.05, 8) * (rng.random() < 0.7))
        clean, variance = light, F(1 + excess) * light + read**2
        noise = each_slice(colour, counts - light + read * rng.standard_normal(shape, F))
        if colour(blank := np.zeros(canvas.shape, F)) is not blank:  # what correlates it spreads its variance
            variance = ndimage.gaussian_filter(variance, (0, 0.6, 0.6))
    else:
        contrast = rng.choice([log_uniform(rng, 0.3, 15), log_uniform(rng, 0.1, 3000)], p=[0.65, 0.35])
        clean = scene * F(contrast / max(scene.std(), 0.04) * (rng.random() > 0.04))
        if kind == "tomogram":
            gain, seen = back_projection(canvas)
            colour = fourier_filter(gain)
            clean = each_slice(lambda u: fft.irfftn(fft.rfftn(u) * seen, u.shape), clean)
        variance = (F(0.05) + scene) ** 2 if kind == "speckle" else np.ones(shape, F)
        noise = each_slice(colour, rng.standard_normal(shape, F)) * np.sqrt(variance)
    level = np.sqrt(variance)
    if rng.random() < 0.15:  # faint texture, which is easily taken for noise
        clean = clean + each_slice(canvas.grain) * level.mean() * F(log_uniform(rng, 0.08, 3))
    if rng.random() < 0.15:
        share, state = F(rng.uniform(0.1, 0.7)), rng.integers(2**32)
        other = np.array([_other(rng, canvas, state) for _ in range(1 if is_volume else len(scene))])
        noise = np.sqrt(1 - share) * noise + np.sqrt(share) * level * other.reshape(shape)
    if np.mean(noise[..., 1:] * noise[..., :-1]) > 0.3 * np.mean(noise**2) and rng.random() < 0.3:
        noise = noise + level * each_slice(lambda: halo_noise(canvas))
    if rng.random() < 0.18:
        uneven = np.exp(smooth_field(rng, shape, log_uniform(rng, 25, 120)) * F(rng.uniform(0, 0.6)))
        clean, noise, variance = clean * uneven ** rng.integers(2), noise * uneven, variance * uneven**2
    return Recording(clean.astype(F), noise.astype(F), variance.astype(F))


def _blur_in_3d(rng: np.random.Generator, canvas: Canvas) -> np.ndarray:
    """Return the gain at each frequency of a blur that is about as wide across slices as within them."""
    widths, lags = rng.uniform(0.35, 1.25) * np.exp(rng.normal(0, rng.choice([0, 0.2]), 3)), np.arange(-5, 6)
    gains = (
        np.cos(k[..., None] * lags) @ np.exp(-(lags**2) / (2 * w**2))
        for k, w in zip(canvas.waves, widths, strict=True)
    )
    return math.prod(gains)


def _other(rng: np.random.Generator, canvas: Canvas, seed: int) -> np.ndarray:
    """Draw a second kind of noise. The seed decides its kind, and a random shift makes each draw differ."""
    own = Canvas(np.random.default_rng(seed), canvas.shape, canvas.spacing)
    noise = other_noise(own) * np.ones(canvas.shape, F)
    return np.roll(noise, rng.integers(0, 50, 2), axis=(-2, -1))


def mri(rng: np.random.Generator, subject: Body, in_3d: bool = False) -> Recording:
    """Cut a body off in k-space, add ghosts and complex noise, and combine the coils."""
    depth, shape = subject.depth, subject.depth.shape
    signal = subject.signal ** F(rng.uniform(0.7, 1.4))
    window = np.ones((1, 1, 1), F) if in_3d else _k_space_window(rng, shape)
    kept = np.ix_(*(fft.fftfreq(n, 1 / n).astype(int) for n in shape[1:]))
    spectrum = fft.fft2(signal)[(slice(None), *kept)] / FINE**2
    lines = fft.fftfreq(shape[1], 1 / shape[1]).astype(int)[:, None]
    if rng.random() < 0.5:  # odd and even lines differ in echo-planar imaging
        ghost = np.roll(fft.ifft2(spectrum), shape[1] // 2, axis=1) * smooth_field(rng, shape, 25)
        spectrum = spectrum + fft.fft2(ghost) * F(log_uniform(rng, 0.003, 0.08))
    if rng.random() < 0.3:  # motion or pulsation between lines
        jitter = rng.normal(size=(shape[0], shape[1], 2)).astype(F).view(np.complex64) * (abs(lines) > 2)
        spectrum = spectrum * (1 + jitter * F(log_uniform(rng, 0.002, 0.05)))
    image = fft.ifft2(spectrum * window)
    noise = rng.standard_normal((*shape, 2), F).view(np.complex64)[..., 0]
    extra = rng.standard_normal(shape, F)
    unit = window / np.sqrt(np.mean(window**2))
    noise, extra = fft.ifft2(fft.fft2(noise) * unit), fft.ifft2(fft.fft2(extra) * unit).real
    if in_3d:
        window = _k_space_window_3d(rng, shape)
        image, noise, extra = (fft.ifftn(fft.fftn(each) * window) for each in (image, noise, extra))
        extra = extra.real
    elif rng.random() < 0.25:  # neighbouring slices overlap
        width = rng.uniform(0.35, 0.9)
        image, noise, extra = (
            ndimage.gaussian_filter1d(each, width, axis=0, mode=mode)
            for each, mode in ((image, "nearest"), (noise, "wrap"), (extra, "wrap"))
        )
    noise, extra = noise / noise.real.std(), extra / extra.std()

    snr = rng.choice([log_uniform(rng, 3, 60), log_uniform(rng, 20, 500)])
    snr = log_uniform(rng, 4, 80) if in_3d else snr
    level = np.full(shape, 1 / snr, F)
    inward = (depth / max(depth.max(), 1)).clip(0, 1)
    if rng.random() < 0.6:  # parallel imaging amplifies the noise, mostly in the middle
        level *= np.exp(smooth_field(rng, shape, log_uniform(rng, 10, 60)) * F(rng.uniform(0, 0.35)))
        level *= np.exp((inward - F(0.5)) * F(rng.uniform(0, 1.1) * (rng.random() < 0.6)))
    if in_3d and rng.random() < 0.5:  # the coils' shading was corrected, and the noise with it
        level *= np.exp(smooth_field(rng, shape, log_uniform(rng, 30, 100)) * F(rng.uniform(0, 0.5)))
    shading = np.exp(
        smooth_field(rng, shape, 45) * F(rng.uniform(0, 0.4)) - inward * F(rng.uniform(-0.2, 0.6))
    )
    image = image * shading
    if rng.random() < 0.3:  # weights from the coils' sensitivities hold the air down, or blank it
        near = step((depth + F(rng.uniform(0, 9))) / F(log_uniform(rng, 0.4, 5)))
        weight = near + (1 - near) * F(rng.choice([0, log_uniform(rng, 0.1, 0.8)]))
        image, level = image * weight, level * weight + F(1e-12)

    if rng.random() < 0.12:  # a difference of two scans, as in perfusion imaging: weak signal, and motion
        moved = sum(F(rng.normal()) * np.gradient(image.real, axis=axis) for axis in (1, 2))
        clean = np.abs(image) ** F(rng.uniform(1, 2)) * F(rng.random() < 0.8)
        clean = clean + moved * smooth_field(rng, shape, 20) * F(log_uniform(rng, 0.05, 5))
        return Recording(clean * F(log_uniform(rng, 0.3, 8) / snr), noise.real * level, level**2, "MR")
    coils = 1 if rng.random() < 0.65 else round(log_uniform(rng, 2, 32))
    ratio = np.abs(image) / level
    others = np.maximum(2 * (coils - 1) + F(2 * (coils - 1) ** 0.5) * extra, 0)
    magnitude = np.sqrt(np.abs(ratio + noise) ** 2 + others)
    variance = (ratio**2 + F(coils - 0.14)) / (ratio**2 + 2 * coils)
    mean = np.sqrt(ratio**2 + 2 * coils - variance)
    return Recording(mean * level, (magnitude - mean) * level, variance * level**2, "MR")


def _k_space_window(rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
    rows, columns = np.ix_(*(2 * fft.fftfreq(n) for n in shape[1:]))
    window = np.ones(shape[1:])
    if rng.random() < 0.3:  # zeros are filled in, to a finer grid than was acquired
        share = rng.choice([0.5, rng.uniform(0.4, 1)])
        rows, columns = (
            rows / (share * rng.choice([1, rng.uniform(0.6, 1)])),
            columns / rng.choice([share, 1], p=[0.8, 0.2]),
        )
        window = window * (abs(rows) <= 1) * (abs(columns) <= 1)
    if rng.random() < 0.45:
        radius = np.hypot(rows, columns) if rng.random() < 0.6 else np.maximum(abs(rows), abs(columns))
        window = window / (1 + (radius / rng.uniform(0.7, 1.2)) ** rng.choice([2, 4, 8, 24]))
    if rng.random() < 0.25:  # partial Fourier halves what the magnitude keeps of the outer lines
        window = window * np.where(abs(rows) > rng.uniform(0.25, 0.75), rng.uniform(0.5, 0.75), 1)
    return window.astype(F)


def _k_space_window_3d(rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
    """Return the filter of a scan that is encoded in 3-D: a box or an ellipsoid, with a soft or hard rim."""
    usual, steepness = (
        rng.choice([rng.uniform(0.75, 1.1), rng.uniform(0.45, 1.3)]),
        rng.choice([2, 4, 8, 16, 40]),
    )
    radii = [
        abs(each) / (usual * rng.choice([1, rng.uniform(0.6, 1.3)], p=[0.65, 0.35]))
        for each in np.ix_(*(2 * fft.fftfreq(n) for n in shape))
    ]
    if rng.random() < 0.35:  # the corners of two or three axes are not acquired
        first, *others = (radii[axis] for axis in rng.permutation(3))
        radii = [first, np.hypot(*others)] if rng.random() < 0.6 else [np.hypot(first, np.hypot(*others))]
    taper = rng.choice([0, rng.uniform(0, 0.8)])
    return math.prod(np.exp(-taper * each**2) / (1 + each**steepness) for each in radii).astype(F)


@cache
def _projector(shape: tuple[int, int], angles: int) -> tuple[sparse.csr_array, int]:
    """Make the matrix from a sinogram, angle by angle, to the pixels; and return its number of bins."""
    bins = int(np.hypot(*shape)) + 4
    y, x = (each.ravel()[:, None] for each in np.indices(shape) - (np.array(shape)[:, None, None] - 1) / 2)
    turns = np.arange(angles) * np.pi / angles
    below, part = np.divmod(x * np.cos(turns) + y * np.sin(turns) + (bins - 1) / 2, 1)
    columns = np.hstack([below, below + 1]).astype(int) + np.tile(np.arange(angles) * bins, 2)
    rows = np.repeat(np.arange(len(y)), 2 * angles)
    weights = np.hstack([1 - part, part]).astype(F).ravel()
    return sparse.csr_array((weights, (rows, columns.ravel())), shape=(len(y), angles * bins)), bins


def _on_scan_grid(subject: Body) -> np.ndarray:
    slices, rows, columns = subject.depth.shape
    return subject.signal.reshape(slices, rows, FINE, columns, FINE).mean(axis=(2, 4))


def ct(rng: np.random.Generator, subject: Body) -> Recording:
    """Back-project the noise of rays through a trunk with bones, of which the image shows a part."""
    shape, angles = subject.depth.shape, 120
    matrix, bins = _projector(shape[1:], angles)
    turns, offsets = np.ix_(np.arange(angles) * np.pi / angles, np.arange(bins) - (bins - 1) / 2)

    def path(centre: np.ndarray, radii: np.ndarray) -> np.ndarray:
        reach = (radii[0] * np.cos(turns)) ** 2 + (radii[1] * np.sin(turns)) ** 2
        away = offsets - centre[0] * np.cos(turns) - centre[1] * np.sin(turns)
        return (
            np.sqrt(np.maximum(1 - away**2 / reach, 0) * radii.max() ** 2 / reach) * radii.min() / radii.max()
        )

    radii = log_uniform(rng, 40, 250) * rng.permutation([1, rng.uniform(0.55, 1)])
    absorbed = path(radii * rng.uniform(-0.6, 0.6, 2), radii) * rng.uniform(1.5, 7)
    for _ in range(rng.integers(3)):
        absorbed = absorbed + path(rng.normal(0, 50, 2), rng.uniform(4, 25, 2)) * rng.uniform(0, 1.5)
    variance = np.exp(absorbed).astype(F)
    frequency = 2 * fft.rfftfreq(bins) / rng.choice([1, log_uniform(rng, 0.35, 1)])
    kernels = [1, np.sinc(frequency / 2), np.cos(np.pi / 2 * frequency), np.cos(np.pi / 2 * frequency) ** 2]
    ramp = (frequency + rng.uniform(0, 0.1)) * kernels[rng.integers(4)] * (frequency <= 1)
    rays = rng.standard_normal((shape[0], angles, bins), F) * np.sqrt(variance)
    rays = fft.irfft(fft.rfft(rays) * ramp.astype(F), bins).reshape(shape[0], -1)
    *noise, variance = (matrix @ np.vstack([rays, variance.ravel()]).T).T.reshape(-1, *shape[1:])
    noise = ndimage.gaussian_filter1d(np.array(noise), rng.choice([0.1, rng.uniform(0.3, 1)]), 0, mode="wrap")
    tissue, inside = _on_scan_grid(subject), step(subject.depth * 2)
    clean = inside + (tissue - inside) * F(log_uniform(rng, 0.02, 0.3))
    if rng.random() < 0.5:  # bone, or gas
        clean = clean + inside * step(
            (smooth_field(rng, shape, log_uniform(rng, 4, 20)) - 1) * 12
        ) * tissue * F(rng.uniform(-1, 1))
    clean = ndimage.gaussian_filter(clean, (0.3, *[rng.uniform(0.4, 1.3)] * 2))
    level = F(log_uniform(rng, 0.002, 0.12))
    return Recording(clean, noise * level / noise.std(), variance * np.ones(shape, F), "CT")


@cache
def _subsets(shape: tuple[int, int]) -> list[tuple[sparse.csr_array, sparse.csr_array]]:
    angles, count = 48, 12
    matrix, bins = _projector(shape, angles)
    rays = np.arange(angles * bins).reshape(angles, bins)
    parts = [matrix[:, rays[5 * first % count :: count].ravel()] for first in range(count)]
    return [(part.T.tocsr(), part) for part in parts]


def pet(rng: np.random.Generator, subject: Body) -> Recording:
    """Reconstruct counts by ordered-subset expectation maximisation, and perhaps smooth the result."""
    shape = subject.depth.shape
    activity = ndimage.gaussian_filter(
        _on_scan_grid(subject) ** F(rng.uniform(0.7, 2)), rng.uniform(0.5, 1.6)
    )
    activity = (activity / (activity.max() + F(1e-20)) + F(1e-9)).reshape(shape[0], -1).T
    subsets = _subsets(shape[1:])
    per_ray = log_uniform(rng, 5, 3000) / (subsets[0][0] @ activity).max()
    scatter = F(rng.choice([1e-6, rng.uniform(0, 0.3)]) * (subsets[0][0] @ activity).mean())
    expected = [forward @ activity + scatter for forward, _ in subsets]
    measured = [np.hstack([each, rng.poisson(each * per_ray).astype(F) / F(per_ray)]) for each in expected]
    image = np.full((len(activity), 2 * shape[0]), activity.mean(), F)
    for _ in range(rng.integers(1, 10)):
        for (forward, back), counts in zip(subsets, measured, strict=True):
            image = image * (back @ (counts / (forward @ image + scatter))) / 4 + F(1e-12)
    image = image.T.reshape(2, *shape)
    if rng.random() < 0.55:
        width = rng.uniform(0.4, 1.5)
        image = ndimage.gaussian_filter(image, (0, width * rng.random(), width, width))
    clean, noise = image[0], image[1] - image[0]
    # The variance has no closed form, so it is measured in bands of brightness.
    bands = np.minimum(10 * (clean / clean.max()) ** 0.4, 7.99).astype(int).ravel()
    sizes = np.bincount(bands)
    means, variances = (
        np.bincount(bands, each.ravel())[sizes > 8] / sizes[sizes > 8] for each in (clean, noise**2)
    )
    variance = np.interp(clean, [0, *means, 100 * means[-1]], [0, *variances, 100 * variances[-1]])
    return Recording(clean, noise, variance.astype(F), "PT")

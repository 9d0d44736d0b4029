"""Simulate the images on which a noise estimate goes wrong. Each gives the noisy image and the clean one.

They share no code with the generators that the estimator was trained on.
"""

import numpy as np
from scipy import fft, ndimage, stats
from skimage.transform import iradon, radon

from tests.cases import correlated_noise, radii


def blobs(rng, shape, width, share):
    """Draw rounded objects of uneven brightness, from 0 to 1, that cover a share of the image."""
    field, shade = (correlated_noise(shape, each, rng.integers(10**6)) for each in (width, 3 * width))
    return ndimage.gaussian_filter(
        (field > np.quantile(field, 1 - share)) * (0.7 + 0.3 * np.tanh(shade)), 0.9
    )


def coarse_mri(rng, snr=80):
    """Scan a head whose folds are two voxels wide, with Gibbs ringing, as a magnitude."""
    fine = (20, 128, 128)
    folds = np.tanh(3 * correlated_noise(fine, (0.6, 1.8, 1.8), rng.integers(10**6)))
    texture = correlated_noise(fine, (0.3, 0.9, 0.9), rng.integers(10**6))
    head = (1000 + 150 * folds + 60 * texture) * (radii(fine, (2, 1, 1.15)) < 50)
    kept = np.r_[:32, -32:0]
    signal = fft.ifft2(fft.fft2(head)[:, kept][:, :, kept]) / 4
    noise = rng.normal(0, 1000 / snr, (2, *signal.shape))
    ratios = np.linspace(0, 20, 201)  # beyond those, the mean of a magnitude is the signal
    bias = np.interp(np.abs(signal) * snr / 1000, ratios, stats.rice.mean(ratios) - ratios, right=0)
    return np.abs(signal + noise[0] + 1j * noise[1]), np.abs(signal) + bias * 1000 / snr


def pet(rng, size=72):
    """Reconstruct counts by 40 rounds of expectation maximisation."""
    angles, field = np.arange(0, 180, 4.0), radii((size, size))
    clean = ndimage.gaussian_filter((field < 0.27 * size) * (1 + 2 * blobs(rng, field.shape, 3, 0.25)), 0.8)
    rays = radon(clean, angles)
    scale = 1.5e5 / rays.sum()
    counts, image = rng.poisson(rays * scale) / scale, (field < size / 2 - 2) * 1.0
    seen = iradon(np.ones_like(rays), angles, filter_name=None) + 1e-9
    for _ in range(40):
        image = image * iradon(counts / (radon(image, angles) + 1e-20), angles, filter_name=None) / seen
    return image, clean


def ct(rng, size=160):
    """Back-project a trunk of faint contrast, at a low dose."""
    angles, trunk = np.arange(0, 180, 1.0), radii((size, size), (1.4, 1)) < 0.44 * size
    rays = radon(0.035 * trunk * (1 + 0.06 * blobs(rng, trunk.shape, 5, 0.4)), angles)
    noisy = rays + rng.normal(size=rays.shape) * np.sqrt(np.exp(rays) / 3e4)
    return tuple(3e4 * iradon(each, angles, filter_name="hamming") - 1000 for each in (noisy, rays))


def sparse_photons(rng):
    clean = 6 * blobs(rng, (200, 200), 6, 0.05)
    return rng.poisson(clean), clean


def inverted_contrast(rng):
    light = 3 + 200 * blobs(rng, (160, 160), 5, 0.35)
    return 255 - rng.poisson(light), 255 - light


def resampled(rng):
    clean = 80 * blobs(rng, (80, 80), 3, 0.4)
    return tuple(ndimage.zoom(each, 2.5, order=1) for each in (clean + rng.normal(0, 12, clean.shape), clean))

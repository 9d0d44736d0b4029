"""Generate series with a known truth. Time is the first axis."""

import numpy as np
from scipy import ndimage


def anatomy(shape, seed=1, width=1.2):
    """Return two tissues, at about -1 and 1, in folds a few voxels wide."""
    folds = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=shape), width)
    return np.tanh(2 * folds / folds.std())


def still_series(frames, shape):
    return np.repeat([100 + 15 * anatomy(shape)], frames, axis=0)


def diffusion_series(frames, shape):
    """Return b = 0 and then random directions, of fibres beside isotropic tissue."""
    gradients = np.random.default_rng(1).normal(size=(frames - 1, 3))
    fibres = np.array([anatomy(shape, seed, 3) for seed in (2, 3, 4)])
    cosines = np.tensordot(gradients / np.linalg.norm(gradients, axis=1)[:, None], fibres, 1)
    white, unweighted = (anatomy(shape, 5) + 1) / 2, 100 + 25 * anatomy(shape)
    weighted = white * np.exp(-0.3 - 1.4 * cosines**2 / (fibres**2).sum(0)) + (1 - white) * np.exp(-0.9)
    return np.concatenate([[unweighted], unweighted * weighted])


def moving_cells(frames, edge):
    """Return round cells that move by about their radius from frame to frame."""
    steps = np.random.default_rng(1).normal(0, 4, (frames, 2, 10, 1, 1))
    y, x = ((steps.cumsum(axis=0) + 20 * steps[-1]) % edge).swapaxes(0, 1)
    rows, columns = np.ogrid[:edge, :edge]
    return 10 + 3 * np.exp(-((((rows - y) ** 2 + (columns - x) ** 2) / 25) ** 2)).sum(axis=1)

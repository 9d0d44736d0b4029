"""Find single voxels that differ greatly from their neighbours, such as a camera's hot and dead pixels.

A stuck pixel is a straight line through a stack, so a voxel is judged in each plane through it.
"""

import itertools

import numpy as np

from napari_pde.noise.profile import NoiseProfile

_MIN_DEVIATION = 6.0  # in noise levels, beyond all eight neighbours
_MIN_SHARPNESS = 4.0  # times the neighbours' own spread; a spot that the optics have blurred stays under this
_DOUBTFUL_NOISE_FACTOR = 10.0
_MIN_NEIGHBOURS = 5


def find_outliers(image: np.ndarray, noise: NoiseProfile) -> tuple[tuple[np.ndarray, ...], np.ndarray]:
    """Return the outliers' indices and their neighbours' means. Only adjacent voxels count, and no NaN."""
    if noise.doubtful:  # anatomy is rough from voxel to voxel, and the figure low on purpose
        noise = NoiseProfile.even(_DOUBTFUL_NOISE_FACTOR * noise.bright[1], image.ndim)
    padded = np.pad(image, 1, constant_values=np.nan)
    flat = np.ascontiguousarray(padded).reshape(-1)
    strides = [int(np.prod(padded.shape[axis + 1 :])) for axis in range(image.ndim)]
    candidates = _candidates(flat, strides, _MIN_DEVIATION * noise.dark[1])
    means, planes = np.full(len(candidates), np.nan), np.zeros(len(candidates), int)
    for plane in itertools.combinations(strides, 2):
        isolated, mean = _outliers_in_plane(flat, candidates, plane, noise)
        planes += isolated
        stuck = isolated.copy()
        for step in (sign * stride for stride in strides if stride not in plane for sign in (1, -1)):
            stuck &= np.isin(candidates + step, candidates[isolated]) | np.isnan(flat[candidates + step])
        # A thin vessel is isolated in one plane too, but seldom so straight.
        means = np.where(stuck | (isolated & (planes > 1)), mean, means)
    found = np.isfinite(means)
    return tuple(index - 1 for index in np.unravel_index(candidates[found], padded.shape)), means[found]


def _outliers_in_plane(
    flat: np.ndarray, places: np.ndarray, strides: tuple[int, int], noise: NoiseProfile
) -> tuple[np.ndarray, np.ndarray]:
    """Tell which of the voxels are outliers in one plane, and return their neighbours' means too."""
    a, b = strides
    values, around = flat[places], [flat[places + step] for step in (a, -a, b, -b)]
    for (i, first), (j, second) in itertools.product(enumerate((a, -a)), enumerate((b, -b), 2)):
        is_cut_off = np.isnan(around[i]) & np.isnan(around[j])
        around.append(np.where(is_cut_off, np.nan, flat[places + first + second]))
    low, high, count = np.fmin.reduce(around), np.fmax.reduce(around), np.isfinite(around).sum(axis=0)
    spread = high - low - 3 * noise.at_brightness(high)  # beyond that of the noise
    threshold = np.maximum(
        _MIN_DEVIATION * noise.at_brightness(np.fmax(values, high)), _MIN_SHARPNESS * spread
    )
    isolated = (np.maximum(values - high, low - values) > threshold) & (count >= _MIN_NEIGHBOURS)
    return isolated, sum(np.nan_to_num(each).astype(float) for each in around) / np.maximum(count, 1)


def _candidates(flat: np.ndarray, strides: list[int], least: float) -> np.ndarray:
    """Return the flat indices of the voxels that are local maxima or minima along at least two axes."""
    axes = np.zeros(len(flat), np.uint8)
    for stride in strides:
        rise = flat[stride:] - flat[:-stride]
        no_rise, no_fall = rise <= least, rise >= -least  # both false beside NaN
        axes[stride:-stride] += ~(
            (no_rise[:-stride] | no_fall[stride:]) & (no_fall[:-stride] | no_rise[stride:])
        )
    return np.flatnonzero((axes >= 2) & np.isfinite(flat))

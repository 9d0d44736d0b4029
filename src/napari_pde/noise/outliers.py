"""Lone voxels far outside their neighbours, such as a camera's hot and dead pixels.

A stuck pixel is a straight line through a stack, so a voxel is judged in each plane through it.
"""

import itertools

import numpy as np

from napari_pde.noise.profile import NoiseProfile

_FAR = 6.0  # in noise levels, beyond all eight neighbours
_SHARP = 4.0  # times the neighbours' own spread; a spot that the optics have blurred stays under this
_ROUGH = 10.0
_FEWEST_NEIGHBOURS = 5


def lone_voxels(image: np.ndarray, noise: NoiseProfile) -> tuple[tuple[np.ndarray, ...], np.ndarray]:
    """Their indices, and their neighbours' means. NaN is a wall. Only adjacent voxels have a say."""
    if noise.doubtful:  # anatomy is rough from voxel to voxel, and the figure low on purpose
        noise = NoiseProfile.even(_ROUGH * noise.bright[1], image.ndim)
    padded = np.pad(image, 1, constant_values=np.nan)
    flat = np.ascontiguousarray(padded).reshape(-1)
    strides = [int(np.prod(padded.shape[axis + 1 :])) for axis in range(image.ndim)]
    candidates = _candidates(flat, strides, _FAR * noise.dark[1])
    means, planes = np.full(len(candidates), np.nan), np.zeros(len(candidates), int)
    for plane in itertools.combinations(strides, 2):
        lone, mean = _in_plane(flat, candidates, plane, noise)
        planes += lone
        stuck = lone.copy()
        for step in (sign * stride for stride in strides if stride not in plane for sign in (1, -1)):
            stuck &= np.isin(candidates + step, candidates[lone]) | np.isnan(flat[candidates + step])
        # A thin vessel is lone in one plane too, but seldom so straight.
        means = np.where(stuck | (lone & (planes > 1)), mean, means)
    found = np.isfinite(means)
    return tuple(index - 1 for index in np.unravel_index(candidates[found], padded.shape)), means[found]


def _in_plane(
    flat: np.ndarray, places: np.ndarray, strides: tuple[int, int], noise: NoiseProfile
) -> tuple[np.ndarray, np.ndarray]:
    """Which are lone, and their neighbours' mean."""
    a, b = strides
    values, around = flat[places], [flat[places + step] for step in (a, -a, b, -b)]
    for (i, first), (j, second) in itertools.product(enumerate((a, -a)), enumerate((b, -b), 2)):
        behind_a_wall = np.isnan(around[i]) & np.isnan(around[j])
        around.append(np.where(behind_a_wall, np.nan, flat[places + first + second]))
    low, high, count = np.fmin.reduce(around), np.fmax.reduce(around), np.isfinite(around).sum(axis=0)
    spread = high - low - 3 * noise.at_brightness(high)  # beyond that of the noise
    bar = np.maximum(_FAR * noise.at_brightness(np.fmax(values, high)), _SHARP * spread)
    lone = (np.maximum(values - high, low - values) > bar) & (count >= _FEWEST_NEIGHBOURS)
    return lone, sum(np.nan_to_num(each).astype(float) for each in around) / np.maximum(count, 1)


def _candidates(flat: np.ndarray, strides: list[int], least: float) -> np.ndarray:
    """The voxels that are peaks or pits along at least two axes."""
    axes = np.zeros(len(flat), np.uint8)
    for stride in strides:
        rise = flat[stride:] - flat[:-stride]
        no_rise, no_fall = rise <= least, rise >= -least  # both false at a wall
        axes[stride:-stride] += ~(
            (no_rise[:-stride] | no_fall[stride:]) & (no_fall[:-stride] | no_rise[stride:])
        )
    return np.flatnonzero((axes >= 2) & np.isfinite(flat))

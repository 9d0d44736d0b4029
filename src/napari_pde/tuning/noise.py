"""The level of an image's noise, and how far it is correlated.

Between near neighbours correlated noise cancels, so the level that windows show rises with their lag until it
levels off at the true one. What anatomy adds never levels off.
"""

from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from napari_pde.engine.subject import Subject
from napari_pde.tuning.sample import sample_patches
from napari_pde.tuning.windows import Windows

_LONGEST_LAG = 6
_WIDTHS = np.linspace(0.2, 3, 281)  # of the Gaussians, in voxels, that correlated noise is fitted with
_NOISE_FREE = 0.002  # of the image's range: what parameters follow when there is less noise than this


@dataclass(frozen=True)
class Noise:
    level: float
    widths: tuple[float, ...]  # on each axis, of the Gaussian that would make white noise this correlated
    darkest: float  # the noise is lower where the local mean is below this


def estimate_noise(
    image: Any, *, spacing: Any = None, axes: Any = None, channel_axis: int | None = None, mask: Any = None
) -> float:
    """The standard deviation of an image's noise, in grey levels.

    The noise may be correlated between neighbours, as in MRI. Blank regions, the dark air of a magnitude
    image, NaN and whatever is outside `mask` are left out. It is one figure for all channels and time
    points, from a bounded sample; a noise-free image gives about 0. The keywords are those of the filters.

    Examples
    --------
    >>> round(pde.estimate_noise(np.random.default_rng(0).normal(100, 5, (64, 64, 64))))
    5
    """
    return _level_and_lag(Windows(sample_patches(Subject.of(image, spacing, axes, channel_axis, mask))))[0]


def noise_scale(subject: Subject) -> float:
    """The noise level for parameters to follow, which is never zero."""
    patches = sample_patches(subject)
    return max(_level_and_lag(Windows(patches))[0], least_level(patches))


def least_level(patches: np.ndarray) -> float:
    return _NOISE_FREE * float(np.nanmax(patches) - np.nanmin(patches)) if len(patches) else 1.0


def measure_noise(patches: np.ndarray, everywhere: bool = False) -> Noise:
    windows = Windows(patches, everywhere)
    level, lag = _level_and_lag(windows)
    ndim = patches.ndim - 1
    if lag == 1:
        return Noise(level, (0.0,) * ndim, windows.darkest)
    # Shortening the lag on one axis alone shows that axis's correlation.
    kept = _surviving(1) / _surviving(lag)
    ratios = [windows.level([1 if other == axis else lag for other in range(ndim)]) for axis in range(ndim)]
    widths = np.interp(np.array(ratios) / windows.level([lag] * ndim), kept[::-1], _WIDTHS[::-1])
    return Noise(level, tuple(widths.tolist()), windows.darkest)


def fit_photon_noise(patches: np.ndarray) -> tuple[float, float]:
    """The gain and offset for which the variance is gain × (grey level − offset); 0 if there is no noise."""
    windows = Windows(patches, everywhere=True)
    shares, brightness, variances = windows.bands(_level_and_lag(windows)[1])
    if not variances.any():
        return 0.0, 0.0
    lowest = float(np.nanmin(patches))
    if variances[-1] > 1.5 * variances[0]:
        weights = np.sqrt(shares) / np.maximum(variances, variances.max() / 100)
        gain, intercept = np.polyfit(brightness, variances, 1, w=weights).tolist()
        if gain > 0:
            return gain, min(-intercept / gain, lowest + gain / 4)  # the root must reach the darkest voxel
    offset = min(lowest, 0.0)  # too even an image to show a trend
    return float(shares @ variances / (shares @ brightness - offset)), offset


def _level_and_lag(windows: Windows) -> tuple[float, int]:
    if plateau := _plateau(windows):
        return plateau
    # The shortest lag sees no anatomy, so it can take in the noise of bright and dark parts alike.
    shares, _, variances = windows.bands(1)
    return float(np.sqrt(shares @ variances)), 1


def _plateau(windows: Windows) -> tuple[float, int] | None:
    """The level of correlated noise, and the lag that shows it. None for white noise."""
    level = cache(lambda lag: windows.level([lag] * (windows.patches.ndim - 1)))
    if not (level(1) and level(2)):
        return None
    # Anatomy makes the first rise about as large as the second; only noise makes it much larger.
    first_rise = level(2) / level(1)
    if first_rise < min(1.2 * level(3) / level(2), 2):
        return None
    for lag in range(2, _LONGEST_LAG if first_rise > 3.8 else 4):
        if not level(lag):
            break
        spanned = sum(size > 2 * lag for size in windows.patches.shape[1:])
        rises = (_surviving(lag) / _surviving(lag - 1)) ** spanned
        share = float(np.interp(level(lag) / level(lag - 1), rises, _surviving(lag) ** spanned))
        fitted, further = level(lag) / share, level(lag + 1) or level(lag)
        sure = share > 0.8 if lag == 2 else first_rise > 5  # that this is noise, though anatomy rises on
        if first_rise < 2.5 or (share > 0.65 and further < (1.7 if sure else 1.3) * fitted):
            # The longer lag leans less on the fit, but takes in more anatomy.
            return (fitted if share > 0.9 else min(further, (fitted + further) / 2, 1.1 * fitted)), lag
    return (level(3), 3) if first_rise > 3.2 and level(3) else None  # correlated too far to tell from anatomy


def _surviving(lag: int) -> np.ndarray:
    """The share of the noise that one axis's second difference sees, for each of the widths."""
    correlation = np.exp(-(lag**2) / (4 * _WIDTHS**2))
    return np.sqrt(1 - 4 / 3 * correlation + correlation**4 / 3)

"""Noise as small windows of a sample show it.

A window is three voxels along each axis, a lag apart. Its second difference along all axes at once cancels
nearly all anatomy, the more so in the windows with least slope. A window's slope says nothing of the noise in
that difference, so choosing those windows adds no bias.
"""

import itertools
import math

import numpy as np

_MOST_WINDOWS = 50_000
_FLATTEST_SHARE = 0.05
_FEWEST_FLATTEST = 1500
_DARK = 3.0  # in noise levels; a Rayleigh background has a mean of 1.9
_MAD_OF_NORMAL = 0.6745
_BAND_BOUNDS = (
    0.2,
    0.4,
    0.6,
    0.8,
    0.9,
    0.96,
)  # finer at the bright end, as most of an image may be background

# Whole numbers, so that ties between the windows of an integer image survive rescaling and transposing.
_WEIGHTS = {"mean": (1, 1, 1), "slope": (-1, 0, 1), "bend": (1, -2, 1)}


class Windows:
    def __init__(self, patches: np.ndarray, everywhere: bool = False) -> None:
        """Unless ``everywhere``, blank and dark regions are left out."""
        self.patches = patches
        self.darkest = -math.inf
        self._blanks = np.empty(0)
        self._candidates = int(np.count_nonzero(patches == patches))
        if everywhere or not self._candidates:
            return
        # A value that fills whole windows is padding, a stripped background or saturation.
        values = self._gather([1] * (patches.ndim - 1))
        found, counts = np.unique(values[0, (values == values[0]).all(axis=0)], return_counts=True)
        self._blanks = found[counts > 0.005 * values.shape[1]]
        self._candidates -= int(np.count_nonzero(np.isin(patches, self._blanks)))
        # Magnitudes and photon counts cannot go below zero, which squeezes their noise in the dark.
        means, _, differences = self.responses([2] * (patches.ndim - 1))
        if len(means) and np.nanmin(patches) >= 0:
            darkest = _DARK * float(np.median(np.abs(differences))) / _MAD_OF_NORMAL
            if (bright := np.mean(means > darkest)) > 0.05:
                self.darkest, self._candidates = darkest, int(self._candidates * bright)

    def level(self, lags: list[int]) -> float:
        """In the flattest windows of all."""
        _, unevenness, differences = self.responses(lags)
        return _spread(differences[_flattest(unevenness)]) if len(differences) else 0.0

    def bands(self, lag: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each band of brightness that has windows: their share, their mean and their noise variance."""
        means, unevenness, differences = self.responses([lag] * (self.patches.ndim - 1))
        if not len(means):
            return np.ones(1), np.zeros(1), np.zeros(1)
        index = np.searchsorted(np.quantile(means, _BAND_BOUNDS, method="lower"), means)
        rows = []
        for band in (np.flatnonzero(index == each) for each in np.unique(index)):
            flat = band[_flattest(unevenness[band])]
            rows.append((len(band) / len(means), means[flat].mean(), _spread(differences[flat]) ** 2))
        shares, brightness, variances = np.transpose(rows)
        # Noise grows with brightness if at all, so a band with more than a brighter one is made of edges.
        return shares, brightness, np.minimum.accumulate(variances[::-1])[::-1]

    def responses(self, lags: list[int]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each usable window its mean, its unevenness, and its second difference scaled to the noise."""
        values = self._gather(lags)
        axes = round(math.log(len(values), 3))
        means = values.mean(axis=0)
        usable = (
            (means > self.darkest)
            & (np.isin(values, self._blanks).sum(axis=0) < len(values) / 3)
            & (axes > 0)
        )
        values = values if usable.all() else values.compress(usable, axis=1)

        def response(*kinds: str) -> np.ndarray:
            weights = [math.prod(each) for each in itertools.product(*(_WEIGHTS[kind] for kind in kinds))]
            return np.einsum("k,kn->n", np.array(weights, float), values)

        unevenness = np.zeros(values.shape[1])
        for kinds in itertools.product(("mean", "slope"), repeat=axes):
            if kinds.count("slope") in (1, 2):
                unevenness += (1 + kinds.count("slope")) * response(*kinds) ** 2  # weighed to equal noise
        return means[usable], unevenness, response(*["bend"] * axes) / 6 ** (axes / 2)

    def _gather(self, lags: list[int]) -> np.ndarray:
        """A column for each window that holds no NaN. An axis too short for its lag takes no part."""
        shape = self.patches.shape[1:]
        lags = [lag if size > 2 * lag else 0 for lag, size in zip(lags, shape, strict=True)]
        spans = [size - 2 * lag for lag, size in zip(lags, shape, strict=True)]
        excess = self._candidates * math.prod(spans) / math.prod(shape) / _MOST_WINDOWS
        step = max(round(excess ** (1 / len(shape))), 1 if self.patches.size < 10 * _MOST_WINDOWS else 2)
        flat = self.patches.reshape(-1)
        strides = [math.prod(self.patches.shape[axis + 1 :]) for axis in range(self.patches.ndim)]
        places = [range(lag, lag + span, step) for lag, span in zip(lags, spans, strict=True)]
        centres = np.ravel_multi_index(np.ix_(range(len(self.patches)), *places), self.patches.shape).ravel()
        centres = centres[np.isfinite(flat[centres]) & ~np.isin(flat[centres], self._blanks)]
        offsets = list(itertools.product(*((-lag, 0, lag) if lag else (0,) for lag in lags)))
        values = np.empty((len(offsets), len(centres)))
        for row, offset in zip(values, offsets, strict=True):
            flat.take(centres + np.dot(offset, strides[1:]), out=row, mode="clip")
        whole = np.isfinite(values).all(axis=0)
        return values if whole.all() else values.compress(whole, axis=1)


def _flattest(unevenness: np.ndarray) -> np.ndarray:
    last = min(max(int(_FLATTEST_SHARE * len(unevenness)), _FEWEST_FLATTEST), len(unevenness) // 2)
    return unevenness <= np.partition(unevenness, last)[last]


def _spread(differences: np.ndarray) -> float:
    """The standard deviation, without outliers."""
    sizes = np.abs(differences)
    typical = np.median(sizes) / _MAD_OF_NORMAL  # robust, but coarse on whole numbers
    return float(np.sqrt(np.mean(sizes[sizes <= 4 * typical] ** 2)))

"""A sample cut into small blocks, each with its power at every frequency of the cosine transform.

Anatomy lies mostly in a block's low frequencies, and noise in all. The noise at one frequency says next to
nothing of that at another, so blocks can be chosen as flat by some frequencies and measured at the rest.
"""

import math
from dataclasses import dataclass, replace
from functools import reduce
from typing import Self

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from napari_pde.tuning.sample import patch_shape

_BLOCK_VOXELS = (64, 27, 9, 4)  # the smaller are for images that hold too few whole blocks
_ENOUGH_BLOCKS = 100
_MOST_BLOCKS = 24_000
_PILED_UP = 0.1  # the share of a block at the sample's end value, from which it counts as clipped


@dataclass(frozen=True)
class Blocks:
    shape: tuple[int, ...]
    power: np.ndarray  # a row for each block, a column for each frequency
    brightness: np.ndarray
    places: np.ndarray  # of their centres in the image, from 0 to 1 along each axis
    clipped: np.ndarray  # at the dark end, which takes away some of their noise
    rounding: np.ndarray  # the power that whole grey levels add at every frequency
    overlap: float  # how many blocks share a voxel

    def __len__(self) -> int:
        return len(self.power)

    def __getitem__(self, chosen: np.ndarray) -> Self:
        return replace(
            self,
            **{
                name: getattr(self, name)[chosen]
                for name in ("power", "brightness", "places", "clipped", "rounding")
            },
        )

    def over(self, variances: np.ndarray) -> Self:
        return replace(self, power=self.power / variances[:, None], rounding=self.rounding / variances)

    @property
    def order(self) -> np.ndarray:
        """Of each frequency: the sum of its indices."""
        return np.indices(self.shape).sum(axis=0).ravel()

    @property
    def low(self) -> np.ndarray:
        return (self.order > 0) & (self.order <= max(0.4 * self.order.max(), 1))

    @property
    def high(self) -> np.ndarray:
        return self.order > 0.6 * self.order.max()

    @property
    def highest(self) -> np.ndarray:
        return self.order >= 0.75 * self.order.max()

    @property
    def activity(self) -> np.ndarray:
        return mean_at(self.power, self.low)


def mean_at(power: np.ndarray, frequencies: np.ndarray) -> np.ndarray:
    return np.einsum("nk,k->n", power, frequencies / max(frequencies.sum(), 1))


def cosine_basis(size: int) -> np.ndarray:
    basis = np.cos(np.pi / size * np.outer(np.arange(size), np.arange(size) + 0.5))
    return basis / np.linalg.norm(basis, axis=1, keepdims=True)


def cut_blocks(
    patches: np.ndarray, corners: np.ndarray, image_shape: tuple[int, ...], repeats: np.ndarray | None = None
) -> Blocks:
    """Those with no NaN that are neither constant nor saturated. With ``repeats``, of the differences."""
    usable = np.isfinite(patches if repeats is None else patches + repeats)
    for voxels in _BLOCK_VOXELS:
        shape = patch_shape(patches.shape[1:], voxels)
        step = max(math.ceil((np.count_nonzero(usable) / _MOST_BLOCKS) ** (1 / len(shape)) - 0.3), 1)
        step = max(step, 2 if np.count_nonzero(usable) > 50 * _ENOUGH_BLOCKS else 1)
        whole = windows(usable, shape, step).all(axis=tuple(range(-len(shape), 0)))
        if np.count_nonzero(whole) >= _ENOUGH_BLOCKS:
            break
    values = signal = windows(patches, shape, step)[whole].reshape(-1, math.prod(shape))
    if repeats is not None:
        signal = (values - windows(repeats, shape, step)[whole].reshape(values.shape)) / math.sqrt(2)
    patch, *starts = np.nonzero(whole)
    centres = corners[patch] + np.transpose(starts) * step + (np.array(shape) - 1) / 2
    power = ((signal - signal[:, :1]) @ reduce(np.kron, map(cosine_basis, shape)).T) ** 2
    power[:, 0] = 0
    clipped, unfit = _faults(values)
    overlap = math.prod(max(size / step, 1) for size in shape)
    places = centres / np.maximum(np.array(image_shape) - 1, 1)
    blocks = Blocks(
        shape,
        power,
        values.mean(axis=1),
        places,
        clipped,
        np.full(len(power), _grey_step(values) ** 2 / 12),
        overlap,
    )
    varying = power.any(axis=1)
    return blocks[varying & ~unfit if (varying & ~unfit).any() else varying]


def windows(patches: np.ndarray, shape: tuple[int, ...], step: int) -> np.ndarray:
    every = sliding_window_view(patches, shape, axis=tuple(range(1, patches.ndim)))
    return every[(slice(None), *(slice(None, None, step),) * len(shape))]


def _grey_step(values: np.ndarray) -> float:
    steps = np.diff(np.unique(values[np.argsort(values.sum(axis=1))[:: len(values) // 500 + 1]]))
    return float(np.median(steps)) if len(steps) else 0.0


def _faults(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Which blocks are clipped at the dark end, and which are saturated or hold a hot or dead voxel."""
    if values.size < 100 * _ENOUGH_BLOCKS:
        return np.zeros(len(values), bool), np.zeros(len(values), bool)
    ranks = [0, round(_PILED_UP * values.shape[1]), -1 - round(_PILED_UP * values.shape[1]), -1]
    least, low, high, most = np.sort(values)[:, ranks].T
    floor, ceiling = low.min(), high.max()
    spiked = np.maximum(most - high, low - least) > 4 * (high - low) + (ceiling - floor)
    return (low == floor) & (least == floor), spiked | ((high == ceiling) & (most == ceiling))

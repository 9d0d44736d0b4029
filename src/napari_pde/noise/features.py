"""Describe each 4 × 4 cell of an image by its spectrum and brightness, as the noise estimator's input.

No feature changes with the image's gain or offset, or with a flip. The estimator's weights were trained on
exactly these features, so a change here needs new weights.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

CELL, BLOCK = 4, 8  # the edges of a cell, and of the block around it whose spectrum is taken
MODALITIES = ("MR", "CT", "PT")  # by their codes in DICOM
MOST_CELLS = 512  # about as many as a training example has

_LEAST_POWER = 1e-9  # of the squared range of grey levels
_FINE_BANDS = (0, 1, 2, 2, 3, 3, 4, 4)  # the band of each frequency of a block
_COARSE_BANDS = (0, 0, 1, 1, 1, 2, 2, 2)
_CELL_BANDS = (0, 1, 2, 2)
_HIGH_BANDS = [5 * y + x - 1 for y in (2, 3, 4) for x in (2, 3, 4)]  # of a block: high along both axes


@dataclass(frozen=True)
class Cells:
    """The cells of some windows. Each array starts with the axes window, row and column."""

    features: np.ndarray
    inside: np.ndarray  # whether the cell has any pixel that is not NaN
    varying: np.ndarray  # whether its block has two different values
    brightness: np.ndarray  # its mean, in grey levels
    spike: np.ndarray  # what its most extreme pixels add to that mean
    scale: float  # the range of grey levels, which is the unit of the features


def cell_means(windows: np.ndarray) -> np.ndarray:
    """Average the last two axes over each cell, leaving out NaN. A cell of nothing else is NaN."""
    values = _cell_values(windows)
    with np.errstate(invalid="ignore"):
        return np.nansum(values, axis=-1) / np.count_nonzero(~np.isnan(values), axis=-1)


def describe(windows: np.ndarray, modality: str | None = None) -> Cells:
    """Compute the features of windows that are all from one image, and are not all constant.

    `windows` has the axes window, slice, row and column. There are three slices, of which the middle one is
    described; for a 2-D image the others are NaN. Rows and columns come in multiples of 4, and at least 8.
    """
    middle = windows[:, 1]
    brightness = cell_means(middle)
    inside = ~np.isnan(brightness)
    values = np.sort(_cell_values(middle), axis=-1)
    trimmed = values[..., 1:-1].mean(axis=-1)
    trimmed = np.nan_to_num(np.where(np.isnan(trimmed), brightness, trimmed))
    low, high = np.quantile(trimmed[inside], [0.01, 0.995])
    least, most = np.nanmin(middle), np.nanmax(middle)
    spread = np.median((np.fmax.reduce(values, axis=-1) - values[..., 0])[inside])
    scale = float(high - low + spread or most - least)

    blocks = _blocks(((windows - low) / scale).clip(-1e6, 1e6).astype(np.float32))
    missing = np.isnan(blocks)
    level = np.where(inside, (trimmed - low) / scale, 0).astype(np.float32)
    own = np.where(missing[1], 0, blocks[1] - level[..., None])
    count = np.maximum(BLOCK**2 - missing[1].sum(axis=-1), 1, dtype=np.float32)
    mean = own.sum(axis=-1) / count
    own = np.where(missing[1], 0, own - mean[..., None])
    before, after = (
        np.where(missing[side], own, blocks[side] - (level + mean)[..., None]) for side in (0, 2)
    )
    varying = inside & (np.fmax.reduce(blocks[1], axis=-1) > np.fmin.reduce(blocks[1], axis=-1))

    log_power = np.log(_band_powers(before, own, after) + np.float32(_LEAST_POWER)) / 2
    fine = log_power[..., _HIGH_BANDS].mean(axis=-1)  # the log amplitude of the finest detail
    typical = np.median(fine[varying if varying.any() else inside])
    shape = (log_power - fine[..., None]).clip(-4, 8)
    ranks = np.searchsorted(np.sort(level[inside]), level).astype(np.float32) / np.count_nonzero(inside)
    detail = own @ _high_pass()
    skew = (detail * detail * detail).mean(axis=-1) / ((detail * detail).mean(axis=-1) + _LEAST_POWER) ** 1.5
    squares = blocks[1].reshape(*inside.shape, BLOCK, BLOCK)
    others = [
        fine / 2 + 2,
        fine - typical,
        2 * level.clip(-1, 3),
        np.arcsinh(200 * level) / 2 - 1,
        np.arcsinh(level / np.exp(fine)) / 2,
        np.arcsinh(level / np.exp(typical)) / 2,
        4 * ranks - 2,
        *(2 * np.maximum(1 - np.abs(4 * ranks - knot), 0) for knot in range(5)),
        np.arcsinh(2 * skew),
        2 * np.sqrt(1 - count / BLOCK**2),
        (missing[0] | missing[2]).mean(axis=-1),
        3 * (squares[..., 1:, :] == squares[..., :-1, :]).mean(axis=(-2, -1)),
        3 * (squares[..., 1:] == squares[..., :-1]).mean(axis=(-2, -1)),
        2 * np.sqrt((values == least).mean(axis=-1)),
        2 * np.sqrt((values == most).mean(axis=-1)),
        ~varying,
        np.log(min(int(varying.sum()) + 1, MOST_CELLS) / MOST_CELLS) / 2,
        *(modality == each for each in MODALITIES),
    ]
    features = np.concatenate([np.stack(np.broadcast_arrays(*others), axis=-1), shape], axis=-1, dtype="f4")
    return Cells(features * inside[..., None], inside, varying, brightness, brightness - trimmed, scale)


def _cell_values(windows: np.ndarray) -> np.ndarray:
    rim = (BLOCK - CELL) // 2
    *first, rows, columns = windows.shape
    shape = (*first, rows // CELL - 1, CELL, columns // CELL - 1, CELL)
    cells = windows[..., rim:-rim, rim:-rim].reshape(shape).swapaxes(-2, -3)
    return cells.reshape(*cells.shape[:-2], CELL**2)


def _blocks(windows: np.ndarray) -> np.ndarray:
    """Return the pixels of each cell's block, with the axes slice, window, row, column and pixel."""
    blocks = sliding_window_view(windows.swapaxes(0, 1), (BLOCK, BLOCK), axis=(2, 3))[:, :, ::CELL, ::CELL]
    return blocks.reshape(*blocks.shape[:4], BLOCK**2)


def _band_powers(before: np.ndarray, own: np.ndarray, after: np.ndarray) -> np.ndarray:
    """Return each block's mean power in bands of frequencies: in its slice, its cell, and across slices."""

    def power(blocks: np.ndarray, basis: np.ndarray, bands: np.ndarray) -> np.ndarray:
        coefficients = blocks.reshape(-1, BLOCK**2) @ basis
        return ((coefficients * coefficients) @ bands).reshape(*own.shape[:-1], -1)

    whole, coarse, cell = _cosines(BLOCK, 0, 0), _band_means(_COARSE_BANDS), _band_means(_CELL_BANDS)
    quarters = np.array([power(own, _cosines(CELL, y, x), cell)[..., 1:] for y in (0, 4) for x in (0, 4)])
    # The quietest and busiest quarter tell an edge, which is in few of them, from noise, which is in all.
    by_quarter = np.stack([quarters.mean(axis=-1), quarters[..., [4, 6, 7]].mean(axis=-1)], axis=-1)
    across = ((before + own + after) / 3**0.5, (after - before) / 2**0.5, (before + after - 2 * own) / 6**0.5)
    return np.concatenate(
        [
            power(own, whole, _band_means(_FINE_BANDS))[..., 1:],
            power(own, _cosines(CELL, 2, 2), cell)[..., 1:],
            by_quarter.min(axis=0),
            by_quarter.max(axis=0),
            *(power(each, whole, coarse) for each in across),
        ],
        axis=-1,
    )


@cache
def _cosines(size: int, top: int, left: int) -> np.ndarray:
    """Make the matrix from a block's pixels to the cosine transform of a square within it."""
    basis = np.cos(np.pi / size * np.outer(np.arange(size) + 0.5, np.arange(size)))
    basis /= np.linalg.norm(basis, axis=0)
    rows, columns = (np.pad(basis, ((start, BLOCK - size - start), (0, 0))) for start in (top, left))
    return np.kron(rows, columns).astype(np.float32)


@cache
def _band_means(bands: tuple[int, ...]) -> np.ndarray:
    members = np.eye(max(bands) + 1)[list(bands)]
    return np.kron(*[members / members.sum(axis=0)] * 2).astype(np.float32)


@cache
def _high_pass() -> np.ndarray:
    basis = _cosines(BLOCK, 0, 0)[:, np.add.outer(np.arange(BLOCK), np.arange(BLOCK)).ravel() > 3]
    return basis @ basis.T

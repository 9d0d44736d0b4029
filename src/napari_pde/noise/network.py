"""Run the small network that gives quantiles of each cell's noise, from the features of all cells.

Each block of the network tells a cell about its neighbours, by two box filters, and about the whole sample,
by attention: so the air of a scan informs its tissue. `training/estimator` makes the weights.
"""

from functools import cache
from importlib.resources import files

import numpy as np

from napari_pde.noise.features import Cells

VERSION = 1  # of the weights. What they find goes into the record, so replaying one does not need them
_BLOCKS = 4
_RADII = (1, 3)


def predict(cells: Cells) -> tuple[np.ndarray, np.ndarray]:
    """Return the 10, 50 and 90 % quantiles, along the last axis, for each cell that is not all NaN.

    The first array is of the log noise, in the unit of the features. The second is of the correlation of
    neighbours, across slices, rows and columns.
    """
    weights, inside = _weights(), cells.inside

    def dense(name: str, x: np.ndarray) -> np.ndarray:
        out = x @ weights[f"{name}.weight"]
        out += weights[f"{name}.bias"]
        return out

    features = cells.features[inside]
    counts = [_box_sums(inside[..., None].astype(np.float32), radius)[inside] for radius in _RADII]
    v = dense("enter_second", _relu(dense("enter_first", features)))
    grid = np.zeros((*inside.shape, v.shape[1] // 2), np.float32)
    for block in (f"blocks.{index}" for index in range(_BLOCKS)):
        write, read = np.split(np.ascontiguousarray(dense(f"{block}.attend", v).T), 2)
        slots = _softmax(write, axis=1) @ v
        summary = _relu(dense(f"{block}.summary", slots)).mean(axis=0)
        slots += dense(f"{block}.slots", np.hstack([slots, np.broadcast_to(summary, slots.shape)]))
        near = []
        for half, radius, count in zip(np.split(v, 2, axis=1), _RADII, counts, strict=True):
            grid[inside] = half
            near.append(_box_sums(grid, radius)[inside] / count)
        mixed = np.hstack([v, *near, _softmax(read, axis=0).T @ slots])
        v += dense(f"{block}.second", _relu(dense(f"{block}.first", mixed)))
    out = dense("leave", v).astype(float)
    middle, below, above = np.split(out[:, :12], 3, axis=1)
    # The noise is counted from the cell's own finest detail, or the sample's, or something between.
    fine, excess = 2 * features[:, 0] - 4, features[:, 1]
    middle[:, 0] += fine - excess * (1 + np.tanh(out[:, 12] / 2)) / 2
    below, above = (np.exp(np.minimum(each - 2, 3)) for each in (below, above))
    quantiles = np.stack([middle - below, middle, middle + above], axis=-1)
    return quantiles[:, 0], quantiles[:, 1:]


@cache
def _weights() -> dict[str, np.ndarray]:
    with (files(__package__) / f"estimator_v{VERSION}.npz").open("rb") as file, np.load(file) as stored:
        return {name: stored[name].astype(np.float32, order="C") for name in stored.files}


def _relu(x: np.ndarray) -> np.ndarray:
    return np.maximum(x, 0, out=x)


def _softmax(x: np.ndarray, axis: int) -> np.ndarray:
    powers = np.exp(np.maximum(x - x.max(axis=axis, keepdims=True), -40))  # denormal numbers are slow
    return powers / powers.sum(axis=axis, keepdims=True)


def _box_sums(x: np.ndarray, radius: int) -> np.ndarray:
    """Sum over the cells within a radius. The axes are window, row, column and field."""
    rows, columns = (
        (np.abs(np.subtract.outer(np.arange(size), np.arange(size))) <= radius).astype(np.float32)
        for size in x.shape[1:3]
    )
    return (rows @ (columns @ x).reshape(*x.shape[:2], -1)).reshape(x.shape)

"""Condense the noise of many cells into what a record holds: a table by brightness, times a coarse map."""

from dataclasses import dataclass
from functools import cache

import numpy as np

_KNOT_QUANTILES = (0.0, 0.03, 0.15, 0.35, 0.6, 0.8, 0.92, 0.98, 0.997, 1.0)
_KNOT_SHARES = (0.02, 0.06, 0.15, 0.3, 0.55)  # of the range, as most of an image may be background
_NODES = 5  # of the map, along each axis
_WORTH_A_TABLE, _WORTH_A_MAP = 1.1, 1.25  # from the least noise to the most, over nearly all cells


@dataclass(frozen=True)
class Fit:
    greys: np.ndarray  # rising
    table: np.ndarray  # the log noise at each
    nodes: np.ndarray | None  # what is added to that, on an even grid from the first voxel to the last

    def at(self, brightness: np.ndarray, places: np.ndarray) -> np.ndarray:
        """Return the log noise of cells. Their `places` run from 0 to 1 along each axis."""
        by_brightness = np.interp(brightness, self.greys, self.table)
        return by_brightness if self.nodes is None else by_brightness + _tents(places) @ self.nodes.ravel()


def fit(log_noise: np.ndarray, brightness: np.ndarray, places: np.ndarray, frames: np.ndarray) -> Fit:
    """Fit by least squares. `frames` numbers each cell's frame from 0; each may have a level of its own."""
    greys = _knots(brightness)
    by_brightness = np.transpose([np.interp(brightness, greys, each) for each in np.eye(len(greys))])
    by_frame = np.eye(frames.max() + 1)[frames]
    tents, steps = _tents(places), np.diff(np.eye(len(greys)), axis=0)
    design = np.hstack([by_brightness, by_frame, tents])
    products, targets = design.T @ design, design.T @ log_noise
    table, own, nodes = np.split(np.arange(len(targets)), np.cumsum([len(greys), by_frame.shape[1]]))
    # Neighbours are tied together where there are few cells, and brightness explains whatever it can.
    products[np.ix_(table, table)] += 0.2 * steps.T @ steps
    products[own, own] += 1e-4 * len(frames)
    products[np.ix_(nodes, nodes)] += _ties(places.shape[1]) + 0.03 * np.diag(tents.sum(axis=0) + 1)

    def solve(*parts: np.ndarray) -> np.ndarray:
        used = np.concatenate(parts)
        return np.linalg.solve(products[np.ix_(used, used)], targets[used])

    found = solve(table, own, nodes)
    least, most = np.quantile(tents @ found[nodes], [0.02, 0.98])
    mapped: np.ndarray | None = found[nodes].reshape((_NODES,) * places.shape[1])
    if most - least < np.log(_WORTH_A_MAP):
        found, mapped = solve(table, own), None
    values = by_brightness @ found[table]
    if np.ptp(np.quantile(values, [0.005, 0.995])) < np.log(_WORTH_A_TABLE):
        return Fit(np.array([brightness.mean()]), np.array([values.mean()]), mapped)
    return Fit(greys, found[table], mapped)


def _knots(brightness: np.ndarray) -> np.ndarray:
    low, span = brightness.min(), np.ptp(brightness)
    wanted = np.sort([*np.quantile(brightness, _KNOT_QUANTILES), *(low + span * np.array(_KNOT_SHARES))])
    knots = [low]
    for grey in wanted:
        if grey - knots[-1] > 0.002 * span + 0.2 * (knots[-1] - low) * (grey < wanted[-1]):
            knots.append(grey)
    return np.array(knots)


def _tents(places: np.ndarray) -> np.ndarray:
    """Return each node's share in each place, for linear interpolation."""
    tents = np.ones((len(places), 1))
    for along in places.T:
        nearness = np.maximum(1 - np.abs(along[:, None] * (_NODES - 1) - np.arange(_NODES)), 0)
        tents = (tents[:, :, None] * nearness[:, None]).reshape(len(places), -1)
    return tents


@cache
def _ties(ndim: int) -> np.ndarray:
    """Return the sum of the squared steps between neighbouring nodes, as a quadratic form."""
    count = _NODES**ndim
    each = np.eye(count).reshape(*(_NODES,) * ndim, count)
    steps = np.vstack([np.diff(each, axis=axis).reshape(-1, count) for axis in range(ndim)])
    return steps.T @ steps

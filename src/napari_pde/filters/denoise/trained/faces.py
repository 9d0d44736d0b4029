"""Compute the network's inputs from the differences across voxel faces, and turn its outputs into flux.

``strides`` are the lattice's, along the network's axes. ``place`` finds a slice's rows in the lattice: the
index of row 0, the length of a line of rows, and the strides from line to line and along one.
"""

import math

import numpy as np

from napari_pde.engine.jit import inline, kernel
from napari_pde.engine.lanes import WIDTH, load, or_zero, smaller, store
from napari_pde.engine.lattice import Span

Place = tuple[int, int, int, int]

_SATURATION = 8.0  # in noise levels: steeper slopes all look alike to the network, and close its flux


@kernel
def smooth(u: np.ndarray, out: np.ndarray, span: Span, strides: tuple[int, ...]) -> None:
    """Take one step towards the local mean brightness, on which the noise level depends."""
    rate = 1 / (2 * len(strides) + 1)
    for i in range(span[0], span[1], WIDTH):
        mean = centre = load(u, i)
        for stride in strides:
            mean += (or_zero(load(u, i + stride) - centre) + or_zero(load(u, i - stride) - centre)) * rate
        store(out, i, mean)


@inline
def _index(place: Place, row: int) -> int:
    line, along = divmod(np.uint32(row), np.uint32(place[1]))
    return place[0] + int(line) * place[2] + int(along) * place[3]


@inline
def _face_differences(u: np.ndarray, level: np.ndarray, low: int, high: int) -> tuple[float, float]:
    """Return the differences of the image and of its noise level across a face, in noise levels."""
    scale = 2 / (level[low] + level[high])
    slope, trend = (u[high] - u[low]) * scale, (level[high] - level[low]) * scale
    return (min(max(slope, -1e18), 1e18), trend) if slope == slope else (0.0, 0.0)


@kernel
def read_differences(
    u: np.ndarray,
    level: np.ndarray,
    strides: tuple[int, ...],
    place: Place,
    rows: np.ndarray,
    inputs: np.ndarray,
    gates: np.ndarray,
) -> None:
    """Fill the network's ``inputs`` for these rows, and the ``gates``, which fall to 0 at steep edges."""
    faces = 2 * len(strides)
    for row in rows:
        i, own, squares = _index(place, row), inputs[row], 0.0
        for axis in range(len(strides)):
            ahead, trend_ahead = _face_differences(u, level, i, i + strides[axis])
            behind, trend_behind = _face_differences(u, level, i - strides[axis], i)
            own[2 * axis], own[2 * axis + 1] = ahead, behind
            own[faces + axis] = 2 * (trend_ahead + trend_behind)
            squares += ahead * ahead + behind * behind
        gates[i] = gate = 1 / math.sqrt(1 + squares / (faces * _SATURATION**2))
        for face in range(faces):
            own[face] *= gate
        own[faces + len(strides)] = 4 * (1 - gate)


@kernel
def add_fluxes(
    outputs: np.ndarray, strides: tuple[int, ...], place: Place, rows: np.ndarray, flux: np.ndarray
) -> None:
    """Add the network's outputs to ``flux``. Each face gets a part from both of its voxels."""
    for row in rows:
        i = _index(place, row)
        for axis in range(len(strides)):
            flux[axis, i] += outputs[row, 2 * axis]
            flux[axis, i - strides[axis]] += outputs[row, 2 * axis + 1]


@kernel
def to_grey_levels(
    flux: np.ndarray, level: np.ndarray, gates: np.ndarray, span: Span, strides: tuple[int, ...], share: float
) -> None:
    """Scale the flux from noise levels to grey levels, and by the gates and ``share``."""
    for axis in range(len(strides)):
        for i in range(span[0], span[1], WIDTH):
            j = i + strides[axis]
            scale = (load(level, i) + load(level, j)) * smaller(load(gates, i), load(gates, j)) * (share / 2)
            store(flux[axis], i, or_zero(load(flux[axis], i) * scale))

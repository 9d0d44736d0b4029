import itertools

import numpy as np
import pytest

from napari_pde.engine.grid import whole
from napari_pde.engine.lattice import Lattice, Tile
from napari_pde.engine.memory import Scratch
from napari_pde.filters.tensor import _extreme_tensors, _selling
from napari_pde.filters.tensor.variable_stencil import _MAX_WEIGHT, VariableStencil
from napari_pde.numerics.selling import components
from tests.cases import same_bits


def fibres(shape, rng):
    """Return tensors with another direction at every voxel, so that lanes share few offsets."""
    v = rng.normal(size=(len(shape), *shape))
    v /= np.linalg.norm(v, axis=0)
    return np.array([0.95 * v[a] * v[b] + 0.05 * (a == b) for a, b in components(len(shape))], np.float32)


def stepped(image, tensors, dt):
    out, selling = np.empty_like(image[None]), _selling((1.0,) * image.ndim)
    tile = Tile(
        image[None], image[None], None, (), whole(image.shape), out, (), 0, (), Scratch(), lambda: None
    )
    lattice = Lattice(tile, selling.longest)
    u = lattice.load(image[None])
    VariableStencil(lattice, selling, *lattice.new(2)).diffuse(
        u, lattice.load(tensors), dt, [image.shape] * 2
    )
    lattice.store(u)
    return out[0]


@pytest.mark.parametrize("shape", [(16, 37), (4, 8, 21), (16, 1, 2)])
@pytest.mark.parametrize("dt", [0.01, 1.5])
def test_a_step_is_the_sum_over_all_links_with_limited_time_steps(shape, dt, rng):
    image, tensors = rng.normal(size=shape).astype(np.float32), fibres(shape, rng)
    weights, offsets = _selling((1.0,) * len(shape)).stencils(tensors.reshape(len(tensors), -1))
    links = np.zeros((image.size, image.size))
    for (near, voxel), k, side in itertools.product(
        enumerate(np.ndindex(shape)), range(len(weights)), (1, -1)
    ):
        far = voxel + side * offsets[k, near]
        if ((far >= 0) & (far < shape)).all():
            links[near, np.ravel_multi_index(far, shape)] += weights[k, near]
    links += links.T
    times = np.minimum(0.99 / links.sum(axis=1), dt / 2)
    assert (times < dt / 2).any() == (dt == 1.5) or min(shape) == 1
    rates, u = links * np.minimum.outer(times, times), image.ravel()
    expected = u + rates @ u - rates.sum(axis=1) * u
    np.testing.assert_allclose(stepped(image, tensors, dt).ravel(), expected, atol=2e-6)


@pytest.mark.parametrize("spacing", [(1, 1), (1, 1, 1), (3, 1, 1)])
def test_the_weights_that_meet_at_a_voxel_fit_their_integers(spacing):
    """They fit even if every offset has the largest weight that any fibre or sheet gives it."""
    ndim = len(spacing)
    weights, offsets = _selling(tuple(map(float, spacing))).stencils(_extreme_tensors(ndim))
    _, kinds = np.unique(offsets.reshape(-1, ndim), axis=0, return_inverse=True)
    most = np.zeros(kinds.max() + 1)
    np.maximum.at(most, kinds.ravel(), weights.ravel())
    assert 2 * (most.sum() + ndim) < _MAX_WEIGHT  # from both sides, and the voxel's own


@pytest.mark.parametrize("shape", [(20, 90), (9, 10, 90)])
def test_bits_do_not_depend_on_where_lanes_begin(shape, rng):
    image, tensors = rng.normal(size=shape).astype(np.float32), fibres(shape, rng)
    expected = stepped(image, tensors, 1.0)[..., 30:]
    for start in range(1, 16):
        same_bits(stepped(image[..., start:], tensors[..., start:], 1.0)[..., 30 - start :], expected)

import numpy as np
import pytest

from napari_pde.engine.grid import whole
from napari_pde.engine.lattice import Lattice, Tile
from napari_pde.engine.memory import Scratch
from napari_pde.numerics.gaussian import _blur_weights, blur_buffers, blur_reach, gaussian_blur


def blurred_between_walls(line, weights):
    out = line.copy()
    edges = np.flatnonzero(np.diff(np.isfinite(line), prepend=False, append=False))
    for start, stop in edges.reshape(-1, 2):
        run = np.pad(line[start:stop], len(weights) - 1, "edge")
        out[start:stop] = np.convolve(run, [*weights[:0:-1], *weights], "valid")
    return out


@pytest.mark.parametrize("shape", [(3, 5), (71, 300), (2, 3, 40), (23, 25, 37), (21, 50, 70)])
@pytest.mark.parametrize("sigma", [0.6, 3])
@pytest.mark.parametrize("walls", [0, 0.002, 0.2])
def test_the_blur_goes_axis_by_axis_and_repeats_the_voxel_before_a_wall(shape, sigma, walls, rng):
    image = np.where(rng.random(shape) < walls, np.nan, rng.normal(size=shape)).astype(np.float32)[None]
    spacing = (1.0, 1.3, 1.0)[-len(shape) :]
    tile = Tile(
        image, image, None, (), whole(shape), np.empty_like(image), (), 0, (), Scratch(), lambda: None
    )
    lattice = Lattice(tile, (1,) * len(shape))
    slabs = blur_buffers(lattice, image.dtype, blur_reach(sigma, spacing))
    result = gaussian_blur(lattice, lattice.load(image), lattice.new(1), slabs, sigma, spacing, 0)
    expected = image[0].astype(float)
    for axis, h in enumerate(spacing):
        expected = np.apply_along_axis(blurred_between_walls, axis, expected, _blur_weights((sigma / h) ** 2))
    np.testing.assert_allclose(lattice.voxels(result)[0], expected, atol=1e-6)

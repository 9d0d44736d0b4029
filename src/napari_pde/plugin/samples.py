"""The sample images need no download."""

from importlib.resources import as_file, files

import numpy as np

from napari_pde.io import Volume, read
from napari_pde.plugin.layers.volume_to_layer import LayerData, to_layer_data

_PHANTOM_SHAPE = (96, 128, 128)
_PHANTOM_NOISE = 15.0
# Centre and half-axes in voxels from the middle, and grey level; each is painted over those before it.
_PHANTOM_ELLIPSOIDS = (
    ((0, 0, 0), (44, 58, 50), 200),  # shell
    ((0, 0, 0), (40, 53, 45), 100),  # tissue
    ((0, -8, -13), (16, 22, 7), 40),  # two cavities
    ((0, -8, 13), (16, 22, 7), 40),
    ((0, -39, 0), (9, 9, 9), 125),  # a faint lesion
    ((0, 22, 0), (20, 1, 30), 170),  # a thin sheet
    ((0, 36, -16), (6, 6, 6), 170),  # balls of falling size
    ((0, 36, 0), (4, 4, 4), 170),
    ((0, 36, 13), (2, 2, 2), 170),
)


def mri() -> list[LayerData]:
    """Load the functional MRI scan that nibabel installs."""
    with as_file(files("nibabel") / "tests" / "data" / "example4d.nii.gz") as path:
        return [to_layer_data(read(path, lazy=False), "MRI")]


def phantom() -> list[LayerData]:
    """Make a repeatable phantom with flat regions, sharp edges, fine detail and Gaussian noise."""
    grid = np.ix_(*(np.arange(length) - (length - 1) // 2 for length in _PHANTOM_SHAPE))
    image = np.zeros(_PHANTOM_SHAPE, np.float32)
    for centre, radii, grey in _PHANTOM_ELLIPSOIDS:
        distance = sum(
            ((axis - at) / radius) ** 2 for axis, at, radius in zip(grid, centre, radii, strict=True)
        )
        image[distance < 1] = grey  # the surface itself would add a lone voxel at each pole
    image += _PHANTOM_NOISE * np.random.default_rng(0).standard_normal(_PHANTOM_SHAPE, np.float32)
    return [to_layer_data(Volume(image, unit="mm"), "phantom")]

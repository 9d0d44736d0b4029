"""Images with a known truth, for the quality benchmark and the manual's pictures."""

from importlib.metadata import distribution

import nibabel
import numpy as np
from scipy import ndimage


def template() -> np.ndarray:
    """The MNI ICBM152 2009a T1 template (Fonov et al. 2009 and 2011), as the nilearn package installs it."""
    name = "nilearn/datasets/data/mni_icbm152_t1_tal_nlin_sym_09a_converted.nii.gz"
    return nibabel.load(str(distribution("nilearn").locate_file(name))).get_fdata().astype(np.float32)


def correlated_noise(shape: tuple[int, ...], width: float, seed: int = 0) -> np.ndarray:
    """White noise blurred by a Gaussian of this width in voxels, with a standard deviation of 1."""
    noise = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=shape), width)
    return noise / noise.std()


def cells(shape: tuple[int, ...], count: int, radius: float = np.inf, roughness: float = 1.0) -> np.ndarray:
    """Labels 1 to `count` with ragged outlines, each grown from a seed up to `radius` or its neighbours."""
    rng = np.random.default_rng(2)
    seeds = np.zeros(shape, np.int32)
    seeds.flat[rng.choice(seeds.size, count, replace=False)] = np.arange(1, count + 1)
    distance, nearest = ndimage.distance_transform_edt(seeds == 0, return_indices=True)
    smooth = np.where(distance <= radius, seeds[tuple(nearest)], 0)
    places = np.indices(shape, np.float32)
    for axis, place in enumerate(places):
        place += roughness * correlated_noise(shape, 1, axis)
    return ndimage.map_coordinates(smooth, places, order=0, mode="nearest")


def fibres(shape: tuple[int, ...], count: int = 60) -> np.ndarray:
    """Gently bent fibres about three voxels wide, each with a peak of about 1."""
    rng = np.random.default_rng(1)
    along = np.arange(-max(shape), max(shape), 0.25)[:, None]
    points = []
    for _ in range(count):
        heading, bend = rng.normal(size=(2, len(shape)))
        points.append(
            rng.random(len(shape)) * shape + along * heading / np.linalg.norm(heading) + along**2 * bend / 500
        )
    drawn, _ = np.histogramdd(np.vstack(points), shape, [(0, size) for size in shape])
    return ndimage.gaussian_filter(drawn / 4, 1.2) * (1.2 * np.sqrt(2 * np.pi)) ** (len(shape) - 1)

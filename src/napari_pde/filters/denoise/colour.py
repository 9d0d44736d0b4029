"""Denoise a colour picture in the principal components of its colours, which leaves no colour fringes.

The first component holds the edges that all channels share, and the others little but noise. The flux is
turned back to red, green and blue before it is limited, so each keeps its mean and its range.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from napari_pde.engine.image import CheckedImage
from napari_pde.engine.lattice import Lattice
from napari_pde.engine.wrappers import Wrapper
from napari_pde.filters.denoise.trained.scheme import TrainedDiffusion
from napari_pde.noise.estimate import noise_profiles, profile_of
from napari_pde.noise.profile import NoiseProfile
from napari_pde.noise.sample import cube_shape, patches_at, sample_of

_PATCH_VOXELS, _PATCHES = 64**2, 64
_BIN = 4  # voxels are averaged along each axis, so that structure counts and not noise
_SHARED = 0.6  # the correlation of two channels' edges, under which they are separate stains


def component_profiles(image: CheckedImage) -> list[NoiseProfile]:
    """Return the noise of each principal component, or of each channel if they share little structure."""
    if "colour noise" not in image.measured:
        basis = _principal_components(image)
        image.measured["colour noise"] = [
            replace(profile_of(image, row), colour=row, padding=None) for row in basis
        ] or noise_profiles(image)
    return image.measured["colour noise"]


def _principal_components(image: CheckedImage) -> list[tuple[float, ...]]:
    """Return orthonormal weights of the channels. A channel that shares no edges is a component by itself."""
    grid = image.grid
    shape, frame = cube_shape(grid.spatial_shape, _PATCH_VOXELS), tuple(n // 2 for n in grid.frame_shape)
    corners = sample_of(image, (1.0,) * grid.channels, frame, shape, _PATCHES).corners
    means = np.array([patches_at(image, channel, frame, shape, corners) for channel in range(grid.channels)])
    for axis, size in enumerate(shape, 2):
        means = np.add.reduceat(means, range(0, size, _BIN), axis).take(range(max(size // _BIN, 1)), axis)
    edges = np.hstack([np.diff(means, axis=axis).reshape(grid.channels, -1) for axis in range(2, means.ndim)])
    edges = edges[:, np.isfinite(edges).all(axis=0)]
    edges /= np.abs(edges).max(initial=0) or 1
    products = edges @ edges.T
    sizes = np.sqrt(np.diag(products))
    shared = np.flatnonzero((products > _SHARED * np.outer(sizes, sizes)).sum(axis=0) > 1)
    if not len(shared):
        return []
    basis = np.eye(grid.channels)
    basis[np.ix_(shared, shared)] = np.linalg.eigh(products[np.ix_(shared, shared)])[1].T[::-1]
    basis *= np.sign(basis[np.arange(len(basis)), np.abs(basis).argmax(axis=1)])[:, None]
    return [tuple(row) for row in (basis.round(6) + 0.0).tolist()]


@dataclass(frozen=True, kw_only=True)
class InColour(Wrapper):
    """Runs a trained diffusion on each component. Its noise profile holds the channels' weights."""

    components: tuple[TrainedDiffusion, ...]

    @classmethod
    def of(cls, components: tuple[TrainedDiffusion, ...]) -> Self:
        return cls.around(components[0], components=components, joins_channels=True)

    def evolve(self, lattice: Lattice, u: np.ndarray, steps: range) -> np.ndarray:
        spare, mixed = list(lattice.new(4)), lattice.new(1)[0]
        fluxes: dict[int, np.ndarray] = {}
        for scheme in (each for each in self.components if each.noise.level):
            weights = {channel: weight for channel, weight in enumerate(scheme.noise.colour) if weight}
            mixed[...] = sum(weight * u[channel] for channel, weight in weights.items())
            flux = scheme.flux(lattice, mixed, spare)
            for channel, weight in weights.items():
                fluxes[channel] = weight * flux + fluxes.get(channel, 0)
        for channel, flux in fluxes.items():
            self.components[0].apply_flux(lattice, u[channel], flux, spare)
        return u

    def frames(self, count: int) -> list[Self]:
        return [self.of(each) for each in zip(*(each.frames(count) for each in self.components), strict=True)]

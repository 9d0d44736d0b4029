"""Transform an image before and after diffusion, for noise that is not additive."""

import math
from dataclasses import dataclass
from functools import cache

import numpy as np

from napari_pde.engine.lattice import Lattice
from napari_pde.engine.wrappers import Wrapper


@dataclass(frozen=True)
class Rician:
    """Models the magnitude of a complex signal with Gaussian noise, whose mean lies above the signal."""

    noise: float

    def before(self, u: np.ndarray) -> np.ndarray:
        return u

    def after(self, mean: np.ndarray) -> np.ndarray:
        if not self.noise:
            return mean
        snr = np.maximum(mean / self.noise, 0)
        excess = np.interp(snr, *_rician_excess())
        return self.noise * np.sqrt(np.maximum(snr * snr - excess, 0))


@cache
def _rician_excess() -> tuple[np.ndarray, np.ndarray]:
    """Tabulate the means at unit noise, and how far their squares exceed the signal's (π/2 down to 1)."""
    from scipy.special import i0e, i1e

    signal = np.linspace(0, 4, 64) ** 2
    x = signal**2 / 4
    mean = math.sqrt(math.pi / 2) * ((1 + 2 * x) * i0e(x) + 2 * x * i1e(x))
    return mean, mean**2 - signal**2


@dataclass(frozen=True)
class Poisson:
    """Models photon counts. The Anscombe transform gives them noise of about 1 at any brightness."""

    gain: float
    offset: float

    def before(self, u: np.ndarray) -> np.ndarray:
        return 2 * np.sqrt(np.maximum((u - self.offset) / self.gain + 3 / 8, 0))

    def after(self, root: np.ndarray) -> np.ndarray:
        """Apply Mäkitalo and Foi's unbiased inverse (2011), as the algebraic one comes out too dark."""
        root = np.maximum(root, math.sqrt(1.5))  # of no photons
        r = 1 / root
        photons = (
            root * root / 4 - 1 / 8 + r * (math.sqrt(1.5) / 4 + r * (-11 / 8 + r * (5 / 8 * math.sqrt(1.5))))
        )
        return np.maximum(photons, 0) * self.gain + self.offset


@dataclass(frozen=True, kw_only=True)
class WithNoiseModel(Wrapper):
    """Applies a noise model's transform before a diffusion's first step, and its inverse after the last."""

    model: Rician | Poisson

    @property
    def working_arrays(self) -> int:
        return self.inner.working_arrays + 4

    def evolve(self, lattice: Lattice, u: np.ndarray, steps: range) -> np.ndarray:
        if steps.start == 0:
            lattice.voxels(u)[...] = self.model.before(lattice.voxels(u))
        u = self.inner.evolve(lattice, u, steps)
        if steps.stop == self.steps:
            core = lattice.voxels(u)[lattice.tile.whole_core]
            core[...] = self.model.after(core)
        return u

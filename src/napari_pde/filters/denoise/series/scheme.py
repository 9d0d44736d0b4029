"""Denoise a series in one step: local PCA, and then the trained diffusion on the noise that this leaves."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from napari_pde.engine.grid import Region, relative_to, with_ghosts
from napari_pde.engine.lattice import Lattice, Tile
from napari_pde.engine.memory import Scratch
from napari_pde.engine.progress import phase
from napari_pde.engine.scheme import Scheme
from napari_pde.filters.denoise.noise_models import Rician
from napari_pde.filters.denoise.series.local_pca import LocalPCA, Projection
from napari_pde.filters.denoise.trained.scheme import TrainedDiffusion
from napari_pde.noise.profile import NoiseProfile

_AFTER_AVERAGING = 0.75  # of the noise that one window leaves, as overlapping windows keep different noise
_FAINT_SIGNAL = 0.05  # the share that is given back of what PCA removed, which holds some signal too
_PCA_TIME = 0.25  # its share of the work
_TILE_BYTES = {2: 2**29, 3: 2**31}  # by spatial axes; in smaller tiles most of the work is on ghost cells
_LEAST_NOISE = 1e-4  # of the profile's; the network divides by it
_CLEAR_OF_THE_FLOOR = 5.0  # in noise levels: from here up, a magnitude varies as much as the signal did


@dataclass(frozen=True, kw_only=True)
class FrameDiffusion(TrainedDiffusion):
    """Runs the trained diffusion on one frame, whose noise is given for each voxel as the tile's field."""

    @classmethod
    def of(
        cls, shape: tuple[int, ...], spacing: tuple[float, ...], version: int, noise: NoiseProfile
    ) -> Self:
        even = replace(NoiseProfile.even(1.0, len(shape)), correlation=noise.correlation)
        return cls(
            steps=1,
            spacing=spacing,
            version=version,
            shape=shape,
            frame_shape=(),
            noise=even,
            share=1.0,
            scale=0.0,
        )

    def noise_levels(
        self,
        lattice: Lattice,
        u: np.ndarray,
        strides: tuple[int, ...],
        out: np.ndarray,
        spare: list[np.ndarray],
    ) -> None:
        lattice.load(lattice.tile.field[0], out[None])

    def run(
        self,
        values: np.ndarray,
        levels: np.ndarray,
        core: Region,
        origin: tuple[int, ...],
        scratch: Scratch,
        checkpoint: Callable[[], None],
    ) -> np.ndarray:
        """Return the core of a frame that begins at `origin`. A NaN among the values or levels is a wall."""
        out, frame = np.empty_like(values[core])[None], values[None]
        mask = np.isfinite(frame + levels)
        scratch.release_all()
        self.advance(
            Tile(frame, frame, mask, (levels[None],), core, out, origin, 0, (), scratch, checkpoint), range(1)
        )
        return out[0]


@dataclass(frozen=True, kw_only=True)
class SeriesDenoising(Scheme):
    """Denoises a tile that has time as its first axis."""

    pca: LocalPCA
    diffusion: FrameDiffusion
    strength: float
    rician: bool

    @property
    def step_reach(self) -> tuple[int, ...]:
        reach = (0, *self.diffusion.step_reach)
        return tuple(own + edge - 1 for own, edge in zip(reach, self.pca.window, strict=True))

    @property
    def working_arrays(self) -> int:
        return 2  # the projection has three, but only of the frames and voxels near the core

    @property
    def tile_bytes(self) -> int:
        return _TILE_BYTES[self.diffusion.ndim]

    @property
    def block_bytes(self) -> int | None:
        return self.tile_bytes if self.diffusion.ndim == 3 else None

    @property
    def step_cost(self) -> float:
        return self.diffusion.step_cost / (1 - _PCA_TIME)

    @property
    def ghost_frame_cost(self) -> float:
        return _PCA_TIME * self.step_cost

    def frames(self, count: int) -> list[Self]:
        strengths = np.linspace(0, self.strength, count).tolist() if self.steps else [0.0]
        return [replace(self, strength=each, steps=int(each > 0)) for each in strengths]

    def advance(self, tile: Tile, steps: range) -> None:
        original, out = tile.values[0][tile.core], tile.out[0]
        if not self.pca.noise.level:
            out[...] = original
            return
        shape = tile.values.shape[1:]
        around = with_ghosts(tile.core, (0, *self.diffusion.step_reach), shape)
        place = tuple(slice(start, start + size) for start, size in zip(tile.origin, shape, strict=True))
        wanted = tuple(slice(a.start + b, a.stop + b) for a, b in zip(around, tile.origin, strict=True))

        def read(region: Region) -> np.ndarray:
            index = relative_to(region, place)
            values = tile.values[0][index].astype(out.dtype, order="C")
            values[
                np.isinf(values) if tile.mask is None else np.isinf(values) | (tile.mask[0][index] == 0)
            ] = np.nan
            return values

        projection = self.pca.project(read, wanted, phase(tile.progress, 0, _PCA_TIME))
        core, origin = relative_to(tile.core, around)[1:], tuple(part.start for part in wanted[1:])
        for index, frame in enumerate(range(wanted[0].start, wanted[0].stop)):
            tile.progress(_PCA_TIME + (1 - _PCA_TIME) * index / len(out))
            own = Projection(*(each[index] for each in projection))
            result = self.diffusion.run(
                own.values, self.levels_left(own, frame), core, origin, tile.scratch, tile.checkpoint
            )
            result += _FAINT_SIGNAL * (original[index] - own.values[core])
            if self.rician:
                result = self._without_bias(result, own.found[core], frame)
            if self.strength < 1:
                result = original[index] + self.strength * (result - original[index])
            out[index] = np.where(np.isfinite(result + own.left[core]), result, original[index])

    def levels_left(self, projection: Projection, frame: int) -> np.ndarray:
        """Return the noise to remove from one frame of a projection."""
        averaged = np.where(projection.left == 1, 1, _AFTER_AVERAGING**2 * projection.left)  # 1: in no window
        return max(self.strength, 1) * self.levels(projection.values, averaged, frame)

    def levels(self, brightness: np.ndarray, variance: np.ndarray, frame: int) -> np.ndarray:
        """Convert a frame's relative variance to a noise level in grey levels."""
        expected = self.pca.levels(brightness, frame)
        return expected * np.maximum(np.sqrt(variance), _LEAST_NOISE)

    def _without_bias(self, mean: np.ndarray, variance: np.ndarray, frame: int) -> np.ndarray:
        clear = np.maximum(mean, _CLEAR_OF_THE_FLOOR * self.levels(mean, variance, frame))
        noise = self.levels(clear, variance, frame)
        return noise * Rician(1.0).after(mean / noise)

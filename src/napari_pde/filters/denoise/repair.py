"""Replace hot and dead voxels by their neighbours' mean, before anything is diffused."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from napari_pde.engine.lattice import Tile
from napari_pde.engine.scheme import Scheme
from napari_pde.engine.wrappers import Wrapper
from napari_pde.noise.outliers import find_outliers
from napari_pde.noise.profile import NoiseProfile


@dataclass(frozen=True, kw_only=True)
class OutlierRepair(Wrapper):
    noise: tuple[NoiseProfile, ...]  # of each channel

    @classmethod
    def preceding(cls, inner: Scheme, noise: tuple[NoiseProfile, ...]) -> Self:
        return cls.around(inner, noise=noise, steps=max(inner.steps, 1))

    def reach(self, steps: int) -> tuple[int, ...]:
        return tuple(ghosts + bool(steps) for ghosts in self.inner.reach(min(steps, self.inner.steps)))

    def frames(self, count: int) -> list[Self]:
        return [*super().frames(count)[: -1 if self.inner.steps else None], self]

    def advance(self, tile: Tile, steps: range) -> None:
        if steps.start == 0:
            values = tile.values.astype(tile.out.dtype)
            inside = np.isfinite(values) if tile.mask is None else np.isfinite(values) & (tile.mask != 0)
            for channel, own, noise in zip(values, inside, self.noise[tile.channel :], strict=False):
                if noise.level:
                    valid = np.where(own & (channel != noise.padding), channel, np.nan)
                    for frame in np.ndindex(channel.shape[: -self.ndim]):  # of a series, one at a time
                        places, means = find_outliers(valid[frame], noise)
                        channel[frame][places] = means
            tile = replace(tile, values=values)
        if self.inner.steps:
            self.inner.advance(tile, steps)
        else:
            tile.out[...] = tile.values[tile.whole_core]

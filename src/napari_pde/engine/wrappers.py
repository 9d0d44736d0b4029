"""Define schemes that wrap other schemes."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from napari_pde.engine.lattice import Tile
from napari_pde.engine.scheme import Scheme


@dataclass(frozen=True, kw_only=True)
class Wrapper(Scheme):
    """Wraps a scheme, and by default has its reach and costs."""

    inner: Scheme

    @classmethod
    def around(cls, inner: Scheme, **fields: Any) -> Self:
        shared = {name: getattr(inner, name) for name in ("steps", "spacing", "joins_channels")}
        return cls(inner=inner, **shared | fields)

    def reach(self, steps: int) -> tuple[int, ...]:
        return self.inner.reach(steps)

    @property
    def reads_source(self) -> bool:
        return self.inner.reads_source

    @property
    def margin(self) -> tuple[int, ...]:
        return self.inner.margin

    @property
    def working_arrays(self) -> int:
        return self.inner.working_arrays

    @property
    def step_cost(self) -> float:
        return self.inner.step_cost

    @property
    def ghost_frame_cost(self) -> float:
        return self.inner.ghost_frame_cost

    @property
    def tile_bytes(self) -> int | None:
        return self.inner.tile_bytes

    @property
    def block_bytes(self) -> int | None:
        return self.inner.block_bytes

    def frames(self, count: int) -> list[Self]:
        return [replace(self, inner=each, steps=each.steps) for each in self.inner.frames(count)]

    def continues(self, earlier: Self) -> bool:
        return False


@dataclass(frozen=True, kw_only=True)
class ByChannel(Wrapper):
    """Runs a different scheme on each channel. They differ only in grey levels, not in steps or reach."""

    channels: tuple[Scheme, ...]

    @classmethod
    def of(cls, channels: Sequence[Scheme]) -> Scheme:
        return channels[0] if len(set(channels)) == 1 else cls.around(channels[0], channels=tuple(channels))

    @property
    def streams(self) -> bool:
        return self.inner.streams

    def advance(self, tile: Tile, steps: range) -> None:
        self.channels[tile.channel].advance(tile, steps)

    def frames(self, count: int) -> list[Self]:
        stages = zip(*(each.frames(count) for each in self.channels), strict=True)
        return [self.around(channels[0], channels=channels) for channels in stages]

    def continues(self, earlier: Self) -> bool:
        if not isinstance(earlier, ByChannel):
            return False
        return all(new.continues(old) for new, old in zip(self.channels, earlier.channels, strict=True))


@dataclass(frozen=True, kw_only=True)
class Removed(Wrapper):
    """Gives what a scheme removes: the image minus its filtered result."""

    @classmethod
    def by(cls, inner: Scheme) -> Self:
        return cls.around(inner, steps=max(inner.steps, 1))  # no steps at all would copy the image

    @property
    def reads_source(self) -> bool:
        return True

    @property
    def squares_differences(self) -> bool:
        return self.inner.squares_differences

    @property
    def streams(self) -> bool:
        return self.inner.streams

    @property
    def passes(self) -> tuple[Scheme, ...]:
        passes = self.inner.passes
        return passes and (*passes[:-1], self.by(passes[-1]))

    def advance(self, tile: Tile, steps: range) -> None:
        source = tile.source[tile.whole_core]
        if self.inner.steps:
            self.inner.advance(tile, steps)
        else:
            tile.out[...] = source
        if steps.stop == self.steps:
            np.subtract(source, tile.out, out=tile.out, dtype=tile.out.dtype, casting="unsafe")

    def frames(self, count: int) -> list[Self]:
        return [self.by(each) for each in self.inner.frames(count)]

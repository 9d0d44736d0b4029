"""What is known of one channel's noise, and its plain form for users and records."""

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any, Self

import numpy as np

Point = tuple[float, float]  # a grey level, and the noise's standard deviation there


@dataclass(frozen=True, kw_only=True)
class Profile:
    level: float  # one figure for it all
    dark: Point  # the variance is linear in the brightness between these two, and level outside them
    bright: Point
    correlation: tuple[float, ...]  # of neighbours, along each spatial axis
    by_position: tuple[Any, ...] = ()  # nested: factors on an even grid from the first voxel to the last
    padding: float | None = None  # a value that stands for no data
    doubtful: bool = False  # whether anatomy hid the noise, so that the figures are low on purpose
    evidence: str = "flat patches"
    contrast: float = 0.0  # the range of the sample
    lone_voxels: int = 0  # in the sample

    @classmethod
    def even(cls, level: float, ndim: int) -> Self:
        return cls(level=level, dark=(0.0, level), bright=(0.0, level), correlation=(0.0,) * ndim)

    @classmethod
    def from_plain(cls, plain: dict[str, Any]) -> Self:
        """Raises a ValueError or a TypeError for anything but a sound profile."""
        profile = cls(**{name: _frozen(value) for name, value in plain.items()})
        (low, least), (high, most) = profile.dark, profile.bright
        factors = np.array(profile.by_position, float)
        numbers = [profile.level, low, high, most, profile.padding or 0.0, *factors.ravel()]
        if not (
            np.isfinite(numbers).all()
            and low <= high
            and (0 < least <= most if profile.level > 0 else profile.level == least == most == 0)
            and all(abs(each) < 1 for each in profile.correlation)
            and (not profile.varies or (factors.ndim == len(profile.correlation) and factors.min() > 0))
        ):
            raise ValueError("its figures are out of range")
        return profile

    @property
    def plain(self) -> dict[str, Any]:
        return {name: _listed(value) for name, value in asdict(self).items()}

    @property
    def follows_brightness(self) -> bool:
        return self.dark[0] < self.bright[0] and self.dark[1] < self.bright[1]

    @property
    def varies(self) -> bool:
        return bool(self.by_position)

    @property
    def photons(self) -> tuple[float, float]:
        """The gain and offset for which the variance is gain × (grey level − offset)."""
        (low, least), (high, most) = self.dark, self.bright
        if self.follows_brightness:
            gain = (most**2 - least**2) / (high - low)
            return gain, low - least**2 / gain
        mean = max(low, least)  # too even an image to show a trend, so no light is taken to be zero
        return (least**2 / mean if mean else 0.0), low - mean

    def scaled(self, factor: float, shift: float = 0.0) -> Self:
        """For noise that is so many times as strong, at grey levels that are higher by ``shift``."""
        dark, bright = ((grey + shift, noise * factor) for grey, noise in (self.dark, self.bright))
        return replace(self, level=self.level * factor, dark=dark, bright=bright)

    def at_brightness(self, brightness: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        """The standard deviation; NaN for NaN."""
        (low, least), (high, most) = self.dark, self.bright
        floor = (least / most) ** 2 if self.follows_brightness else 1.0
        out = np.clip(brightness, low, high, out=out)
        out -= low
        out *= (1 - floor) / (high - low or 1)
        out += floor
        np.sqrt(out, out=out)
        out *= most
        return out

    def factors(self, places: Sequence[np.ndarray], shape: tuple[int, ...], dtype: Any) -> np.ndarray:
        """What the noise is multiplied by on a grid, given by its voxel indices along each axis."""
        values = np.array(self.by_position, dtype)
        for axis, (indices, size) in enumerate(zip(places, shape, strict=True)):
            last = values.shape[axis] - 1
            if last:
                whole, part = np.divmod(indices * (last / max(size - 1, 1)), 1)
                below = whole.astype(int)
                rises = np.diff(values, axis=axis, append=values.take([last], axis))
                part = part.astype(dtype).reshape(-1, *(1,) * (values.ndim - 1 - axis))
                values = values.take(below, axis) + rises.take(below, axis) * part
        return values


def overall(figures: Sequence[float]) -> float:
    """One figure for several channels: their root mean square."""
    return figures[0] if len(set(figures)) == 1 else math.hypot(*figures) / math.sqrt(len(figures))


def _frozen(value: Any) -> Any:
    return tuple(map(_frozen, value)) if isinstance(value, list | tuple) else value


def _listed(value: Any) -> Any:
    return list(map(_listed, value)) if isinstance(value, tuple) else value

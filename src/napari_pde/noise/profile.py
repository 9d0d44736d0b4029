"""The noise of one channel, as plain numbers that a record can hold."""

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any, Self

import numpy as np

Point = tuple[float, float]  # a grey level, and the noise's standard deviation there

FORMAT_VERSION = 2
_SINCE_VERSION_2 = ("format_version", "by_brightness", "by_frame", "quantiles")


@dataclass(frozen=True, kw_only=True)
class NoiseProfile:
    """The standard deviation of the noise: a function of brightness, times factors for place and frame.

    `estimate_noise` describes the fields. Version 1 has no `format_version` and no table by brightness.
    """

    level: float
    dark: Point
    bright: Point
    correlation: tuple[float, ...]
    by_position: tuple[Any, ...] = ()
    padding: float | None = None
    doubtful: bool = False
    evidence: str = "one frame"
    contrast: float = 0.0
    lone_voxels: int = 0
    format_version: int = FORMAT_VERSION
    by_brightness: tuple[Point, ...] = ()
    by_frame: tuple[float, ...] = ()
    quantiles: tuple[float, ...] = ()

    @classmethod
    def even(cls, level: float, ndim: int) -> Self:
        """Describe white noise that is the same everywhere."""
        return cls(level=level, dark=(0.0, level), bright=(0.0, level), correlation=(0.0,) * ndim)

    @classmethod
    def from_dict(cls, fields: dict[str, Any]) -> Self:
        """Read a profile of any version. Anything else raises a ValueError or a TypeError."""
        profile = cls(**{"format_version": 1} | {name: _frozen(value) for name, value in fields.items()})
        (low, least), (high, most) = profile.dark, profile.bright
        factors, frames = np.array(profile.by_position, float), np.array(profile.by_frame, float)
        greys, noises = np.array(profile.by_brightness, float).reshape(-1, 2).T
        numbers = [
            profile.level,
            low,
            high,
            most,
            profile.padding or 0.0,
            *factors.flat,
            *frames,
            *greys,
            *noises,
        ]
        if not (
            profile.format_version in (1, FORMAT_VERSION)
            and np.isfinite(numbers).all()
            and low <= high
            and (0 < least <= most if profile.level > 0 else profile.level == least == most == 0)
            and all(abs(each) < 1 for each in profile.correlation)
            and (not profile.by_position or factors.ndim == len(profile.correlation))
            and all((each > 0).all() for each in (factors, frames, noises, np.diff(greys)))
        ):
            raise ValueError("its figures are out of range")
        return profile

    def to_dict(self) -> dict[str, Any]:
        left_out = _SINCE_VERSION_2 if self.format_version == 1 else ()
        return {name: _listed(value) for name, value in asdict(self).items() if name not in left_out}

    @property
    def rises(self) -> bool:
        """Whether there is more noise in the bright than in the dark."""
        return self.dark[0] < self.bright[0] and self.dark[1] < self.bright[1]

    @property
    def follows_brightness(self) -> bool:
        return self.rises or bool(self.by_brightness)

    @property
    def photons(self) -> tuple[float, float]:
        """The gain and offset for which the variance is gain × (grey level − offset)."""
        (low, least), (high, most) = self.dark, self.bright
        if self.rises:
            gain = (most**2 - least**2) / (high - low)
            return gain, low - least**2 / gain
        mean = max(low, least)  # too even an image to show a trend, so no light is taken to be zero
        return (least**2 / mean if mean else 0.0), low - mean

    def scaled(self, factor: float, shift: float = 0.0) -> Self:
        """Describe noise that is `factor` times as strong, at grey levels that are higher by `shift`."""
        dark, bright, *table = (
            (grey + shift, noise * factor) for grey, noise in (self.dark, self.bright, *self.by_brightness)
        )
        return replace(self, level=self.level * factor, dark=dark, bright=bright, by_brightness=tuple(table))

    def reoriented(self, order: Sequence[int], flips: Sequence[bool]) -> Self:
        """Describe the image after its spatial axes are transposed to `order`, and then some flipped."""
        factors = np.array(self.by_position)
        if self.by_position:
            factors = np.flip(factors.transpose(order), np.flatnonzero(flips).tolist())
        correlation = tuple(self.correlation[axis] for axis in order)
        return replace(self, correlation=correlation, by_position=_frozen(factors.tolist()))

    def at_brightness(self, brightness: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        """Return the standard deviation at each grey level, and NaN for NaN."""
        if self.by_brightness:
            greys, noises = np.transpose(self.by_brightness)
            out = np.empty_like(brightness) if out is None else out
            out[...] = np.interp(brightness, greys, noises)
            return out
        (low, least), (high, most) = self.dark, self.bright
        floor = (least / most) ** 2 if self.rises else 1.0
        out = np.clip(brightness, low, high, out=out)
        out -= low
        out *= (1 - floor) / (high - low or 1)
        out += floor
        np.sqrt(out, out=out)
        out *= most
        return out

    def at_places(self, places: Sequence[np.ndarray], shape: tuple[int, ...], dtype: Any) -> np.ndarray:
        """Interpolate `by_position` on a grid, which is given by its voxel indices along each axis."""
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

    def at_frame(self, index: int, count: int) -> float:
        """Interpolate `by_frame` at one of `count` frames."""
        factors = self.by_frame or (1.0,)
        return float(np.interp(index, np.linspace(0, count - 1, len(factors)).round(), factors))


def overall(figures: Sequence[float]) -> float:
    """Combine the figures of several channels into their root mean square."""
    return figures[0] if len(set(figures)) == 1 else math.hypot(*figures) / math.sqrt(len(figures))


def _frozen(value: Any) -> Any:
    return tuple(map(_frozen, value)) if isinstance(value, list | tuple) else value


def _listed(value: Any) -> Any:
    return list(map(_listed, value)) if isinstance(value, tuple) else value

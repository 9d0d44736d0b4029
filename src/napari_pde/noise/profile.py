"""The noise of one channel, as plain numbers that a record can hold."""

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any, Self

import numpy as np

from napari_pde.engine.grid import Grid
from napari_pde.engine.orientation import Reorientation
from napari_pde.noise.sample import cube_shape

Point = tuple[float, float]  # a grey level, and the noise's standard deviation there

FORMAT_VERSION = 2
_SINCE_VERSION_2 = ("format_version", "by_brightness", "by_frame", "quantiles", "colour")
_MOST_FRAMES = 300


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
    by_frame: tuple[Any, ...] = ()
    quantiles: tuple[float, ...] = ()
    colour: tuple[float, ...] = ()  # the channels' weights, if it describes a principal component of them

    @classmethod
    def even(cls, level: float, ndim: int) -> Self:
        """Describe white noise that is the same everywhere."""
        return cls(level=level, dark=(0.0, level), bright=(0.0, level), correlation=(0.0,) * ndim)

    @classmethod
    def from_dict(cls, fields: dict[str, Any]) -> Self:
        """Read a profile of any version. Anything else raises a ValueError or a TypeError."""
        profile = cls(**{name: _frozen(value) for name, value in ({"format_version": 1} | fields).items()})
        (low, least), (high, most) = profile.dark, profile.bright
        factors, frames = np.array(profile.by_position, float), np.array(profile.by_frame, float)
        greys, noises = np.array(profile.by_brightness, float).reshape(-1, 2).T
        figures = (profile.level, low, high, most, profile.padding or 0.0, *profile.colour)
        if not (
            profile.format_version in (1, FORMAT_VERSION)
            and all(np.isfinite(each).all() for each in (figures, factors, frames, greys, noises))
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

    def reoriented(self, grid: Grid, orientation: Reorientation) -> Self:
        """Describe the same noise after an image on `grid` is reoriented, if it fits that image."""
        if not (orientation and self.fits(grid)):
            return self
        space, frames = orientation.among(grid.axes), orientation.among(grid.frame_axes)
        by_position, by_frame = (
            factors and _frozen(own.apply(np.array(factors)).tolist())
            for factors, own in ((self.by_position, space), (self.by_frame, frames))
        )
        return replace(
            self, correlation=space.reorder(self.correlation), by_position=by_position, by_frame=by_frame
        )

    def fits(self, grid: Grid) -> bool:
        """Tell whether an image has the dimensions that this describes, and the frames if they differ."""
        has_frames = not self.by_frame or np.shape(self.by_frame) == measured_frames(grid)
        return len(self.correlation) == grid.ndim and has_frames

    def at_brightness(self, brightness: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        """Return the standard deviation at each grey level, and NaN for NaN."""
        if self.by_brightness:
            greys, noises = np.transpose(self.by_brightness)
            out = np.empty_like(brightness) if out is None else out
            # In pieces, as np.interp makes two float64 copies of what it is given.
            flags: Any = ["buffered", "external_loop", "zerosize_ok"], [["readonly"], ["writeonly"]]
            with np.nditer([brightness, out], *flags) as pieces:
                for piece, levels in pieces:
                    levels[...] = np.interp(piece, greys, noises)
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
        return _interpolated(np.array(self.by_position, dtype), places, shape)

    def at_frame(self, frame: tuple[int, ...], frame_shape: tuple[int, ...]) -> float:
        """Interpolate `by_frame` at one frame."""
        places = [np.array([each]) for each in frame]
        return _interpolated(np.array(self.by_frame), places, frame_shape).item()


def measured_frames(grid: Grid) -> tuple[int, ...]:
    """Return the shape of `by_frame`: all frames, or an even grid of them if there are very many."""
    return cube_shape(grid.frame_shape, _MOST_FRAMES) if grid.frame_shape else ()


def _interpolated(values: np.ndarray, places: Sequence[np.ndarray], shape: tuple[int, ...]) -> np.ndarray:
    for axis, (indices, size) in enumerate(zip(places, shape, strict=True)):
        last = values.shape[axis] - 1
        if last:
            whole, part = np.divmod(indices * (last / max(size - 1, 1)), 1)
            below = whole.astype(int)
            rises = np.diff(values, axis=axis, append=values.take([last], axis))
            part = part.astype(values.dtype).reshape(-1, *(1,) * (values.ndim - 1 - axis))
            values = values.take(below, axis) + rises.take(below, axis) * part
    return values


def overall(figures: Sequence[float]) -> float:
    """Combine the figures of several channels into their root mean square."""
    return figures[0] if len(set(figures)) == 1 else math.hypot(*figures) / math.sqrt(len(figures))


def _frozen(value: Any) -> Any:
    return tuple(map(_frozen, value)) if isinstance(value, list | tuple) else value


def _listed(value: Any) -> Any:
    return list(map(_listed, value)) if isinstance(value, tuple) else value

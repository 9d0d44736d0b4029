"""The noise as users and filters ask for it: one figure, a factor for each channel, or words."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal, overload

import numpy as np
from numpy.typing import ArrayLike

from napari_pde.engine.subject import Subject
from napari_pde.noise.estimate import noise_profiles
from napari_pde.noise.profile import NoiseProfile, overall
from napari_pde.notices import warn

_NOISE_FREE = 0.002  # of the image's range: what parameters follow when there is less noise than this
_CORRELATED = 0.15


@overload
def estimate_noise(image: ArrayLike, *, details: Literal[False] = False, **common: Any) -> float: ...
@overload
def estimate_noise(image: ArrayLike, *, details: Literal[True], **common: Any) -> list[dict[str, Any]]: ...
def estimate_noise(  # type: ignore[misc]
    image: ArrayLike,
    *,
    spacing: Any = None,
    axes: Any = None,
    channel_axis: int | None = None,
    mask: Any = None,
    details: bool = False,
) -> float | list[dict[str, Any]]:
    """The standard deviation of an image's noise, in grey levels.

    It is measured in each channel, on a bounded sample: in the differences between the frames of a series,
    or else in the flattest patches. The noise may be correlated between neighbours, and may change with
    brightness and position. Padding, saturation, hot voxels, the air of a magnitude image, NaN and whatever
    is outside `mask` are left out. A noise-free image gives about 0. Where the noise cannot be told from the
    anatomy, the figure is low on purpose, with a warning. The other keywords are those of the filters.

    Parameters
    ----------
    details : bool
        In place of the root mean square over the channels, return a dict for each:

        - ``level``: its one figure.
        - ``dark`` and ``bright``: a grey level and the noise there. Between them the variance is linear.
        - ``correlation``: of neighbours, along each spatial axis.
        - ``by_position``: factors on an even grid from the first voxel to the last; empty if they are even.
        - ``evidence``: ``"repeats"`` or ``"flat patches"``.
        - ``doubtful``: whether the anatomy hid the noise.
        - ``padding``: the value that stands for no data, or None.
        - ``contrast`` and ``lone_voxels``: the sample's range, and how many hot or dead voxels it has.

    Examples
    --------
    >>> round(pde.estimate_noise(np.random.default_rng(0).normal(100, 5, (64, 64, 64))))
    5
    """
    profiles = noise_profiles(Subject.of(image, spacing, axes, channel_axis, mask))
    warn(*doubts(profiles))
    return [each.to_dict() for each in profiles] if details else overall([each.level for each in profiles])


@dataclass(frozen=True)
class NoiseScale:
    """What automatic grey levels follow. It is never zero."""

    level: float
    factors: tuple[float, ...] | None  # each channel's over that, unless they are all alike
    doubts: tuple[str, ...]

    @classmethod
    def of(cls, profiles: Sequence[NoiseProfile], shared: bool = False) -> "NoiseScale":
        levels = [max(each.level, _NOISE_FREE * each.contrast) for each in profiles]
        level = overall([each for each in levels if each] or [1.0])
        factors = tuple(float(f"{(each or level) / level:.3g}") for each in levels)
        return cls(level, None if shared or set(factors) == {1} else factors, doubts(profiles))


def doubts(profiles: Sequence[NoiseProfile]) -> tuple[str, ...]:
    channels = ", ".join(str(index) for index, each in enumerate(profiles) if each.doubtful)
    where = f" in channel {channels}" if len(profiles) > 1 else ""
    return (
        f"the noise cannot be told from the anatomy{where}, so a low figure is taken and filtering is "
        "gentle; give the noise level if you know it, or the whole series if there are repeats",
    ) * bool(channels)


def in_words(profiles: Sequence[NoiseProfile]) -> str:
    """What was found, such as "photon noise, about 12 at mid-grey"."""
    if len(profiles) == 1:
        return _channel_in_words(profiles[0])
    if len(profiles) > 4:
        levels = [each.level for each in profiles]
        return f"noise from {_about(min(levels))} to {_about(max(levels))}, in {len(levels)} channels"
    return "; ".join(f"in channel {index} {_channel_in_words(each)}" for index, each in enumerate(profiles))


def _channel_in_words(profile: NoiseProfile) -> str:
    if not profile.level:
        return "no noise"
    if profile.doubtful:
        return f"noise of perhaps {_about(profile.level)}"
    (low, least), (high, most) = profile.dark, profile.bright
    if most > 1.3 * least and high - low > profile.contrast / 2:
        parts = [f"photon noise, about {_about(np.hypot(least, most) / np.sqrt(2))} at mid-grey"]
    else:
        parts = [f"noise of about {_about(profile.level)}"] + ["less in the dark"] * (most > 1.3 * least)
    if max(profile.correlation) > _CORRELATED:
        parts.append("shared between neighbours")
    if profile.by_position:
        parts.append(
            f"up to {np.max(profile.by_position) / np.min(profile.by_position):.1f} times as strong in places"
        )
    return ", ".join(parts + ["measured between frames"] * (profile.evidence == "repeats"))


def _about(level: float) -> str:
    return f"{float(f'{level:.2g}'):g}"

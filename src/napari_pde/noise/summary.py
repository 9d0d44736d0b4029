"""Report the noise as users and filters ask for it: as one figure, a factor for each channel, or words."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal, overload

import numpy as np
from numpy.typing import ArrayLike

from napari_pde.engine.axis_checks import default_axes_warnings
from napari_pde.engine.image import CheckedImage
from napari_pde.messages import warn
from napari_pde.noise.estimate import noise_profiles
from napari_pde.noise.profile import NoiseProfile, overall

_NOISE_FREE = 0.002  # of the image's range: what parameters follow when there is less noise than this
_CORRELATED = 0.15


@overload
def estimate_noise(
    image: ArrayLike,
    *,
    spacing: Any = None,
    axes: Any = None,
    channel_axis: int | None = None,
    mask: Any = None,
    details: Literal[False] = False,
) -> float: ...
@overload
def estimate_noise(
    image: ArrayLike,
    *,
    spacing: Any = None,
    axes: Any = None,
    channel_axis: int | None = None,
    mask: Any = None,
    details: Literal[True],
) -> list[dict[str, Any]]: ...
def estimate_noise(
    image: ArrayLike,
    *,
    spacing: Any = None,
    axes: Any = None,
    channel_axis: int | None = None,
    mask: Any = None,
    details: bool = False,
) -> float | list[dict[str, Any]]:
    """Estimate the standard deviation of an image's noise, in grey levels.

    A small network, trained on generated images, looks at a bounded sample of each channel, or at the
    differences between the frames of a series. The noise may be correlated between neighbours, and may change
    with brightness, position and frame; the figure is that of the foreground. Padding, hot voxels, NaN and
    whatever is outside `mask` are left out. A noise-free image gives about 0. The less sure the network is,
    the lower the figure. Where the noise cannot be told from the anatomy, there is a warning.

    Parameters
    ----------
    image : array
        Two or more dimensions of any real dtype: NumPy, dask or zarr.
    spacing, axes, channel_axis, mask
        As for the filters.
    details : bool
        In place of the root mean square over the channels, return a dict for each:

        - ``level``: its one figure.
        - ``quantiles``: the 10, 50 and 90 % quantiles of that figure.
        - ``doubtful``: whether those lie so far apart that the noise counts as unknown.
        - ``by_brightness``: pairs of a grey level and the noise there; empty if it is the same at all.
        - ``dark`` and ``bright``: two such pairs, between which the variance is about linear.
        - ``by_position``: factors on an even grid from the first voxel to the last; empty if they are even.
        - ``by_frame``: the same over the axes that are neither space nor channels.
        - ``correlation``: of neighbours, along each spatial axis.
        - ``evidence``: ``"repeats"`` or ``"one frame"``.
        - ``padding``: the value that stands for no data, or None.
        - ``contrast`` and ``lone_voxels``: the sample's range, and how many hot or dead voxels it has.
        - ``format_version``: 2.

    Examples
    --------
    >>> round(pde.estimate_noise(np.random.default_rng(0).normal(100, 5, (64, 64, 64))))
    5
    """
    checked = CheckedImage.of(image, spacing, axes, channel_axis, mask)
    if axes is None:
        warn(*default_axes_warnings(image, checked.grid))
    profiles = noise_profiles(checked)
    warn(*noise_warnings(profiles))
    return [each.to_dict() for each in profiles] if details else overall([each.level for each in profiles])


@dataclass(frozen=True)
class NoiseScale:
    """The noise level that automatic thresholds follow, which is never zero."""

    level: float
    factors: tuple[float, ...] | None  # each channel's over that, unless they are all alike
    warnings: tuple[str, ...]

    @classmethod
    def of(cls, profiles: Sequence[NoiseProfile], shared: bool = False) -> "NoiseScale":
        levels = [max(each.level, _NOISE_FREE * each.contrast) for each in profiles]
        level = overall([each for each in levels if each] or [1.0])
        factors = tuple(float(f"{(each or level) / level:.3g}") for each in levels)
        return cls(level, None if shared or set(factors) == {1} else factors, noise_warnings(profiles))


def noise_warnings(profiles: Sequence[NoiseProfile]) -> tuple[str, ...]:
    """Return a warning if the noise of any channel is unknown."""
    channels = ", ".join(str(index) for index, each in enumerate(profiles) if each.doubtful)
    where = f" in channel {channels}" if len(profiles) > 1 else ""
    return (
        f"the noise cannot be told from the anatomy{where}, so a low figure is taken and little is "
        "removed; give the whole series if there are repeats, or the noise level as `noise` if you know it",
    ) * bool(channels)


def in_words(profiles: Sequence[NoiseProfile], modality: str | None = None) -> str:
    """Say what was found, such as "photon noise, about 12 at mid-grey". MRI has no photons to blame."""
    if len(profiles) == 1:
        return _channel_in_words(profiles[0], modality)
    if len(profiles) > 4:
        levels = [each.level for each in profiles]
        return f"noise from {two_digits(min(levels))} to {two_digits(max(levels))}, in {len(levels)} channels"
    return "; ".join(
        f"in channel {index} {_channel_in_words(each, modality)}" for index, each in enumerate(profiles)
    )


def _channel_in_words(profile: NoiseProfile, modality: str | None) -> str:
    if not profile.level:
        return "no noise"
    if profile.doubtful:
        return f"noise of perhaps {two_digits(profile.level)}"
    least, most = profile.dark[1], profile.bright[1]
    if _is_like_photons(profile) and modality != "MR":
        parts = [f"photon noise, about {two_digits(np.hypot(least, most) / np.sqrt(2))} at mid-grey"]
    else:
        parts = [f"noise of about {two_digits(profile.level)}"] + ["less in the dark"] * (most > 1.3 * least)
    if max(profile.correlation) > _CORRELATED:
        parts.append("shared between neighbours")
    for factors, where in ((profile.by_position, "places"), (profile.by_frame, "some frames")):
        if factors:
            parts.append(f"up to {two_digits(np.max(factors) / np.min(factors))} times as strong in {where}")
    return ", ".join(parts + ["measured between frames"] * (profile.evidence == "repeats"))


def _is_like_photons(profile: NoiseProfile) -> bool:
    """Tell whether the noise goes on rising over the upper grey levels too, unlike that of a magnitude."""
    (low, least), (high, most) = profile.dark, profile.bright
    middle, top = profile.at_brightness(low + (high - low) * np.array([0.3, 0.9]))
    return bool(most > 1.3 * least and high - low > profile.contrast / 2 and top > 1.2 * middle)


def two_digits(level: float) -> str:
    return f"{float(f'{level:.2g}'):g}"

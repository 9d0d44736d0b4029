"""Choose a filter's grey-level threshold, which follows each channel's noise unless it is given."""

from collections.abc import Callable
from typing import Any

from napari_pde.engine.image import CheckedImage
from napari_pde.engine.job import Job
from napari_pde.engine.scheme import Scheme
from napari_pde.engine.wrappers import ByChannel
from napari_pde.noise.estimate import noise_profiles
from napari_pde.noise.summary import NoiseScale

Factors = tuple[float, ...] | None


def threshold_job(
    image: CheckedImage,
    scheme_for: Callable[[float], Scheme],
    name: str,
    given: float | None,
    noise_levels: float,
    factors: Factors,
    shared_edges: bool,
    **chosen: Any,
) -> Job:
    """Make a job with a scheme for each channel's threshold, which is the parameter `name`.

    Unless it is `given`, it is so many `noise_levels`. `chosen` are the planner's other choices.
    """
    shares = shared_edges and image.grid.channels > 1
    factors, warnings = fitting_factors(image, factors, shares)
    if given is None:
        scale = NoiseScale.of(noise_profiles(image), shares)
        given, factors = noise_levels * scale.level, factors or scale.factors
        warnings += scale.warnings
    scheme = ByChannel.of([scheme_for(given * factor) for factor in factors or (1,)])
    return Job(image, scheme, {name: given, "channel_factors": factors, **chosen}, warnings=warnings)


def fitting_factors(
    image: CheckedImage, factors: Factors, shared_edges: bool
) -> tuple[Factors, tuple[str, ...]]:
    """Return the factors, or None and a warning. What was chosen for one image may be given for any other."""
    if factors is not None and len(factors) != image.grid.channels:
        counts = f"there are {len(factors)} of them and {image.grid.channels} along channel_axis"
        return None, (f"channel_factors was left out: {counts}",)
    if factors is not None and shared_edges:
        return None, ("channel_factors was left out: channels that share their edges have one threshold",)
    return factors, ()

"""Choose a filter's grey-level threshold, which follows each channel's noise unless it is given."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from napari_pde.engine.image import CheckedImage
from napari_pde.engine.job import Job
from napari_pde.engine.scheme import Scheme
from napari_pde.engine.wrappers import ByChannel
from napari_pde.noise.estimate import noise_profiles
from napari_pde.noise.summary import NoiseScale

Factors = tuple[float, ...] | None


@dataclass(frozen=True)
class Threshold:
    value: float
    factors: Factors
    warnings: tuple[str, ...] = ()

    @classmethod
    def of(
        cls,
        image: CheckedImage,
        given: float | None,
        noise_levels: float,
        factors: Factors,
        shared_edges: bool,
    ) -> "Threshold":
        factors, warnings = fitting_factors(image, factors, shared_edges)
        if given is not None:
            return cls(given, factors, warnings)
        scale = NoiseScale.of(noise_profiles(image), shared_edges)
        return cls(noise_levels * scale.level, factors or scale.factors, warnings + scale.warnings)

    def job(
        self, image: CheckedImage, name: str, scheme_for: Callable[[float], Scheme], chosen: dict[str, Any]
    ) -> Job:
        """Make a job with a scheme for each channel's threshold, which is the parameter `name`."""
        scheme = ByChannel.of([scheme_for(self.value * factor) for factor in self.factors or (1,)])
        return Job(
            image,
            scheme,
            {name: self.value, "channel_factors": self.factors} | chosen,
            warnings=self.warnings,
        )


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

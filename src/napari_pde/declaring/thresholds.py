"""A filter's grey-level threshold, which follows each channel's noise unless it is given."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from napari_pde.declaring.definition import Plan
from napari_pde.engine.scheme import Scheme
from napari_pde.engine.subject import Subject
from napari_pde.engine.wrappers import ByChannel
from napari_pde.noise.estimate import noise_profiles
from napari_pde.noise.summary import NoiseScale

Factors = tuple[float, ...] | None


@dataclass(frozen=True)
class Threshold:
    value: float
    factors: Factors
    doubts: tuple[str, ...] = ()

    @classmethod
    def of(
        cls, subject: Subject, given: float | None, noise_levels: float, factors: Factors, shared_edges: bool
    ) -> "Threshold":
        factors, doubts = fitting_factors(subject, factors, shared_edges)
        if given is not None:
            return cls(given, factors, doubts)
        scale = NoiseScale.of(noise_profiles(subject), shared_edges)
        return cls(noise_levels * scale.level, factors or scale.factors, doubts + scale.doubts)

    def plan(self, name: str, scheme_for: Callable[[float], Scheme], chosen: dict[str, Any]) -> Plan:
        scheme = ByChannel.of([scheme_for(self.value * factor) for factor in self.factors or (1,)])
        return Plan(scheme, {name: self.value, "channel_factors": self.factors} | chosen, doubts=self.doubts)


def fitting_factors(
    subject: Subject, factors: Factors, shared_edges: bool
) -> tuple[Factors, tuple[str, ...]]:
    """Or none, and why. It is no error, as what was chosen for one image may be passed on to any other."""
    if factors is not None and len(factors) != subject.grid.channels:
        counts = f"there are {len(factors)} of them and {subject.grid.channels} along channel_axis"
        return None, (f"channel_factors was left out: {counts}",)
    if factors is not None and shared_edges:
        return None, ("channel_factors was left out: channels that share their edges have one threshold",)
    return factors, ()

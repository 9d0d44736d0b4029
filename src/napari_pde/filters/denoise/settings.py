"""Fill in the parameters of `denoise` that were left open, and make each channel's scheme."""

import math
from dataclasses import dataclass, replace
from statistics import fmean
from typing import Any, Self, cast

from napari_pde.engine.image import CheckedImage
from napari_pde.engine.scheme import Scheme
from napari_pde.engine.wrappers import ByChannel
from napari_pde.filters.denoise import colour, search
from napari_pde.filters.denoise.noise_models import Poisson, Rician, WithNoiseModel
from napari_pde.filters.denoise.trained.scheme import USUAL_SCALE, TrainedDiffusion, network_axes
from napari_pde.filters.denoise.trained.weights import VERSIONS
from napari_pde.noise.estimate import noise_profiles
from napari_pde.noise.profile import NoiseProfile, overall
from napari_pde.noise.summary import NoiseScale, noise_warnings
from napari_pde.registry.filter import in_voxels
from napari_pde.registry.thresholds import Factors

_WHOLE_SIGMA = 2.0  # finest voxels: the stopping time at which the trained diffusion has run its course
_SHARE_IN_DOUBT = 0.5
_LARGEST_SCALE = 5.0  # finest voxels


@dataclass(frozen=True, kw_only=True)
class Settings:
    """Holds the parameters of `denoise`, by their names there."""

    noise_model: str
    strength: float
    repair_outliers: bool
    method: str
    kappa: float | None
    sigma: float | None
    scale: float | None
    noise: float | None
    offset: float | None
    shared_edges: bool
    channel_factors: Factors
    noise_profile: list[dict[str, Any]] | None
    weights: int | None

    @property
    def version(self) -> int:
        """The version of the trained weights."""
        if self.weights not in (None, *VERSIONS):
            raise ValueError(
                f"weights is {self.weights}, and this release has {VERSIONS}; upgrade napari-pde"
            )
        return self.weights or VERSIONS[-1]

    def allows_colour(self, image: CheckedImage) -> bool:
        """Tell whether the trained method could take the image's channels together."""
        return image.grid.channels == 3 and self.noise_model == "gaussian" and not self.repair_outliers

    def in_colour(self, image: CheckedImage) -> bool:
        """Tell whether it does take them together."""
        is_wanted = self.method == "trained" and self.shared_edges and not self.channel_factors
        return is_wanted and self.allows_colour(image)

    def estimated(self, image: CheckedImage) -> list[NoiseProfile]:
        return colour.component_profiles(image) if self.in_colour(image) else noise_profiles(image)

    def profiles(self, image: CheckedImage) -> list[NoiseProfile]:
        """Return the profiles that were given, or else measure them and impose `noise` and `offset`."""
        if self.noise_profile is not None:
            return [NoiseProfile.from_dict(each) for each in self.noise_profile]
        measured = self.estimated(image)
        noise, offset = self._figures(measured)
        if self.noise in (None, noise) and self.offset in (None, offset):
            return measured
        offset = offset if self.offset is None else self.offset
        return [_imposed(each, self.noise or noise, offset) for each in measured]

    def with_figures(self, profiles: list[NoiseProfile]) -> Self:
        noise, offset = self._figures(profiles)
        return replace(self, noise=self.noise or noise, offset=offset if self.offset is None else self.offset)

    def warnings(self, image: CheckedImage) -> tuple[str, ...]:
        """Warn if the noise had to be estimated, and could not be."""
        is_known = self.noise is not None or self.noise_profile is not None
        is_needed = self.method == "trained" or self.measures
        return noise_warnings(self.estimated(image)) if is_needed and not is_known else ()

    def _figures(self, profiles: list[NoiseProfile]) -> tuple[float, float | None]:
        noisy = [each for each in profiles if each.level]
        if self.noise_model != "poisson":
            return overall([each.level for each in noisy] or [NoiseScale.of(profiles).level]), None
        if not noisy:
            return NoiseScale.of(profiles).level, 0.0
        gains, offsets = zip(*(each.photons for each in noisy), strict=True)
        return overall(gains), fmean(offsets)

    def trained(self, image: CheckedImage) -> tuple[Self, Scheme]:
        grid, profiles = image.grid, self.profiles(image)
        figure, offset = self._figures(profiles)
        own = self.with_figures(profiles)
        assert own.noise is not None
        counts_photons = self.noise_model == "poisson"
        usual_scale = USUAL_SCALE[len(network_axes(grid.spatial_shape, grid.relative_spacing))]
        kappa = self.kappa or (1.0 if counts_photons else own.noise)
        sigma = _WHOLE_SIGMA * grid.finest if self.sigma is None else self.sigma
        scale = usual_scale * grid.finest if self.scale is None else self.scale
        amount = self.strength * in_voxels(sigma, grid, "sigma") / _WHOLE_SIGMA
        if (blur := in_voxels(scale, grid, "scale")) > _LARGEST_SCALE:
            raise ValueError(f"scale is {blur:g} voxels; the trained method takes up to {_LARGEST_SCALE:g}")
        # Past its whole course, the network is told of more noise than there is.
        louder = max(amount, 1) * kappa * (math.sqrt(own.noise / figure) if counts_photons else 1 / figure)
        shift = (own.offset or 0) - (offset or 0)
        schemes = []
        for profile, factor in zip(profiles, self.channel_factors or [1.0] * len(profiles), strict=True):
            scheme: Scheme = TrainedDiffusion(
                steps=int(amount > 0 and any(each.level for each in profiles)),
                spacing=grid.relative_spacing,
                version=self.version,
                shape=grid.spatial_shape,
                frame_shape=grid.frame_shape,
                noise=profile.scaled(louder * factor, shift),
                share=min(amount, 1) * (_SHARE_IN_DOUBT if profile.doubtful else 1),
                scale=blur,
            )
            if self.noise_model == "rician":
                scheme = WithNoiseModel.around(scheme, model=Rician(own.noise * (profile.level / figure)))
            schemes.append(scheme)
        plain = [each.to_dict() for each in profiles]
        own = replace(own, noise_profile=plain, weights=self.version, kappa=kappa, sigma=sigma, scale=scale)
        if all(each.colour for each in profiles):
            return own, colour.InColour.of(cast("tuple[TrainedDiffusion, ...]", tuple(schemes)))
        return own, ByChannel.of(schemes)

    @property
    def searches(self) -> bool:
        return self.method == "auto" or None in (self.kappa, self.sigma, self.scale)

    @property
    def measures(self) -> bool:
        """Whether a classical method needs to know the noise."""
        wanted = {"gaussian": [], "rician": [self.noise], "poisson": [self.noise, self.offset]}
        return self.searches or self.repair_outliers or None in wanted[self.noise_model]

    def classical(self, image: CheckedImage) -> tuple[Self, Scheme]:
        own = self
        if self.measures:
            profiles = self.profiles(image)
            own = self.with_figures(profiles)
            if self.repair_outliers:
                own = replace(own, noise_profile=[each.to_dict() for each in profiles])
        photons = Poisson(own.noise, own.offset) if self.noise_model == "poisson" else None  # type: ignore[arg-type]
        if self.searches:
            sample = search.SearchSample.of(image, self.shared_edges, photons)
            level = None if photons else self.noise
            given = (self.method, self.kappa, self.sigma, self.scale)
            own = replace(own, **search.best_parameters(sample, image, *given, level))
            if self.kappa is None and self.channel_factors is None:
                own = replace(own, channel_factors=sample.scale.factors)
        kappa, sigma, scale = cast("tuple[float, ...]", (own.kappa, own.sigma, own.scale))
        schemes = []
        for factor in own.channel_factors or (1.0,):
            lengths = sigma * self.strength, scale
            scheme = search.scheme_of(image, own.method, kappa * factor, *lengths, self.shared_edges)
            if photons:
                scheme = WithNoiseModel.around(scheme, model=photons)
            elif self.noise_model == "rician":
                scheme = WithNoiseModel.around(scheme, model=Rician(cast("float", own.noise) * factor))
            schemes.append(scheme)
        return own, ByChannel.of(schemes)


def _imposed(profile: NoiseProfile, noise: float, offset: float | None) -> NoiseProfile:
    """Impose the user's noise level on a profile or, given an offset, the grey levels of a photon."""
    if offset is not None:
        dimmest = max(profile.dark[0] - offset, noise / 10) if profile.rises else noise / 10
        dark, bright = ((offset + light, math.sqrt(noise * light)) for light in (dimmest, 1e7 * dimmest))
        return replace(
            profile, level=profile.level or noise, dark=dark, bright=bright, by_brightness=(), doubtful=False
        )
    if profile.level and not profile.doubtful:
        return profile.scaled(noise / profile.level)
    return replace(
        NoiseProfile.even(noise, len(profile.correlation)), padding=profile.padding, colour=profile.colour
    )

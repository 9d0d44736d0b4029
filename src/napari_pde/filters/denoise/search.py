"""Choose the parameters of the classical methods of `denoise`, by trying them on a sample of the image."""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from napari_pde.engine.grid import Grid
from napari_pde.engine.image import CheckedImage
from napari_pde.engine.scheme import Scheme
from napari_pde.filters.denoise.noise_models import Poisson
from napari_pde.filters.denoise.sure import RiskEstimator, Score, coordinate_descent
from napari_pde.filters.perona_malik import perona_malik
from napari_pde.filters.tensor import coherence_enhancing
from napari_pde.noise.estimate import noise_profiles, profile_of
from napari_pde.noise.profile import NoiseProfile
from napari_pde.noise.sample import cubes_of
from napari_pde.noise.summary import NoiseScale
from napari_pde.numerics.flux import time_step
from napari_pde.registry.filter import Filter, filter_of, in_voxels

# The settings to try, with the one to start from: kappa in noise levels, and the scale in finest voxels.
_KAPPAS = (0.1, 0.15, 0.22, 0.33, 0.5, 0.75, 1.1, 1.6, 2.4, 3.6, 5.4)
_FIRST_KAPPA = 0.75
_SCALES = {"coherence_enhancing": (0.7, 1.3, 2.2, 3.5), "perona_malik": (0.0, 0.7, 1.0, 1.5)}
_STEP_SHARE = 0.7  # of the default step, which damps the finest noise too slowly for so short a run


@dataclass(frozen=True)
class SearchSample:
    """Holds patches of the image as the diffusion will see them, with all channels at one noise level."""

    patches: np.ndarray
    noise: NoiseProfile  # of the noisiest channel, at that level
    scale: NoiseScale

    @classmethod
    def of(cls, image: CheckedImage, shared_edges: bool, model: Poisson | None = None) -> "SearchSample":
        count, stacks, profiles = image.grid.channels, [], []
        for channel, profile in enumerate(noise_profiles(image)):
            patches = cubes_of(image, channel)
            patches = np.where(patches == profile.padding, np.nan, patches)
            if model:
                patches = model.before(patches)
                profile = profile_of(image, channel, model.before)
            stacks.append(patches[np.isfinite(patches).any(axis=tuple(range(1, patches.ndim)))][::count])
            profiles.append(profile)
        scale = NoiseScale.of(profiles, shared_edges)
        factors = scale.factors or (1.0,) * count
        patches = np.concatenate([each / factor for each, factor in zip(stacks, factors, strict=True)])
        noisiest = int(np.argmax([each.level for each in profiles]))
        return cls(patches, profiles[noisiest].scaled(1 / factors[noisiest]), scale)


def best_perona_malik(image: CheckedImage, shared_edges: bool = False) -> dict[str, Any]:
    """Return the keywords with which ``perona_malik`` does what ``denoise(method="perona_malik")`` does."""
    image = image.reoriented
    sample = SearchSample.of(image, shared_edges)
    keywords = _filter_call(image.grid, **best_parameters(sample, image, "perona_malik"))[1]
    return keywords | ({"channel_factors": sample.scale.factors} if sample.scale.factors else {})


def best_parameters(
    sample: SearchSample,
    image: CheckedImage,
    method: str,
    kappa: float | None = None,
    sigma: float | None = None,
    scale: float | None = None,
    level: float | None = None,
) -> dict[str, Any]:
    """Fill in the parameters that are None with those that give the least estimated error."""
    grid = image.grid
    methods = list(_SCALES) if method == "auto" else [method]
    level = level or sample.noise.level
    if level < sample.scale.level / 100 or not len(sample.patches):  # there is nothing to remove
        kappa = kappa or sample.scale.level / 100
        return {"method": methods[-1], "kappa": kappa, "sigma": sigma or 0.0, "scale": scale or 0.0}
    estimator = RiskEstimator(sample.patches, level, sample.noise, grid)
    kappas = [each * level for each in _KAPPAS] if kappa is None else [kappa]

    def best_of(method: str) -> tuple[Score, dict[str, Any]]:
        scales = [each * grid.finest for each in _SCALES[method]] if scale is None else [scale]

        def diffuse(setting: tuple[int, ...], stack: np.ndarray, time: float) -> np.ndarray:
            if image.progress:
                image.progress(0.0)  # nothing is done yet, but the caller may cancel
            blur = math.sqrt(2 * time) * grid.finest
            definition, keywords = _filter_call(
                grid, method, kappas[setting[0]] / level, blur, scales[setting[1]]
            )
            common = {"spacing": grid.spacing, "axes": range(-grid.ndim, 0), "threads": image.threads}
            return definition.function(stack, **keywords, **common)

        start = (_KAPPAS.index(_FIRST_KAPPA) if kappa is None else 0, 1 if scale is None else 0)
        score, best = coordinate_descent(
            lambda setting: estimator.best_time(partial(diffuse, setting)), start, (len(kappas), len(scales))
        )
        # Two digits are all that the estimate holds, and rounding in the image then leaves the choice alone.
        blur = float(f"{math.sqrt(2 * score.time):.2g}") * grid.finest if sigma is None else sigma
        return score, {"method": method, "kappa": kappas[best[0]], "sigma": blur, "scale": scales[best[1]]}

    return min(map(best_of, methods), key=lambda found: found[0])[1]


def scheme_of(
    image: CheckedImage, method: str, kappa: float, sigma: float, scale: float, shared_edges: bool
) -> Scheme:
    definition, keywords = _filter_call(image.grid, method, kappa, sigma, scale)
    return definition.resolve(image, keywords | {"shared_edges": shared_edges}).scheme


def _filter_call(
    grid: Grid, method: str, kappa: float, sigma: float, scale: float
) -> tuple[Filter, dict[str, Any]]:
    if method == "coherence_enhancing":
        return filter_of(coherence_enhancing), {"kappa": kappa, "sigma": sigma, "integration": scale}
    time = in_voxels(sigma, grid, "sigma") ** 2 / 2
    longest = time_step(None, grid.relative_spacing) * _STEP_SHARE
    steps = math.ceil(time / longest)
    dt = time / steps if steps else longest
    keywords = {"kappa": kappa, "iterations": steps, "dt": dt, "presmooth": scale}
    return filter_of(perona_malik), keywords | {"diffusivity": "rational", "gradient": "face"}

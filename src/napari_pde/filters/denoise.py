"""Denoising with no knobs: try diffusions on a sample, and run the one with the least estimated error."""

import math
from dataclasses import replace
from functools import partial
from typing import Annotated, Any, Literal

import numpy as np

from napari_pde.engine.grid import Grid
from napari_pde.engine.subject import Subject
from napari_pde.filters.definition import Filter, Plan, definition_of, in_voxels, public_filter
from napari_pde.filters.flux import time_step
from napari_pde.filters.noise_models import Modelled, Poisson, Rician
from napari_pde.filters.parameters import About, SharedEdges
from napari_pde.filters.perona_malik import perona_malik
from napari_pde.filters.tensor import coherence_enhancing
from napari_pde.tuning.noise import Noise, fit_photon_noise, least_level, measure_noise
from napari_pde.tuning.sample import sample_patches
from napari_pde.tuning.sure import Outcome, Trial, descend

# The settings to try, with the one to start from: kappa in noise levels, and the scale in finest voxels.
_KAPPAS = (0.1, 0.15, 0.22, 0.33, 0.5, 0.75, 1.1, 1.6, 2.4, 3.6, 5.4)
_FIRST_KAPPA = 0.75
_SCALES = {"coherence_enhancing": (0.7, 1.3, 2.2, 3.5), "perona_malik": (0.0, 0.7, 1.0, 1.5)}
_STEP_SHARE = 0.7  # of the default step, which damps the finest noise too slowly for so short a run
_CHOSEN = " Left alone, it is chosen from the image."


@public_filter("Denoise (automatic)")
def denoise(
    subject: Subject,
    *,
    noise_model: Annotated[
        Literal["gaussian", "rician", "poisson"],
        About(
            "choice",
            "Kind of noise",
            "rician for magnitude MRI, poisson for dim fluorescence, otherwise gaussian.",
        ),
    ] = "gaussian",
    method: Annotated[
        Literal["auto", "coherence_enhancing", "perona_malik"],
        About(
            "choice", "Method", "perona_malik is much quicker; auto takes the more faithful one.", expert=True
        ),
    ] = "auto",
    kappa: Annotated[
        float | None,
        About(
            "grey",
            "Edge threshold",
            "Contrast below this counts as noise." + _CHOSEN,
            expert=True,
            typical=0.75,
        ),
    ] = None,
    sigma: Annotated[
        float | None, About("length", "Blur width", "How far to smooth." + _CHOSEN, expert=True, typical=2)
    ] = None,
    scale: Annotated[
        float | None,
        About(
            "length",
            "Neighbourhood",
            "The distance over which structure is judged." + _CHOSEN,
            expert=True,
            typical=1,
        ),
    ] = None,
    noise: Annotated[
        float | None,
        About(
            "grey",
            "Noise level",
            "The noise's standard deviation or, for poisson, the grey levels of one photon." + _CHOSEN,
            expert=True,
            typical=1,
        ),
    ] = None,
    offset: Annotated[
        float | None,
        About("level", "Dark level", "For poisson: the grey level of no light." + _CHOSEN, expert=True),
    ] = None,
    shared_edges: SharedEdges = False,
) -> Plan:
    """Remove noise, with the method and its parameters chosen from the image alone.

    Tries `coherence_enhancing` and `perona_malik` on a bounded sample, judges each by Monte-Carlo SURE, and
    runs the best. `choose_parameters` tells what it chose; whatever you give is kept.

    Parameters
    ----------
    noise_model : str
        ``"gaussian"``; ``"rician"``, which also removes the bias of magnitude MRI; or ``"poisson"``, which
        smooths the root of the photon count, where noise is the same at any brightness.
    method : str
        ``"coherence_enhancing"``, ``"perona_malik"``, or ``"auto"`` for the better.
    kappa : float, optional
        The method's threshold: in grey levels or, for ``"poisson"``, in units of that root.
    sigma : float, optional
        The stopping time, as the blur that it would give, in the unit of `spacing`.
    scale : float, optional
        The method's ``integration`` or ``presmooth``, in the unit of `spacing`.
    noise : float, optional
        The noise's standard deviation or, for ``"poisson"``, the grey levels of one photon.
    offset : float, optional
        For ``"poisson"``: the grey level at which the variance would be zero.
    shared_edges : bool
        Find the structure in all channels together.

    Examples
    --------
    >>> clean = np.add.outer(np.arange(128) > 60, np.arange(128) > 50) * 100.0
    >>> noisy = clean + np.random.default_rng(0).normal(0, 10, clean.shape)
    >>> bool((pde.denoise(noisy) - clean).std() < 2)
    True
    """
    if noise_model != "poisson" and offset is not None:
        raise ValueError(f'offset is {offset:g}; give it only with noise_model="poisson"')
    for name, length in {"sigma": sigma, "scale": scale}.items():
        in_voxels(length or 0, subject.grid, name)  # refuse before the search, not after
    chosen: dict[str, Any] = {"method": method, "kappa": kappa, "sigma": sigma, "scale": scale}
    searches = method == "auto" or None in chosen.values()
    chosen |= {"noise": noise, "offset": offset}
    if (
        searches
        or (noise_model != "gaussian" and noise is None)
        or (noise_model == "poisson" and offset is None)
    ):
        patches, measured, figures = _measure(sample_patches(subject), noise_model, noise, offset)
        chosen |= figures
        if searches:
            chosen |= _search(patches, measured, subject, method, kappa, sigma, scale)
    definition, keywords = _call(
        subject.grid, chosen["method"], chosen["kappa"], chosen["sigma"], chosen["scale"]
    )
    scheme = definition.plan(
        subject.image, **keywords, **subject.grid.keywords, shared_edges=shared_edges
    ).scheme
    if noise_model == "rician":
        scheme = Modelled.around(scheme, Rician(chosen["noise"]))
    elif noise_model == "poisson":
        scheme = Modelled.around(scheme, Poisson(chosen["noise"], chosen["offset"]))
    return Plan(scheme, chosen)


def best_perona_malik(subject: Subject) -> dict[str, Any]:
    """The keywords with which ``perona_malik`` does what ``denoise(method="perona_malik")`` does."""
    patches = sample_patches(subject)
    return _call(subject.grid, **_search(patches, measure_noise(patches), subject, "perona_malik"))[1]


def _measure(
    patches: np.ndarray, noise_model: str, noise: float | None, offset: float | None
) -> tuple[np.ndarray, Noise, dict[str, float]]:
    """The sample as the diffusion will see it, its noise, and the noise model's figures."""
    if noise_model != "poisson":
        measured = measure_noise(patches)
        level = noise or measured.level
        return patches, replace(measured, level=level), {"noise": level or least_level(patches)}
    gain, dark = fit_photon_noise(patches)
    model = Poisson(noise or gain or least_level(patches), dark if offset is None else offset)
    roots = model.before(patches)
    return roots, measure_noise(roots, everywhere=True), {"noise": model.gain, "offset": model.offset}


def _search(
    patches: np.ndarray,
    noise: Noise,
    subject: Subject,
    method: str,
    kappa: float | None = None,
    sigma: float | None = None,
    scale: float | None = None,
) -> dict[str, Any]:
    """Fill in what is None."""
    grid = subject.grid
    methods = list(_SCALES) if method == "auto" else [method]
    level = max(noise.level, least_level(patches) / 100)
    if noise.level < level:  # there is nothing to remove
        return {"method": methods[-1], "kappa": kappa or level, "sigma": sigma or 0.0, "scale": scale or 0.0}
    trial = Trial(patches, noise, grid)
    kappas = [each * level for each in _KAPPAS] if kappa is None else [kappa]

    def best_of(method: str) -> tuple[Outcome, dict[str, Any]]:
        scales = [each * grid.finest for each in _SCALES[method]] if scale is None else [scale]

        def diffuse(setting: tuple[int, ...], stack: np.ndarray, time: float) -> np.ndarray:
            if subject.progress:
                subject.progress(0.0)  # nothing is done yet, but the caller may cancel
            blur = math.sqrt(2 * time) * grid.finest
            definition, keywords = _call(grid, method, kappas[setting[0]] / level, blur, scales[setting[1]])
            common = {"spacing": grid.spacing, "axes": range(-grid.ndim, 0), "threads": subject.threads}
            return definition.function(stack, **keywords, **common)

        start = (_KAPPAS.index(_FIRST_KAPPA) if kappa is None else 0, 1 if scale is None else 0)
        outcome, best = descend(
            lambda setting: trial.best_time(partial(diffuse, setting)), start, (len(kappas), len(scales))
        )
        # Two digits are all that the estimate holds, and rounding in the image then leaves the choice alone.
        blur = float(f"{math.sqrt(2 * outcome.time):.2g}") * grid.finest if sigma is None else sigma
        return outcome, {"method": method, "kappa": kappas[best[0]], "sigma": blur, "scale": scales[best[1]]}

    return min(map(best_of, methods), key=lambda found: found[0])[1]


def _call(grid: Grid, method: str, kappa: float, sigma: float, scale: float) -> tuple[Filter, dict[str, Any]]:
    if method == "coherence_enhancing":
        return definition_of(coherence_enhancing), {"kappa": kappa, "sigma": sigma, "integration": scale}
    time, longest = (
        in_voxels(sigma, grid, "sigma") ** 2 / 2,
        time_step(None, grid.relative_spacing) * _STEP_SHARE,
    )
    steps = math.ceil(time / longest)
    keywords = {
        "kappa": kappa,
        "iterations": steps,
        "dt": time / steps if steps else longest,
        "presmooth": scale,
    }
    return definition_of(perona_malik), keywords | {"diffusivity": "rational", "gradient": "face"}

"""Denoise with no settings: estimate the noise, and diffuse as much as it calls for."""

from collections.abc import Sequence
from dataclasses import asdict, replace
from typing import Any, Literal

from napari_pde.engine.image import CheckedImage
from napari_pde.engine.job import Job
from napari_pde.engine.progress import Progress
from napari_pde.filters.denoise import checks
from napari_pde.filters.denoise.repair import OutlierRepair
from napari_pde.filters.denoise.series import planning as series
from napari_pde.filters.denoise.settings import Settings
from napari_pde.registry.filter import in_voxels, register, run_filter
from napari_pde.registry.parameters import CHANNEL_FACTORS, SHARED_EDGES, About
from napari_pde.registry.thresholds import fitting_factors
from napari_pde.registry.types import ArrayT, Axes, Mask, Spacing

_CHOSEN = " Left alone, it is chosen from the image."


def denoise(
    image: ArrayT,
    *,
    strength: float = 1.0,
    noise_model: Literal["gaussian", "rician", "poisson"] = "gaussian",
    repair_outliers: bool = False,
    method: Literal["auto", "trained", "series", "coherence_enhancing", "perona_malik"] = "auto",
    kappa: float | None = None,
    sigma: float | None = None,
    scale: float | None = None,
    noise: float | None = None,
    offset: float | None = None,
    shared_edges: bool = False,
    channel_factors: Sequence[float] | None = None,
    noise_profile: list[dict[str, Any]] | None = None,
    weights: int | None = None,
    spacing: Spacing | None = None,
    axes: Axes | None = None,
    channel_axis: int | None = None,
    time_axis: int | None = None,
    mask: Mask | None = None,
    progress: Progress | None = None,
    threads: int | None = None,
    removed: bool = False,
) -> ArrayT:
    """Remove noise, as much as the image itself shows.

    Estimates each channel's noise as `estimate_noise` does, and computes u = f + div J. The flux J comes
    from a small convolutional network that was trained on generated images. The mean is kept, and no value
    leaves the input's range. The less sure the estimate is, the less is removed; where the noise cannot be
    told from the anatomy, next to nothing is, with a warning. `choose_parameters` tells what was found.

    With `time_axis`, frames that share their structure are denoised together: PCA along time in small
    windows, and then the network on the noise that is left. That may leave the input's range.

    Parameters
    ----------
    image : array
        Two or more dimensions of any real dtype: NumPy, dask or zarr. It is never changed.
    strength : float
        Multiplies `sigma`: 0 changes nothing, and above 1 the result is smoother than the noise calls for.
    noise_model : str
        ``"gaussian"``; ``"rician"``, which also removes the bias of magnitude MRI and refuses signed data; or
        ``"poisson"``, for which `noise` and `offset` describe the detector. The trained method follows
        photon noise under any model; with ``"poisson"`` the others smooth the root of the photon count.
    repair_outliers : bool
        First give each lone voxel that lies far outside its neighbours their mean.
    method : str
        ``"trained"``; or ``"coherence_enhancing"`` or ``"perona_malik"``, tuned on a sample by Monte-Carlo
        SURE. ``"auto"`` is the first, or the better of the other two if you give `kappa`, `sigma` or `scale`
        or if other than three channels share their edges. ``"series"`` denoises the frames along `time_axis`
        together, and ``"auto"`` chooses it for eight or more if a sample shows that to be better.
    kappa : float, optional
        The method's threshold: in grey levels or, for ``"poisson"``, in units of the count's root. For
        ``"trained"``, the noise level that it removes.
    sigma : float, optional
        Not the noise level, which is `noise`, but the stopping time, as the blur that it would give in the
        unit of `spacing`. ``"trained"`` is complete at two finest voxels.
    scale : float, optional
        The method's ``integration`` or ``presmooth``, in the unit of `spacing`. For ``"trained"``, the blur
        of the brightness that the noise follows.
    noise : float, optional
        The noise's standard deviation or, for ``"poisson"``, the grey levels of one photon.
    offset : float, optional
        For ``"poisson"``: the grey level at which the variance would be zero.
    shared_edges : bool
        Find the structure in all channels together. ``"trained"`` can for three, such as those of RGB, and
        denoises their principal components.
    channel_factors : sequence of float, optional
        What `kappa` is multiplied by in each channel. The trained method's noise is by channel already.
    noise_profile : list of dict, optional
        From ``estimate_noise(details=True)``, in place of measuring this image.
    weights : int, optional
        The version of the trained weights. Default: the newest.
    time_axis : int, optional
        The axis of time, or of diffusion directions. By default, `axes` are the last three others.
    spacing, axes, channel_axis, mask, progress, threads, removed
        Common to all filters.

    References
    ----------
    Chen Y, Pock T (2017). Trainable nonlinear reaction diffusion. IEEE Trans Pattern Anal Mach Intell 39,
    1256–1272.

    Veraart J, Novikov DS, Christiaens D, Ades-aron B, Sijbers J, Fieremans E (2016). Denoising of diffusion
    MRI using random matrix theory. NeuroImage 142, 394–406.

    Examples
    --------
    >>> clean = np.add.outer(np.arange(128) > 60, np.arange(128) > 50) * 100.0
    >>> noisy = clean + np.random.default_rng(0).normal(0, 10, clean.shape)
    >>> bool((pde.denoise(noisy) - clean).std() < 2)
    True
    """
    return run_filter(denoise, locals())


@register(
    denoise,
    "Denoise (automatic)",
    strength=About(
        "amount",
        "Strength",
        "1 removes the noise that was found. Less leaves some; more smooths further.",
    ),
    noise_model=About(
        "choice",
        "Kind of noise",
        "rician also removes the bias of magnitude MRI. Photon noise is followed whichever you choose.",
    ),
    repair_outliers=About(
        "flag",
        "Repair hot voxels",
        "Replace each lone voxel that is far outside its neighbours. A real spot of one voxel goes too.",
    ),
    method=About(
        "choice",
        "Method",
        "trained is the most faithful, series takes frames together, and perona_malik is the quickest.",
        expert=True,
    ),
    kappa=About(
        "grey",
        "Edge threshold",
        "Contrast below this counts as noise." + _CHOSEN,
        expert=True,
        typical=0.75,
    ),
    sigma=About("length", "Blur width", "How far to smooth." + _CHOSEN, expert=True, typical=2),
    scale=About(
        "length",
        "Neighbourhood",
        "The distance over which structure is judged." + _CHOSEN,
        expert=True,
        typical=1,
    ),
    noise=About(
        "grey",
        "Noise level",
        "The noise's standard deviation or, for poisson, the grey levels of one photon." + _CHOSEN,
        expert=True,
        typical=1,
    ),
    offset=About("level", "Dark level", "For poisson: the grey level of no light." + _CHOSEN, expert=True),
    shared_edges=SHARED_EDGES,
    channel_factors=CHANNEL_FACTORS,
    noise_profile=About("profile", "Noise profile", "What was found of each channel's noise."),
    weights=About("version", "Weights", "The version of the trained weights."),
)
def _plan_denoise(image: CheckedImage, **parameters: Any) -> Job:
    given, grid = Settings(**parameters), image.grid
    if given.noise_model != "poisson" and given.offset is not None:
        raise ValueError(f'offset is {given.offset:g}; give it only with noise_model="poisson"')
    for name in ("sigma", "scale"):
        in_voxels(parameters[name] or 0, grid, name)  # refuse before the search, not after
    shares, is_automatic = given.shared_edges and grid.channels > 1, given.method == "auto"
    is_untuned = (given.kappa, given.sigma, given.scale) == (None, None, None)
    if is_automatic and is_untuned and (given.allows_colour(image) or not shares):
        given = replace(given, method="trained")
    is_trained = given.method == "trained"
    factors, warnings = fitting_factors(image, given.channel_factors, shares and not is_trained)
    given = replace(given, channel_factors=factors)
    warnings += checks.sigma_warnings(given.sigma, given.kappa, grid)
    if given.noise_profile is not None and not checks.profiles_fit(
        given.profiles(image), grid, given.in_colour(image)
    ):
        given = replace(given, noise_profile=None)
        warnings += (
            "noise_profile was left out: it is of an image with other channels, dimensions or frames",
        )
    if is_automatic and series.is_better_together(image, given):
        given = replace(given, method="series")
    if given.method == "series":
        chosen, scheme, about_noise = series.plan_series(image, given)
    else:
        chosen, scheme = given.trained(image) if is_trained else given.classical(image)
        about_noise = given.warnings(image) + (series.repeats_warnings(image) if is_automatic else ())
    if given.noise_model == "rician":
        checks.check_magnitude(image, chosen.noise or max(each.level for each in chosen.profiles(image)))
    if given.repair_outliers:
        scheme = OutlierRepair.preceding(scheme, tuple(chosen.profiles(image)))
    warnings += about_noise
    if is_trained and shares and not given.in_colour(image):
        warnings += (
            "the trained method takes these channels one by one; choose another to share their edges",
        )
    summary = series.summary(image, chosen.method)
    image = image if chosen.method == "series" else image.frame_by_frame
    return Job(image, scheme, asdict(chosen), warnings=warnings, summary=summary)

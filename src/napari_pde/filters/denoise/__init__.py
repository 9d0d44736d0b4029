"""Denoising with no knobs: measure the noise, and diffuse as much as it calls for."""

from dataclasses import asdict
from typing import Annotated, Any, Literal

from napari_pde.declaring.definition import Plan, in_voxels, public_filter
from napari_pde.declaring.parameters import About, ChannelFactors, SharedEdges
from napari_pde.declaring.thresholds import fitting_factors
from napari_pde.engine.subject import Subject
from napari_pde.engine.wrappers import ByChannel
from napari_pde.filters.denoise.repair import Repaired
from napari_pde.filters.denoise.settings import Settings

_CHOSEN = " Left alone, it is chosen from the image."


@public_filter("Denoise (automatic)")
def denoise(
    subject: Subject,
    *,
    strength: Annotated[
        float,
        About(
            "amount",
            "Strength",
            "1 removes the noise that was found. Less leaves some; more smooths further.",
        ),
    ] = 1.0,
    noise_model: Annotated[
        Literal["gaussian", "rician", "poisson"],
        About(
            "choice",
            "Kind of noise",
            "rician also removes the bias of magnitude MRI. Photon noise is followed whichever you choose.",
        ),
    ] = "gaussian",
    repair_outliers: Annotated[
        bool,
        About(
            "flag",
            "Repair hot voxels",
            "Replace each lone voxel that is far outside its neighbours. A real spot of one voxel goes too.",
        ),
    ] = False,
    method: Annotated[
        Literal["auto", "trained", "coherence_enhancing", "perona_malik"],
        About(
            "choice", "Method", "trained is the most faithful, and perona_malik the quickest.", expert=True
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
    channel_factors: ChannelFactors = None,
    noise_profile: Annotated[
        list[dict[str, Any]] | None,
        About("profile", "Noise profile", "What was found of each channel's noise."),
    ] = None,
    weights: Annotated[int | None, About("version", "Weights", "The version of the trained weights.")] = None,
) -> Plan:
    """Remove noise, as much as the image itself shows.

    Measures each channel's noise as `estimate_noise` does, and runs a diffusion whose flux was trained on
    generated shapes. The mean is kept, and no value leaves the input's range. Where the noise cannot be told
    from the anatomy it filters gently, and warns. `choose_parameters` tells what it found; whatever you give
    is kept.

    Parameters
    ----------
    strength : float
        Multiplies `sigma`: 0 changes nothing, and above 1 the result is smoother than the noise calls for.
    noise_model : str
        ``"gaussian"``; ``"rician"``, which also removes the bias of magnitude MRI and so lowers the mean; or
        ``"poisson"``, for which `noise` and `offset` describe the detector. The trained method follows
        photon noise under any model; with ``"poisson"`` the others smooth the root of the photon count.
    repair_outliers : bool
        First give each lone voxel that lies far outside its neighbours their mean.
    method : str
        ``"trained"``; or ``"coherence_enhancing"`` or ``"perona_malik"``, tuned on a sample by Monte-Carlo
        SURE. ``"auto"`` is the first, or the better of the other two if you give `kappa`, `sigma` or `scale`
        or if channels share their edges.
    kappa : float, optional
        The method's threshold: in grey levels or, for ``"poisson"``, in units of the count's root. For
        ``"trained"``, the noise level that it removes.
    sigma : float, optional
        The stopping time, as the blur that it would give, in the unit of `spacing`. ``"trained"`` has run
        its course at two finest voxels.
    scale : float, optional
        The method's ``integration`` or ``presmooth``, in the unit of `spacing`. For ``"trained"``, the blur
        of the brightness that the noise follows.
    noise : float, optional
        The noise's standard deviation or, for ``"poisson"``, the grey levels of one photon.
    offset : float, optional
        For ``"poisson"``: the grey level at which the variance would be zero.
    shared_edges : bool
        Find the structure in all channels together. ``"trained"`` cannot.
    channel_factors : sequence of float, optional
        What `kappa` is multiplied by in each channel. The trained method's noise is by channel already.
    noise_profile : list of dict, optional
        From ``estimate_noise(details=True)``, in place of measuring this image.
    weights : int, optional
        The version of the trained weights. Default: the newest.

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
    shares = shared_edges and subject.grid.channels > 1
    by_hand = shares or (kappa, sigma, scale) != (None, None, None)
    trained = method == "trained" or (method == "auto" and not by_hand)
    channel_factors, doubts = fitting_factors(subject, channel_factors, shares and not trained)
    shapes = [len(each["correlation"]) for each in noise_profile or ()]
    if noise_profile is not None and shapes != [subject.grid.ndim] * subject.grid.channels:
        noise_profile = None
        doubts += ("noise_profile was left out: it is of an image with other channels or dimensions",)
    given = Settings(
        noise_model=noise_model,
        strength=strength,
        repair_outliers=repair_outliers,
        method=method,
        kappa=kappa,
        sigma=sigma,
        scale=scale,
        noise=noise,
        offset=offset,
        shared_edges=shared_edges,
        channel_factors=channel_factors,
        noise_profile=noise_profile,
        weights=weights,
    )
    settled, schemes = given.trained(subject) if trained else given.hand_made(subject)
    scheme = ByChannel.of(schemes)
    if repair_outliers:
        scheme = Repaired.before(scheme, tuple(settled.profiles(subject)))
    doubts += given.doubts(subject) if trained or given.measures else ()
    if trained and shares:
        doubts += ("the trained method takes the channels one by one; choose another to share their edges",)
    return Plan(scheme, asdict(settled), doubts=doubts)

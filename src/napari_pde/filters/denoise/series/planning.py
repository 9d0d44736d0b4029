"""Decide whether a series is denoised together or frame by frame, and make the scheme for the former."""

from dataclasses import replace

from napari_pde.engine.image import CheckedImage
from napari_pde.engine.scheme import Scheme
from napari_pde.engine.wrappers import ByChannel
from napari_pde.filters.denoise.series.evidence import SeriesSample
from napari_pde.filters.denoise.series.local_pca import FEWEST_FRAMES, LocalPCA
from napari_pde.filters.denoise.series.scheme import FrameDiffusion, SeriesDenoising
from napari_pde.filters.denoise.settings import Settings
from napari_pde.noise.estimate import noise_profiles
from napari_pde.noise.profile import NoiseProfile

_ENOUGH_FRAMES = 8  # for "auto"; fewer leave too little of the spectrum to the noise
_CORRELATED = 0.25  # along two axes; partial Fourier gives as much along one
_MORE_THAN_NOISE = 1.5  # times the most that single frames show


def is_better_together(image: CheckedImage, given: Settings) -> bool:
    """Tell whether the evidence is for the series method, in every channel that has noise."""
    if _frames(image) < _ENOUGH_FRAMES or _refused(given, image):
        return False
    key = f"together {given.noise} {given.noise_profile} {given.weights}"
    if key not in image.measured:
        noisy = {channel: each for channel, each in enumerate(_schemes(image, given)) if each.pca.noise.level}
        image.measured[key] = bool(noisy) and all(
            not _takes_signal_for_noise(image, given, channel) and _sample(image, channel).favours(scheme)
            for channel, scheme in noisy.items()
        )
    return image.measured[key]


def plan_series(image: CheckedImage, given: Settings) -> tuple[Settings, Scheme, tuple[str, ...]]:
    """Return the settings with what was measured, the scheme, and any warnings."""
    if image.grid.time_axis is None:
        raise ValueError(
            'method="series" needs an axis of time or of diffusion directions, and this image has none; '
            'give time_axis for an array, or use method="auto"'
        )
    if _frames(image) < FEWEST_FRAMES:
        raise ValueError(
            f'method="series" needs at least {FEWEST_FRAMES} frames, and this image has {_frames(image)}; '
            'use method="auto"'
        )
    if refused := _refused(given, image):
        raise ValueError(f'method="series" takes no {refused[0]}; leave it out, or use method="trained"')
    schemes, warnings = _schemes(image, given), []
    profiles = [each.pca.noise for each in schemes]
    if not all(each.level for each in profiles):
        where = " in some channels, which are" if any(each.level for each in profiles) else ", so they are"
        warnings.append(f'no noise was found between the frames{where} left unchanged; try method="trained"')
    if any(_takes_signal_for_noise(image, given, channel) for channel in range(len(schemes))):
        warnings.append(
            "the frames differ by much more than their noise, so real detail is likely to be removed; "
            'use method="trained"'
        )
    elif given.noise_profile is None and any(sorted(each.correlation)[-2] > _CORRELATED for each in profiles):
        warnings.append(
            "what changes from frame to frame is shared between neighbouring voxels, so either the series "
            "was resampled and some noise stays, or real changes are taken for noise; look at what is removed"
        )
    chosen = replace(given, noise_profile=[each.to_dict() for each in profiles], weights=given.version)
    return chosen, ByChannel.of(schemes), tuple(warnings)


def summary(image: CheckedImage, method: str) -> str:
    """Say what is done with the frames of a series; empty if the image is none."""
    if (frames := _frames(image)) < 2:
        return ""
    return f"{frames} frames denoised {'together' if method == 'series' else 'one by one'}"


def repeats_warnings(image: CheckedImage) -> tuple[str, ...]:
    """Warn if an image has no time axis, but its noise was measured between frames that repeat."""
    grid, profiles = image.grid, image.measured.get("noise", ())
    axis = next((each for each in grid.frame_axes if grid.shape[each] > 1), None)
    # Of three axes, the one that is not filtered is more often the slices of a volume.
    if grid.time_axis is not None or axis is None or grid.shape[axis] < _ENOUGH_FRAMES or grid.ndim < 3:
        return ()
    return (
        f"the images along axis {axis} look like repeats, and were denoised one by one; if they are a "
        f"series, time_axis={axis} denoises them together, which keeps more detail",
    ) * any(each.evidence == "repeats" for each in profiles)


def _frames(image: CheckedImage) -> int:
    return 1 if image.grid.time_axis is None else image.grid.shape[image.grid.time_axis]


def _refused(given: Settings, image: CheckedImage) -> list[str]:
    """Name the parameters that were given and mean nothing to the series method."""
    names = ["kappa", "sigma", "scale", "offset", "channel_factors"]
    names += ["noise"] * (given.noise_model == "poisson")
    shares = given.shared_edges and image.grid.channels > 1
    return [name for name in names if getattr(given, name) is not None] + ["shared_edges"] * shares


def _sample(image: CheckedImage, channel: int) -> SeriesSample:
    if (key := f"series sample {channel}") not in image.measured:
        image.measured[key] = SeriesSample.of(image, channel)
    return replace(image.measured[key], image=image)  # with this call's `progress`


def _profile(image: CheckedImage, given: Settings, channel: int) -> NoiseProfile:
    if given.noise_profile is not None:
        profile = NoiseProfile.from_dict(given.noise_profile[channel])
        by_frame = profile.by_frame if len(image.grid.frame_axes) == 1 else ()
        return replace(profile, by_frame=by_frame, by_position=())
    if (key := f"series noise {channel}") not in image.measured:
        image.measured[key] = _sample(image, channel).noise()
    if given.noise is None:
        return image.measured[key]
    return replace(
        NoiseProfile.even(given.noise, image.grid.ndim), correlation=image.measured[key].correlation
    )


def _schemes(image: CheckedImage, given: Settings) -> list[SeriesDenoising]:
    grid = image.grid
    return [
        SeriesDenoising(
            steps=int(given.strength > 0),
            spacing=grid.relative_spacing,
            pca=LocalPCA((_frames(image), *grid.spatial_shape), noise, given.noise is not None),
            diffusion=FrameDiffusion.of(grid.spatial_shape, grid.relative_spacing, given.version, noise),
            strength=given.strength,
            rician=given.noise_model == "rician",
        )
        for noise in (_profile(image, given, channel) for channel in range(grid.channels))
    ]


def _takes_signal_for_noise(image: CheckedImage, given: Settings, channel: int) -> bool:
    """Tell whether PCA finds far more noise than single frames show, as it does if they share nothing."""
    if given.noise is not None or given.noise_profile is not None:
        return False
    alone = noise_profiles(image)[channel]
    return _profile(image, given, channel).level > _MORE_THAN_NOISE * max((alone.level, *alone.quantiles))

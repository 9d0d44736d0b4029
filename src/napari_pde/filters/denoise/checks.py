"""Catch settings of `denoise` that would give a wrong result."""

from collections.abc import Sequence

import numpy as np

from napari_pde.engine.grid import Grid
from napari_pde.engine.image import CheckedImage
from napari_pde.noise.profile import NoiseProfile
from napari_pde.noise.sample import cubes_of

_USUAL_WIDTHS = (0.3, 4.0)  # in finest voxels
_WIDEST_WITH_KAPPA = 15.0
_MOST_NEGATIVE = 0.01  # of the voxels; interpolation leaves a few below zero


def sigma_warnings(sigma: float | None, kappa: float | None, grid: Grid) -> tuple[str, ...]:
    """Warn of a `sigma` that is implausible as a width, as other libraries give the noise level that name.

    With `kappa` too, the caller is likely to know what it means, or to repeat what was chosen.
    """
    least, most = _USUAL_WIDTHS if kappa is None else (0.0, _WIDEST_WITH_KAPPA)
    if not sigma or least <= sigma / grid.finest <= most:
        return ()
    return (
        f"sigma is the width of the smoothing, and {sigma:g} is {sigma / grid.finest:.3g} voxels; "
        f"if you mean the noise's standard deviation, give noise={sigma:g} in its place",
    )


def check_magnitude(image: CheckedImage, noise: float) -> None:
    """Refuse signed data, whose negative values the Rician model would set to zero."""
    for channel in range(image.grid.channels):
        values = cubes_of(image, channel)
        share = np.count_nonzero(values < -noise / 2) / (np.count_nonzero(~np.isnan(values)) or 1)
        if share > _MOST_NEGATIVE:
            raise ValueError(
                f"the Rician model is for magnitudes, which are never negative, but {share:.0%} of this "
                "image is well below zero and would be set to it; for signed or z-scored data, use "
                'noise_model="gaussian", and leave out negative padding with a mask'
            )


def profiles_fit(profiles: Sequence[NoiseProfile], grid: Grid, in_colour: bool) -> bool:
    """Tell whether there is a profile for each channel, or for each component if they are taken together."""
    weights = {len(each.colour) for each in profiles}
    is_usable = weights == {0} or (in_colour and weights == {grid.channels})
    return is_usable and len(profiles) == grid.channels and all(each.fits(grid) for each in profiles)

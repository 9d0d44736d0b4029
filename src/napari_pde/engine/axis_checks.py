"""Warn when the default spatial axes of a bare array seem to include its channels or its time."""

from typing import Any

from napari_pde.engine.grid import Grid

_COLOUR_NAMES = {"color", "colour", "rgb", "rgba", "s", "sample"}
_CHANNEL_NAMES = {"c", "ch", "chan", "channel", "band", "wavelength", *_COLOUR_NAMES}
_TIME_NAMES = {"t", "time", "timepoint", "time_point", "frame"}


def default_axes_warnings(image: Any, grid: Grid) -> tuple[str, ...]:
    """Return warnings about a grid whose spatial axes the user did not give. An xarray's names count."""
    names = [str(name) for name in getattr(image, "dims", ()) if isinstance(name, str)]
    if len(names) != len(grid.shape):
        names = [""] * len(grid.shape)
    words = [name.lower().removesuffix("s") or name.lower() for name in names]
    space = [axis for axis, word in enumerate(words) if word not in _CHANNEL_NAMES | _TIME_NAMES]
    with_axes = f"axes={tuple(axis for axis in space if axis != grid.channel_axis)[-3:]}"
    warnings = []
    for axis in (each for each in grid.axes if each not in space):
        is_time = words[axis] in _TIME_NAMES
        advice = f"time points; give {with_axes}" if is_time else f"channels; give channel_axis={axis}"
        warnings.append(f"the dimension {names[axis]!r} is filtered as space, which mixes its {advice}")
    if words[-1] not in ("x", "y", "z") and len(words) - 1 in space and looks_like_colour(grid):
        warnings.append(
            f"the last axis, of length {grid.shape[-1]}, is filtered as space; if it holds colours, give "
            f"channel_axis=-1, and otherwise axes={grid.axes}"
        )
    return tuple(warnings)


def looks_like_colour(grid: Grid) -> bool:
    """Tell whether the last of three spatial axes has the length of RGB or RGBA, with no channel axis."""
    is_last_spatial = grid.ndim == 3 and grid.axes[-1] == len(grid.shape) - 1
    has_colour_length = grid.shape[-1] in (3, 4) and max(grid.spatial_shape) > 4
    return is_last_spatial and has_colour_length and grid.channel_axis is None

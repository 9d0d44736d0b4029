"""Convert lengths that are typed with a unit, such as "2mm", "300 nm" or "3px"."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from napari_pde.io import Volume
from napari_pde.io.units import LENGTHS, length_ratio, unit_symbol

Spacing = float | str | Sequence[float | str] | Mapping[str, float | str]


def split_length(text: str) -> tuple[float, str | None]:
    """Split a length into its number and its unit, which is None for voxels."""
    match = re.fullmatch(r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*([^\W\d]+)\s*", text)
    if not match or unit_symbol(match[2]) not in (None, *LENGTHS):
        raise ValueError(
            f"{text!r} is not a length; give a number, or one with a unit such as 2mm, 0.3um or 3px"
        )
    return float(match[1]), unit_symbol(match[2])


def to_volume_unit(volume: Volume, text: str, finest: float, name: str) -> float:
    number, unit = split_length(text)
    if unit is not None and volume.unit not in LENGTHS:
        raise ValueError(
            f"{name} is {text}, but the image does not say how large its voxels are in such a unit; "
            f"give the spacing too, as in 0.5{unit}, or a length in voxels, as in 2px"
        )
    return scale_length(number, finest if unit is None else length_ratio(unit, volume.unit))


def scale_length(length: float, ratio: float) -> float:
    """Multiply a length by a ratio and round it, so that 300 nm is exactly the 0.3 µm that one would type."""
    return length if ratio == 1 else float(f"{length * ratio:.15g}")


def with_spacing(volume: Volume, spacing: Spacing) -> Volume:
    """Set a volume's voxel size from one size, one for each axis, or some by name.

    A unit after the last size applies to all.
    """
    sizes = volume.sizes
    try:
        names = list(spacing) if isinstance(spacing, Mapping) else None
        given = list(spacing.values()) if isinstance(spacing, Mapping) else np.array(spacing, object, ndmin=1)
        numbers, unit = _in_one_unit(list(given), volume.unit)
        wanted = numbers if names is None else list((sizes | dict(zip(names, numbers, strict=True))).values())
        if wanted:
            resized = volume.with_spacing(wanted, unit)
            # A distance between slices that the user gives overrides their uneven positions.
            sets_z = names is None or "z" in names
            return replace(resized, details=replace(resized.details, uneven_gaps=None)) if sets_z else resized
    except (TypeError, ValueError):
        pass
    raise ValueError(
        f"spacing is {spacing!r}; give one positive number, or one each for {', '.join(sizes)} in that order"
    )


def _in_one_unit(sizes: list[Any], own: str | None) -> tuple[list[Any], str | None]:
    pairs = [split_length(each) if isinstance(each, str) else (each, None) for each in sizes]
    last = next((unit for _, unit in reversed(pairs) if unit), None)
    if last is None:
        return [number for number, _ in pairs], None
    target = own if own in LENGTHS else last
    return [scale_length(number, length_ratio(unit or last, target)) for number, unit in pairs], target

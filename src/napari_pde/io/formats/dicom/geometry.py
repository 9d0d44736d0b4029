"""Sort frames into slices, and compute their affine."""

import itertools
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from napari_pde.io.errors import FileError
from napari_pde.io.formats.dicom.frames import Frame

LPS_TO_RAS = np.diag([-1.0, -1.0, 1.0, 1.0])
_SAME_POSITION_MM = 0.005
_EVEN, _NEVER_EVEN = 0.02, 0.25  # of a step; between these, it depends on how the positions were rounded
_MOST_SLICES = 20_000
_ROUNDING = 3.5  # how far two oblique gaps can differ, in units of the positions' last decimal


@dataclass(frozen=True)
class SliceGrid:
    """An image's frames sorted into slices, with the geometry of those."""

    slices: list[list[Frame]]  # at each position, its frames by their numbers
    spacing: tuple[float, ...]
    unit: str | None
    affine: np.ndarray | None = None
    unsized: str = ""  # the axes that have no voxel size
    uneven_gaps: tuple[float, float] | None = None


def grid_of(path: Path, frames: list[Frame], messages: list[str]) -> SliceGrid:
    frames = sorted(frames, key=lambda frame: frame.order)
    first, depths = frames[0], _depths(frames)
    if first.directions is None or depths is None:
        return _grid_without_positions(path, frames, messages)
    slices, levels = _by_depth(frames, depths)
    _check_counts(path, slices)
    uneven_gaps = _uneven_gaps(path, slices, levels, messages)
    directions = first.directions / np.linalg.norm(first.directions, axis=1, keepdims=True)
    steps = list(directions * _pixel_size(first)[:, None])
    positions = np.array([[frame.position for frame in each] for each in slices])
    if len(slices) > 1:  # Not along the normal, which a tilted gantry's slices do not follow.
        steps.insert(0, (positions[-1, 0] - positions[0, 0]) / (len(slices) - 1))
    else:
        steps.append(_normal(first) * (first.slice_step or 1))
    if (shift := _sideways_shift(positions, levels)) > max(_pixel_size(first).min() / 2, 0.1 * _ROUNDING):
        messages.append(
            f"has images that lie up to {shift:.3g} mm to the side of the rest; they are not aligned"
        )
    affine = np.eye(4)
    affine[:3] = np.column_stack([*steps, positions[0, 0]])
    return SliceGrid(slices, (), "mm", LPS_TO_RAS @ affine, "yx" * (first.pixel_size is None), uneven_gaps)


def sparse_grid_of(path: Path, frames: list[Frame], spacing: float | None, messages: list[str]) -> SliceGrid:
    """Build the grid of a segmentation, which may omit any frame. A slice that it omits has no frames."""
    frames = sorted(frames, key=lambda frame: frame.order)
    if (depths := _depths(frames)) is None:
        return replace(grid_of(path, frames[:1], messages), slices=[frames])
    slices, levels = _by_depth(frames, depths)
    for each in slices:
        spread = np.ptp(np.array([frame.position for frame in each]), axis=0).max()
        if spread > _pixel_size(each[0]).min() / 2:
            raise FileError(f"{path.name} has segments on different grids; export them on that of their scan")
    numbers = _sparse_numbers(levels, spacing, frames[0].slice_step, messages)
    positions = np.array([each[0].position for each in slices])
    filled = [
        replace(frames[0], position=np.array([np.interp(z, numbers, axis) for axis in positions.T]))
        for z in range(numbers[-1] + 1)
    ]
    present = dict(zip(numbers.tolist(), slices, strict=True))
    return replace(grid_of(path, filled, messages), slices=[present.get(z, []) for z in range(len(filled))])


def _sparse_numbers(
    levels: np.ndarray, spacing: float | None, thickness: float | None, messages: list[str]
) -> np.ndarray:
    """Number the slices at `levels` on the first even grid that fits them, or else consecutively."""
    gaps = np.diff(levels)
    if not len(gaps):
        return np.zeros(1, int)
    nearest = gaps[gaps < 1.5 * gaps.min()]
    # A thickness may be less than the spacing, so a gap that recurs is better evidence.
    guesses = (nearest.mean(), thickness) if len(nearest) > 1 else (thickness, nearest.mean())
    for step in filter(None, (spacing, *guesses)):
        counts = np.rint(gaps / step)
        if counts.min() < 1 or counts.sum() > _MOST_SLICES:
            continue
        numbers, fitted = np.append(0, counts.cumsum()).astype(int), gaps.sum() / counts.sum()
        stray = np.abs(levels - levels[0] - numbers * fitted).max()
        if abs(fitted - step) <= _EVEN * step and stray <= step / 10:
            if step != spacing and not (counts.min() == 1 and abs(step - (thickness or 0)) <= _EVEN * step):
                messages.append(
                    f"states no slice spacing that fits its frames: taking {fitted:.4g} mm; check it against "
                    "the scan"
                )
            return numbers
    messages.append("has frames that lie on no even grid, so any empty slices between them are left out")
    return np.arange(len(levels))


def counts_by_position(frames: list[Frame]) -> list[int]:
    """Count the frames at each slice position. The result is empty if they have no positions."""
    depths = _depths(frames)
    return [] if depths is None else [len(each) for each in _by_depth(frames, depths)[0]]


def occurrences(keys: Iterable[Any]) -> list[tuple[Any, int]]:
    """Pair each key with the number of equal ones before it."""
    counters: dict[Any, Iterator[int]] = defaultdict(itertools.count)
    return [(key, next(counters[key])) for key in keys]


def _normal(frame: Frame) -> np.ndarray:
    assert frame.directions is not None
    normal = np.cross(frame.directions[1], frame.directions[0])
    return np.asarray(normal / np.linalg.norm(normal))


def _pixel_size(frame: Frame) -> np.ndarray:
    return np.array([frame.aspect, 1]) if frame.pixel_size is None else frame.pixel_size


def _depths(frames: list[Frame]) -> np.ndarray | None:
    if not all(frame.is_placed for frame in frames):
        return None
    depths = np.array([frame.position for frame in frames]) @ _normal(frames[0])
    # Some converters give every slice the first one's position.
    is_copied = np.ptp(depths) <= _SAME_POSITION_MM and _locations(frames) is not None
    return None if is_copied else depths


def _locations(frames: list[Frame]) -> np.ndarray | None:
    """Return the slice locations, rising with the frame numbers, or None if they do not differ."""
    locations = np.array([frame.location for frame in frames], float)
    if not np.ptp(locations) > 10 * _SAME_POSITION_MM:
        return None
    return -locations if locations[0] > locations[-1] else locations


def _by_depth(frames: list[Frame], depths: np.ndarray) -> tuple[list[list[Frame]], np.ndarray]:
    ascending = np.argsort(depths)
    groups = np.split(ascending, np.flatnonzero(np.diff(depths[ascending]) > _SAME_POSITION_MM) + 1)
    return [[frames[index] for index in sorted(group)] for group in groups], depths[[min(g) for g in groups]]


def _check_counts(path: Path, slices: list[list[Frame]]) -> None:
    short, full = min(slices, key=len), max(slices, key=len)
    if len(short) == len(full):
        return
    if sum(len(each) == len(full) for each in slices) < len(slices) / 2:
        raise FileError(
            f"{path.name} has {len(full)} images at the position of {full[-1].path.name} and {len(short)} at "
            "others: remove the extra ones or, if there are missing slices, copy the whole series"
        )
    raise FileError(
        f"{path.name} has a missing slice: {len(short)} images at the position of {short[0].path.name} "
        f"and {len(full)} at another; copy the whole series"
    )


def _uneven_gaps(
    path: Path, slices: list[list[Frame]], levels: np.ndarray, messages: list[str]
) -> tuple[float, float] | None:
    gaps = np.diff(levels)
    if len(gaps) < 2:
        return None
    least, most = float(gaps.min()), float(gaps.max())
    stated = np.array([each[0].position if each[0].is_placed else each[0].location for each in slices])
    last_decimal = 0.1 if np.allclose(stated, stated.round(1), rtol=0, atol=1e-4) else 0.01
    tolerance = min(_NEVER_EVEN * least, max(_EVEN * least, _ROUNDING * last_decimal))
    drift = np.abs(levels - np.linspace(levels[0], levels[-1], len(levels))).max()
    if most - least <= tolerance and drift <= max(_NEVER_EVEN * least, tolerance):
        return None
    before, after = (slices[int(gaps.argmax()) + side][0].path.name for side in (0, 1))
    steps = np.rint(gaps / least)
    is_wide, usual = steps > 1, gaps[steps == 1].mean()
    # A protocol that changes its step keeps to the new one, and mostly changes the thickness with it.
    are_holes = (
        is_wide.any()
        and before != after
        and (np.abs(gaps - steps * usual) <= tolerance).all()
        and not (is_wide[1:] & is_wide[:-1]).any()
        and len({each[0].slice_step for each in slices}) == 1
    )
    if are_holes and (steps - 1).sum() < len(slices):
        raise FileError(
            f"{path.name} seems to have a missing slice: a gap of {most:.4g} mm between "
            f"{before} and {after}, and of {least:.4g} mm elsewhere; copy the whole series"
        )
    messages.append(
        f"has unevenly spaced slices, from {least:.4g} to {most:.4g} mm apart"
        f"{', perhaps as most were left out' if are_holes else ''}: the voxel size is their mean, "
        "so only the first and last lie where they should; it can be filtered only slice by slice"
    )
    return least, most


def _sideways_shift(positions: np.ndarray, levels: np.ndarray) -> float:
    """Return the largest distance of a frame from the line through the first and last slices."""
    fractions = (levels - levels[0]) / (np.ptp(levels) or 1)
    line = positions[0, 0] + fractions[:, None] * (positions[-1, 0] - positions[0, 0])
    return float(np.linalg.norm(positions - line[:, None], axis=-1).max())


def _grid_without_positions(path: Path, frames: list[Frame], messages: list[str]) -> SliceGrid:
    """Build the grid of frames that have no position, as from ultrasound or a screen capture."""
    first, locations = frames[0], _locations(frames)
    slices, levels = _by_depth(frames, _slice_numbers(frames, messages) if locations is None else locations)
    _check_counts(path, slices)
    step, uneven_gaps = first.slice_step, None
    if locations is not None and len(slices) > 1:
        step, uneven_gaps = np.ptp(levels) / (len(levels) - 1), _uneven_gaps(path, slices, levels, messages)
        if first.is_placed:
            messages.append("gives all its slices one position: they are stacked by their slice locations")
    has_z, is_sized = len(slices) > 1, first.pixel_size is not None
    spacing = (*[step or 1.0] * has_z, *_pixel_size(first))
    unsized = "z" * (has_z and not step) + "yx" * (not is_sized)
    return SliceGrid(slices, spacing, "mm" if is_sized else None, None, unsized, uneven_gaps)


def _slice_numbers(frames: list[Frame], messages: list[str]) -> np.ndarray:
    if all(frame.slice_number is not None for frame in frames):
        return np.array([frame.slice_number for frame in frames])
    if frames[0].is_repeated or len(frames) == 1:
        return np.zeros(len(frames))
    # Each echo or time point, if there are several of one length, counts its own slices.
    keys = [(f.order[0], f.parameters.get("echo"), f.parameters.get("part"), f.weighting) for f in frames]
    are_equal = len(set(Counter(keys).values())) == 1
    numbers = [count + 1 for _, count in occurrences(keys)] if are_equal else list(range(len(frames)))
    if max(numbers) > 1:
        messages.append("gives no positions: its images are taken as slices, in the order of their numbers")
    return np.array(numbers, float)

"""Sorting frames into slices and time points, and placing them in the patient."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from napari_pde.io.formats.dicom.frames import Frame
from napari_pde.io.problems import FileError, warn_of_missing_voxel_size

_LPS_TO_RAS = np.diag([-1.0, -1.0, 1.0, 1.0])
_SAME_POSITION_MM = 0.005
_GAP_TOLERANCE = 0.25  # of a step: positions are often stored to one decimal


@dataclass(frozen=True)
class Stack:
    frames: np.ndarray  # of Frame, with the axes below
    axes: tuple[str, ...]  # t and z, where there is more than one of each
    spacing: tuple[float, ...]
    unit: str | None
    affine: np.ndarray | None


def arranged(path: Path, frames: list[Frame]) -> Stack:
    frames = sorted(frames, key=lambda frame: frame.order)
    first = frames[0]
    if first.directions is None or any(f.position is None or f.directions is None for f in frames):
        return _unplaced(path, frames)
    if not np.allclose(np.array([frame.directions for frame in frames]), first.directions, atol=1e-3):
        raise FileError(
            f"the slices of {path.name} are not parallel, as in a localiser, so they are no volume"
        )
    directions = first.directions / np.linalg.norm(first.directions, axis=1, keepdims=True)
    normal = np.cross(directions[1], directions[0])
    grid = _by_time_and_slice(path, frames, normal)
    times, slices = grid.shape
    if first.pixel_size is None:
        warn_of_missing_voxel_size(path, "yx")
    steps = list(directions * (1 if first.pixel_size is None else first.pixel_size[:, None]))
    if slices > 1:  # Not along the normal, which a tilted gantry's slices do not follow.
        steps.insert(0, (grid[0, -1].position - grid[0, 0].position) / (slices - 1))
    else:
        steps.append(normal * (first.slice_step or 1))
    affine = np.eye(4)
    affine[:3] = np.column_stack([*steps, grid[0, 0].position])
    axes = tuple(name for name, length in (("t", times), ("z", slices)) if length > 1)
    return Stack(grid.squeeze(), axes, (), "mm", _LPS_TO_RAS @ affine)


def _by_time_and_slice(path: Path, frames: list[Frame], normal: np.ndarray) -> np.ndarray:
    depths = np.array([frame.position for frame in frames]) @ normal
    ascending = np.argsort(depths)
    groups = np.split(ascending, np.flatnonzero(np.diff(depths[ascending]) > _SAME_POSITION_MM) + 1)
    counts = [len(group) for group in groups]
    if min(counts) != max(counts):
        short = frames[groups[int(np.argmin(counts))][0]]
        raise FileError(
            f"{path.name} has a missing slice: {min(counts)} images at the position of {short.path.name} "
            f"and {max(counts)} at another; copy the whole series"
        )
    gaps = np.diff([depths[group[0]] for group in groups])
    if gaps.size and gaps.max() > gaps.min() * (1 + _GAP_TOLERANCE):
        before, after = (frames[groups[int(gaps.argmax()) + side][0]].path.name for side in (0, 1))
        raise FileError(
            f"{path.name} has a missing slice or uneven spacing: a gap of {gaps.max():.4g} mm between "
            f"{before} and {after}, and of {gaps.min():.4g} mm elsewhere; copy the whole series"
        )
    return np.array([[frames[index] for index in sorted(group)] for group in groups]).T


def _unplaced(path: Path, frames: list[Frame]) -> Stack:
    """Frames with no position, as from ultrasound or a screen capture, stay in their numbered order."""
    first = frames[0]
    axes = () if len(frames) == 1 else ("t",) if first.is_cine else ("z",)
    rows, columns = (None, None) if first.pixel_size is None else first.pixel_size
    sizes = ({"z": first.slice_step} if "z" in axes else {}) | {"y": rows, "x": columns}
    if missing := "".join(name for name, size in sizes.items() if not size):
        warn_of_missing_voxel_size(path, missing)
    spacing = tuple(size or 1.0 for size in sizes.values())
    return Stack(np.array(frames).squeeze(), axes, spacing, "mm" if rows else None, None)

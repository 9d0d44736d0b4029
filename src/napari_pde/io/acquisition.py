"""What the readers of instruments' formats share: a series among several, its voxel size and its times."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from napari_pde.io.calibration import TIMES, even_step
from napari_pde.io.details import AxisContent
from napari_pde.io.problems import FileError, warn_of_absurd_voxel_size, warn_of_missing_voxel_size
from napari_pde.io.series import Series, listing
from napari_pde.io.volume import SPATIAL_NAMES, Volume


def described(name: str, lengths: Mapping[str, int]) -> Series:
    return Series(name, f"{', '.join(lengths)}: {' × '.join(map(str, lengths.values()))}")


def chosen(path: Path, found: Sequence[Series], number: int | None) -> int:
    if not found:
        raise FileError(f"{path.name} holds no image")
    if number is None and len(found) > 1:
        raise FileError(
            f"{path.name} holds {len(found)} images; pick one with series= or --series: {listing(found)}"
        )
    return number or 0


def calibrated(
    path: Path,
    data: Any,
    axes: Sequence[str],
    sizes: Mapping[str, float],
    unit: str | None = "µm",
    **fields: Any,
) -> Volume:
    """`sizes` are by axis name; one that is absent or 0 is unknown."""
    spatial = [name for name in axes if name in SPATIAL_NAMES]
    if len(spatial) < 2:
        raise FileError(
            f"{path.name} has the axes {', '.join(axes)}: it is a line scan or a curve, not an image"
        )
    known = {name: abs(float(sizes[name])) for name in spatial if 0 < abs(sizes.get(name, 0)) < math.inf}
    if missing := "".join(name for name in spatial if name not in known):
        warn_of_missing_voxel_size(path, missing)
    warn_of_absurd_voxel_size(path, known, unit)
    return Volume(data, axes, [known.get(name, 1) for name in spatial], unit if known else None, **fields)


def timed(volume: Volume, seconds: Sequence[float] | np.ndarray) -> Volume:
    """With a time step if the times are even, or else with the times themselves, if they are known."""
    gaps = np.diff(seconds)
    if len(seconds) != volume.lengths.get("t") or not len(gaps) or not (gaps > 0).all():
        return volume
    since = np.round(np.subtract(seconds, seconds[0]), 6).tolist()
    if step := even_step(since):
        return replace(volume, time_step=step)
    contents = {**volume.details.contents, "t": AxisContent(TIMES, tuple(since))}
    return replace(volume, details=replace(volume.details, contents=contents))

"""The noise level of an image."""

from typing import Any

import numpy as np

from napari_pde.engine.subject import Subject
from napari_pde.tuning.sample import sample_patches


def estimate_noise(
    image: Any, *, spacing: Any = None, axes: Any = None, channel_axis: int | None = None, mask: Any = None
) -> float:
    return _level(sample_patches(Subject.of(image, spacing, axes, channel_axis, mask)))


def _level(patches: list[np.ndarray]) -> float:
    if not patches:
        return 0.0
    d = np.stack(patches)
    for axis in range(1, d.ndim):
        if d.shape[axis] > 2:
            d = np.moveaxis(d, axis, 0)
            d = np.moveaxis(d[2:] - d[:-2], 0, axis) / np.sqrt(2)
    d = np.abs(d[np.abs(d) > 0])
    return float(np.median(d) / 0.6745) if d.size else 0.0


def noise_scale(subject: Subject) -> float:
    """The noise level, but never zero, for parameters that follow it."""
    return _level(sample_patches(subject)) or 1.0

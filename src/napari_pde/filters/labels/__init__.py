"""Dilate, erode, open, close and smooth segmentations, all labels at once."""

import inspect
from collections.abc import Callable
from functools import partial
from typing import Annotated

from napari_pde.declaring.definition import Plan, in_voxels, public_filter
from napari_pde.declaring.parameters import About
from napari_pde.engine.subject import Subject
from napari_pde.filters.labels.checks import check_labels, vanished_label_warnings
from napari_pde.filters.labels.morphology import LabelMorphology, Operation
from napari_pde.filters.labels.smoothing import LabelSmoothing
from napari_pde.filters.morphology import Radius

_RADIUS_DOC = """

Parameters
----------
radius : float
    Of the ball, in the unit of `spacing`. Distances are between the centres of voxels.

Examples
"""


def _documented(planner: Callable[..., Plan]) -> Callable[..., Plan]:
    planner.__doc__ = (inspect.getdoc(planner) or "").replace("\n\nExamples\n", _RADIUS_DOC)
    return planner


@public_filter("Dilate labels", on_labels=True)
@_documented
def dilate_labels(subject: Subject, radius: Radius) -> Plan:
    """Grow labels into the background, until they meet.

    Background within `radius` of a label takes the nearest one. No label is overwritten.

    Examples
    --------
    >>> pde.dilate_labels([[7, 0, 0, 0, 0, 1, 0, 0, 0]], radius=2)
    array([[7, 7, 7, 1, 1, 1, 1, 1, 0]])
    """
    return _morphology(subject, radius, "dilate")


@public_filter("Erode labels", on_labels=True)
@_documented
def erode_labels(subject: Subject, radius: Radius) -> Plan:
    """Shrink each label, from the background and from its neighbours.

    A voxel within `radius` of anything but its own label becomes background. The image's border does not
    erode. A warning says how many labels vanished, unless the result is lazy.

    Examples
    --------
    >>> pde.erode_labels([[7, 7, 7, 1, 1, 1, 1, 0]], radius=1)
    array([[7, 7, 0, 0, 1, 1, 0, 0]])
    """
    return _morphology(subject, radius, "erode")


@public_filter("Open labels", on_labels=True)
@_documented
def open_labels(subject: Subject, radius: Radius) -> Plan:
    """Remove the parts of each label that are thinner than a ball.

    An erosion, then a dilation; no label gains a voxel. A warning says how many labels vanished, unless the
    result is lazy.

    Examples
    --------
    >>> pde.open_labels([[0, 7, 7, 7, 0, 7, 7, 0]], radius=1)
    array([[0, 7, 7, 7, 0, 0, 0, 0]])
    """
    return _morphology(subject, radius, "open")


@public_filter("Close labels", on_labels=True)
@_documented
def close_labels(subject: Subject, radius: Radius) -> Plan:
    """Fill each label's holes and gaps that are narrower than a ball.

    A dilation, then an erosion of what was grown; no label loses a voxel, and a gap between two labels stays.

    Examples
    --------
    >>> pde.close_labels([[7, 0, 0, 7, 0, 0, 1]], radius=1)
    array([[7, 7, 7, 7, 0, 0, 1]])
    """
    return _morphology(subject, radius, "close")


@public_filter("Smooth labels", on_labels=True)
def smooth_labels(
    subject: Subject,
    sigma: Annotated[
        float, About("length", "Smoothing width", "Bumps and steps smaller than this go.", typical=2)
    ],
) -> Plan:
    """Smooth the outlines of all labels together, leaving no gaps between them.

    Each voxel takes the label with the most votes around it. The votes are weighted by a difference of
    Gaussians that leaves a curved surface in its place. A warning says how many labels vanished, unless the
    result is lazy.

    Parameters
    ----------
    sigma : float
        Of the narrower Gaussian, in the unit of `spacing`. What is thinner than about this disappears.

    Examples
    --------
    >>> pde.smooth_labels([[7, 7, 7, 7, 1, 7, 1, 1, 1, 1]], sigma=2)
    array([[7, 7, 7, 7, 7, 1, 1, 1, 1, 1]])
    """
    grid = subject.grid
    variance = in_voxels(sigma, grid, "sigma") ** 2
    check_labels(subject)
    scheme = LabelSmoothing(spacing=grid.relative_spacing, variance=variance, shape=grid.spatial_shape)
    return Plan(scheme, review=partial(vanished_label_warnings, subject))


def _morphology(subject: Subject, radius: float, operation: Operation) -> Plan:
    grid = subject.grid
    radius = in_voxels(radius, grid, "radius")
    check_labels(subject)
    scheme = LabelMorphology(
        spacing=grid.relative_spacing, radius=radius, operation=operation, masked=subject.mask is not None
    )
    return Plan(
        scheme, review=partial(vanished_label_warnings, subject) if operation in ("erode", "open") else None
    )

"""Dilate, erode, open, close and smooth segmentations, all labels at once."""

from functools import partial

from napari_pde.engine.image import CheckedImage
from napari_pde.engine.job import Job
from napari_pde.engine.progress import Progress
from napari_pde.filters.labels.checks import check_labels, vanished_label_warnings
from napari_pde.filters.labels.morphology import LabelMorphology, Operation
from napari_pde.filters.labels.smoothing import LabelSmoothing
from napari_pde.filters.morphology import RADIUS
from napari_pde.registry.filter import in_voxels, register, run_filter
from napari_pde.registry.parameters import About
from napari_pde.registry.types import ArrayT, Axes, Mask, Spacing


def dilate_labels(
    labels: ArrayT,
    radius: float,
    *,
    spacing: Spacing | None = None,
    axes: Axes | None = None,
    channel_axis: int | None = None,
    mask: Mask | None = None,
    progress: Progress | None = None,
    threads: int | None = None,
    removed: bool = False,
) -> ArrayT:
    """Grow labels into the background, until they meet.

    Background within `radius` of a label takes the nearest one. No label is overwritten.

    Parameters
    ----------
    labels : array
        Whole numbers, with 0 for background: NumPy, dask or zarr. It is never changed.
    radius : float
        The radius of the ball, in the unit of `spacing`. Distances are between the centres of voxels.
    spacing, axes, channel_axis, mask, progress, threads, removed
        Common to all filters.

    References
    ----------
    Saito T, Toriwaki J (1994). New algorithms for Euclidean distance transformation of an n-dimensional
    digitized picture with applications. Pattern Recognit 27, 1551–1565.

    Examples
    --------
    >>> pde.dilate_labels([[7, 0, 0, 0, 0, 1, 0, 0, 0]], radius=2)
    array([[7, 7, 7, 1, 1, 1, 1, 1, 0]])
    """
    return run_filter(dilate_labels, locals())


@register(dilate_labels, "Dilate labels", radius=RADIUS)
def _plan_dilate_labels(image: CheckedImage, radius: float) -> Job:
    return _morphology(image, radius, "dilate")


def erode_labels(
    labels: ArrayT,
    radius: float,
    *,
    spacing: Spacing | None = None,
    axes: Axes | None = None,
    channel_axis: int | None = None,
    mask: Mask | None = None,
    progress: Progress | None = None,
    threads: int | None = None,
    removed: bool = False,
) -> ArrayT:
    """Shrink each label, from the background and from its neighbours.

    A voxel within `radius` of anything but its own label becomes background. The image's border does not
    erode. A warning says how many labels vanished, unless the result is lazy.

    Parameters
    ----------
    labels : array
        Whole numbers, with 0 for background: NumPy, dask or zarr. It is never changed.
    radius : float
        The radius of the ball, in the unit of `spacing`. Distances are between the centres of voxels.
    spacing, axes, channel_axis, mask, progress, threads, removed
        Common to all filters.

    References
    ----------
    Saito T, Toriwaki J (1994). New algorithms for Euclidean distance transformation of an n-dimensional
    digitized picture with applications. Pattern Recognit 27, 1551–1565.

    Examples
    --------
    >>> pde.erode_labels([[7, 7, 7, 1, 1, 1, 1, 0]], radius=1)
    array([[7, 7, 0, 0, 1, 1, 0, 0]])
    """
    return run_filter(erode_labels, locals())


@register(erode_labels, "Erode labels", radius=RADIUS)
def _plan_erode_labels(image: CheckedImage, radius: float) -> Job:
    return _morphology(image, radius, "erode")


def open_labels(
    labels: ArrayT,
    radius: float,
    *,
    spacing: Spacing | None = None,
    axes: Axes | None = None,
    channel_axis: int | None = None,
    mask: Mask | None = None,
    progress: Progress | None = None,
    threads: int | None = None,
    removed: bool = False,
) -> ArrayT:
    """Remove the parts of each label that are thinner than a ball.

    An erosion, then a dilation; no label gains a voxel. A warning says how many labels vanished, unless the
    result is lazy.

    Parameters
    ----------
    labels : array
        Whole numbers, with 0 for background: NumPy, dask or zarr. It is never changed.
    radius : float
        The radius of the ball, in the unit of `spacing`. Distances are between the centres of voxels.
    spacing, axes, channel_axis, mask, progress, threads, removed
        Common to all filters.

    References
    ----------
    Saito T, Toriwaki J (1994). New algorithms for Euclidean distance transformation of an n-dimensional
    digitized picture with applications. Pattern Recognit 27, 1551–1565.

    Examples
    --------
    >>> pde.open_labels([[0, 7, 7, 7, 0, 7, 7, 0]], radius=1)
    array([[0, 7, 7, 7, 0, 0, 0, 0]])
    """
    return run_filter(open_labels, locals())


@register(open_labels, "Open labels", radius=RADIUS)
def _plan_open_labels(image: CheckedImage, radius: float) -> Job:
    return _morphology(image, radius, "open")


def close_labels(
    labels: ArrayT,
    radius: float,
    *,
    spacing: Spacing | None = None,
    axes: Axes | None = None,
    channel_axis: int | None = None,
    mask: Mask | None = None,
    progress: Progress | None = None,
    threads: int | None = None,
    removed: bool = False,
) -> ArrayT:
    """Fill each label's holes and gaps that are narrower than a ball.

    A dilation, then an erosion of what was grown; no label loses a voxel, and a gap between two labels stays.

    Parameters
    ----------
    labels : array
        Whole numbers, with 0 for background: NumPy, dask or zarr. It is never changed.
    radius : float
        The radius of the ball, in the unit of `spacing`. Distances are between the centres of voxels.
    spacing, axes, channel_axis, mask, progress, threads, removed
        Common to all filters.

    References
    ----------
    Saito T, Toriwaki J (1994). New algorithms for Euclidean distance transformation of an n-dimensional
    digitized picture with applications. Pattern Recognit 27, 1551–1565.

    Examples
    --------
    >>> pde.close_labels([[7, 0, 0, 7, 0, 0, 1]], radius=1)
    array([[7, 7, 7, 7, 0, 0, 1]])
    """
    return run_filter(close_labels, locals())


@register(close_labels, "Close labels", radius=RADIUS)
def _plan_close_labels(image: CheckedImage, radius: float) -> Job:
    return _morphology(image, radius, "close")


def smooth_labels(
    labels: ArrayT,
    sigma: float,
    *,
    spacing: Spacing | None = None,
    axes: Axes | None = None,
    channel_axis: int | None = None,
    mask: Mask | None = None,
    progress: Progress | None = None,
    threads: int | None = None,
    removed: bool = False,
) -> ArrayT:
    """Smooth the outlines of all labels together, leaving no gaps between them.

    Each voxel takes the label with the most votes around it. The votes are weighted by a difference of
    Gaussians that leaves a curved surface in its place. A warning says how many labels vanished, unless the
    result is lazy.

    Parameters
    ----------
    labels : array
        Whole numbers, with 0 for background: NumPy, dask or zarr. It is never changed.
    sigma : float
        The width of the narrower Gaussian, in the unit of `spacing`. What is much thinner disappears.
    spacing, axes, channel_axis, mask, progress, threads, removed
        Common to all filters.

    References
    ----------
    Merriman B, Bence JK, Osher SJ (1994). Motion of multiple junctions: a level set approach. J Comput Phys
    112, 334–363.

    Examples
    --------
    >>> pde.smooth_labels([[7, 7, 7, 7, 1, 7, 1, 1, 1, 1]], sigma=2)
    array([[7, 7, 7, 7, 7, 1, 1, 1, 1, 1]])
    """
    return run_filter(smooth_labels, locals())


@register(
    smooth_labels,
    "Smooth labels",
    sigma=About("length", "Smoothing width", "Bumps and steps smaller than this go.", typical=2),
)
def _plan_smooth_labels(image: CheckedImage, sigma: float) -> Job:
    grid = image.grid
    variance = in_voxels(sigma, grid, "sigma") ** 2
    check_labels(image)
    scheme = LabelSmoothing(spacing=grid.relative_spacing, variance=variance, shape=grid.spatial_shape)
    return Job(image, scheme, review=partial(vanished_label_warnings, image))


def _morphology(image: CheckedImage, radius: float, operation: Operation) -> Job:
    grid = image.grid
    radius = in_voxels(radius, grid, "radius")
    check_labels(image)
    scheme = LabelMorphology(
        spacing=grid.relative_spacing, radius=radius, operation=operation, masked=image.mask is not None
    )
    return Job(
        image,
        scheme,
        review=partial(vanished_label_warnings, image) if operation in ("erode", "open") else None,
    )

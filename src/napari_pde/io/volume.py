"""The `Volume` class: an image array with its axes, geometry and metadata."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any

import numpy as np

from napari_pde.engine.image import Array
from napari_pde.io.details import Details
from napari_pde.io.units import unit_symbol

SPATIAL_NAMES = ("z", "y", "x")


@dataclass(frozen=True, eq=False)
class Volume:
    """An image and what is known about it. Only `data` is required.

    Parameters
    ----------
    data
        A NumPy array, or a dask array when it is read lazily.
    axes
        A name for each axis: "t", "c", "z", "y" or "x", in any order. Any other name marks a further axis
        that is not space. The default is the end of "yx", "zyx", "tzyx" or "tczyx".
    spacing
        The voxel size, one number for each spatial axis, in array order. The default is that of `affine`,
        or else 1.
    unit
        The unit of `spacing`, `affine` and `origin`, such as "mm" or "µm"; None if it is unknown.
    affine
        For a scan of a patient, the 4 × 4 matrix from the spatial indices, in array order, to RAS+ world
        coordinates. None for an image with no anatomical orientation.
    header
        The source file's own header, as its library gives it.
    filters
        The filters applied so far, oldest first, each a JSON-able record of its name and parameters.
    origin
        Without an `affine`, the position of the first voxel along each spatial axis; the default is 0.
    rgb
        Whether the channel axis holds red, green, blue and perhaps alpha.
    channel_names
        A name for each channel, or none.
    time_step
        Seconds between time points, if known.
    details
        What else the file said, such as its channels' colours or its b-values, for `write` to keep. Pass it
        on as it is: its fields are internal.
    """

    data: Array
    axes: Sequence[str] = ()
    spacing: Sequence[float] = ()
    unit: str | None = None
    affine: np.ndarray | None = field(default=None, repr=False)
    header: Any = field(default=None, repr=False)
    filters: Sequence[dict[str, Any]] = ()
    _: KW_ONLY
    origin: Sequence[float] = ()
    rgb: bool = False
    channel_names: Sequence[str] = ()
    time_step: float | None = None
    details: Details = field(default_factory=Details, repr=False)

    def __post_init__(self) -> None:
        # In this order: each check relies on the fields settled before it.
        for name, settle in (
            ("data", _checked_data),
            ("axes", _checked_axes),
            ("affine", _checked_affine),
            ("spacing", _checked_spacing),
            ("origin", _checked_origin),
            ("channel_names", _checked_channels),
            ("unit", lambda volume: unit_symbol(volume.unit)),
            ("details", lambda volume: volume.details.fit_to(volume.lengths)),
            ("filters", lambda volume: tuple(volume.filters)),
        ):
            object.__setattr__(self, name, settle(self))

    @property
    def lengths(self) -> dict[str, int]:
        """The length of each axis, by its name."""
        return dict(zip(self.axes, self.data.shape, strict=True))

    @property
    def spatial_axes(self) -> tuple[int, ...]:
        """The indices of the two or three spatial axes, in array order."""
        return tuple(index for index, name in enumerate(self.axes) if name in SPATIAL_NAMES)

    @property
    def spatial_shape(self) -> tuple[int, ...]:
        """The length of each spatial axis, in array order."""
        return tuple(self.data.shape[axis] for axis in self.spatial_axes)

    @property
    def sizes(self) -> dict[str, float]:
        """The voxel size along each spatial axis, by its name and in array order."""
        return dict(zip((self.axes[axis] for axis in self.spatial_axes), self.spacing, strict=True))

    @property
    def channel_axis(self) -> int | None:
        """The index of the channel axis, if there is one."""
        return self.axes.index("c") if "c" in self.axes else None

    def with_data(self, data: Array, record: dict[str, Any] | None = None) -> "Volume":
        """Return a copy that holds `data`, with the `record` of its filter appended to `filters`."""
        return replace(self, data=data, filters=(*self.filters, record) if record else self.filters)

    def with_spacing(self, spacing: float | Sequence[float], unit: str | None = None) -> "Volume":
        """Return a copy with another voxel size. The affine keeps its directions and its origin."""
        resized = replace(self, spacing=np.atleast_1d(spacing).tolist(), unit=unit or self.unit, affine=None)
        if self.affine is None:
            return resized
        affine = self.affine.copy()
        affine[:3, : len(self.spacing)] *= np.divide(resized.spacing, self.spacing)
        return replace(resized, affine=affine)


def with_details(volume: Volume, **changes: Any) -> Volume:
    return replace(volume, details=replace(volume.details, **changes))


def default_axes(ndim: int, rgb: bool = False) -> tuple[str, ...]:
    if rgb:
        return (*["c2" if name == "c" else name for name in default_axes(ndim - 1)], "c")
    if ndim == 4:
        return tuple("tzyx")
    return (*(f"axis{index}" for index in range(ndim - 5)), *"tczyx"[-ndim:])


def _checked_data(volume: Volume) -> Array:
    data = volume.data if hasattr(volume.data, "dtype") else np.asarray(volume.data)
    if len(data.shape) < 2 + volume.rgb or 0 in data.shape:
        raise ValueError(f"an image needs two spatial axes and no empty one, not the shape {data.shape}")
    if np.dtype(data.dtype).kind not in "buifc":
        raise ValueError(f"an image must hold numbers, not {data.dtype}")
    return data


def _checked_axes(volume: Volume) -> tuple[str, ...]:
    ndim = len(volume.data.shape)
    axes = tuple(name.lower() for name in volume.axes) or default_axes(ndim, volume.rgb)
    if len(axes) != ndim or len(set(axes)) != ndim or sum(name in SPATIAL_NAMES for name in axes) < 2:
        raise ValueError(
            f"axes must be {ndim} different names, at least two of them z, y or x, "
            f"such as {default_axes(ndim)}; got {axes}"
        )
    return axes


def _checked_affine(volume: Volume) -> np.ndarray | None:
    if volume.affine is None:
        return None
    affine = np.array(volume.affine, dtype=float)
    if affine.shape != (4, 4) or not np.isfinite(affine).all() or np.linalg.det(affine[:3, :3]) == 0:
        raise ValueError("affine must be a finite, invertible 4 × 4 matrix")
    return affine


def _checked_spacing(volume: Volume) -> tuple[float, ...]:
    count = len(volume.spatial_axes)
    implied = np.ones(3) if volume.affine is None else np.linalg.norm(volume.affine[:3, :3], axis=0)
    spacing = np.array(volume.spacing, dtype=float, ndmin=1)
    if spacing.size == 0:
        spacing = implied[:count]
    if spacing.shape not in ((1,), (count,)) or not (np.isfinite(spacing) & (spacing > 0)).all():
        raise ValueError(f"spacing must be {count} positive numbers, or one for all; got {volume.spacing}")
    if volume.affine is not None and not np.allclose(spacing, implied[:count], rtol=1e-3, atol=0):
        raise ValueError(
            f"spacing {spacing.tolist()} is not the affine's voxel size {implied[:count].tolist()}; "
            "use with_spacing() to change both, or pass spacing=() to take the affine's"
        )
    return tuple(np.broadcast_to(spacing, count).tolist())


def _checked_origin(volume: Volume) -> tuple[float, ...]:
    count = len(volume.spatial_axes)
    origin = tuple(map(float, volume.origin)) or (0.0,) * count
    if len(origin) != count or not np.isfinite(origin).all():
        raise ValueError(f"origin must be {count} finite numbers, one for each spatial axis; got {origin}")
    return origin


def _checked_channels(volume: Volume) -> tuple[str, ...]:
    count = volume.lengths.get("c", 1)
    if volume.rgb and count not in (3, 4):
        raise ValueError(f"an RGB image needs an axis 'c' of 3 or 4 channels, not {count}")
    if len(volume.channel_names) not in (0, count):
        raise ValueError(f"channel_names must name all {count} channels or none; got {volume.channel_names}")
    return tuple(map(str, volume.channel_names))

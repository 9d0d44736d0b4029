"""Describe an image's spatial axes and voxel size, and work with rectangular regions of it."""

from dataclasses import dataclass, field, replace
from numbers import Integral
from typing import Any

import numpy as np

from napari_pde.engine.orientation import Reorientation

Region = tuple[slice, ...]  # a box: each slice has a start and a stop

GRID_KEYWORDS = ("axes", "spacing", "channel_axis", "time_axis")


@dataclass(frozen=True)
class Grid:
    """Holds an image's shape, its spatial axes with their spacing, and its channel axis."""

    shape: tuple[int, ...]
    axes: tuple[int, ...]  # the spatial ones, ascending
    spacing: tuple[float, ...]  # the voxel size along each spatial axis
    channel_axis: int | None
    # To the orientation in which the array is filtered, so that a layer and its file get the same bits.
    orientation: Reorientation = field(default_factory=Reorientation)
    uncut_shape: tuple[int, ...] = ()  # with an orientation: of the whole image, if this is a part
    # Of frames that are filtered together. A job whose frames are independent has none.
    time_axis: int | None = None

    @classmethod
    def of(
        cls,
        shape: tuple[int, ...],
        spacing: Any = None,
        axes: Any = None,
        channel_axis: Any = None,
        time_axis: Any = None,
    ) -> "Grid":
        """Validate the user's keywords against an image's shape, and build the grid."""
        channel = None if channel_axis is None else _axis(channel_axis, len(shape), "channel_axis")
        time = None if time_axis is None else _axis(time_axis, len(shape), "time_axis")
        if time is not None and time == channel:
            raise ValueError(f"time_axis and channel_axis are both {time}; give two different axes")
        spatial = _spatial_axes(axes, shape, {"channel_axis": channel, "time_axis": time})
        ordered = sorted(zip(spatial, _spacing(spacing, spatial), strict=True))
        rising, sizes = zip(*ordered, strict=True)
        return cls(shape, rising, sizes, channel, time_axis=time)

    @property
    def keywords(self) -> dict[str, Any]:
        """The keyword arguments of a filter that give this grid."""
        in_time = {} if self.time_axis is None else {"time_axis": self.time_axis}
        return {"spacing": self.spacing, "axes": self.axes, "channel_axis": self.channel_axis, **in_time}

    def with_orientation(self, orientation: Reorientation) -> "Grid":
        return replace(self, orientation=orientation, uncut_shape=self.shape)

    @property
    def reoriented(self) -> "Grid":
        """The grid in the orientation in which it is filtered. Schemes are made for this one."""
        if not self.orientation:
            return self
        order, spatial = self.orientation.order, self.orientation.among(self.axes)
        axes = tuple(sorted(map(order.index, self.axes)))
        channel, time = (
            None if each is None else order.index(each) for each in (self.channel_axis, self.time_axis)
        )
        return Grid(
            self.orientation.reorder(self.shape), axes, spatial.reorder(self.spacing), channel, time_axis=time
        )

    @property
    def tile_axes(self) -> tuple[int, ...]:
        """The axes on which a scheme has a reach: time, if frames are filtered together, and then space."""
        return self.axes if self.time_axis is None else (self.time_axis, *self.axes)

    @property
    def ndim(self) -> int:
        return len(self.axes)

    @property
    def channels(self) -> int:
        return 1 if self.channel_axis is None else self.shape[self.channel_axis]

    @property
    def spatial_shape(self) -> tuple[int, ...]:
        return tuple(self.shape[axis] for axis in self.axes)

    @property
    def frame_axes(self) -> tuple[int, ...]:
        """The axes that are neither space nor channels, such as time."""
        return tuple(axis for axis in range(len(self.shape)) if axis not in (*self.axes, self.channel_axis))

    @property
    def frame_shape(self) -> tuple[int, ...]:
        return tuple(self.shape[axis] for axis in self.frame_axes)

    @property
    def finest(self) -> float:
        return min(self.spacing)

    @property
    def relative_spacing(self) -> tuple[float, ...]:
        """The spacing divided by its smallest value. Schemes work in this unit."""
        # Rounded, so that a change from mm to µm leaves the bits alone.
        return tuple(float(f"{size / self.finest:.13g}") for size in self.spacing)

    def per_array_axis(self, own: tuple[int, ...]) -> tuple[int, ...]:
        """Expand a scheme's number for each of `tile_axes` to one for each array axis, 0 on the others."""
        numbers = dict(zip(self.reoriented.tile_axes, own, strict=True))
        return self.orientation.inverse.reorder([numbers.get(axis, 0) for axis in range(len(self.shape))])

    def aligned_shape(self, shape: tuple[int, ...]) -> tuple[int, ...] | None:
        """Return the shape in which a mask or field broadcasts against the image, or None if it cannot."""
        all_axes = range(len(self.shape))
        without_channel = [axis for axis in all_axes if axis != self.channel_axis]
        for axes in (all_axes, without_channel, self.axes, without_channel[-len(shape) :]):
            if len(axes) == len(shape) and set(self.axes) <= set(axes):
                sizes = dict(zip(axes, shape, strict=True))
                if all(n == self.shape[a] or (n == 1 and a not in self.axes) for a, n in sizes.items()):
                    return tuple(sizes.get(axis, 1) for axis in all_axes)
        return None


def whole(shape: tuple[int, ...]) -> Region:
    """Return the region that covers an array of this shape."""
    return tuple(slice(0, size) for size in shape)


def extent(region: Region) -> tuple[int, ...]:
    """Return the shape of a region."""
    return tuple(part.stop - part.start for part in region)


def with_ghosts(region: Region, reach: tuple[int, ...], shape: tuple[int, ...]) -> Region:
    """Expand a region by ``reach`` ghost cells on each side, clipped to an array of this shape."""
    return tuple(
        slice(max(part.start - ghosts, 0), min(part.stop + ghosts, size))
        for part, ghosts, size in zip(region, reach, shape, strict=True)
    )


def relative_to(region: Region, outer: Region) -> Region:
    """Return the region in the coordinates of an outer region that contains it."""
    return tuple(slice(a.start - b.start, a.stop - b.start) for a, b in zip(region, outer, strict=True))


def _axis(axis: Any, ndim: int, name: str) -> int:
    if isinstance(axis, bool) or not isinstance(axis, Integral) or not -ndim <= int(axis) < ndim:
        raise ValueError(
            f"{name} has {axis!r}, but a {ndim}-D image takes whole numbers from {-ndim} to {ndim - 1}"
        )
    return int(axis) % ndim


def _spatial_axes(axes: Any, shape: tuple[int, ...], others: dict[str, int | None]) -> list[int]:
    free = [axis for axis in range(len(shape)) if axis not in others.values()]
    if len(free) < 2:
        named = " and ".join(name for name, axis in others.items() if axis is not None)
        beside = named and f" beside {named}"
        raise ValueError(f"the image has shape {shape}; it needs at least 2 dimensions{beside}")
    if axes is None:
        return free[-3:]
    chosen = [_axis(axis, len(shape), "axes") for axis in (axes if np.iterable(axes) else [axes])]
    if len(chosen) not in (2, 3) or len(set(chosen)) < len(chosen) or not set(chosen) <= set(free):
        raise ValueError(f"axes is {axes!r}; give two or three different axes out of {tuple(free)}")
    return chosen


def _spacing(spacing: Any, axes: list[int]) -> list[float]:
    if spacing is None:
        return [1.0] * len(axes)
    try:
        sizes = np.broadcast_to(np.asarray(spacing, float), len(axes))
        if np.all(np.isfinite(sizes) & (sizes > 0)):
            return sizes.tolist()
    except (TypeError, ValueError):
        pass
    raise ValueError(
        f"spacing is {spacing!r}; give one positive, finite number, or {len(axes)} of them, "
        f"one for each spatial axis {tuple(axes)}"
    )


def stiffness(spacing: tuple[float, ...]) -> float:
    """Return Σ 1/h² over the spacings h. The stable step of an explicit scheme is inverse to it."""
    return sum(h**-2 for h in spacing)

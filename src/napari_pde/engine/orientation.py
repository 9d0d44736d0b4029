"""Flip and transpose arrays, and whatever is counted along their axes."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self, TypeVar

T = TypeVar("T")


@dataclass(frozen=True)
class Reorientation:
    """Reverses the axes in `flipped`, and then transposes to `order`. It is false if it changes nothing."""

    order: tuple[int, ...] = ()
    flipped: tuple[int, ...] = ()

    def __bool__(self) -> bool:
        return bool(self.flipped) or self.order != tuple(range(len(self.order)))

    @property
    def inverse(self) -> Self:
        order = tuple(map(self.order.index, range(len(self.order))))
        return type(self)(order, tuple(order[axis] for axis in self.flipped))

    def among(self, axes: Sequence[int]) -> Self:
        """Restrict it to some axes, which are given in rising order and then counted from 0."""
        order = tuple(axes.index(axis) for axis in self.order if axis in axes) or tuple(range(len(axes)))
        return type(self)(order, tuple(axes.index(axis) for axis in self.flipped if axis in axes))

    def apply(self, array: Any) -> Any:
        """Return a reoriented view of a NumPy or dask array."""
        steps = tuple(slice(None, None, -1 if axis in self.flipped else 1) for axis in range(array.ndim))
        return array[steps].transpose(self.order) if self else array

    def reorder(self, values: Sequence[T]) -> tuple[T, ...]:
        """Reorder values of which there is one for each axis, such as a shape."""
        return tuple(values[axis] for axis in self.order) if self else tuple(values)

    def vector(self, components: Sequence[Any]) -> tuple[Any, ...]:
        """Reorient a direction, whose components may be numbers or arrays."""
        return self.reorder(
            [0.0 - each if axis in self.flipped else each for axis, each in enumerate(components)]
        )

    def region(self, region: Sequence[slice], shape: Sequence[int]) -> tuple[slice, ...]:
        """Tell where a region of an array of this shape comes to lie."""
        parts = list(region)
        for axis in self.flipped:
            parts[axis] = slice(shape[axis] - region[axis].stop, shape[axis] - region[axis].start)
        return self.reorder(parts)

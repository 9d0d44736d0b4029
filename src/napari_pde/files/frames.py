"""The way an image lay when a recipe was made, and turning another to lie so.

A record counts axes, and directions, in the array that was filtered. That is a file's order or the screen's,
and need not be the order of the file that holds the record.
"""

from dataclasses import dataclass, replace
from itertools import permutations
from typing import Any, Self

import numpy as np

from napari_pde.engine.subject import Array, reshapable
from napari_pde.io import Volume
from napari_pde.io.axes import axis_codes, flipped, transposed
from napari_pde.io.units import length_ratio
from napari_pde.io.volume import SPATIAL_NAMES

_WORLD_AXES = {"R": 0, "L": 0, "A": 1, "P": 1, "S": 2, "I": 2}


@dataclass(frozen=True)
class Frame:
    axes: tuple[str, ...]
    towards: str  # where each spatial axis runs in the patient, such as "IPL"; empty if that is unknown
    filtered: tuple[str, ...]
    channel_axis: str | None
    spacing: tuple[float, ...]  # along the filtered axes
    unit: str | None
    own_spacing: bool  # whether the spacing was given in place of the image's, as in voxels
    certain: bool = True  # whether the order of `axes` is known

    @classmethod
    def of(cls, record: dict[str, Any], result: Volume) -> Self:
        """`result` is the image that carries the record."""
        parameters, layout = record["parameters"], record.get("layout")
        counted, channel = list(parameters.get("axes", ())), parameters.get("channel_axis")
        # With no layout, the order of the keys tells a layer's record from a file's.
        on_screen = [key for key in parameters if key in ("spacing", "axes")][:1] == ["spacing"]
        if layout:
            axes, pointing, unit = layout["axes"], layout["towards"], layout["unit"]
        elif on_screen:
            (axes, pointing), unit = _screen_layout(result, channel), result.unit
        else:
            axes, pointing, unit = result.axes, "", result.unit
        space = [name for name in axes if name in SPATIAL_NAMES]
        if layout or on_screen:
            filtered, channel_name = (
                [axes[axis] for axis in counted],
                None if channel is None else axes[channel],
            )
        else:
            filtered = [name for name in space if name != "z" or len(counted) != 2 or len(space) == 2]
            channel_name = "c" if "c" in axes else None
        sizes = dict(zip(filtered, parameters.get("spacing", ()), strict=False))
        used = [size * length_ratio(unit, result.unit) for name, size in sizes.items() if name in space]
        is_the_images = any(
            np.allclose(used, each, 1e-3, 0) for each in permutations(result.spacing, len(used))
        )
        return cls(
            tuple(axes),
            pointing,
            tuple(filtered or space),
            channel_name,
            tuple(sizes.values()),
            unit,
            own_spacing=not is_the_images,
            certain=bool(layout) or on_screen,
        )

    def matched(self, volume: Volume) -> tuple[dict[str, str], tuple[str, ...]]:
        """The volume's name for each of our axes that it has, and those of them that run the other way."""
        ours, theirs = ([name for name in each if name in SPATIAL_NAMES] for each in (self.axes, volume.axes))
        names, pointing = {name: name for name in self.axes if name in volume.axes}, axis_codes(volume)
        along = {_WORLD_AXES[code]: (name, code) for name, code in zip(theirs, pointing, strict=False)}
        if not self.towards or {_WORLD_AXES[code] for code in self.towards} != along.keys():
            return names, ()
        pairs = {
            name: (*along[_WORLD_AXES[code]], code) for name, code in zip(ours, self.towards, strict=True)
        }
        backwards = tuple(name for name, found, wanted in pairs.values() if found != wanted)
        return names | {own: name for own, (name, _, _) in pairs.items()}, backwards


def _screen_layout(result: Volume, channel: int | None) -> tuple[list[str], str]:
    """As napari shows it: other axes first, and a scan running to inferior, posterior and left."""
    others = sorted((name for name in result.axes if name not in ("c", *SPATIAL_NAMES)), key="t".__eq__)
    axes = [*others, *SPATIAL_NAMES[-len(result.spacing) :]]
    if "c" in result.axes:
        axes.insert(len(others) if channel is None else channel, "c")
    world = sorted((_WORLD_AXES[code] for code in axis_codes(result)), reverse=True)
    return axes, "".join("LPI"[axis] for axis in world)


@dataclass(frozen=True)
class Turn:
    axes: tuple[str, ...]  # of the volume as it came
    order: tuple[str, ...]
    backwards: tuple[str, ...] = ()

    @classmethod
    def into(cls, frame: Frame | None, volume: Volume) -> Self:
        """Only space is reordered, as the order of other axes changes no result."""
        if frame is None or not frame.certain:
            return cls(tuple(volume.axes), tuple(volume.axes))
        names, backwards = frame.matched(volume)
        space = [names[name] for name in frame.axes if name in SPATIAL_NAMES and name in names]
        following = iter(space)
        order = tuple(next(following) if name in space else name for name in volume.axes)
        return cls(tuple(volume.axes), order, backwards)

    def __bool__(self) -> bool:
        return self.order != self.axes or bool(self.backwards)

    def volume(self, volume: Volume) -> Volume:
        if not self:
            return volume
        return transposed(flipped(replace(volume, data=reshapable(volume.data)), self.backwards), self.order)

    def array(self, array: Array) -> Array:
        """For an array with the volume's axes, such as a mask."""
        order = list(map(self.axes.index, self.order))
        return reshapable(array)[self._flips].transpose(order) if self else array

    def undone(self, array: Array) -> Array:
        return (
            reshapable(array).transpose(list(map(self.order.index, self.axes)))[self._flips]
            if self
            else array
        )

    @property
    def _flips(self) -> tuple[slice, ...]:
        return tuple(slice(None, None, -1 if name in self.backwards else 1) for name in self.axes)

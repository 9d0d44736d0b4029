"""Match the axes that a record counts in to those of another volume.

A record counts axes and directions in the array that it was made on. That is a file's order or napari's,
and need not be the order of the file that holds the record, nor that of the next image.
"""

from dataclasses import asdict, dataclass
from itertools import permutations
from typing import Any, Self

import numpy as np

from napari_pde.engine.orientation import Reorientation
from napari_pde.io import Volume
from napari_pde.io.axes import axis_codes
from napari_pde.io.units import length_ratio
from napari_pde.io.volume import SPATIAL_NAMES

_WORLD_AXES = {"R": 0, "L": 0, "A": 1, "P": 1, "S": 2, "I": 2}


@dataclass(frozen=True)
class Layout:
    """The axes and voxel size of the image that a step was resolved on. A study's log stores these fields."""

    axes: tuple[str, ...]
    towards: str  # where each spatial axis runs in the patient, such as "IPL"; empty if that is unknown
    filtered: tuple[str, ...]
    channel_axis: str | None
    spacing: tuple[float, ...]  # along the filtered axes
    unit: str | None
    own_spacing: bool  # whether the spacing was given in place of the image's, as in voxels
    certain: bool = True  # whether the order of `axes` is known
    # If it was reoriented for filtering: the axes' order then, and which were flipped.
    order: tuple[str, ...] = ()
    flipped: tuple[str, ...] = ()

    @classmethod
    def of(cls, record: dict[str, Any], result: Volume) -> Self:
        """Read a record's layout. `result` is the image that carries the record."""
        parameters, stored = record["parameters"], record.get("layout") or {}
        counted, channel = list(parameters.get("axes", ())), parameters.get("channel_axis")
        # The first release stored no layout. The order of its keys tells a layer's record from a file's.
        from_layer = [key for key in parameters if key in ("spacing", "axes")][:1] == ["spacing"]
        if stored:
            axes, codes, unit = stored["axes"], stored["towards"], stored["unit"]
        elif from_layer:
            (axes, codes), unit = _layer_axes(result, channel), result.unit
        else:
            axes, codes, unit = result.axes, "", result.unit
        space = [name for name in axes if name in SPATIAL_NAMES]
        if stored or from_layer:
            filtered = [axes[axis] for axis in counted]
            channel_name = None if channel is None else axes[channel]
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
            codes,
            tuple(filtered or space),
            channel_name,
            tuple(sizes.values()),
            unit,
            own_spacing=not is_the_images,
            certain=bool(stored) or from_layer,
            order=tuple(stored.get("order", ())),
            flipped=tuple(stored.get("flipped", ())),
        )

    @classmethod
    def from_dict(cls, fields: dict[str, Any]) -> Self:
        frozen: Any = {key: tuple(each) if isinstance(each, list) else each for key, each in fields.items()}
        return cls(**frozen)

    def to_dict(self) -> dict[str, Any]:
        """Return the fields as earlier releases stored them, and the orientation only if there is one."""
        return {
            key: each for key, each in asdict(self).items() if self.order or key not in ("order", "flipped")
        }

    def match(self, volume: Volume) -> tuple[dict[str, str], set[str]]:
        """Return the volume's name for each of our axes that it has, and those that run the other way."""
        ours, theirs = ([name for name in each if name in SPATIAL_NAMES] for each in (self.axes, volume.axes))
        names, codes = {name: name for name in self.axes if name in volume.axes}, axis_codes(volume)
        along = {_WORLD_AXES[code]: (name, code) for name, code in zip(theirs, codes, strict=False)}
        if not self.towards or {_WORLD_AXES[code] for code in self.towards} != along.keys():
            return names, set()
        pairs = {
            name: (*along[_WORLD_AXES[code]], code) for name, code in zip(ours, self.towards, strict=True)
        }
        backwards = {name for name, found, wanted in pairs.values() if found != wanted}
        return names | {own: name for own, (name, _, _) in pairs.items()}, backwards

    def reorientations(self, volume: Volume) -> tuple[Reorientation, Reorientation]:
        """Tell how to reorient a volume to this layout, and how to the orientation that was filtered in."""
        names, backwards = self.match(volume)

        def to(order: tuple[str, ...], flipped: set[str]) -> Reorientation:
            known = [names[name] for name in order if name in names]
            following = iter(known)
            axes = [next(following) if name in known else name for name in volume.axes]
            return Reorientation(
                tuple(map(volume.axes.index, axes)), tuple(sorted(map(volume.axes.index, flipped)))
            )

        if not self.certain:
            return Reorientation(), Reorientation()
        recorded = to(self.axes, backwards)
        flipped = backwards ^ {names[name] for name in self.flipped if name in names}
        # Where only time and channels lie otherwise, no result differs.
        space = tuple(name for name in self.axes if name in SPATIAL_NAMES)
        return recorded, to(self.order or space, flipped)


def layout_record(volume: Volume, orientation: Reorientation) -> dict[str, Any]:
    """Describe a volume's axes for a record, with the orientation in which it was filtered."""
    stored = {"axes": list(volume.axes), "towards": axis_codes(volume), "unit": volume.unit}
    if orientation:
        stored["order"] = list(orientation.reorder(volume.axes))
        stored["flipped"] = [volume.axes[axis] for axis in orientation.flipped]
    return stored


def _layer_axes(result: Volume, channel: int | None) -> tuple[list[str], str]:
    """Name the axes as napari shows them: space last, and a scan running to inferior, posterior and left."""
    others = sorted((name for name in result.axes if name not in ("c", *SPATIAL_NAMES)), key="t".__eq__)
    axes = [*others, *SPATIAL_NAMES[-len(result.spacing) :]]
    if "c" in result.axes:
        axes.insert(len(others) if channel is None else channel, "c")
    world = sorted((_WORLD_AXES[code] for code in axis_codes(result)), reverse=True)
    return axes, "".join("LPI"[axis] for axis in world)

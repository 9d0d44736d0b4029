"""Metadata beyond the voxel grid, which stays with an image so that writers can preserve it."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any, Self


@dataclass(frozen=True)
class Channel:
    colour: tuple[int, int, int] | None = None  # of its brightest value, from 0 to 255
    lut: tuple[tuple[int, ...], ...] | None = None  # 3 × 256, where it is no plain ramp to `colour`
    display_range: tuple[float, float] | None = None
    excitation_nm: float | None = None
    emission_nm: float | None = None


@dataclass(frozen=True)
class AxisContent:
    """The meaning and the coordinates of a non-spatial axis, such as echo times."""

    holds: str  # in words, with the unit: "echo time in ms"
    values: tuple[float | str, ...] = ()  # one for each index, if known


SEGMENT_LAYERS = AxisContent("layers of segments")


@dataclass(frozen=True)
class Segment:
    value: int  # in the label image
    name: str
    layer: int = 0  # its index along the axis that keeps overlapping segments apart


@dataclass(frozen=True)
class Details:
    """An image's metadata that is independent of the order and direction of its spatial axes."""

    channels: tuple[Channel, ...] = ()
    contents: Mapping[str, AxisContent] = field(default_factory=dict)  # by the axis's name
    stage_position: Mapping[str, float] = field(default_factory=dict)  # by x, y and z, in µm
    labels: bool = False  # whether the values number objects, and so must never be averaged
    segments: tuple[Segment, ...] = ()  # the labels' names
    info: str = ""  # ImageJ's Info
    modality: str | None = None  # DICOM's code, such as "MR", "CT" or "PT"
    b_values: tuple[float, ...] = ()  # along t, in s/mm²
    b_vectors: tuple[tuple[float, float, float], ...] = ()  # along t, in RAS+
    padding: tuple[float, float] | None = None  # the least and greatest value that mark padding
    uneven_gaps: tuple[float, float] | None = None  # the least and greatest gap between uneven slices
    # Where the voxels were read from, if in more than the path that was given. It is never stored.
    files: tuple[Path, ...] = field(default=(), compare=False, repr=False)

    def fit_to(self, lengths: Mapping[str, int]) -> Self:
        """Drop the metadata that does not match an image with these axis lengths."""
        diffusion = len(self.b_values) == lengths.get("t", 1)
        return replace(
            self,
            channels=self.channels if len(self.channels) == lengths.get("c", 1) else (),
            contents={
                name: each
                for name, each in self.contents.items()
                if name in lengths and len(each.values) in (0, lengths[name])
            },
            segments=self.segments if self.labels else (),
            b_values=self.b_values if diffusion else (),
            b_vectors=self.b_vectors if diffusion else (),
        )

    def of_difference(self) -> Self:
        """Drop the display ranges and padding, which do not apply to the input minus the result."""
        channels = tuple(replace(each, display_range=None) for each in self.channels)
        return replace(self, channels=channels, padding=None)

    @property
    def as_dict(self) -> dict[str, Any]:
        """The non-empty fields, as a dictionary for JSON."""
        return {name: value for name, value in asdict(replace(self, files=())).items() if value}

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any]) -> Self:
        known = {name: _frozen(stored[name]) for name in cls.__dataclass_fields__ if name in stored}
        known["channels"] = tuple(Channel(**each) for each in known.get("channels", ()))
        known["segments"] = tuple(Segment(**each) for each in known.get("segments", ()))
        known["contents"] = {name: AxisContent(**each) for name, each in known.get("contents", {}).items()}
        return replace(cls(**known), files=())

    def with_defaults(self, other: "Details") -> Self:
        """Fill the empty fields from `other`."""
        return replace(self, **{name: value or getattr(other, name) for name, value in vars(self).items()})


def is_scan(affine: object, details: Details) -> bool:
    """Tell whether an image comes from a scanner, and so from no camera."""
    return affine is not None or details.modality is not None


def _frozen(value: Any) -> Any:
    if isinstance(value, dict):
        return {name: _frozen(each) for name, each in value.items()}
    return tuple(map(_frozen, value)) if isinstance(value, list) else value

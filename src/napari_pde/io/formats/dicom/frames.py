"""Describe each plane as a `Frame`, whether it is a file, a frame of a file or a tile of a mosaic."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from pydicom.datadict import keyword_for_tag

from napari_pde.engine.grid import Region
from napari_pde.io.formats.dicom.acquisition import VECTORS, Facets, clocks_of, facets_of, frame_times
from napari_pde.io.formats.dicom.calibration import pixel_aspect, pixel_size
from napari_pde.io.formats.dicom.diffusion import Weighting, weighting_of
from napari_pde.io.formats.dicom.headers import Header, frame_count
from napari_pde.io.formats.dicom.tags import Tags, as_list
from napari_pde.io.formats.dicom.tiled import unpacked
from napari_pde.io.formats.dicom.values import Values, values_of
from napari_pde.io.lazy import file_stamp
from napari_pde.io.problems import FileError

_TIME_INCREMENTS = {"FrameTime", "FrameTimeVector", "PhaseVector", "TimeSliceVector"}
_SLICE_INCREMENTS = {"GridFrameOffsetVector", "SliceVector", "SliceLocationVector"}


@dataclass(frozen=True, eq=False)
class Frame:
    path: Path
    stamp: tuple[int, int]
    index: int | None  # None in a file of one frame
    shape: tuple[int, int]
    is_colour: bool
    position: np.ndarray | None  # of the first pixel, in LPS mm
    directions: np.ndarray | None  # of a step in row index, then in column index
    location: float | None  # in mm across the slices, for when the position is of no use
    pixel_size: np.ndarray | None  # between rows, then between columns
    aspect: float
    slice_step: float | None  # as declared, which is less to be trusted than the positions
    values: Values
    order: tuple[float, ...]  # among the frames at one position: time point, acquisition, then the rest
    facets: Facets
    clocks: dict[str, float]
    repetition: float | None  # in seconds
    stated_step: float | None  # seconds between time points, for when there is no clock
    weighting: Weighting
    remarks: tuple[str, ...]  # for the user, each to follow the name of what was opened
    is_repeated: bool = False  # whether its file's frames are of one place, unless they say otherwise
    slice_number: float | None = None
    tile: Region = (slice(None), slice(None))

    @property
    def is_placed(self) -> bool:
        return self.position is not None and self.directions is not None


def frames_of(header: Header) -> list[Frame]:
    tags, count = Tags(header.dataset), frame_count(header.dataset)
    if any((tags.hint(f"TotalPixelMatrix{key}") or 0) > tags.number(key, 0) for key in ("Rows", "Columns")):
        raise FileError(
            f"{header.path.name} holds the tiles of a slide, which we do not join; save it as OME-TIFF"
        )
    for group in as_list(tags.get("SharedFunctionalGroupsSequence"))[:1]:
        tags = tags.under(group)
    if own := tags.get("PerFrameFunctionalGroupsSequence"):
        if len(own) < count:
            raise ValueError(f"it describes {len(own)} of its {count} frames")
        frames = [_frame(header, tags.under(own[i]), i if count > 1 else None) for i in range(count)]
    elif count > 1:
        frames = _spread(header, tags, count)
    else:
        frames = [_frame(header, tags, None)]
    return [each for frame in frames for each in unpacked(tags, frame)]


def _frame(header: Header, tags: Tags, index: int | None) -> Frame:
    remarks = list(header.remarks)
    if tags.text("AnatomicalOrientationType") == "QUADRUPED":
        remarks.append(
            "is of a quadruped: its left, dorsal and cranial are taken as left, posterior and superior"
        )
    position, directions = tags.numbers("ImagePositionPatient"), _directions(tags, remarks)
    location, values = tags.hint("ImagePositionVolume", 2), values_of(tags, remarks)
    return Frame(
        path=header.path,
        stamp=file_stamp(header.path),
        index=index,
        shape=(int(header.dataset.Rows), int(header.dataset.Columns)),
        is_colour=not values.stored_type,
        position=None if position is None else position.reshape(3),
        directions=directions,
        location=tags.hint("SliceLocation") if location is None else location,
        pixel_size=pixel_size(tags, remarks),
        aspect=pixel_aspect(tags),
        slice_step=abs(tags.hint("SpacingBetweenSlices") or tags.hint("SliceThickness") or 0) or None,
        values=values,
        order=(
            tags.hint("TemporalPositionIndex") or tags.hint("TemporalPositionIdentifier") or 0,
            tags.hint("AcquisitionNumber") or 0,
            tags.hint("EchoNumbers") or 0,
            tags.hint("InstanceNumber") or 0,
            (tags.hint("ConcatenationFrameOffsetNumber") or 0) + (index or 0),
        ),
        facets=facets_of(tags),
        clocks=clocks_of(tags),
        repetition=(tags.hint("RepetitionTime") or 0) / 1000 or None,
        stated_step=(tags.hint("FrameTime") or tags.hint("TemporalResolution") or 0) / 1000 or None,
        weighting=weighting_of(tags, directions, remarks),
        remarks=tuple(remarks),
        is_repeated=any(key in header.dataset for key in ("FrameTime", "FrameTimeVector")),
        slice_number=tags.hint("InStackPositionNumber"),
    )


def _directions(tags: Tags, remarks: list[str]) -> np.ndarray | None:
    cosines = tags.numbers("ImageOrientationPatient")
    if cosines is None or not cosines.any():
        return None
    directions = cosines.reshape(2, 3)[::-1]
    lengths = np.linalg.norm(directions, axis=1)
    if not lengths.all() or abs(directions[0] @ directions[1]) > 0.99 * lengths.prod():
        remarks.append("has an orientation that is no plane, and so is not placed in the patient")
        return None
    return directions


def _spread(header: Header, tags: Tags, count: int) -> list[Frame]:
    """Build the frames of a legacy multi-frame file, which describes the first and lists the changes."""
    if tags.text("Modality") == "NM" and any("RECON" in word for word in tags.image_type):
        for detector in as_list(tags.get("DetectorInformationSequence"))[:1]:
            tags = tags.under(detector)  # It holds the position.
    first = _frame(header, tags, 0)
    increments = {keyword_for_tag(tag) or str(tag) for tag in as_list(tags.get("FrameIncrementPointer"))}
    others = sorted(increments - _TIME_INCREMENTS - _SLICE_INCREMENTS - set(VECTORS.values()))
    remarks = [f"has frames that differ in {name}, which is not applied" for name in others]

    def listed(keyword: str) -> list[float]:
        values = tags.numbers(keyword)
        if values is not None and len(values) < count and keyword in _SLICE_INCREMENTS:
            raise ValueError(f"its {keyword} has {len(values)} values for {count} frames")
        return [] if values is None or len(values) < count else values.tolist()

    facets = {name: values for name, keyword in VECTORS.items() if (values := listed(keyword))}
    slices, locations, offsets = map(listed, ("SliceVector", "SliceLocationVector", "GridFrameOffsetVector"))
    if slices and (step := tags.hint("SpacingBetweenSlices")):
        offsets = [(number - slices[0]) * step for number in slices]
    times = frame_times(tags, count)
    is_repeated = first.is_repeated or bool(facets or times or listed("TimeSliceVector"))
    locations = offsets or locations

    def position(index: int) -> np.ndarray | None:
        if first.position is None or first.directions is None or not offsets:
            return first.position if is_repeated and not (slices or locations) else None
        return first.position + np.cross(*first.directions[::-1]) * (offsets[index] - offsets[0])

    return [
        replace(
            first,
            index=index,
            position=position(index),
            location=locations[index] if locations else None,
            slice_number=slices[index] if slices else None,
            order=(*first.order[:-1], index),
            facets=first.facets | {name: values[index] for name, values in facets.items()},
            clocks=first.clocks | ({"frame": float(times[index])} if times else {}),
            is_repeated=is_repeated,
            remarks=(*first.remarks, *remarks),
        )
        for index in range(count)
    ]

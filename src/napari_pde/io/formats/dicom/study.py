"""Find the DICOM images in a folder and its subfolders, ignoring other files."""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from napari_pde.io.detection import contains_dicom, dicom_candidates, walk_folders
from napari_pde.io.errors import FileError, file_errors
from napari_pde.io.formats.dicom.frames import Frame, frames_of
from napari_pde.io.formats.dicom.headers import header_of
from napari_pde.io.formats.dicom.mosaic import split_mosaic
from napari_pde.io.formats.dicom.stacks import Stack, stacks_of, with_views_joined
from napari_pde.io.formats.dicom.tags import Tags

_SEARCHED_FOLDERS = 5000  # before giving up on a tree that shows no DICOM
_SORTED_BY = ("PatientID", "StudyDate", "StudyTime", "StudyInstanceUID")


@dataclass
class Scan:
    """The files of one DICOM series."""

    uid: str
    folder: Path  # the first that holds any
    title: str = ""
    modality: str = ""
    number: float | None = None
    study: tuple[str, ...] = ()
    frames: dict[Any, Frame] = field(default_factory=dict)  # by what a second copy would share
    places: set[Any] = field(default_factory=set)  # the frames' numbers and positions
    failure: FileError | None = None  # of a file that is, or may be, one of them


@dataclass(frozen=True)
class Image:
    scan: Scan
    frames: Stack  # none, if no file of the scan is readable

    @property
    def files(self) -> tuple[Path, ...]:
        return tuple(sorted({frame.path for frame in self.frames}))


@dataclass(frozen=True)
class Study:
    folder: Path
    images: list[Image]
    messages: list[str]


def study_at(path: Path) -> Study:
    """Find all images in a folder or beside a DICOMDIR, or the images that one file belongs to."""
    if path.is_file() and path.name.upper() != "DICOMDIR":
        return Study(path.parent, _images_with(path), [])
    folder = path if path.is_dir() else path.parent
    scans: list[Scan] = []
    messages, failures = [], []
    if any(dicom_candidates(folder)) or contains_dicom(folder, most_folders=_SEARCHED_FOLDERS):
        for place, _ in walk_folders(folder):
            files = sorted(dicom_candidates(place))
            found, failure = _scans_in(files)
            failures += [failure] if failure and not found else []
            for index in (file for file in files if file.name.upper() == "DICOMDIR"):
                messages += _missing_files(index)
            for scan in found:
                _join(scans, scan)
    if not scans:
        advice = "name a file, or the folder of a series or a study"
        raise (failures[0] if failures else FileError(f"the folder {folder} holds no DICOM images; {advice}"))
    scans.sort(key=lambda scan: (scan.study, scan.number or 0))
    images = [
        Image(scan, stack)
        for scan in scans
        for stack in with_views_joined(stacks_of(list(scan.frames.values()))) or [[]]
    ]
    messages += [f"has a file that is skipped: {failure}" for failure in failures]
    return Study(folder, images, messages)


def _images_with(path: Path) -> list[Image]:
    with file_errors(path):
        header = header_of(path)
        if header is None or not header.has_image():
            raise FileError(
                f"{path.name} holds no DICOM image; open an image file of the series, or its folder"
            )
    others = [each for each in sorted(dicom_candidates(path.parent)) if each != path] if header.series else []
    scan = _scans_in([path, *others], only=header.series)[0][0]
    stacks = [stack for stack in stacks_of(list(scan.frames.values())) if any(f.path == path for f in stack)]
    return [Image(scan, stack) for stack in stacks or [[]]]


def _scans_in(files: Iterable[Path], only: str | None = None) -> tuple[list[Scan], FileError | None]:
    """Group one folder's files by series. Also return any error whose series is unknown."""
    scans: dict[str, Scan] = {}
    unassigned = None
    for path in files:
        uid = None
        try:
            with file_errors(path):
                header = header_of(path)
                uid = header.series if header else None
                if header is None or (only and uid not in (only, None)) or not header.has_image():
                    continue
                tags, uid = Tags(header.dataset), uid or ""
                if uid not in scans:
                    scans[uid] = _scan(uid, path.parent, tags)
                groups = tags.get("SharedFunctionalGroupsSequence")
                shared = tags.with_group(groups[0]) if groups else tags
                frames = [tile for each in frames_of(header, shared) for tile in split_mosaic(shared, each)]
                for frame in frames:
                    scans[uid].frames.setdefault(_identity(tags, frame), frame)
                    scans[uid].places.add(_place(frame))
        except FileError as error:
            if uid is None:
                unassigned = unassigned or error
            else:
                scan = scans.setdefault(uid, Scan(uid, path.parent))
                scan.failure = scan.failure or error
    for scan in scans.values():
        scan.failure = scan.failure or unassigned
    return list(scans.values()), unassigned


def _scan(uid: str, folder: Path, tags: Tags) -> Scan:
    title = tags.text("SeriesDescription") or tags.text("ProtocolName")
    study = tuple(map(tags.text, _SORTED_BY))
    return Scan(uid, folder, title, tags.text("Modality"), tags.get_float("SeriesNumber"), study)


def _identity(tags: Tags, frame: Frame) -> Any:
    """Return a key that copies of a frame share. The UID is not enough, as anonymisers may repeat it."""
    circumstances = (*frame.parameters.items(), *frame.clocks.items(), frame.weighting)
    return tags.text("SOPInstanceUID") or frame.path, _place(frame), circumstances


def _place(frame: Frame) -> Any:
    return frame.order, None if frame.position is None else frame.position.tobytes()


def _join(scans: list[Scan], new: Scan) -> None:
    """Add a scan, merging it with a series continued from another folder. A repeated series stays apart."""
    for scan in scans:
        is_same = new.uid and (scan.uid, scan.study, scan.number) == (new.uid, new.study, new.number)
        if is_same and scan.places.isdisjoint(new.places):
            scan.frames |= new.frames
            scan.places |= new.places
            scan.failure = scan.failure or new.failure
            return
    scans.append(new)


def _missing_files(index: Path) -> list[str]:
    """Return a warning if files listed in a DICOMDIR are missing."""
    listed = set()
    with suppress(FileError), file_errors(index):
        header = header_of(index)
        records = header.dataset.get("DirectoryRecordSequence", ()) if header else ()
        listed = {"/".join(Tags(record).words("ReferencedFileID")) for record in records} - {""}
    present = {  # A disc's names may be shown in lower case, or with a version.
        (place / name).relative_to(index.parent).as_posix().upper().partition(";")[0].removesuffix(".DCM")
        for place, names in walk_folders(index.parent)
        for name in names
    }
    absent = sorted(name for name in listed if name.upper().removesuffix(".DCM") not in present)
    if not absent:
        return []
    return [
        f"lacks {len(absent)} of the files in its DICOMDIR, such as {absent[0]}: a series may be incomplete"
    ]

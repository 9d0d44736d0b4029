"""Read a DICOM file's header, and check that the file is large enough for its pixels."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pydicom
from pydicom.pixels.utils import get_expected_length
from pydicom.uid import UID, DeflatedExplicitVRLittleEndian

from napari_pde.io.detection import starts_like_dicom
from napari_pde.io.errors import FileError, file_errors, truncated

_MOST_FRAMES = 10**6
_ALWAYS_PLAUSIBLE_BYTES = 2**28  # A blank image compresses to almost nothing.
_BEST_COMPRESSION = 10**4


@dataclass(frozen=True)
class Header:
    path: Path
    dataset: Any
    remaining: int  # bytes of the file after the header
    pixel_bytes: int  # as the pixels' element states, if they are not compressed

    @property
    def series(self) -> str | None:
        """The series UID, or None if the file may have been truncated before its end."""
        uid = str(self.dataset.get("SeriesInstanceUID") or "")
        is_past = self.remaining or any(tag > 0x0020000E for tag in self.dataset.keys())  # noqa: SIM118
        return uid if is_past else None

    def has_image(self) -> bool:
        """Return whether the file has pixels, unlike a report or an index. A truncated image raises."""
        dataset, syntax = self.dataset, self.dataset.file_meta.get("TransferSyntaxUID")
        is_deflated = syntax == DeflatedExplicitVRLittleEndian
        if "Rows" in dataset and "BitsAllocated" in dataset and (self.remaining or is_deflated):
            self._check_size(is_deflated)
            return True
        kind = UID(dataset.file_meta.get("MediaStorageSOPClassUID") or dataset.get("SOPClassUID") or "")
        is_dose_grid = "Rows" in dataset and "Dose" in kind.name
        if "Image Storage" in kind.name or is_dose_grid or (dataset.preamble and not (kind and syntax)):
            raise truncated(self.path, "it ends before its pixels")
        return False

    def _check_size(self, is_deflated: bool) -> None:
        dataset, size = self.dataset, self.path.stat().st_size
        frames, expected = frame_count(dataset), get_expected_length(dataset)
        is_absurd = not 0 < frames <= _MOST_FRAMES or expected <= 0
        if is_deflated or is_compressed(dataset):
            is_absurd |= expected > max(_ALWAYS_PLAUSIBLE_BYTES, _BEST_COMPRESSION * size)
            is_absurd |= not is_deflated and 8 * frames > size  # Each has a tag and a length.
        elif not is_absurd:
            left = self.remaining - (8 if dataset.original_encoding[0] else 12)  # The element's own start.
            if left < expected:
                raise truncated(self.path, f"{max(left, 0)} of {expected} bytes of pixels")
        if is_absurd:
            claim = f"{frames} × {dataset.Rows} × {dataset.Columns} pixels"
            raise truncated(self.path, f"it claims {claim} in {size} bytes")

    @property
    def has_spare_pixels(self) -> bool:
        return self.pixel_bytes > get_expected_length(self.dataset) + 1  # An odd length is padded.


def header_of(path: Path) -> Header | None:
    """Read a file's header, or return None if the file is not DICOM."""
    size = path.stat().st_size
    if not starts_like_dicom(path):
        if size < 132 and not path.read_bytes().strip(b"\0"):
            raise truncated(path, "it is empty")
        return None
    try:
        with file_errors(path), path.open("rb") as file:
            dataset = pydicom.dcmread(file, stop_before_pixels=True, force=True)
            remaining = size - file.tell()
            is_implicit, is_little = dataset.original_encoding
            element_start = file.read(8 if is_implicit else 12)
    except FileError:
        if starts_like_dicom(path, marked_only=True):
            raise
        return None
    length = int.from_bytes(element_start[-4:], "little" if is_little else "big")
    return Header(path, dataset, remaining, length if length < remaining else 0)


def frame_count(dataset: Any) -> int:
    return int(dataset.get("NumberOfFrames") or 1)


def is_compressed(dataset: Any) -> bool:
    syntax = dataset.file_meta.get("TransferSyntaxUID")
    return bool(syntax and (not syntax.is_transfer_syntax or syntax.is_compressed))

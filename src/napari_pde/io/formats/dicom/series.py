"""Finding the files of one series among whatever else a folder holds."""

from pathlib import Path
from typing import Any

import numpy as np
import pydicom
from pydicom.pixels.utils import get_expected_length
from pydicom.uid import UID, DeflatedExplicitVRLittleEndian

from napari_pde.io.problems import FileError, reading, truncated
from napari_pde.io.signatures import dicom_candidates, starts_like_dicom, wrapped_folder

_LISTED_SERIES = 4


def series_at(path: Path) -> list[Any]:
    """The headers of the one series in a folder, or of the series that a file belongs to."""
    if path.is_file():
        header = _image_header(path)
        if header is None:
            raise FileError(
                f"{path.name} holds no DICOM image; open an image file of the series, or its folder"
            )
        others = [each for each in sorted(dicom_candidates(path.parent)) if each != path]
        uid = header.get("SeriesInstanceUID")
        siblings = filter(None, (_image_header(each, only_series=uid) for each in others)) if uid else ()
        return _grouped([header, *siblings])[0]
    found = _grouped(list(filter(None, map(_image_header, sorted(dicom_candidates(wrapped_folder(path)))))))
    if len(found) == 1:
        return found[0]
    if found:
        listed = "; ".join(map(_described, found[:_LISTED_SERIES])) + "; ..." * (len(found) > _LISTED_SERIES)
        raise FileError(
            f"{path.name} holds {len(found)} DICOM series ({listed}): open one file of the one you want"
        )
    raise FileError(f"the folder {path} holds no DICOM images; name a file, or the folder of one series")


def _image_header(path: Path, only_series: str | None = None) -> Any:
    """None for a report, an index and other files with no pixels. A cut image must not pass for those."""
    size = path.stat().st_size
    if not starts_like_dicom(path):
        if size < 132 and not path.read_bytes().strip(b"\0"):
            raise truncated(path, "it is empty")
        return None
    is_marked = starts_like_dicom(path, marked_only=True)
    try:
        with reading(path), path.open("rb") as file:
            header = pydicom.dcmread(file, stop_before_pixels=True, force=True)
            remaining = size - file.tell()
    except FileError:
        if is_marked:
            raise
        return None
    # A file that ends with its header may have been cut in the middle of this UID.
    series = header.get("SeriesInstanceUID") or ""
    if only_series and not (series == only_series or (not remaining and only_series.startswith(series))):
        return None
    syntax = header.file_meta.get("TransferSyntaxUID")
    is_deflated = syntax == DeflatedExplicitVRLittleEndian
    if "Rows" not in header or "BitsAllocated" not in header or not (remaining or is_deflated):
        kind = UID(header.file_meta.get("MediaStorageSOPClassUID") or header.get("SOPClassUID") or "")
        if "Image Storage" in kind.name or (is_marked and not (kind and syntax)):
            raise truncated(path, "it ends before its pixels")
        return None
    is_packed = syntax and (is_deflated or not syntax.is_transfer_syntax or syntax.is_compressed)
    remaining -= 8 if header.original_encoding[0] else 12  # The element's tag, type and length.
    with reading(path):
        if not is_packed and remaining < get_expected_length(header):
            raise truncated(path, f"{max(remaining, 0)} of {get_expected_length(header)} bytes of pixels")
    return header


def _grouped(headers: list[Any]) -> list[list[Any]]:
    groups: list[list[Any]] = []
    seen = set()
    for header in headers:
        # A second copy of a file is no second time point. Anonymisers may give all files one UID.
        identity = [
            str(header.get(key)) for key in ("SOPInstanceUID", "InstanceNumber", "ImagePositionPatient")
        ]
        if header.get("SOPInstanceUID") and tuple(identity) in seen:
            continue
        seen.add(tuple(identity))
        group = next((each for each in groups if _stack_together(each[0], header)), None)
        if group is None:
            groups.append(group := [])
        group.append(header)
    return groups


def _stack_together(first: Any, second: Any) -> bool:
    """A localiser shares its series' UID with slices of another size or direction."""
    if any(
        first.get(key) != second.get(key)
        for key in ("SeriesInstanceUID", "Rows", "Columns", "SamplesPerPixel")
    ):
        return False
    directions = [np.array(each.get("ImageOrientationPatient") or [0] * 6, float) for each in (first, second)]
    return bool(np.allclose(directions[0], directions[1], atol=1e-3))


def _described(headers: list[Any]) -> str:
    first = headers[0]
    title = " ".join(str(first.get(key) or "") for key in ("SeriesNumber", "SeriesDescription")).split()
    return f"{' '.join(title) or 'unnamed'}: {len(headers)} files such as {Path(first.filename).name}"

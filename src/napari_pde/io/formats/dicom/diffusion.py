"""Read a frame's b-value and gradient direction from standard or vendor attributes."""

import re
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from napari_pde.io.formats.dicom.tags import Tags, csa_values

_B_MATRIX = [f"DiffusionBValue{pair}" for pair in ("XX", "XY", "XZ", "XY", "YY", "YZ", "XZ", "YZ", "ZZ")]
_CANON_COMMENT = re.compile(r"b=(\d+\.?\d*) ?\({0},{0},{0}\)".format(r" ?([-+]?\d*\.?\d+) ?"))
_GE_OFFSET = 10**9  # which some versions add to the b-value


class Weighting(NamedTuple):
    b: float = 0.0  # in s/mm²
    direction: tuple[float, ...] = (0.0, 0.0, 0.0)  # of length 1 in LPS, or 0 if there is none


def weighting_of(tags: Tags, directions: np.ndarray | None, messages: list[str]) -> Weighting:
    b, vector = _standard(tags)
    if not (b and len(vector)):
        own_b, vector = _private(tags, directions, messages)
        b = own_b if own_b and (len(vector) or not b) else b
    if not b or b < 0:
        return Weighting()
    length = np.linalg.norm(vector) if len(vector) == 3 else 0
    # Siemens marks an image with no direction by a vector that is too long.
    if not 1e-3 < length < 1.1 or tags.text("DiffusionDirectionality") == "ISOTROPIC":
        return Weighting(b)
    return Weighting(b, tuple((np.asarray(vector) / length).tolist()))


def _standard(tags: Tags) -> tuple[float | None, Any]:
    b = tags.get_float("DiffusionBValue")
    for owner in [*tags.items("DiffusionGradientDirectionSequence"), tags]:
        vector = [owner.get_float("DiffusionGradientOrientation", index) for index in range(3)]
        if None not in vector:
            return b, vector
    for owner in tags.items("DiffusionBMatrixSequence"):
        matrix = np.reshape([owner.or_zero(key) for key in _B_MATRIX], (3, 3))
        sizes, axes = np.linalg.eigh(matrix)
        return b or float(np.trace(matrix)), axes[:, -1] if sizes[-1] > 2 * sizes[-2] else ()
    return b, ()


def _private(tags: Tags, directions: np.ndarray | None, messages: list[str]) -> tuple[float, Any]:
    if tags.is_made_by("SIEMENS"):
        return _siemens(tags)
    if tags.is_made_by("PHILIPS"):
        b = tags.private(0x2001, "Philips Imaging DD 001", 0x03, "FL")
        return _first(b), _triple(tags, 0x2005, "Philips MR Imaging DD 001", 0xB0, "FL")
    if tags.is_made_by("UIH"):
        b, vector = (tags.private(0x0065, "Image Private Header", offset, "FD") for offset in (0x09, 0x37))
        return _first(b), _from_image_axes(tags, vector if b else (), directions, messages)
    if tags.is_made_by("GE"):
        return _ge(tags, directions, messages)
    if tags.is_made_by("CANON") or tags.is_made_by("TOSHIBA"):
        return _canon(tags, directions, messages)
    return 0.0, ()


def _canon(tags: Tags, directions: np.ndarray | None, messages: list[str]) -> tuple[float, Any]:
    if not (found := _CANON_COMMENT.search(tags.text("ImageComments"))):
        return 0.0, ()
    b, phase, read, across = map(float, found.groups())
    if b and tags.text("InPlanePhaseEncodingDirection") != "COL":
        messages.append(
            "has Canon's diffusion directions, whose axes are known only for phase encoding along the "
            "columns, so none are given; export the series as enhanced DICOM"
        )
        return b, ()
    return b, _from_image_axes(tags, (-read, -phase, across), directions, messages)


def _siemens(tags: Tags) -> tuple[float, Any]:
    b = tags.private(0x0019, "SIEMENS MR HEADER", 0x0C, "IS")
    vector = tags.private(0x0019, "SIEMENS MR HEADER", 0x0E, "FD")
    is_diffusion = b or "DIFFUSION" in tags.image_type or "ep_b" in tags.text("SequenceName")
    if is_diffusion and not (b and vector):
        with suppress(ValueError):
            csa = csa_values(tags.header)
            b, vector = b or csa.get("B_value", []), vector or csa.get("DiffusionGradientDirection", [])
    return _first(b), vector


def _ge(tags: Tags, directions: np.ndarray | None, messages: list[str]) -> tuple[float, Any]:
    sequence = tags.words("ScanningSequence") or ("EP",)
    if "EP" not in sequence or "GR" in sequence or tags.text("Modality") not in ("MR", ""):
        return 0.0, ()  # Other sequences keep other things in these attributes.
    b = _first(tags.private(0x0043, "GEMS_PARM_01", 0x39, "IS")) % _GE_OFFSET
    vector = _triple(tags, 0x0019, "GEMS_ACQU_01", 0xBB, "DS")
    if not b or len(vector) != 3 or not any(vector):
        return b, ()
    if (squared := float(np.dot(vector, vector))) < 0.97**2:  # The lower shells of one b-value.
        b = round(b * squared)
    read, phase, across = vector
    if directions is not None and np.abs(np.cross(*directions)).argmax() == 1:  # Coronal.
        phase = -phase
    by_axis = {"COL": (-read, -phase, across), "ROW": (-phase, read, across)}
    vector = by_axis.get(tags.text("InPlanePhaseEncodingDirection"), ())
    return b, _from_image_axes(tags, vector, directions, messages)


def _from_image_axes(tags: Tags, vector: Any, directions: np.ndarray | None, messages: list[str]) -> Any:
    """Convert a vector from the row, column and normal axes to LPS."""
    if directions is None or len(vector) != 3 or not any(vector):
        return ()
    down, right = directions
    normal = np.cross(right, down)
    if np.abs(normal).argmax() != 2 or tags.text("PatientPosition") not in ("HFS", ""):
        messages.append(
            "has diffusion directions in its maker's own axes, which are well known only for axial slices "
            "of a patient lying head first and supine: check them"
        )
    return np.asarray(vector) @ [right, down, normal]


def _triple(tags: Tags, group: int, creator: str, first: int, kind: str) -> Any:
    return [value for offset in range(3) for value in tags.private(group, creator, first + offset, kind)]


def _first(values: list[Any]) -> float:
    return float(values[0]) if values else 0.0

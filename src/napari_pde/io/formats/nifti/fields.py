"""Interpret the fields of a NIfTI or Analyze header."""

from typing import Any

import numpy as np
from nibabel.nifti1 import Nifti1Extension, Nifti1Header, extension_codes, unit_codes
from nibabel.spatialimages import HeaderDataError

from napari_pde.io.units import in_seconds, unit_symbol

LABEL_INTENTS = (1002, 1003)
COLOUR_INTENTS = (2003, 2004)
LENGTH_BITS, TIME_BITS = 0x07, 0x38


def intent(header: Any) -> int:
    return int(header["intent_code"]) if isinstance(header, Nifti1Header) else 0


def unit_names(header: Any) -> tuple[str, str]:
    """Return the units of space and of the fourth axis, as nibabel spells them."""
    if not isinstance(header, Nifti1Header):
        length = unit_symbol(header["vox_units"].item().partition(b"\0")[0].decode("latin-1").strip(". "))
        return str(length) if length in ("µm", "mm", "cm") else "unknown", "unknown"
    codes, names = int(header["xyzt_units"]), unit_codes.label
    return str(names.get(codes & LENGTH_BITS, "unknown")), str(names.get(codes & TIME_BITS, "unknown"))


def units(header: Any) -> tuple[str, float | None]:
    """Return the length unit (mm by convention if none is given) and the time step in seconds."""
    length, time = unit_names(header)
    step = float(header["pixdim"][4]) if len(header.get_data_shape()) > 3 else None
    return unit_symbol(length) or "mm", in_seconds(step, time)


def comment(extension: Nifti1Extension) -> str:
    is_comment = extension.get_code() == extension_codes.code["comment"]
    return extension.content.decode("latin-1").rstrip("\0") if is_comment else ""


def is_usable(affine: np.ndarray) -> bool:
    return bool(np.isfinite(affine).all() and np.linalg.det(affine[:3, :3]) != 0)


def qform(header: Any) -> np.ndarray | None:
    """Return the qform, or None unless it is declared and valid."""
    try:
        found = header.get_qform(coded=True)[0]
    except (ValueError, HeaderDataError):
        return None
    return found if found is not None and is_usable(found) else None

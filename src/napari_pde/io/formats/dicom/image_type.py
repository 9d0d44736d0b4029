"""Tell magnitude MR images from phase, real, imaginary and derived ones."""

from typing import Any

_NOT_MAGNITUDE = {"DERIVED", "P", "PHASE", "PHASE MAP", "R", "REAL", "I", "IMAGINARY", "VELOCITY MAP", "ADC"}


def is_magnitude_mr(header: Any) -> bool:
    """Return whether a `Volume.header` is DICOM MR whose image type names no other component."""
    if getattr(header, "Modality", None) != "MR":
        return False
    kinds = {*(header.get("ImageType") or ()), header.get("ComplexImageComponent")}
    # GE keeps the component in a private tag, where 0 is magnitude.
    private = header.get((0x0043, 0x102F)) if str(header.get("Manufacturer", "")).startswith("GE") else None
    return not kinds & {*_NOT_MAGNITUDE, "MIXED"} and getattr(private, "value", 0) in (0, b"\0\0")

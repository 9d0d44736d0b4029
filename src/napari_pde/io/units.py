"""Parse and convert units of length and time."""

import re
import unicodedata
from typing import NamedTuple


class Length(NamedTuple):
    metres: float
    name: str  # as OME-Zarr spells it
    other_spellings: tuple[str, ...] = ()


LENGTHS = {
    "pm": Length(1e-12, "picometer"),
    "Å": Length(1e-10, "angstrom", ("a", "ångström")),
    "nm": Length(1e-9, "nanometer"),
    # The last is UTF-8 that was read as Latin-1.
    "µm": Length(1e-6, "micrometer", ("um", "micron", "µ", "Âµm")),
    "mm": Length(1e-3, "millimeter"),
    "cm": Length(1e-2, "centimeter"),
    "dm": Length(1e-1, "decimeter"),
    "ft": Length(0.3048, "foot", ("feet",)),
    "inch": Length(0.0254, "inch", ("in", "inches")),
    "m": Length(1.0, "meter"),
    "km": Length(1e3, "kilometer"),
}
ASCII_NAMES = {"µm": "um", "Å": "angstrom"}
_SECONDS = {
    1e-9: ("ns", "nanosecond"),
    1e-6: ("us", "µs", "usec", "microsecond"),
    1e-3: ("ms", "msec", "millisecond"),
    1.0: ("s", "sec", "second"),
    60.0: ("min", "minute"),
    3600.0: ("h", "hr", "hour"),
    86400.0: ("d", "day"),
}
_NO_UNIT = ("", "pixel", "px", "voxel", "unknown", "none", "dimensionless", "reference frame")


def unit_symbol(text: object) -> str | None:
    """Return the usual symbol for a length unit, None for pixels, and any other text unchanged."""
    if text is None or _is_one_of(text, _NO_UNIT):
        return None
    for symbol, length in LENGTHS.items():
        if _is_one_of(text, (symbol, length.name, *length.other_spellings)):
            return symbol
    return str(text).strip()


def length_ratio(unit: object, to: object) -> float:
    """Return the factor that converts `unit` to `to`, or 1 unless both are known lengths."""
    given, wanted = LENGTHS.get(unit_symbol(unit) or ""), LENGTHS.get(unit_symbol(to) or "")
    return given.metres / wanted.metres if given and wanted else 1.0


def in_seconds(duration: float | None, unit: object) -> float | None:
    """Convert a duration to seconds; None unless it is positive and `unit` is a unit of time."""
    for seconds, spellings in _SECONDS.items():
        if duration and duration > 0 and _is_one_of(unit, spellings):
            return float(duration) * seconds
    return None


def decode_text(stored: bytes) -> str:
    """Decode a header's text as UTF-8 or else as Latin-1, so that the µ of µm survives either."""
    try:
        return stored.decode()
    except UnicodeDecodeError:
        return stored.decode("latin-1")


def _is_one_of(text: object, spellings: tuple[str, ...]) -> bool:
    # ImageJ writes anything beyond ASCII as a Java escape.
    unescaped = re.sub(r"\\u([0-9a-fA-F]{4})", lambda match: chr(int(match[1], 16)), str(text))
    word, known = _folded(unescaped), {_folded(spelling) for spelling in spellings}
    return word in known or (len(word) > 3 and word.removesuffix("s") in known)


def _folded(text: str) -> str:
    return unicodedata.normalize("NFKC", text).casefold().strip(" \t\r\n\"'").replace("metre", "meter")

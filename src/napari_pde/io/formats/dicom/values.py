"""Map stored pixel values to real ones: rescaling, lookup tables, inversion and padding."""

import math
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np

from napari_pde.io.formats.dicom.headers import is_compressed
from napari_pde.io.formats.dicom.tags import Tags, as_list

_CONVERTED_COLOURS = ("RGB", "YBR_FULL", "YBR_FULL_422", "YBR_ICT", "YBR_RCT", "PALETTE COLOR")
_MEASURING_MODALITIES = ("CT", "PT", "NM", "RTDOSE")


@dataclass(frozen=True)
class ValueMapping:
    slope: float = 1.0
    intercept: float = 0.0
    table: bytes = b""  # of float64, in place of the two above
    first_mapped: int = 0  # the stored number of the table's first entry
    mirror: int | None = None  # stored numbers are subtracted from this, to invert a negative
    padding: tuple[float, float] | None = None  # as stored
    bits: int = 0  # that are stored
    low_bits: int = 0  # that lie unused below the stored ones
    stored_type: str = ""
    is_inverted: bool = False  # whether the least value is still to be shown as white

    @property
    def is_scaled(self) -> bool:
        return bool(self.table) or (self.slope, self.intercept) != (1, 0)

    def apply(self, stored: np.ndarray) -> np.ndarray:
        if self.mirror is not None:
            return self.mirror - stored
        if self.table:
            return np.frombuffer(self.table).take(stored.astype(np.intp) - self.first_mapped, mode="clip")
        return stored * self.slope + self.intercept if self.is_scaled else stored


def value_mapping_of(tags: Tags, messages: list[str]) -> ValueMapping:
    if tags.is_segmentation:  # A label map's palette is only for display.
        return ValueMapping(stored_type=f"u{math.ceil(tags.number('BitsAllocated', 8) / 8)}")
    colours = tags.text("PhotometricInterpretation")
    if colours == "PALETTE COLOR" or tags.number("SamplesPerPixel", 1) > 1:
        if colours not in _CONVERTED_COLOURS:
            messages.append(f"has its colours as {colours}, which are not converted to RGB")
        if _modality_values(tags, messages).is_scaled:
            messages.append("has a rescale slope or intercept, which is not applied to colours")
        return ValueMapping()
    if tags.get("PresentationLUTSequence"):
        messages.append("has a presentation LUT for display, which is not applied")
    kind = "u" if tags.get_float("PixelRepresentation") == 0 else "i" if tags.get_float("BitsStored") else "f"
    values = replace(
        _real_world_values(tags, _modality_values(tags, messages), messages),
        padding=_padding(tags),
        bits=int(tags.or_zero("BitsStored")),
        low_bits=_low_bits(tags, messages),
        stored_type=f"{kind}{math.ceil(tags.number('BitsAllocated', 8) / 8)}",
    )
    is_negative = colours == "MONOCHROME1" or tags.text("PresentationLUTShape") == "INVERSE"
    return _from_negative(tags, values, messages) if is_negative else values


def _from_negative(tags: Tags, values: ValueMapping, messages: list[str]) -> ValueMapping:
    """Invert plain brightness, so that any program shows it correctly, but keep measured values."""
    is_quantity = (
        values.is_scaled or values.stored_type[0] == "f" or tags.text("Modality") in _MEASURING_MODALITIES
    )
    is_monochrome1 = tags.text("PhotometricInterpretation") == "MONOCHROME1"
    if is_quantity or not is_monochrome1:
        messages.append(
            f"shows its least value as white ({'MONOCHROME1' if is_monochrome1 else 'INVERSE'}): "
            "the values are kept, with an inverted grey scale; a program that ignores that shows a negative"
        )
        return replace(values, is_inverted=True)
    mirror = -1 if values.stored_type[0] == "i" else 2**values.bits - 1
    messages.append(
        f"stores white as its least value (MONOCHROME1): the values are inverted, as {mirror} - v"
    )
    return replace(values, mirror=mirror)


def _modality_values(tags: Tags, messages: list[str]) -> ValueMapping:
    if tables := tags.get("ModalityLUTSequence"):
        count, first = (int(each) % 2**16 for each in _words(tags, tables[0].LUTDescriptor)[:2])
        count, data = count or 2**16, tables[0].LUTData
        is_bytewise = isinstance(data, bytes) and len(data) <= count + 1 < 2 * count
        entries = np.frombuffer(data, np.uint8) if is_bytewise else _words(tags, data) % 2**16
        if len(entries) < count:
            raise ValueError(f"its Modality LUT has {len(entries)} of {count} entries")
        table = _shared(entries[:count].astype(float).tobytes())
        return ValueMapping(table=table, first_mapped=_signed(tags, first))
    slope, dose = tags.number("RescaleSlope", 1), tags.number("DoseGridScaling", 1)
    if not slope * dose:
        messages.append("has a rescale slope or dose scaling of 0, which is taken as 1")
    if dose not in (0, 1):  # Some planning systems repeat it as the slope.
        if slope not in (0, 1, dose) or tags.number("RescaleIntercept", 0):
            messages.append(
                "has both a dose scaling and a rescale slope or intercept: only the first is applied"
            )
        return ValueMapping(dose)
    return ValueMapping(slope or 1.0, tags.number("RescaleIntercept", 0))


def _real_world_values(tags: Tags, modality: ValueMapping, messages: list[str]) -> ValueMapping:
    """Use the real-world value mapping, unless the stored values are already rescaled."""
    mappings = tags.items("RealWorldValueMappingSequence")
    candidates = [_parse_mapping(each, tags) for each in mappings]
    if all(_agree(each, modality) for each in candidates):
        return modality
    units = ", ".join(dict.fromkeys(map(_unit, mappings)))
    if modality.is_scaled or len(set(candidates)) > 1:
        kept = "rescaled" if modality.is_scaled else "stored"
        messages.append(
            f"has a real-world value mapping (to {units}) that is not applied: values are as {kept}"
        )
        return modality
    messages.append(
        f"has its values from its real-world value mapping (to {units}), which some programs ignore"
    )
    return candidates[0]


def _parse_mapping(mapping: Tags, tags: Tags) -> ValueMapping:
    if (table := mapping.numbers("RealWorldValueLUTData")) is None:
        slope = mapping.number("RealWorldValueSlope", 1) or 1
        return ValueMapping(slope, mapping.number("RealWorldValueIntercept", 0))
    first = _words(tags, mapping.get("RealWorldValueFirstValueMapped") or 0)[0]
    return ValueMapping(table=_shared(table.tobytes()), first_mapped=_signed(tags, first))


def _agree(one: ValueMapping, other: ValueMapping) -> bool:
    """Compare two mappings loosely, as a rescale slope is stored as text with few digits."""
    pairs = (one.slope, other.slope), (one.intercept, other.intercept)
    return one.table == other.table and all(math.isclose(*pair, rel_tol=1e-4) for pair in pairs)


def _unit(mapping: Tags) -> str:
    codes = mapping.items("MeasurementUnitsCodeSequence")
    return (codes[0].text("CodeMeaning") if codes else "") or mapping.text("LUTLabel") or "an unnamed unit"


def _padding(tags: Tags) -> tuple[float, float] | None:
    for kind in ("", "Float", "DoubleFloat"):
        ends = [tags.get(f"{kind}PixelPadding{end}") for end in ("Value", "RangeLimit")]
        if ends[0] is not None:
            ends = [end if kind else _signed(tags, _words(tags, end)[0]) for end in ends if end is not None]
            return None if np.isnan(ends).any() else (min(ends), max(ends))
    return None


def _low_bits(tags: Tags, messages: list[str]) -> int:
    allocated, stored, high = (tags.or_zero(key) for key in ("BitsAllocated", "BitsStored", "HighBit"))
    if not 0 < stored <= high < allocated or is_compressed(tags.header):
        return 0
    messages.append(f"keeps its {stored:g} bits below high bit {high:g}: they are shifted down")
    return int(high + 1 - stored)


def _words(tags: Tags, value: Any) -> np.ndarray:
    """Parse 16-bit numbers, which arrive as bytes when the file does not give their type."""
    if isinstance(value, bytes):
        return np.frombuffer(value, "<u2" if tags.header.original_encoding[1] else ">u2").astype(np.int64)
    return np.array(as_list(value), np.int64)


def _signed(tags: Tags, word: int) -> int:
    """Interpret a 16-bit number with the pixels' signedness, as writers often get its own wrong."""
    word = int(word) % 2**16
    return word - 2**16 if word >= 2**15 and tags.get_float("PixelRepresentation") else word


@lru_cache(maxsize=4)
def _shared(table: bytes) -> bytes:
    """Return one shared copy of a lookup table for all the slices of a series."""
    return table

"""Look up a frame's standard and private DICOM attributes."""

import warnings
from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
from pydicom.datadict import dictionary_has_tag, dictionary_VR, tag_for_keyword
from pydicom.dataelem import RawDataElement
from pydicom.errors import BytesLengthException
from pydicom.values import convert_value

_UNREADABLE = (ValueError, TypeError, OverflowError, BytesLengthException)


class Tags:
    """A frame's attributes, from an enhanced file's functional groups or from the top-level dataset."""

    def __init__(self, header: Any, owners: list[dict[Any, Any]] | None = None) -> None:
        self.header, self._owners = header, owners or [_owners_in(header, macros=False)]

    def with_group(self, group: Any) -> "Tags":
        """Return these attributes, overridden by those of a functional group."""
        return Tags(self.header, [_owners_in(group, macros=True), *self._owners])

    def items(self, keyword: str) -> list["Tags"]:
        """Return the items of a sequence attribute."""
        return [Tags(each) for each in self.get(keyword) or ()]

    def get(self, keyword: str) -> Any:
        """Return an attribute's value, or None if it is absent or empty."""
        tag = tag_for_keyword(keyword)
        for owners in self._owners:
            if tag in owners and not (element := owners[tag][tag]).is_empty:
                return element.value
        return None

    def words(self, keyword: str) -> tuple[str, ...]:
        return tuple(map(str, as_list(self.get(keyword))))

    def text(self, keyword: str) -> str:
        return " ".join(" ".join(self.words(keyword)).split())

    def numbers(self, keyword: str) -> np.ndarray | None:
        """Return the numbers of an essential attribute, raising unless they are finite."""
        if (value := self.get(keyword)) is None:
            return None
        values = np.array(value, dtype=float, ndmin=1)
        if not np.isfinite(values).all():
            raise ValueError(f"its {keyword} is {value}")
        return values

    def number(self, keyword: str, default: float) -> float:
        values = self.numbers(keyword)
        return default if values is None else float(values[0])

    def get_float(self, keyword: str, index: int = 0) -> float | None:
        """Return a number, or None if it is absent or unreadable, as it may be after anonymising."""
        try:
            values = as_list(self.get(keyword))
            value = float(values[index]) if index < len(values) else np.nan
        except _UNREADABLE:
            return None
        return value if np.isfinite(value) else None

    def or_zero(self, keyword: str, index: int = 0) -> float:
        return self.get_float(keyword, index) or 0

    def private(self, group: int, creator: str, offset: int, kind: str) -> list[Any]:
        """Return a private attribute's values, parsed as the VR `kind` if the file has lost its VR."""
        try:
            if (element := self._private_element(group, creator, offset)) is None or element.is_empty:
                return []
            value = element.value
            if isinstance(value, bytes):
                raw = RawDataElement(element.tag, kind, len(value), value, 0, True, True)
                value = convert_value(kind, raw)
            if kind in ("SQ", "LO"):
                return as_list(value)
            numbers = [float(each) for each in as_list(value)]
        except _UNREADABLE:
            return []
        return numbers if np.isfinite(numbers).all() else []

    def _private_element(self, group: int, creator: str, offset: int) -> Any:
        present = self._owners[-1]
        for block in range(0x10, 0x20):
            if (tag := group << 16 | block) in present and self.header[tag].value == creator:
                return self.header.get((group, block << 8 | offset))
        # Anonymisers drop the creator and keep its elements.
        return None if (group << 16 | 0x10) in present else self.header.get((group, 0x1000 | offset))

    def is_made_by(self, maker: str) -> bool:
        return self.text("Manufacturer").upper().startswith(maker)

    @property
    def is_segmentation(self) -> bool:
        return self.text("SegmentationType") in ("BINARY", "FRACTIONAL", "LABELMAP")

    @property
    def image_type(self) -> tuple[str, ...]:
        return self.words("FrameType") or self.words("ImageType")


def as_list(value: Any) -> list[Any]:
    if value is None:
        return []
    return list(value) if isinstance(value, Sequence) and not isinstance(value, str | bytes) else [value]


def _owners_in(dataset: Any, macros: bool) -> dict[Any, Any]:
    """Map each tag to the dataset that holds it, leaving values unparsed as most are never needed."""
    owners = dict.fromkeys(map(int, dataset.keys()), dataset)
    for tag in list(filter(_is_sequence, owners)) if macros else ():
        for item in as_list(dataset[tag].value)[:1]:
            owners = dict.fromkeys(map(int, item.keys()), item) | owners
    return owners


@cache
def _is_sequence(tag: int) -> bool:
    return dictionary_has_tag(tag) and dictionary_VR(tag) == "SQ"


def csa_values(header: Any) -> dict[str, list[Any]]:
    """Parse the private CSA image header of a Siemens file."""
    with warnings.catch_warnings(action="ignore"):  # On import, the package calls itself experimental.
        from nibabel.nicom import csareader

    try:
        private = csareader.get_csa_header(header)
    except Exception as error:
        raise ValueError(f"its private header is unreadable: {error}") from error
    return {name: tag["items"] for name, tag in private["tags"].items()} if private else {}

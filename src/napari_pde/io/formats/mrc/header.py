"""Interpret an MRC header by MRC2014 and IMOD's extensions."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from mrcfile.dtypes import HEADER_DTYPE

from napari_pde.io import json_metadata
from napari_pde.io.errors import FileError, truncated

IMOD_STAMP, IMOD_AT = 1146047817, 152
SIGNED_BYTES, STANDARD_ORIGIN, HALF_BYTES = 1, 4, 16
LABEL_LENGTH, LABEL_COUNT = 80, 10
_DELTAVISION, _DELTAVISION_AT = -16224, 96


@dataclass(frozen=True, eq=False)
class Header:
    fields: Any  # a record of mrcfile's HEADER_DTYPE, in the file's byte order
    extended: bytes = b""

    @property
    def byte_order(self) -> Any:
        return self.fields.dtype["mode"].byteorder

    def number_at(self, offset: int, kind: str) -> int:
        return int(np.frombuffer(self.fields.tobytes(), self.byte_order + kind, 1, offset)[0])

    @property
    def imod_flags(self) -> int | None:
        return self.number_at(IMOD_AT + 4, "i4") if self.number_at(IMOD_AT, "i4") == IMOD_STAMP else None

    @property
    def mapping(self) -> list[int]:
        return [abs(int(self.fields[name])) for name in ("maps", "mapr", "mapc")]

    @property
    def axes(self) -> str:
        """The axis names of sections, rows and columns."""
        is_valid = sorted(self.mapping) == [1, 2, 3]
        return "".join("xyz"[each - 1] for each in self.mapping) if is_valid else "zyx"

    @property
    def sizes(self) -> dict[str, float]:
        """The known voxel sizes in Å, by axis name."""
        cell = {name: (float(self.fields["cella"][name]), int(self.fields[f"m{name}"])) for name in "xyz"}
        return {name: length / n for name, (length, n) in cell.items() if 0 < length < np.inf and n > 0}

    @property
    def origins(self) -> tuple[dict[str, float], dict[str, float]]:
        """The first voxel's position by the origin (as in EM) and by the start (crystallography)."""
        is_standard = 20140 <= self.fields["nversion"] < 30000
        is_reversed = self.imod_flags is not None and not (self.imod_flags & STANDARD_ORIGIN or is_standard)
        has_origin = self.fields["map"].item().startswith(b"MAP")  # Older headers have none.
        sign = (-1 if is_reversed else 1) * has_origin
        starts = dict(zip(self.axes, (int(self.fields[f"n{name}start"]) for name in "zyx"), strict=True))
        return (
            {name: sign * float(np.nan_to_num(self.fields["origin"][name])) + 0 for name in "xyz"},
            {name: starts[name] * self.sizes.get(name, 1) for name in "xyz"},
        )

    @property
    def origin(self) -> dict[str, float]:
        by_origin, by_start = self.origins
        return by_origin if any(by_origin.values()) else by_start

    def labels(self) -> tuple[list[bytes], str]:
        """Return other programs' labels, and our JSON, which ends at the first label that is not full."""
        others, embedded, continues = [], b"", False
        for label in (each.rstrip(b"\0 ") for each in self.fields["label"][: max(0, self.fields["nlabl"])]):
            if continues or json_metadata.is_metadata(label.decode("latin-1")):
                embedded, continues = embedded * continues + label, len(label) == LABEL_LENGTH
            elif label:
                others.append(label)
        return others, embedded.decode("latin-1")


def parse(path: Path, start: bytes) -> Header:
    """Parse a header, inferring the byte order from its values as the machine stamp is often wrong."""
    if len(start) < HEADER_DTYPE.itemsize:
        raise truncated(path, "it is shorter than an MRC header")
    readings = [np.frombuffer(start, HEADER_DTYPE.newbyteorder(order), 1).reshape(()) for order in "<>"]
    lengths = ("nx", "ny", "nz")
    fields = min(readings, key=lambda each: sum(int(each[name]) % 2**32 for name in (*lengths, "mode")))
    if min(fields[name] for name in lengths) < 1 or not 0 <= fields["mode"] <= 101 or fields["nsymbt"] < 0:
        raise truncated(path, "it does not begin as MRC does")
    header = Header(fields)
    if header.number_at(_DELTAVISION_AT, "i2") == _DELTAVISION:
        raise FileError(
            f"{path.name} is DeltaVision's kind of MRC, which we do not read; export it as OME-TIFF"
        )
    return header

"""Find out what kind of scanner made an image, which tells what kind of noise it can have."""

import json
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from napari_pde.io.formats import split_name
from napari_pde.io.volume import Volume

_MR_EXTENSIONS = (".par", ".rec")  # Philips writes nothing else into them


def with_modality(volume: Volume, source: Path | str) -> Volume:
    """Add the modality from a DICOM header, a BIDS sidecar, b-values or a format that is only for MRI."""
    modality = volume.details.modality or getattr(volume.header, "Modality", None)
    if not modality and isinstance(source, Path):
        stem, extension = split_name(source.name)
        with suppress(OSError, ValueError, AttributeError):
            modality = json.loads(source.with_name(f"{stem}.json").read_bytes()).get("Modality")
        modality = modality or "MR" * (extension.lower() in _MR_EXTENSIONS or bool(volume.details.b_values))
    if not (modality and isinstance(modality, str)):
        return volume
    return replace(volume, details=replace(volume.details, modality=modality))

"""Resume a run that an earlier release left unfinished.

Its automatic values differ from this release's, and its record lacks the parameters that came later. The
first release stored no layout and no version either, and its fingerprint may cover more files.
"""

import json
from contextlib import suppress
from dataclasses import replace
from importlib.metadata import version
from pathlib import Path
from typing import Any

from napari_pde.blockwise.workspace import workspace_folder
from napari_pde.engine.image import is_lazy
from napari_pde.io.detection import dicom_candidates, format_of
from napari_pde.io.formats import DICOM
from napari_pde.io.reader import list_series, read
from napari_pde.messages import collect_warnings
from napari_pde.pipeline.input_file import InputFile
from napari_pde.pipeline.step import Step

_LATER_DEFAULTS = {"strength": 1.0, "repair_outliers": False}


def unfinished_identity(target: Path) -> dict[str, Any] | None:
    """Return the identity of another release's unfinished run towards `target`, if there is one."""
    for state in workspace_folder(target).glob("run-*/state.json"):
        with suppress(OSError, ValueError, LookupError, TypeError):
            identity = json.loads(state.read_bytes())["identity"][0]
            if identity["record"].get("version") != version("napari-pde"):
                return dict(identity)
    return None


def with_recorded_values(identity: dict[str, Any], step: Step) -> Step:
    """Fill in a step's automatic parameters with the values that the unfinished run used."""
    recorded, given = identity["record"]["parameters"], step.parameters
    automatic = (
        each.name for each in step.filter.parameters if given.get(each.name, each.default) in (None, "auto")
    )
    return replace(
        step, parameters={**given, **{name: recorded[name] for name in automatic if name in recorded}}
    )


def with_first_release_files(identity: dict[str, Any], image: InputFile) -> InputFile:
    """Fingerprint the files that the first release did: all DICOM files in the folder, and some twice."""
    if image.path is None or not is_lazy(image.volume.data):
        return image
    files, is_dicom = {each.resolve() for each in image.volume.details.files}, format_of(image.path) is DICOM
    extra = set(dicom_candidates(min(files).parent)) - files if is_dicom else {image.path}
    earlier = replace(image, extra_files=tuple(extra))
    if not extra or earlier.fingerprint() != identity["inputs"][0]:
        return image
    # The fingerprint of a whole folder does not say which of two such series the run was of.
    return image if is_dicom and _count_of_shape(min(files).parent, image.volume.data.shape) > 1 else earlier


def _count_of_shape(folder: Path, shape: tuple[int, ...]) -> int:
    count = 0
    for number in range(len(list_series(folder))):
        with collect_warnings(), suppress(ValueError):
            count += read(folder, lazy=True, series=number).data.shape == shape
    return count


def in_earlier_format(identity: dict[str, Any], earlier: dict[str, Any]) -> dict[str, Any]:
    """Rewrite a run's identity as the release that wrote `earlier` would have written it."""
    old = earlier["record"]
    record = {
        key: old[key] if key == "version" else each for key, each in identity["record"].items() if key in old
    }
    record["parameters"] = {
        name: value
        for name, value in record["parameters"].items()
        if name in old["parameters"] or (name, value) not in _LATER_DEFAULTS.items()
    }
    rewritten = identity | {"napari_pde": earlier["napari_pde"], "record": record}
    return earlier if rewritten == earlier else rewritten  # the order of its keys counts too

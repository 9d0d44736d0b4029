"""Carrying on a run that the first release left unfinished.

Its record has no layout and no version, it lacks two parameters of `denoise`, its automatic values are not
today's, and its fingerprint of an image on disk may be of more files.
"""

import json
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from napari_pde.blockwise.workspace import workspace_folder
from napari_pde.engine.subject import is_lazy
from napari_pde.files.inputs import Input
from napari_pde.files.steps import Step
from napari_pde.io.detection import dicom_candidates, format_of
from napari_pde.io.formats import DICOM
from napari_pde.io.reader import list_series, read
from napari_pde.notices import gathering

_LATER_DEFAULTS = {"strength": 1.0, "repair_outliers": False}


def identity_left_at(target: Path) -> dict[str, Any] | None:
    for state in workspace_folder(target).glob("run-*/state.json"):
        with suppress(OSError, ValueError, LookupError, TypeError):
            identity = json.loads(state.read_bytes())["identity"][0]
            if "layout" not in identity["record"]:
                return dict(identity)
    return None


def with_values_of(identity: dict[str, Any], step: Step) -> Step:
    """With those of the run wherever the step leaves the choice to us."""
    recorded, given = identity["record"]["parameters"], step.parameters
    open_names = (
        each.name
        for each in step.definition.parameters
        if given.get(each.name, each.default) in (None, "auto")
    )
    return replace(
        step, parameters={**given, **{name: recorded[name] for name in open_names if name in recorded}}
    )


def with_files_of(identity: dict[str, Any], image: Input) -> Input:
    """It stamped all DICOM files in the folder, and twice a file that is named in its own header."""
    if image.path is None or not is_lazy(image.volume.data):
        return image
    files, is_dicom = {each.resolve() for each in image.volume.details.files}, format_of(image.path) is DICOM
    more = set(dicom_candidates(min(files).parent)) - files if is_dicom else {image.path}
    then = replace(image, also_stamped=tuple(more))
    if not more or then.fingerprint() != identity["inputs"][0]:
        return image
    # The stamps of a whole folder do not say which of two such series the run was of.
    return image if is_dicom and _count_of_shape(min(files).parent, image.volume.data.shape) > 1 else then


def _count_of_shape(folder: Path, shape: tuple[int, ...]) -> int:
    count = 0
    for number in range(len(list_series(folder))):
        with gathering(), suppress(ValueError):
            count += read(folder, lazy=True, series=number).data.shape == shape
    return count


def as_then(identity: dict[str, Any], then: dict[str, Any]) -> dict[str, Any]:
    record = {key: each for key, each in identity["record"].items() if key not in ("layout", "version")}
    record["parameters"] = dict(
        each for each in record["parameters"].items() if each not in _LATER_DEFAULTS.items()
    )
    return identity | {"napari_pde": then["napari_pde"], "record": record}

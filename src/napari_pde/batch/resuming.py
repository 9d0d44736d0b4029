"""Resume a run that an earlier release left unfinished.

Its automatic values are not today's, and its record lacks the parameters that came later. The first release
stored no layout and no version either, and its fingerprint of an image on disk may be of more files.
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


def identity_left_at(target: Path) -> dict[str, Any] | None:
    """Return the identity of another release's unfinished run towards `target`, if there is one."""
    for state in workspace_folder(target).glob("run-*/state.json"):
        with suppress(OSError, ValueError, LookupError, TypeError):
            identity = json.loads(state.read_bytes())["identity"][0]
            if identity["record"].get("version") != version("napari-pde"):
                return dict(identity)
    return None


def with_values_of(identity: dict[str, Any], step: Step) -> Step:
    """Give a step the run's values, wherever it leaves the choice to us."""
    recorded, given = identity["record"]["parameters"], step.parameters
    open_names = (
        each.name for each in step.filter.parameters if given.get(each.name, each.default) in (None, "auto")
    )
    return replace(
        step, parameters={**given, **{name: recorded[name] for name in open_names if name in recorded}}
    )


def with_files_of(identity: dict[str, Any], image: InputFile) -> InputFile:
    """Count the files that the first release did: all DICOM files in the folder, and some files twice."""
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
        with collect_warnings(), suppress(ValueError):
            count += read(folder, lazy=True, series=number).data.shape == shape
    return count


def as_then(identity: dict[str, Any], then: dict[str, Any]) -> dict[str, Any]:
    """Rewrite today's identity of a run as the release that wrote `then` would have."""
    old = then["record"]
    record = {
        key: old[key] if key == "version" else each for key, each in identity["record"].items() if key in old
    }
    record["parameters"] = {
        name: value
        for name, value in record["parameters"].items()
        if name in old["parameters"] or (name, value) not in _LATER_DEFAULTS.items()
    }
    rewritten = identity | {"napari_pde": then["napari_pde"], "record": record}
    return then if rewritten == then else rewritten  # the order of its keys counts too

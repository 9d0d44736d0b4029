"""Carrying on a run that the first release left unfinished.

Its record has no layout, it lacks two parameters of `denoise`, and its automatic values are not today's.
"""

import json
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from napari_pde.blockwise.workspace import workspace_folder
from napari_pde.files.steps import Step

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


def as_then(identity: dict[str, Any]) -> dict[str, Any]:
    record = {key: each for key, each in identity["record"].items() if key != "layout"}
    record["parameters"] = dict(
        each for each in record["parameters"].items() if each not in _LATER_DEFAULTS.items()
    )
    return identity | {"record": record}

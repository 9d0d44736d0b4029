"""Write a filter call as a command line."""

import math
import re
import shlex
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from napari_pde.registry.filter import Filter
from napari_pde.registry.parameters import REMOVED, Parameter

if TYPE_CHECKING:  # --help imports this module, and must not load the file libraries
    from napari_pde.io import Volume


def dashed(name: str) -> str:
    return name.replace("_", "-")


def flag_parameters(definition: Filter) -> list[Parameter]:
    """List the parameters that have a flag. A noise profile has none, as it is too long to type."""
    own = [each for each in definition.parameters if each.about.kind != "profile"]
    return own if definition.on_labels else [*own, REMOVED]


def flag_of(parameter: Parameter) -> str:
    return f"--{dashed(parameter.name)}"


def format_call(definition: Filter, parameters: Mapping[str, Any]) -> str:
    """Return the subcommand and flags that give exactly these parameters."""
    return _join_for_shell([dashed(definition.name), *_flag_words(definition, parameters)])


def as_command(
    records: Sequence[dict[str, Any]],
    volume: "Volume",
    source: Path | None,
    series: int | None = None,
    on_file: "Volume | None" = None,
) -> str:
    """Return the commands that repeat a layer's records on its file; raise if no flags can.

    ``volume`` is the layer as it would be saved, and ``on_file`` what the file itself gives, if known.
    """
    from napari_pde.batch.discovery import result_name

    commands, previous, ending = [], str(source or "INPUT"), ""
    for number, record in enumerate(records, 1):
        words = _record_flags(record, volume, on_file)
        if series is not None and number == 1:
            words += ["--series", str(series)]
        if "--spacing" in words:
            on_file = None  # the next step's file has that voxel size
        ending += f"_{record['filter']}"
        placeholder = "OUTPUT" if number == len(records) else f"STEP{number}.EXTENSION"
        result = str(source.with_name(result_name(source, ending))) if source else placeholder
        commands.append(_join_for_shell(["napari-pde", dashed(record["filter"]), previous, result, *words]))
        previous = result
    return " && ".join(commands)


def _record_flags(record: dict[str, Any], volume: "Volume", on_file: "Volume | None") -> list[str]:
    from napari_pde.pipeline.step import Step

    if "mask" in record["parameters"]:
        raise ValueError(
            "a command cannot name a mask layer; save the mask, copy the command without it, and add --mask"
        )
    step = Step.from_record(record, volume)
    assert step.layout is not None
    names, flipped = step.layout.match(volume)
    filtered = [names[name] for name in step.layout.filtered]
    space = list(volume.sizes)
    is_slice_by_slice = len(space) == 3 and set(filtered) == set(space) - {"z"}
    if not (is_slice_by_slice or set(filtered) == set(space)) or (
        on_file and on_file.lengths != volume.lengths
    ):
        raise ValueError(
            "no flag takes the axes in this way; save the result, and give it to napari-pde replay"
        )
    parameters = dict(step.parameters)
    if "direction" in parameters:
        components = dict(zip(filtered, parameters["direction"], strict=True))
        parameters["direction"] = [
            0.0 + components[name] * (-1 if name in flipped else 1) for name in space if name in components
        ]
    words = [*_flag_words(step.filter, parameters), *["--slice-by-slice"] * is_slice_by_slice]
    sizes = dict(zip(filtered, step.layout.spacing, strict=True))
    own = on_file.sizes if on_file else {}
    if not all(math.isclose(size, own.get(name, 0), rel_tol=1e-6) for name, size in sizes.items()):
        words += ["--spacing", ",".join(f"{name}={_format_value(size)}" for name, size in sizes.items())]
    return words


def _flag_words(definition: Filter, parameters: Mapping[str, Any]) -> list[str]:
    words = []
    for each in flag_parameters(definition):
        value, flag = parameters.get(each.name), flag_of(each)
        if isinstance(value, bool):
            words += [flag] if value else [f"--no-{flag[2:]}"] if each.default is not False else []
        elif value is not None:
            listed = (
                value
                if isinstance(value, list | tuple)
                else [value.get("file", "FILE") if isinstance(value, dict) else value]
            )
            words += [flag, ",".join(map(_format_value, listed))]
    return words


def _format_value(value: Any) -> str:
    return str(value).removesuffix(".0") if isinstance(value, float) else str(value)


def _join_for_shell(words: list[str]) -> str:
    from napari_pde.io import windows

    if not windows.RULES_APPLY:
        return shlex.join(words)
    # Not `subprocess.list2cmdline`, which leaves & ( ; ^ bare for the shell to act on.
    return " ".join(word if re.fullmatch(r"[\w.,:=+/\\-]+", word) else f'"{word}"' for word in words)

"""Write a filter call as a command line."""

import math
import re
import shlex
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from napari_pde.batch.discovery import result_name
from napari_pde.catalogue import FILTERS
from napari_pde.engine.grid import Grid
from napari_pde.io import Volume, windows
from napari_pde.pipeline.step import Step
from napari_pde.registry.filter import Filter
from napari_pde.registry.parameters import dashed


def format_call(name: str, parameters: Mapping[str, Any]) -> str:
    """Return the subcommand and flags that give exactly these parameters."""
    return _join_for_shell([dashed(name), *_flag_words(FILTERS[name], parameters)])


def as_command(
    records: Sequence[dict[str, Any]],
    volume: Volume,
    source: Path | None,
    series: int | None = None,
    on_file: Volume | None = None,
) -> str:
    """Return the commands that repeat a layer's records on its file; raise if no flags can.

    ``volume`` is the layer as it would be saved, and ``on_file`` what the file itself gives, if known.
    """
    commands, previous, ending = [], str(source or "INPUT"), ""
    for number, record in enumerate(records, 1):
        words = _record_flags(record, volume, on_file)
        if series is not None and number == 1:
            words += ["--series", str(series)]
        if "--spacing" in words:
            on_file = None  # the next step's file has that voxel size
        ending += f"_{record['filter']}" + "_removed" * bool(record["parameters"].get("removed"))
        placeholder = "OUTPUT" if number == len(records) else f"STEP{number}.EXTENSION"
        result = str(source.with_name(result_name(source, ending))) if source else placeholder
        commands.append(_join_for_shell(["napari-pde", dashed(record["filter"]), previous, result, *words]))
        previous = result
    return " && ".join(commands)


def _record_flags(record: dict[str, Any], volume: Volume, on_file: Volume | None) -> list[str]:
    if "mask" in record["parameters"]:
        raise ValueError(
            "a command cannot name a mask layer; save the mask, copy the command without it, and add --mask"
        )
    step = Step.from_record(record, volume)
    assert step.layout is not None
    names = step.layout.match(volume)[0]
    filtered = [names[name] for name in step.layout.filtered]
    space = list(volume.sizes)
    is_slice_by_slice = len(space) == 3 and set(filtered) == set(space) - {"z"}
    has_other_shape = on_file is not None and on_file.lengths != volume.lengths
    if has_other_shape or not (is_slice_by_slice or set(filtered) == set(space)):
        raise ValueError(
            "no flag takes the axes in this way; save the result, and give it to napari-pde replay"
        )
    grid = Grid.of(volume.data.shape, axes=[volume.axes.index(name) for name in filtered])
    parameters = step.reoriented(grid, step.layout.reorientations(volume)[0]).parameters
    words = [*_flag_words(step.filter, parameters), *["--slice-by-slice"] * is_slice_by_slice]
    sizes = dict(zip(filtered, step.layout.spacing, strict=True))
    own = on_file.sizes if on_file else {}
    if not all(math.isclose(size, own.get(name, 0), rel_tol=1e-6) for name, size in sizes.items()):
        words += ["--spacing", ",".join(f"{name}={_format_value(size)}" for name, size in sizes.items())]
    return words


def _flag_words(definition: Filter, parameters: Mapping[str, Any]) -> list[str]:
    words = []
    for each in definition.with_flags:
        value = parameters.get(each.name)
        if value is True:
            words.append(each.flag)
        elif value is False and each.default is not False:
            words.append(f"--no-{dashed(each.name)}")
        elif value is not None and value is not False:
            words += [each.flag, _format_value(value)]
    return words


def _format_value(value: Any) -> str:
    if isinstance(value, list | tuple):
        return ",".join(map(_format_value, value))
    if isinstance(value, dict):  # a direction field
        return value.get("file", "FILE")
    return str(value).removesuffix(".0") if isinstance(value, float) else str(value)


def _join_for_shell(words: list[str]) -> str:
    if not windows.RULES_APPLY:
        return shlex.join(words)
    # Not `subprocess.list2cmdline`, which leaves & ( ; ^ bare for the shell to act on.
    return " ".join(word if re.fullmatch(r"[\w.,:=+/\\-]+", word) else f'"{word}"' for word in words)

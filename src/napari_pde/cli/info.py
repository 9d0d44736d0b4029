"""Print what is read from a file, for ``napari-pde info FILE``."""

import json
import math
import sys
from collections.abc import Iterator, Sequence
from typing import Any

from napari_pde.engine.memory import size_text
from napari_pde.io import Volume, read
from napari_pde.io.axes import axis_codes
from napari_pde.io.reader import list_series

_MAX_LISTED = 12


def show_info(path: str, series: str | None = None) -> None:
    facts, all_series = [("file", path)], list_series(path) if series is None else []
    if len(all_series) > 1:
        facts += [
            (f"series {number}", f"{each.name}: {each.description}") for number, each in enumerate(all_series)
        ]
        facts += [("", "pick one with --series, by its number or its name")]
    else:
        facts += _facts(read(path, lazy=True, series=series))
    sys.stdout.write("".join(f"{label:<12} {text}\n" for label, text in facts))  # at once, to suit `| head`


def shape_text(volume: Volume) -> str:
    return f"{' x '.join(map(str, volume.data.shape))} ({', '.join(volume.axes)})"


def spacing_text(volume: Volume) -> str:
    return f"{' x '.join(f'{size:.4g}' for size in volume.spacing)} {volume.unit or '(no unit)'}"


def _facts(volume: Volume) -> Iterator[tuple[str, str]]:
    data, spatial = volume.data, list(volume.sizes)
    yield "shape", shape_text(volume)
    yield "voxel size", f"{spacing_text(volume)} ({', '.join(spatial)})"
    yield "values", f"{data.dtype}, {size_text(math.prod(data.shape) * data.dtype.itemsize)}"
    if volume.affine is not None:
        towards = zip(spatial, axis_codes(volume), strict=True)
        yield "orientation", ", ".join(f"{name} to {code}" for name, code in towards)
    if volume.rgb or volume.channel_names:
        yield "channels", ", ".join(volume.channel_names) or "RGBA"[: volume.lengths["c"]]
    if volume.time_step:
        yield "time step", f"{volume.time_step:g} s"
    details = volume.details
    if details.modality:
        yield "modality", details.modality
    for name, each in details.contents.items():
        yield f"axis {name}", each.holds + _format_list(each.values, ": ")
    if details.b_values:
        yield "b-values", _format_list(details.b_values)
    if details.uneven_gaps:
        yield "slices", "unevenly spaced, from {:.3g} to {:.3g} apart".format(*details.uneven_gaps)
    if details.padding:
        yield "padding", " to ".join(f"{each:g}" for each in dict.fromkeys(details.padding))
    if details.labels:
        yield "holds", "labels"
    has_layers = any(each.layer for each in details.segments)
    for segment in details.segments:
        yield f"segment {segment.value}", segment.name + f" (in layer {segment.layer})" * has_layers
    for record in volume.filters:
        yield "filtered by", _record_text(record)


def _record_text(record: dict[str, Any]) -> str:
    parameters = record.get("parameters")
    if isinstance(parameters, dict) and "noise_profile" in parameters:  # hundreds of numbers
        parameters = parameters | {"noise_profile": "…"}
    made_by = f" (napari-pde {record['version']})" if "version" in record else ""
    return f"{record.get('filter')} {json.dumps(parameters, ensure_ascii=False)}{made_by}"


def _format_list(values: Sequence[float | str], prefix: str = "") -> str:
    shown = [each if isinstance(each, str) else f"{each:g}" for each in values[:_MAX_LISTED]]
    return prefix * bool(values) + ", ".join(shown + ["…"] * (len(values) > _MAX_LISTED))

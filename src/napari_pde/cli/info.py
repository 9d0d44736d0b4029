"""``napari-pde info FILE``."""

import json
import math
import sys
from collections.abc import Iterator

from nibabel.orientations import aff2axcodes

from napari_pde.engine.memory import size_text
from napari_pde.io import Volume, read


def show_info(path: str) -> None:
    facts = [("file", path), *_facts(read(path, lazy=True))]
    sys.stdout.write("".join(f"{label:<12} {text}\n" for label, text in facts))  # at once, to suit `| head`


def shape_text(volume: Volume) -> str:
    return f"{' x '.join(map(str, volume.data.shape))} ({', '.join(volume.axes)})"


def spacing_text(volume: Volume) -> str:
    return f"{' x '.join(f'{size:.4g}' for size in volume.spacing)} {volume.unit or '(no unit)'}"


def _facts(volume: Volume) -> Iterator[tuple[str, str]]:
    data, spatial = volume.data, [volume.axes[axis] for axis in volume.spatial_axes]
    yield "shape", shape_text(volume)
    yield "voxel size", f"{spacing_text(volume)} ({', '.join(spatial)})"
    yield "values", f"{data.dtype}, {size_text(math.prod(data.shape) * data.dtype.itemsize)}"
    if volume.affine is not None:
        towards = aff2axcodes(volume.affine)
        yield (
            "orientation",
            ", ".join(f"{name} to {code}" for name, code in zip(spatial, towards, strict=False)),
        )
    if volume.rgb or volume.channel_names:
        yield "channels", ", ".join(volume.channel_names) or "RGBA"[: data.shape[volume.axes.index("c")]]
    if volume.time_step:
        yield "time step", f"{volume.time_step:g} s"
    for record in volume.filters:
        yield (
            "filtered by",
            f"{record.get('filter')} {json.dumps(record.get('parameters'), ensure_ascii=False)}",
        )

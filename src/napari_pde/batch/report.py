"""Write a self-contained HTML report that shows a slice of each image before and after filtering."""

import base64
import io
from collections.abc import Callable
from dataclasses import replace
from html import escape
from pathlib import Path

import numpy as np

from napari_pde.batch.results import Row
from napari_pde.engine.image import reshapable
from napari_pde.io import Volume, read, windows
from napari_pde.io.atomic import atomic_write
from napari_pde.io.axes import flipped, rearranged, standard_names, transposed
from napari_pde.io.volume import SPATIAL_NAMES
from napari_pde.messages import cause_of, collect_warnings
from napari_pde.pipeline.layout import Layout

_MAX_PIXELS, _MAX_CHANNELS = 512, 4
_ADVICE = "What was removed should look like noise. Anatomy in it has been lost from the result."
_DISPLAY_LAYOUT = Layout(SPATIAL_NAMES, "IPL", SPATIAL_NAMES, None, (), None, own_spacing=False)
_HEAD = """<!doctype html>
<html lang="en"><head><meta charset="utf-8"><meta name="generator" content="napari-pde">
<meta http-equiv="Content-Security-Policy"
  content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<meta name="viewport" content="width=device-width"><title>napari-pde report</title><style>
body { font: 15px/1.4 system-ui, sans-serif; background: #1c1f24; color: #e8e8e8; max-width: 1100px;
  margin: 1em auto; padding: 0 1em; overflow-wrap: anywhere }
section { border-top: 1px solid #555; padding-bottom: 1em; break-inside: avoid }
h2 { font-size: 1.1em; margin-bottom: .2em } p { margin: .2em 0 } a { color: inherit }
.slices { display: grid; grid-template-columns: repeat(3, 1fr); gap: 8px; margin-top: .5em }
figure { margin: 0 } figcaption, code { color: #aab; font-size: .85em }
img { width: 100%; max-height: 420px; display: block; image-rendering: pixelated }
.warning { color: #ffcf5c } .error { color: #ff8080 }
</style></head><body>
"""


class Report:
    """Collects the pictures of a study's images, and writes the page."""

    def __init__(self, path: Path, folder: Path, overwrite: bool) -> None:
        if path.suffix.lower() not in (".html", ".htm"):
            raise ValueError(f"the report cannot be called {path.name}; end its name in .html")
        windows.check_name(path)
        if not path.parent.is_dir() and path.parent != folder:
            raise FileNotFoundError(f"the folder {path.parent} does not exist; create it first")
        if path.exists() and not overwrite:
            with path.open("rb") as file:
                if b'content="napari-pde"' not in file.read(200):
                    raise FileExistsError(
                        f"{path} already exists and is not a napari-pde report; choose another name"
                    )
        windows.check_replaceable(path)
        self.path = path
        self._pictures: dict[str, str] = {}

    def add(self, row: Row, source: Callable[[], Volume], result: Volume | Path) -> None:
        try:
            with collect_warnings():
                before = source()
                after = _read_result(result, before) if isinstance(result, Path) else result
                is_removed = bool(row.records[-1]["parameters"].get("removed"))
                self._pictures[row.output] = _pictures(before, before.with_data(after.data), is_removed)
        except (ValueError, OSError, MemoryError) as error:
            self._pictures[row.output] = _paragraph(f"No pictures: {cause_of(error)}", "warning")

    def write(self, rows: list[Row], summary: str) -> None:
        links = [
            f'<a href="#f{index}" class="{"error" if row.error else "warning"}">{escape(row.input)}</a>'
            for index, row in enumerate(rows)
            if row.error or row.warnings
        ]
        with (
            atomic_write(self.path, overwrite=True) as temporary,
            temporary.open("w", encoding="utf-8", errors="replace") as page,
        ):
            page.write(f"{_HEAD}<h1>napari-pde report</h1>{_paragraph(summary)}{_paragraph(_ADVICE)}")
            page.write(f"<p>Look first at: {', '.join(links)}</p>\n" if links else "")
            page.writelines(self._section(index, row) for index, row in enumerate(rows))
            page.write("</body></html>\n")

    def _section(self, index: int, row: Row) -> str:
        parts = [] if row.error else [_paragraph(f"{row.summary}; written as {row.output}")]
        parts += [f"<p><code>{escape(each)}</code></p>" for each in row.commands]
        parts += [_paragraph(each, "warning") for each in row.warnings]
        end = _paragraph(f"Failed: {row.error}", "error") if row.error else self._pictures.get(row.output, "")
        return f'<section id="f{index}"><h2>{escape(row.input)}</h2>{"".join(parts)}{end}</section>\n'


def _paragraph(text: str, kind: str = "fact") -> str:
    return f'<p class="{kind}">{escape(text)}</p>'


def _read_result(path: Path, source: Volume) -> Volume:
    """Read a result with its source's axes. A format may reorder them, and add or drop some of length 1."""
    stored = read(path, lazy=True)
    if path.suffix.lower() == ".npy":
        return source.with_data(stored.data)
    data = rearranged(reshapable(stored.data), stored.axes, standard_names(source.axes))
    if data.shape != source.data.shape:
        raise ValueError(f"{path.name} has another shape than its input")
    return source.with_data(data)


def _pictures(before: Volume, after: Volume, is_removed: bool) -> str:
    count = 1 if before.rgb else before.lengths.get("c", 1)
    parts = []
    for channel in range(min(count, _MAX_CHANNELS)):
        (old, aspect, where), (new, _, _) = (_middle_slice(each, channel) for each in (before, after))
        new = old - new if is_removed else new
        removed = old - new
        low, high = _percentiles(old, 0.5, 99.8)
        spread = _percentiles(np.abs(removed[removed != 0]), 0, 99)[1]
        size = float(np.sqrt(np.mean(np.square(np.nan_to_num(removed, posinf=0, neginf=0)))))
        if count > 1:
            name = before.channel_names[channel] if before.channel_names else f"channel {channel}"
            where = f"{name}, {where}"
        after_text = f"After: both from {_format_number(low)} to {_format_number(high)}"
        removed_text = f"Removed: ±{_format_number(spread)}, root mean square {_format_number(size)}"
        figures = [
            _figure(old, low, high, aspect, f"Before: {where}"),
            _figure(new, low, high, aspect, after_text),
            _figure(removed, -spread, spread, aspect, removed_text),
        ]
        parts.append(f'<div class="slices">{"".join(figures)}</div>')
    if count > _MAX_CHANNELS:
        parts.append(_paragraph(f"The first {_MAX_CHANNELS} of {count} channels."))
    return "".join(parts)


def _middle_slice(volume: Volume, channel: int) -> tuple[np.ndarray, float, str]:
    """Return the middle slice, its aspect ratio and a caption.

    A scan is shown upright, in the plane of its slices if they are thick. A large slice is cropped, as
    shrinking it would hide the noise.
    """
    volume = replace(volume, data=reshapable(volume.data))
    upright = _DISPLAY_LAYOUT.reorientations(volume)[0]
    volume = transposed(
        flipped(volume, [volume.axes[axis] for axis in upright.flipped]), upright.reorder(volume.axes)
    )
    space, sizes, lengths = list(volume.sizes), volume.sizes, volume.lengths
    if len(space) == 3:
        thickest, thinnest = max(space, key=sizes.__getitem__), min(space, key=lengths.__getitem__)
        is_slab = 4 * lengths[thinnest] < max(lengths[name] for name in space)
        space.remove(
            thickest if sizes[thickest] > 1.5 * min(sizes.values()) else thinnest if is_slab else space[0]
        )
    region: dict[str, int | slice] = {name: length // 2 for name, length in lengths.items()}
    for name in space:
        start = max(0, (lengths[name] - _MAX_PIXELS) // 2)
        region[name] = slice(start, start + _MAX_PIXELS)
    if "c" in region:
        region["c"] = slice(3) if volume.rgb else channel
    plane = np.asarray(volume.data[tuple(region.values())], np.float64)
    if volume.rgb:
        plane = np.moveaxis(plane, [name for name in volume.axes if name in (*space, "c")].index("c"), -1)
    aspect = plane.shape[1] * sizes[space[1]] / (plane.shape[0] * sizes[space[0]])
    is_cropped = any(lengths[name] > _MAX_PIXELS for name in space)
    return plane, aspect, "middle slice" + ", its centre" * is_cropped


def _format_number(value: float) -> str:
    return f"{float(f'{value:.3g}'):g}"


def _percentiles(values: np.ndarray, *which: float) -> list[float]:
    finite = values[np.isfinite(values)]
    return np.percentile(finite if finite.size else 0, which).tolist()


def _figure(plane: np.ndarray, low: float, high: float, aspect: float, caption: str) -> str:
    from PIL import Image

    normalised = (plane - low) / (high - low) if high > low else np.full(plane.shape, 0.5)
    file = io.BytesIO()
    Image.fromarray(np.rint(255 * np.nan_to_num(normalised).clip(0, 1)).astype(np.uint8)).save(file, "PNG")
    source = f"data:image/png;base64,{base64.b64encode(file.getvalue()).decode()}"
    style = f"aspect-ratio:{aspect:.4f};max-width:{420 * aspect:.0f}px"
    picture = f'<img alt="" style="{style}" src="{source}">'
    return f"<figure>{picture}<figcaption>{escape(caption)}</figcaption></figure>"

"""napari's sliders show an index. Where we know what it stands for, the slider's label says so."""

from weakref import WeakKeyDictionary, ref

from napari.components import ViewerModel
from napari.layers import Layer

from napari_pde.plugin.layers.geometry import finest_level
from napari_pde.plugin.layers.metadata import source_in
from napari_pde.plugin.widgets.qt.number import number_text

_CAPTIONERS: WeakKeyDictionary[ViewerModel, "_Captioner"] = WeakKeyDictionary()


def caption_sliders(viewer: ViewerModel) -> None:
    """From now on, also once the widget is closed: its sweep may stay."""
    if viewer not in _CAPTIONERS:
        _CAPTIONERS[viewer] = _Captioner(viewer)


class _Captioner:
    def __init__(self, viewer: ViewerModel) -> None:
        self._viewer = ref(viewer)
        self._displaced: dict[str, str] = {}  # the label that each of our captions stands in for
        events = viewer.dims.events
        for emitter in (
            events.point,
            events.axis_labels,
            viewer.layers.events.inserted,
            viewer.layers.events.removed,
        ):
            emitter.connect(self._update, position="last")
        self._update()

    def _update(self) -> None:
        if (viewer := self._viewer()) is None:
            return
        dims = viewer.dims
        plain = [self._displaced.get(label, label) for label in dims.axis_labels]
        labels = list(plain)
        for layer in sorted(viewer.layers, key=lambda layer: layer.visible):
            if layer.ndim <= min(dims.ndim, len(labels)):
                for axis, caption in _captions(layer, dims.point).items():
                    labels[axis - layer.ndim] = caption
        self._displaced = dict(zip(labels, plain, strict=True))
        if tuple(labels) != dims.axis_labels:
            dims.axis_labels = tuple(labels)


def _captions(layer: Layer, point: tuple[float, ...]) -> dict[int, str]:
    source, captions = source_in(layer.metadata), {}
    known: dict[str, tuple[str, tuple[float | str, ...]]] = {"c": ("", source.channel_names)}
    for name, content in source.details.contents.items():
        known |= dict.fromkeys((name, content.holds), (content.holds, content.values))
    for axis, label in enumerate(layer.axis_labels):
        holds, values = known.get(label, ("", ()))
        if values and hasattr(layer, "multiscale") and len(values) == finest_level(layer).shape[axis]:
            index = round(layer.world_to_data(point)[axis])
            if 0 <= index < len(values):
                value, (what, _, unit) = values[index], holds.partition(" in ")
                captions[axis] = (
                    value if isinstance(value, str) else f"{what} {number_text(value)} {unit}".strip()
                )
    return captions

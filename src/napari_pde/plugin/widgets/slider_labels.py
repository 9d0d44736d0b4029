"""Label napari's dimension sliders with the current channel name or parameter value."""

from weakref import WeakKeyDictionary, ref

from napari.components import ViewerModel
from napari.layers import Layer

from napari_pde.catalogue import FILTERS
from napari_pde.plugin.layers.geometry import finest_level
from napari_pde.plugin.layers.metadata import filters_in, source_in
from napari_pde.plugin.widgets.wording import format_number

_LABELLERS: WeakKeyDictionary[ViewerModel, "_SliderLabeller"] = WeakKeyDictionary()


def label_sliders(viewer: ViewerModel) -> None:
    """Keep a viewer's slider labels up to date, even after the widget closes, as its results remain."""
    if viewer not in _LABELLERS:
        _LABELLERS[viewer] = _SliderLabeller(viewer)


class _SliderLabeller:
    def __init__(self, viewer: ViewerModel) -> None:
        self._viewer = ref(viewer)
        self._original_labels: dict[str, str] = {}  # the label that each of our captions stands in for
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
        plain = [self._original_labels.get(label, label) for label in dims.axis_labels]
        labels = list(plain)
        for layer in sorted(viewer.layers, key=lambda layer: layer.visible):
            if layer.ndim <= min(dims.ndim, len(labels)):
                for axis, caption in _captions(layer, dims.point).items():
                    labels[axis - layer.ndim] = caption
        self._original_labels = dict(zip(labels, plain, strict=True))
        if tuple(labels) != dims.axis_labels:
            dims.axis_labels = tuple(labels)


def _swept_labels(layer: Layer) -> dict[str, str]:
    """Map the name of each parameter that a layer sweeps to the label of its control."""
    return {
        each.name: each.about.label.lower()
        for record in filters_in(layer.metadata)
        if record.get("filter") in FILTERS
        for each in FILTERS[record["filter"]].parameters
        if each.name in record.get("parameters", {}).get("sweep", ())[:1]
    }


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
                what = _swept_labels(layer).get(what, what)
                if not isinstance(value, str):  # the number goes first, as napari cuts a long label off
                    value = f"{format_number(value)} {unit}".strip() + f" ({what})"
                captions[axis] = value
    return captions

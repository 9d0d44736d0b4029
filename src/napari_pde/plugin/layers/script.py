"""A call from a widget, written out as Python."""

from typing import Any

from napari.layers import Layer

from napari_pde.plugin.layers.layer_run import LayerRun


def as_python(call: LayerRun) -> str:
    layers = ", ".join(map(_literal, call.source.layers))
    arguments = [
        f"[{layers}]" if call.source.is_joined else layers,
        f"pde.{call.step.filter.name}",
        *(f"{name}={_literal(value)}" for name, value in call.step.keywords.items()),
    ]
    return (
        "import napari\n"
        "import napari_pde as pde\n\n"
        "viewer = napari.current_viewer()\n"
        "result = pde.filter_layer(\n"
        + "".join(f"    {argument},\n" for argument in arguments)
        + (")\nviewer.layers.extend(result)\n" if call.source.is_joined else ")\nviewer.add_layer(result)\n")
    )


def _literal(value: Any) -> str:
    # repr keeps every bit of a float, and keeps a name a string whatever is in it.
    return f"viewer.layers[{value.name!r}]" if isinstance(value, Layer) else repr(value)

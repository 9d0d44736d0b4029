"""Put the library's names for filters, parameters and choices into the words that the widgets show."""

import re
from collections.abc import Collection, Iterable, Mapping
from typing import Any

from napari_pde.catalogue import FILTERS
from napari_pde.plugin.layers.layer_run import short_title
from napari_pde.plugin.widgets.qt.text import format_number
from napari_pde.registry.parameters import Parameter

TOP_HAT = "Top-hat"

_CHOICES = {
    "auto": "Automatic",
    "gaussian": "As found in the image",
    "rician": "Magnitude MRI (Rician)",
    "poisson": "Photon counts (Poisson)",
    "trained": "Trained diffusion",
    "series": "Series of repeats",
    "coherence_enhancing": "Coherence-enhancing",
    "perona_malik": "Perona–Malik",
    "face": "Between neighbours",
    "full": "All around",
}
_SYMBOLS = ("kappa", "sigma", "dt", "iterations", "presmooth")  # names that are no everyday words
_MAX_DESCRIBED = 3


def choice_label(value: Any) -> str:
    if isinstance(value, bool):
        return "Yes" if value else "No"
    return _CHOICES.get(value, str(value).replace("_", " ").capitalize())


def tooltip_of(parameter: Parameter) -> str:
    """Return a parameter's help, with its choices as the list shows them, and its name in Python."""
    text = parameter.about.help.replace("(kappa)", "(κ)")
    for choice in {*parameter.choices, "poisson"}:
        text = re.sub(rf"\b{choice}\b", f"“{choice_label(choice)}”", text)
    return f"{text} In Python: {parameter.name}."


def in_widget_words(text: str, parameters: Iterable[Parameter]) -> str:
    """Replace the keywords in one of the library's messages by the labels of their controls."""
    for each in parameters:
        name, label = each.name, each.about.label
        for choice in each.choices:
            text = text.replace(f'{name}="{choice}"', f"{label} “{choice_label(choice)}”")
        text = re.sub(rf"\b{name}=", f"{label} ", text).replace(f"`{name}`", label)
        is_symbol = name in _SYMBOLS or "_" in name
        text = re.sub(rf"(?i)^{name}(?= is )", label, text)
        text = re.sub(rf"(?<![^\s(]){name}(?![^\s,;)])", label, text) if is_symbol else text
    return text


def step_title(name: str, parameters: Mapping[str, Any]) -> str:
    if name == "opening" and parameters.get("removed"):
        return TOP_HAT
    return short_title(FILTERS[name]) + " (what it removes)" * bool(parameters.get("removed"))


def step_description(
    name: str, parameters: Mapping[str, Any], given: Collection[str], unit: str | None
) -> str:
    """Describe a step by its title and the main numbers that were given for it."""
    is_in_voxels = set(parameters.get("spacing", ())) == {1}
    numbers = [
        f"{each.about.label.lower()} {format_number(parameters[each.name])}"
        + f" {unit}" * bool(each.about.kind == "length" and unit and not is_in_voxels)
        for each in FILTERS[name].controlled
        if each.name in given and type(parameters.get(each.name)) in (int, float)
    ]
    return ", ".join([step_title(name, parameters), *numbers[:_MAX_DESCRIBED]])

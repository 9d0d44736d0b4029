"""Put the library's names, numbers, warnings and errors into the words that the widgets show."""

import logging
import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

from napari_pde.catalogue import FILTERS
from napari_pde.messages import cause_of, is_foreseen
from napari_pde.noise.profile import NoiseProfile
from napari_pde.noise.summary import NoiseScale, in_words, two_digits
from napari_pde.plugin.layers.layer_run import short_title
from napari_pde.plugin.layers.source_layers import SourceLayers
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
_MAX_LISTED_CHANNELS = 4


def format_number(value: float) -> str:
    return f"{value:.0f}" if 1000 <= abs(value) < 1e7 else f"{value:.3g}"


def error_message(error: Exception) -> str:
    """Describe an error in one short sentence. An unexpected error is also logged in full."""
    text = " ".join(cause_of(error).split()).removesuffix(":")
    if not is_foreseen(error):
        logging.getLogger("napari_pde").error("A filter failed", exc_info=error)
    return sentence(text if len(text) <= 300 else text[:300] + "…")


def sentence(text: str) -> str:
    """Capitalise text, unless it begins with a file name, and end it with a full stop."""
    first = text[0].upper() if text.split()[0].rstrip(",:;").isalpha() else text[0]
    return first + text[1:] + ("" if text[-1] in ".…?!" else ".")


def sentences(texts: Iterable[str], between: str = " ") -> str:
    return between.join(sentence(text) for text in dict.fromkeys(texts) if text)


def noise_in_words(profiles: Sequence[NoiseProfile], source: SourceLayers) -> str:
    """Say what noise was found, with a line for each of a few channels."""
    modality, names = source.image.modality, dict(enumerate(source.volume.channel_names))
    if profiles[0].colour:  # these are of mixtures of the channels
        return f"Found noise of about {two_digits(NoiseScale.of(profiles).level)} in the three colours."
    if not 1 < len(profiles) <= _MAX_LISTED_CHANNELS:
        return f"Found {in_words(profiles, modality)}."
    return "\n".join(
        f"Found in {names.get(index) or f'channel {index}'}: {in_words([each], modality)}."
        for index, each in enumerate(profiles)
    )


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
    text = re.sub(r"[;,] [^;,]* the unit of spacing", "", text)  # the unit stands beside each length
    text = re.sub(r"time_axis=(\d+)", r"setting axis \1 to time under Axes", text)
    text = text.replace("give time_axis for an array", "set one to time under Axes")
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


def describe_values(
    parameters: Iterable[Parameter], values: Mapping[str, Any], unit: str | None
) -> list[str]:
    """Put each value after the label of its control."""
    parts = []
    for each in parameters:
        if (value := values.get(each.name)) is not None:
            text = f"“{choice_label(value)}”" if isinstance(value, str | bool) else format_number(value)
            parts.append(
                f"{each.about.label.lower()} {text}" + f" {unit}" * bool(unit and each.about.kind == "length")
            )
    return parts


def step_description(name: str, values: Mapping[str, Any], given: Collection[str], unit: str | None) -> str:
    """Describe a step by its title and the main numbers that were given for it."""
    numbers = {key: values[key] for key in given if type(values.get(key)) in (int, float)}
    main = [
        each
        for each in FILTERS[name].controlled
        if not each.about.expert or numbers.get(each.name) != each.default
    ]
    is_in_voxels = set(values.get("spacing", ())) == {1}
    described = describe_values(main, numbers, None if is_in_voxels else unit)
    return ", ".join([step_title(name, values), *described[:_MAX_DESCRIBED]])

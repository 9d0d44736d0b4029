"""Write the calls that made a result as a Python script."""

from collections.abc import Container, Sequence
from dataclasses import dataclass
from typing import Any
from weakref import WeakKeyDictionary, ref

from napari.layers import Layer

from napari_pde.pipeline.step import Step


@dataclass(frozen=True, eq=False)
class Call:
    """One call of `filter_layer`, and the call that made its input, if there was one."""

    inputs: tuple[ref[Layer], ...]
    step: Step
    earlier: "Call | None"

    @classmethod
    def on(cls, layers: Sequence[Layer], step: Step) -> "Call":
        return cls(tuple(map(ref, layers)), step, call_that_made(layers))


_MADE_BY: WeakKeyDictionary[Layer, tuple[Call, int]] = WeakKeyDictionary()  # with its place in the results


def remember_call(inputs: Sequence[Layer], step: Step, results: Sequence[Layer]) -> None:
    """Note what made some layers, until their voxels are edited."""
    call = Call.on(inputs, step)
    for index, layer in enumerate(results):
        _MADE_BY[layer] = call, index
        for name in {"data", "paint"} & layer.events.emitters.keys():
            layer.events[name].connect(_forget_call)


def call_that_made(layers: Sequence[Layer]) -> Call | None:
    """Return the call whose results are exactly these layers."""
    call = _MADE_BY[layers[0]][0] if layers[0] in _MADE_BY else None
    is_whole = call and [_MADE_BY.get(each) for each in layers] == [
        (call, i) for i in range(len(call.inputs))
    ]
    return call if is_whole else None


def calls_up_to(last: Call, available: Container[Any]) -> list[Call]:
    """List the calls that lead to this one, from the earliest that the available layers can repeat."""
    calls = [last]
    while (earlier := calls[0].earlier) is not None and _is_repeatable(earlier, available):
        calls.insert(0, earlier)
    while not all(each() in available for each in calls[0].inputs):
        del calls[0]
        if not calls:
            raise ValueError("the image that this result was made from has been removed")
    return calls


def as_python(calls: Sequence[Call]) -> str:
    is_joined, layers = len(calls[0].inputs) > 1, ", ".join(_literal(each()) for each in calls[0].inputs)
    lines = ["import napari", "import napari_pde as pde", "", "viewer = napari.current_viewer()"]
    for call in calls:
        arguments = [
            "result" if call is not calls[0] else f"[{layers}]" if is_joined else layers,
            f"pde.{call.step.filter.name}",
            *(f"{name}={_literal(value)}" for name, value in call.step.keywords.items()),
        ]
        lines += ["result = pde.filter_layer(", *(f"    {argument}," for argument in arguments), ")"]
    return "\n".join(
        [*lines, "viewer.layers.extend(result)" if is_joined else "viewer.add_layer(result)", ""]
    )


def _forget_call(event: Any) -> None:
    _MADE_BY.pop(event.source, None)


def _is_repeatable(call: Call, available: Container[Any]) -> bool:
    """Tell whether a script can name the call's mask and direction field."""
    return all(
        value in available if isinstance(value, Layer) else not hasattr(value, "shape")
        for value in call.step.keywords.values()
    )


def _literal(value: Any) -> str:
    # repr keeps every bit of a float, and keeps a name a string whatever is in it.
    return f"viewer.layers[{value.name!r}]" if isinstance(value, Layer) else repr(value)

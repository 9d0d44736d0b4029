"""Load the trained weights. A released version never changes, so that a record keeps its result."""

from dataclasses import dataclass
from functools import cache
from importlib.resources import files

import numpy as np

from napari_pde.filters.denoise.trained.convolution import transformed

VERSIONS = (1,)
MOST_FEATURES = 64  # of any layer


@dataclass(frozen=True, eq=False)
class Layer:
    """Holds a convolution with three taps along one axis. Axes count as in 3-D: in 2-D they are 1 and 2."""

    axis: int
    weights: np.ndarray
    bias: np.ndarray


@dataclass(frozen=True, eq=False)
class Level:
    """Holds one resolution of the U-Net: its layers before and after the next, which is half as fine.

    Hints are the numbers that describe the whole image to the network: its spacing and noise correlation.
    """

    input_weights: np.ndarray  # voxels of a cell × inputs × features
    hints: np.ndarray  # what each hint adds to the features, and last what is always added
    before: tuple[Layer, ...]  # in pairs: v += second(relu(first(v)))
    coarser: "Level | None"
    after: tuple[Layer, ...]
    output_weights: np.ndarray  # voxels of a cell × features × outputs

    def reach(self, axis: int) -> int:
        own = sum(layer.axis == axis for layer in (*self.before, *self.after))
        return own + (2 * self.coarser.reach(axis) + 1 if self.coarser else 0)

    @property
    def period(self) -> int:
        """The length of a pair of the coarsest level's cells, in voxels of this level."""
        return 2 * self.coarser.period if self.coarser else 2


@cache
def network(version: int, ndim: int) -> Level:
    with (files(__package__) / f"v{version}_{ndim}d.npz").open("rb") as file, np.load(file) as stored:
        arrays = {name: stored[name].astype(np.float32) for name in stored.files}

    def layers(part: str) -> tuple[Layer, ...]:
        return tuple(
            Layer(
                int(axis) + 3 - ndim, transformed(arrays[f"{part}.weights"][i]), arrays[f"{part}.biases"][i]
            )
            for i, axis in enumerate(arrays[f"{part}.axes"])
        )

    def level(depth: int) -> Level:
        voxels = 2**ndim if depth else 1
        (input_weights,), (output_weights,) = arrays[f"{depth}.enter"], arrays[f"{depth}.leave"]
        if not depth:
            input_weights = input_weights[: 3 * ndim + 1]  # training pads the inputs to whole lanes
        return Level(
            input_weights=input_weights.reshape(voxels, -1, input_weights.shape[1]),
            hints=arrays[f"{depth}.hints"],
            before=layers(f"{depth}.before"),
            coarser=level(depth + 1) if f"{depth + 1}.enter" in arrays else None,
            after=layers(f"{depth}.after"),
            output_weights=output_weights.reshape(len(output_weights), voxels, -1).swapaxes(0, 1),
        )

    return level(0)

"""The trained weights. A released version never changes, so that a record gives the same result for good."""

from dataclasses import dataclass
from functools import cache
from importlib.resources import files

import numpy as np

from napari_pde.filters.denoise.trained.mixing import packed

VERSIONS = (1,)


@dataclass(frozen=True, eq=False)
class Layer:
    """Three taps along an axis. Axes count as in 3-D, so a 2-D network's are 1 and 2."""

    axis: int
    weights: np.ndarray
    bias: np.ndarray


@dataclass(frozen=True, eq=False)
class Level:
    """The network's work on one grid, around that on the next, whose cells are two voxels a side."""

    enter: np.ndarray  # voxels of a cell × inputs × fields
    hints: np.ndarray  # what each hint adds to the fields, and last what is always added
    before: tuple[Layer, ...]  # in pairs: v += second(relu(first(v)))
    coarser: "Level | None"
    after: tuple[Layer, ...]
    leave: np.ndarray  # voxels of a cell × fields × outputs

    def reach(self, axis: int) -> int:
        own = sum(layer.axis == axis for layer in (*self.before, *self.after))
        return own + (2 * self.coarser.reach(axis) + 1 if self.coarser else 0)

    @property
    def period(self) -> int:
        """The edge of the coarsest cells."""
        return 2 * self.coarser.period if self.coarser else 1


@cache
def network(version: int, ndim: int) -> Level:
    with (files(__package__) / f"v{version}_{ndim}d.npz").open("rb") as file, np.load(file) as stored:
        arrays = {name: stored[name].astype(np.float32) for name in stored.files}

    def layers(part: str) -> tuple[Layer, ...]:
        return tuple(
            Layer(int(axis) + 3 - ndim, packed(arrays[f"{part}.weights"][i]), arrays[f"{part}.biases"][i])
            for i, axis in enumerate(arrays[f"{part}.axes"])
        )

    def level(depth: int) -> Level:
        voxels, (enter,), (leave,) = (
            2**ndim if depth else 1,
            arrays[f"{depth}.enter"],
            arrays[f"{depth}.leave"],
        )
        if not depth:
            enter = enter[: 3 * ndim + 1]  # training pads the inputs to whole lanes
        return Level(
            enter=enter.reshape(voxels, -1, enter.shape[1]),
            hints=arrays[f"{depth}.hints"],
            before=layers(f"{depth}.before"),
            coarser=level(depth + 1) if f"{depth + 1}.enter" in arrays else None,
            after=layers(f"{depth}.after"),
            leave=leave.reshape(len(leave), voxels, -1).swapaxes(0, 1),
        )

    return level(0)

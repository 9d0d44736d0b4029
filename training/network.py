"""The trained diffusion in PyTorch. Arrays are a batch, the spatial axes, and then the fields."""

import itertools

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from napari_pde.engine.lanes import WIDTH
from training.layers import Linear, Residuals, neighbours

SATURATION = 8.0  # in noise levels


def shifted(x: Tensor, axis: int, by: int) -> Tensor:
    """The value one voxel on (1) or back (-1), and zero past the end."""
    size = x.shape[axis]
    padding = [0, 0] * (x.ndim - 1 - axis) + ([0, 1] if by > 0 else [1, 0])
    return functional.pad(x.narrow(axis, int(by > 0), size - 1), padding)


def weights(taps: int, inputs: int, outputs: int, gain: float) -> nn.Parameter:
    return nn.Parameter(torch.randn(taps, inputs, outputs) * gain / (taps * inputs) ** 0.5)


def linear(x: Tensor, matrix: Tensor) -> Tensor:
    return Linear.apply(x.reshape(-1, x.shape[-1]), matrix).reshape(*x.shape[:-1], -1)


class Blocks(nn.Module):
    """Layers of three taps, each along one of the axes, in pairs: v += second(relu(first(v)))."""

    def __init__(self, width: int, axes: list[int]) -> None:
        super().__init__()
        self.axes = axes
        self.weights = nn.ParameterList(weights(3, width, width, (1.2, 0.3)[i % 2]) for i in range(len(axes)))
        self.biases = nn.ParameterList(torch.zeros(width) for _ in axes)

    def forward(self, v: Tensor, tables: list[np.ndarray]) -> Tensor:
        if not self.axes:
            return v
        parameters = itertools.chain(*zip(self.weights, self.biases, strict=True))
        taps = [tables[axis] for axis in self.axes]
        return Residuals.apply(v.reshape(-1, v.shape[-1]), taps, *parameters).reshape(v.shape)


def to_cells(x: Tensor) -> Tensor:
    """Each cell of two voxels a side becomes one voxel, with their fields side by side."""
    ndim, halves = x.ndim - 2, [size // 2 for size in x.shape[1:-1]]
    x = x.reshape(len(x), *itertools.chain(*((half, 2) for half in halves)), -1)
    return x.permute(0, *range(1, 2 * ndim, 2), *range(2, 2 * ndim + 1, 2), -1).reshape(len(x), *halves, -1)


def from_cells(x: Tensor) -> Tensor:
    ndim, halves = x.ndim - 2, x.shape[1:-1]
    x = x.reshape(len(x), *halves, *(2,) * ndim, -1)
    order = itertools.chain(*((axis, axis + ndim) for axis in range(1, ndim + 1)))
    return x.permute(0, *order, -1).reshape(len(x), *(2 * half for half in halves), -1)


class Level(nn.Module):
    """The work on one grid, around that on the coarser ones."""

    def __init__(self, ndim: int, inputs: int, outputs: int, design: list[dict]) -> None:
        super().__init__()
        own, *coarser = design
        width = own["width"]
        self.enter, self.hints = weights(1, inputs, width, 1), nn.Linear(2 * ndim, width)
        self.before, self.after = Blocks(width, own["before"]), Blocks(width, own["after"])
        self.coarser = Level(ndim, width << ndim, width << ndim, coarser) if coarser else None
        self.leave = weights(1, width, outputs, 0.2)

    def forward(self, x: Tensor, hints: Tensor, inside: Tensor, beyond: Tensor) -> Tensor:
        tables = neighbours(inside[..., 0].numpy() > 0)
        bias = self.hints(hints).reshape(len(x), *(1,) * (x.ndim - 2), -1)
        v = self.before(linear(x, self.enter) + bias, tables)
        if self.coarser:
            # A cell with any wall in it is a wall, or a thin one could be crossed.
            past = to_cells(beyond).amin(-1, keepdim=True)
            whole = to_cells(inside + beyond).amin(-1, keepdim=True) * (1 - past)
            v = v + from_cells(self.coarser(to_cells(v * inside), hints, whole, past) * whole)
        return linear(self.after(v, tables), self.leave)


class Diffusion(nn.Module):
    def __init__(self, ndim: int, design: list[dict]) -> None:
        super().__init__()
        self.axes = range(1, ndim + 1)
        self.finest = Level(ndim, WIDTH, WIDTH, design)

    def forward(self, image: Tensor, level: Tensor, hints: Tensor, inside: Tensor, beyond: Tensor) -> Tensor:
        faces = [inside * shifted(inside, axis, 1) for axis in self.axes]
        levels = [(level + shifted(level, axis, 1)) / 2 for axis in self.axes]
        slopes, trends = [], []
        for axis, face, between in zip(self.axes, faces, levels, strict=True):
            slope, trend = ((shifted(x, axis, 1) - x) * face / between for x in (image, level))
            slopes += [slope, shifted(slope, axis, -1)]
            trends.append(2 * (trend + shifted(trend, axis, -1)))
        gate = torch.rsqrt(1 + sum(each * each for each in slopes) / (len(slopes) * SATURATION**2))
        inputs = torch.stack([*(each * gate for each in slopes), *trends, 4 * (1 - gate)], -1)
        inputs = functional.pad(inputs, (0, WIDTH - inputs.shape[-1]))
        out = self.finest(inputs, hints, inside[..., None], beyond[..., None])
        out = out[..., : len(slopes)].movedim(-1, 0).contiguous().unbind()
        for axis, face, between in zip(self.axes, faces, levels, strict=True):
            # Both voxels have a say in the flux across their face.
            flux = out[2 * axis - 2] + shifted(out[2 * axis - 1], axis, 1)
            flux = flux * (face * between * torch.minimum(gate, shifted(gate, axis, 1)))
            image = image + flux - shifted(flux, axis, -1)
        return image

"""The network's layers for PyTorch, on the product's own kernel: on a CPU that is several times as quick.

Fields have a row for each voxel of a batch. Rows at walls hold anything, as no other row reads them.
"""

import numpy as np
import torch

from napari_pde.engine.jit import kernel
from napari_pde.engine.lanes import WIDTH, fma, load, store
from napari_pde.filters.denoise.trained.mixing import mix, packed

_BATCH = 96  # rows whose fields stay in the first cache


def neighbours(inside: np.ndarray) -> list[np.ndarray]:
    """For each spatial axis the rows before, at and after each voxel. A wall is the row past the last."""
    own = np.arange(inside.size, dtype=np.uint32).reshape(inside.shape)
    tables = []
    for axis in range(1, inside.ndim):
        low, high = ((slice(None),) * axis + (part,) for part in (slice(-1), slice(1, None)))
        table, face = np.full((3, *inside.shape), inside.size, np.uint32), inside[low] & inside[high]
        table[1] = own
        np.copyto(table[0][high], own[low], where=face)
        np.copyto(table[2][low], own[high], where=face)
        tables.append(table.reshape(3, -1))
    return tables


def _mixed(x, taps, weights, bias=None, floor=-np.inf, base=None):
    out = np.empty((taps.shape[1] + 1, weights.shape[2]), np.float32)
    out[-1] = 0
    bias = np.zeros(weights.shape[2], np.float32) if bias is None else bias
    mix((x, x, x), taps, packed(weights), bias, np.float32(floor), base, out, taps[len(taps) // 2])
    return out


def _backwards(gradient, taps, weights, base=None):
    return _mixed(gradient, taps, weights[::-1].transpose(0, 2, 1), base=base)


def _of_weights(x, taps, gradient):
    weights = np.zeros((len(taps), x.shape[1], gradient.shape[1]), np.float32)
    bias = np.zeros(gradient.shape[1], np.float32)
    _add_products(x, taps, gradient, weights, bias)
    return [torch.from_numpy(weights), torch.from_numpy(bias)]


@kernel
def _add_products(x, taps, gradient, weights, bias):
    for first in range(0, taps.shape[1], _BATCH):
        rows = range(np.uintp(first), np.uintp(min(first + _BATCH, taps.shape[1])))
        for column in range(0, len(bias), WIDTH):
            total = load(bias, column)
            for row in rows:
                total = total + load(gradient[row], column)
            store(bias, column, total)
            for tap in range(len(taps)):
                table, own = taps[tap], weights[tap]
                for k in range(0, x.shape[1], 4):
                    a0, a1, a2, a3 = (
                        load(own[k], column),
                        load(own[k + 1], column),
                        load(own[k + 2], column),
                        load(own[k + 3], column),
                    )
                    for row in rows:
                        g, fields = load(gradient[row], column), x[table[row], k : k + 4]
                        a0, a1 = fma(g, fields[0], a0), fma(g, fields[1], a1)
                        a2, a3 = fma(g, fields[2], a2), fma(g, fields[3], a3)
                    store(own[k], column, a0)
                    store(own[k + 1], column, a1)
                    store(own[k + 2], column, a2)
                    store(own[k + 3], column, a3)


@kernel
def _zero_where_idle(gradient, hidden):
    for i in range(np.uintp(len(gradient))):
        gradient[i] = gradient[i] if hidden[i] > 0 else 0


def _with_zero_row(fields: torch.Tensor) -> np.ndarray:
    return torch.cat([fields.detach(), fields.new_zeros(1, fields.shape[1])]).numpy()


class Linear(torch.autograd.Function):
    """x @ weights[0]."""

    @staticmethod
    def forward(context, x, weights):
        context.kept = (
            x.detach().contiguous().numpy(),
            np.arange(len(x), dtype=np.uint32)[None],
            weights.detach().numpy(),
        )
        return torch.from_numpy(_mixed(*context.kept)[:-1])

    @staticmethod
    def backward(context, gradient):
        (x, taps, weights), gradient = context.kept, gradient.contiguous().numpy()
        before = (
            torch.from_numpy(_backwards(gradient, taps, weights)[:-1])
            if context.needs_input_grad[0]
            else None
        )
        return before, _of_weights(x, taps, gradient)[0]


class Residuals(torch.autograd.Function):
    """v += second(relu(first(v))) for each pair of layers, each with its taps, its weights and its bias."""

    @staticmethod
    def forward(context, v, taps, *parameters):
        arrays = [each.detach().numpy() for each in parameters]
        layers = list(zip(taps, arrays[::2], arrays[1::2], strict=True))
        v, context.kept = _with_zero_row(v), []
        for first, second in zip(layers[::2], layers[1::2], strict=True):
            hidden = _mixed(v, *first, floor=0)
            context.kept.append((v, hidden, first, second))
            v = _mixed(hidden, *second, base=v)
        return torch.from_numpy(v[:-1])

    @staticmethod
    def backward(context, gradient):
        gradient, found = _with_zero_row(gradient), []
        for v, hidden, first, second in reversed(context.kept):
            inner = _backwards(gradient, *second[:2])
            _zero_where_idle(inner.reshape(-1), hidden.reshape(-1))
            found = _of_weights(v, first[0], inner) + _of_weights(hidden, second[0], gradient) + found
            gradient = _backwards(inner, *first[:2], base=gradient)
        return torch.from_numpy(gradient[:-1]), None, *found

"""The noise estimator in PyTorch. `napari_pde.noise.network` computes the same, and explains it."""

import torch
from torch import Tensor, nn

FIELDS, HIDDEN, SLOTS, BLOCKS = 64, 128, 16, 4


def dense(inputs: int, outputs: int, gain: float = 1.0) -> nn.Linear:
    layer = nn.Linear(inputs, outputs)
    nn.init.normal_(layer.weight, std=gain / inputs**0.5)
    nn.init.zeros_(layer.bias)
    return layer


class BoxSums(torch.autograd.Function):
    """Sum over the cells within a radius, which is its own adjoint.

    The axes are example, window, row, column and field. Two large products are quicker than many small ones.
    """

    @staticmethod
    def forward(context, x: Tensor, radius: int) -> Tensor:
        context.radius = radius
        rows, columns = (
            ((torch.arange(size)[:, None] - torch.arange(size)).abs() <= radius).to(x.dtype)
            for size in x.shape[2:4]
        )
        for band, axis in ((rows, 2), (columns, 3)):
            x = x.movedim(axis, 0)
            x = (band @ x.flatten(1)).view(x.shape).movedim(0, axis)
        return x

    @staticmethod
    def backward(context, gradient: Tensor) -> tuple[Tensor, None]:
        return BoxSums.forward(context, gradient, context.radius), None


class Block(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.attend = dense(FIELDS, 2 * SLOTS)
        self.summary = dense(FIELDS, FIELDS)
        self.slots = dense(2 * FIELDS, FIELDS)
        self.first, self.second = dense(3 * FIELDS, HIDDEN), dense(HIDDEN, FIELDS, 0.3)

    def forward(self, v: Tensor, inside: Tensor, shares: list[Tensor]) -> Tensor:
        flat = v.flatten(1, 3)
        write, read = self.attend(flat).float().transpose(1, 2).split(SLOTS, 1)
        slots = (write + (inside.flatten(1)[:, None] - 1) * 1e4).softmax(2) @ flat
        summary = self.summary(slots).relu().mean(1)
        slots = slots + self.slots(torch.cat([slots, summary[:, None].expand_as(slots)], -1))
        far = (read.softmax(1).transpose(1, 2) @ slots).view(v.shape)
        low = v.to(far.dtype)
        halves = (low * inside.to(far.dtype)).chunk(2, -1)
        near = [
            BoxSums.apply(half, r) * share.to(far.dtype)
            for half, r, share in zip(halves, (1, 3), shares, strict=True)
        ]
        return v + self.second(self.first(torch.cat([low, *near, far], -1)).relu())


class Estimator(nn.Module):
    def __init__(self, features: int) -> None:
        super().__init__()
        self.enter_first, self.enter_second = dense(features, HIDDEN, 0.7), dense(HIDDEN, FIELDS)
        self.blocks = nn.ModuleList(Block() for _ in range(BLOCKS))
        self.leave = dense(FIELDS, 13, 0.1)

    def forward(self, features: Tensor, inside: Tensor) -> Tensor:
        """Return three quantiles each of the log noise, and of the correlation along three axes."""
        inside = inside[..., None].float()
        with torch.autocast("cpu", enabled=False):
            shares = [1 / BoxSums.apply(inside, radius).clamp(min=1) for radius in (1, 3)]
        v = self.enter_second(self.enter_first(features).relu()).float()
        for block in self.blocks:
            v = block(v, inside, shares)
        with torch.autocast("cpu", enabled=False):
            out = self.leave(v)
        middle, below, above = out[..., :12].unflatten(-1, (3, 4)).unbind(-2)
        fine, excess = 2 * features[..., 0] - 4, features[..., 1]
        start = fine - out[..., 12].sigmoid() * excess
        middle = middle + torch.nn.functional.pad(start[..., None], (0, 3))
        return torch.stack([middle - (below - 2).exp(), middle, middle + (above - 2).exp()], -1)

"""Adam in the eigenbasis of each matrix's gradients (Vyas et al., "SOAP", 2024)."""

import torch

_MOMENTUM, _SQUARES, _BASES = 0.95, 0.99, 0.99
_STEPS_PER_BASIS = 20


class Soap(torch.optim.Optimizer):
    def __init__(self, parameters, lr: float, decay: float) -> None:
        super().__init__(parameters, {"lr": lr, "decay": decay})

    @torch.no_grad()
    def step(self) -> None:
        for group in self.param_groups:
            for parameter in group["params"]:
                gradient = parameter.grad.reshape(-1, parameter.shape[-1])
                update = _update(self.state[parameter], gradient).reshape(parameter.shape)
                parameter.mul_(1 - group["lr"] * group["decay"]).sub_(update, alpha=group["lr"])


def _update(state: dict, gradient: torch.Tensor) -> torch.Tensor:
    if not state:
        state.update(count=0, mean=torch.zeros_like(gradient), squares=torch.zeros_like(gradient))
        state.update(rows=gradient @ gradient.T, columns=gradient.T @ gradient)
    state["rows"].addmm_(gradient, gradient.T, beta=_BASES)
    state["columns"].addmm_(gradient.T, gradient, beta=_BASES)
    if state["count"] % _STEPS_PER_BASIS == 0 or state["count"] < _STEPS_PER_BASIS:
        left, right = (_eigenvectors(state[name]) for name in ("rows", "columns"))
        if state["count"]:  # carry the second moments over to the new basis
            state["squares"] = (
                (left.T @ state["left"]) ** 2 @ state["squares"] @ (state["right"].T @ right) ** 2
            )
        state.update(left=left, right=right)
    state["count"] += 1
    left, right, count = state["left"], state["right"], state["count"]
    state["mean"].lerp_(gradient, 1 - _MOMENTUM)
    state["squares"].lerp_((left.T @ gradient @ right) ** 2, 1 - _SQUARES)
    size = (state["squares"] / (1 - _SQUARES**count)).sqrt() + 1e-9
    return left @ (left.T @ state["mean"] @ right / size) @ right.T / (1 - _MOMENTUM**count)


def _eigenvectors(matrix: torch.Tensor) -> torch.Tensor:
    scaled = matrix.double() / (matrix.trace() + 1e-30)
    return torch.linalg.eigh(scaled + 1e-9 * torch.eye(len(matrix)))[1].float()

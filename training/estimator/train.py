"""Generate examples and train the noise estimator on them. Run again, it carries on where it stopped."""

import argparse
import time
from pathlib import Path

import numpy as np
import torch

from training.estimator.examples import Kind, examples
from training.estimator.network import Estimator
from training.soap import Soap
from training.train import rate_at

STEPS = 31_000
# For each kind of example: its number of files, and its share of the steps.
_MIXTURE: dict[Kind, tuple[int, float]] = {
    "plain": (180, 0.45),
    "deep": (70, 0.19),
    "apart": (40, 0.2),
    "stripped": (30, 0.12),
    "texture": (4, 0.04),
}
_KINDS = [kind for kind, (files, _) in _MIXTURE.items() for _ in range(files)]
_SHARD, _BATCH = 500, 16  # examples
_QUANTILES = torch.tensor([0.1, 0.5, 0.9])
_STEPS_PER_CHECKPOINT = 500


def shard(folder: Path, seed: int) -> dict[str, np.ndarray]:
    """Load a file of examples, which is generated if it is not there yet."""
    path = folder / f"{seed}.npz"
    if not path.exists():
        np.savez(folder / f"{seed}.part.npz", **examples(seed, _SHARD, _KINDS[seed]))
        (folder / f"{seed}.part.npz").replace(path)
    return dict(np.load(path))


def losses(network: Estimator, batch: dict[str, torch.Tensor]) -> tuple[torch.Tensor, torch.Tensor]:
    """Return the pinball losses of the noise and of its correlation. Cells with more noise count for more."""
    with torch.autocast("cpu", torch.bfloat16):
        found = network(batch["features"].float(), batch["inside"])
    level, axes = batch["level"], (1, 2, 3)
    weights = batch["varying"] * level.exp()
    weights = weights / weights.sum(axes, keepdim=True) + batch["varying"] / batch["varying"].sum(
        axes, keepdim=True
    )
    truth = torch.cat(
        [level[..., None], batch["correlation"][:, None, None, None].expand(*level.shape, 3)], -1
    )
    error = truth[..., None] - found
    pinball = (torch.maximum(_QUANTILES * error, (_QUANTILES - 1) * error).sum(-1) * weights[..., None]).sum(
        axes
    ) / 2
    return pinball[:, 0], pinball[:, 1:].sum(1)


def train(folder: Path, steps: int) -> None:
    data = [shard(folder / "examples", seed) for seed in range(len(_KINDS))]
    odds = [_MIXTURE[kind][1] / _MIXTURE[kind][0] for kind in _KINDS]
    torch.manual_seed(0)
    network = Estimator(data[0]["features"].shape[-1])
    optimiser, checkpoint, first = Soap(network.parameters(), 0.0, 0.05), folder / "estimator.pt", 0
    if checkpoint.exists():
        first, weights, moments = torch.load(checkpoint)
        network.load_state_dict(weights)
        optimiser.load_state_dict(moments)
    started, seen = time.monotonic(), []
    for step in range(first, steps):
        rng = np.random.default_rng(step)
        own, chosen = data[rng.choice(len(data), p=odds)], rng.choice(_SHARD, _BATCH, replace=False)
        level, correlation = losses(
            network, {name: torch.from_numpy(each[chosen]) for name, each in own.items()}
        )
        optimiser.zero_grad()
        # Under the root, the images whose noise can be known count for more than those whose noise cannot.
        (level + correlation + 0.1).sqrt().mean().backward()
        if torch.isfinite(torch.nn.utils.clip_grad_norm_(network.parameters(), 1.0)):
            optimiser.param_groups[0]["lr"] = 0.4 * rate_at(step, (steps,))
            optimiser.step()
            seen.append([level.mean().item(), level.median().item(), correlation.mean().item()])
        if (step + 1) % _STEPS_PER_CHECKPOINT == 0 or step + 1 == steps:
            torch.save((step + 1, network.state_dict(), optimiser.state_dict()), folder / "estimator.part")
            (folder / "estimator.part").replace(checkpoint)
            arrays = {name: each.half().numpy().T for name, each in network.state_dict().items()}
            np.savez_compressed(folder / "estimator.npz", **arrays)
            minutes = (time.monotonic() - started) / 60
            print(
                f"step {step + 1} of {steps}: losses {np.mean(seen, 0).round(4)}, {minutes:.1f} min",
                flush=True,
            )
            seen = []


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--folder", type=Path, default=Path("build/training"))
    parser.add_argument("--steps", type=int, default=STEPS)
    given = parser.parse_args()
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    (given.folder / "examples").mkdir(parents=True, exist_ok=True)
    train(given.folder, given.steps)


if __name__ == "__main__":
    main()

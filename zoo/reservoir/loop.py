"""The closed loop, step by step: the reference, and the path that wide readouts take through BLAS."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from datamodules.errors import UserError
from zoo.reservoir.threads import product

LIMIT = 1e6


class Diverged(UserError):
    """A rollout left all bounds: `paths` of `total` paths did so first, at `step` (counted from 1)."""

    def __init__(self, step: int, paths: int, total: int) -> None:
        super().__init__(step, paths, total)
        self.step, self.paths, self.total = step, paths, total

    @classmethod
    def check(cls, paths: Tensor) -> None:
        """Raise if any of the paths [batch, steps, outputs] is lost, which is to say not finite."""
        if (lost := ~paths.isfinite().all(2)).any():
            step = int(lost.any(0).int().argmax())
            raise cls(step + 1, int(lost[:, step].sum()), len(lost))

    def __str__(self) -> str:
        shorter = f"Forecast at most {self.step - 1:,} steps, or fit" if self.step > 1 else "Fit"
        return (
            f"The rollout diverged at step {self.step:,}, in {self.paths:,} of {self.total:,} paths. {shorter} again "
            "with data.train_noise=0.01, which teaches a model to return to the data."
        )


class Loop(NamedTuple):
    """The checked arguments of `Reservoir.closed_loop`."""

    state: Tensor
    history: Tensor
    known: Tensor
    weight: Tensor
    fed: Tensor
    noise: Tensor | None
    floor: Tensor


def stepwise(run: Callable[[Tensor, Tensor], tuple[Tensor, Tensor]], loop: Loop) -> tuple[Tensor, Tensor]:
    """`Reservoir.closed_loop`, given the reservoir's driven `run`."""
    state, history, known, weight, fed, noise, floor = loop
    batch, steps = len(state), known.shape[1]
    known = known.expand(batch, -1, -1)
    outputs, lost = weight.new_empty(batch, steps, len(fed)), state.new_zeros(batch, 1, dtype=torch.bool)
    for step in range(steps):
        y = weight[0] + product(torch.cat([history.flatten(1), known[:, step], state], 1), weight[1:])
        if noise is not None:
            y = y + noise[:, step]
        lost = lost | ~(y.abs() <= LIMIT).all(1, keepdim=True)
        outputs[:, step] = y = torch.maximum(y, floor).masked_fill(lost, torch.nan)
        z = history[:, -1].index_copy(1, fed, y)
        history = torch.cat([history[:, 1:], z[:, None]], 1)
        if step + 1 < steps:
            _, state = run(torch.cat([z, known[:, step + 1]], 1)[:, None], state)
    return outputs, state

"""Choosing a ridge penalty on validation data, then refitting with that data."""

import numpy as np
import torch
from torch import Tensor

from zoo.reservoir import Ridge, Sums

PENALTIES = np.logspace(3, -14, 35)


def solve_readout(train: Sums, val: Sums, penalty: float | str, scored: slice = slice(None)) -> Tensor:
    """The weights fitted on both ranges, and on the training range alone: [2, width, outputs].

    With `auto`, the penalty is the largest whose validation error on the `scored` outputs is within chance
    of the lowest. Outputs count by the logarithm of their error, so that far leads do not drown near ones.
    """
    ridge = Ridge(train)
    if isinstance(penalty, str):
        errors = (ridge.errors(val, PENALTIES)[:, scored] + 1e-300).log().mean(1)
        penalty = float(PENALTIES[int(torch.nonzero(errors <= errors.min() + 1 / val.count)[0])])
    return torch.stack([Ridge(train + val).solve(penalty), ridge.solve(penalty)])

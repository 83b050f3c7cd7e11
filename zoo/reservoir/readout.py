"""Choosing a ridge penalty by cross-validation over blocks of rows. Their sums add, so a fold costs only a solve."""

from collections.abc import Sequence
from functools import reduce
from operator import add
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from zoo.reservoir.ridge import Ridge
from zoo.reservoir.sums import Sums

PENALTIES = np.logspace(3, -14, 35)
SPURIOUS = 10.0
"""A random walk can seem to return to its mean by this much: the square of Dickey and Fuller's critical value."""


class Readout(NamedTuple):
    """The weights [versions, width, outputs], and minus twice the log-likelihood of their out-of-fold errors."""

    weights: Tensor
    deviance: float


class Versions:
    """Fits that each leave some blocks out. Those that leave out exactly one are judged on it.

    Args:
        blocks: The sums of each block.
        left_out: For each version, the numbers of the blocks that it does not learn from.
    """

    def __init__(self, blocks: Sequence[Sums], left_out: Sequence[Sequence[int]]) -> None:
        self.blocks = blocks
        self.left_out = left_out
        self.training = [reduce(add, (one for k, one in enumerate(blocks) if k not in out)) for out in left_out]
        self.judged = [version for version, out in enumerate(left_out) if len(out) == 1 and blocks[out[0]].count > 0]

    def solve(self, penalty: float | str, priors: Tensor, judged: bool = False) -> Readout:
        """Ridge fits that are shrunk towards `priors` [versions, width, outputs].

        With `auto`, each version takes the largest penalty whose error is within chance of the lowest, on the blocks
        that it does not leave out. Outputs count by the logarithm of their error, so that far leads do not drown near
        ones. A given penalty gets its deviance only if it is to be `judged`, which takes ten times as long.
        """
        penalties = PENALTIES if isinstance(penalty, str) else np.array([penalty])
        ridges = [Ridge(sums.less(prior)) for sums, prior in zip(self.training, priors, strict=True)]
        squares = {}
        for version in self.judged if judged or len(penalties) > 1 else ():
            held = self.blocks[self.left_out[version][0]]
            squares[version] = held.count * ridges[version].errors(held.less(priors[version]), penalties)
        weights = []
        for ridge, out in zip(ridges, self.left_out, strict=True):
            others = [version for version in squares if self.left_out[version][0] not in out]
            deviances = self._deviances(squares, others or list(squares))
            weights.append(ridge.solve(float(penalties[int(np.argmax(deviances <= deviances.min() + 1))])))
        return Readout(priors + torch.stack(weights), float(self._deviances(squares, list(squares)).min()))

    def solve_steps(self, penalty: float | str, last_values: Tensor) -> Readout:
        """`solve` for outputs that are changes, shrunk towards a random walk or towards a return to the mean.

        `last_values` names the column that each output is a change from, or 0. Where cross-validation cannot tell the
        two apart, Dickey and Fuller's test does.
        """
        reverting, evidence = zip(*(_return_to_mean(sums, last_values) for sums in self.training), strict=True)
        walk = self.solve(penalty, torch.zeros_like(torch.stack(reverting)), judged=True)
        reverts = self.solve(penalty, torch.stack(reverting), judged=True)
        return reverts if reverts.deviance - walk.deviance < np.clip(evidence[1] - SPURIOUS, -2, SPURIOUS) else walk

    def _deviances(self, squares: dict[int, Tensor], versions: list[int]) -> np.ndarray:
        if not versions:
            return np.zeros(1)
        count = sum(self.blocks[self.left_out[version][0]].count for version in versions)
        total = torch.stack([squares[version] for version in versions]).sum(0)
        return count * (total / count + 1e-300).log().mean(1).numpy()


def _return_to_mean(sums: Sums, columns: Tensor) -> tuple[Tensor, float]:
    """The weights [width, outputs] that regress each output on one column, with a slope between −1 and 0, and twice
    the log-likelihood that this gains."""
    moments = torch.from_numpy(sums.moments())
    outputs = torch.arange(sums.outputs)
    centred = moments - moments[:, :1] * moments[:1] / moments[0, 0]
    slopes = centred[columns, sums.width + outputs] / centred[columns, columns]
    slopes = slopes.nan_to_num(0).clamp(-1, 0) * (columns > 0)
    weights = torch.zeros(sums.width, sums.outputs, dtype=torch.float64)
    weights[columns, outputs] = slopes
    explained = slopes**2 * centred[columns, columns] / (centred.diagonal()[sums.width :] + 1e-300)
    return weights, float(-sums.count * (-explained.clamp(max=0.999)).log1p().mean())

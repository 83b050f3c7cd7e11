"""Choosing a ridge penalty on validation data, then refitting with that data."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from zoo.reservoir.ridge import Ridge
from zoo.reservoir.sums import Sums

PENALTIES = np.logspace(3, -14, 35)
SPURIOUS = 10.0
"""A random walk can seem to return to its mean by this much: the square of Dickey and Fuller's critical value."""
STILL = 0.01
"""A validation range is still if the mean square of its outputs is below this share of the training range's."""


class Readout(NamedTuple):
    """The weights fitted on both ranges and on the training range alone, [2, width, outputs], and the mean squared
    error of the second on the validation range, and its effective number of parameters."""

    weights: Tensor
    loss: float
    freedom: float


def solve_readout(
    train: Sums,
    val: Sums,
    penalty: float | str,
    scored: slice = slice(None),
    free: Tensor | None = None,
    judged: bool = True,
) -> Readout:
    """With `auto`, the penalty is the largest whose validation error on the `scored` outputs is within chance of the
    lowest. Outputs count by the logarithm of their error, so that far leads do not drown near ones.

    `free` names a column for each output. Shrinking towards the regression on that column alone, rather than towards
    zero, is then tried too. Where the validation range cannot tell the two apart, the training range does. A still
    range cannot: whatever leaves a value as it is looks perfect there, and fails as soon as the series moves.
    Unless it is to be `judged`, a given penalty is only solved for, which takes a tenth of the time.
    """
    penalties = PENALTIES if isinstance(penalty, str) else np.array([penalty])
    both = train + val
    priors = [torch.zeros(2, train.width, train.outputs, dtype=torch.float64)]
    if free is not None:
        (final, _), (held_out, evidence) = _simple(both, free), _simple(train, free)
        priors.append(torch.stack([final, held_out]))
    ridges = [Ridge(train.less(prior[1])) for prior in priors]
    if free is None and len(penalties) == 1 and not judged:
        return Readout(torch.stack([Ridge(both).solve(float(penalty)), ridges[0].solve(float(penalty))]), 0.0, 0.0)
    errors = [ridge.errors(val.less(prior[1]), penalties) for ridge, prior in zip(ridges, priors, strict=True)]
    losses = (torch.stack(errors)[..., scored] + 1e-300).log().mean(2) * val.count
    which = 0
    if free is not None:
        worse = 0.0 if _mean_square(val) < STILL * _mean_square(train) else losses[1].min() - losses[0].min()
        which = int(worse < np.clip(evidence - SPURIOUS, -2, SPURIOUS))
    chosen = int(torch.nonzero(losses[which] <= losses[which].min() + 1)[0])
    prior, penalty = priors[which], float(penalties[chosen])
    weights = prior + torch.stack([Ridge(both.less(prior[0])).solve(penalty), ridges[which].solve(penalty)])
    return Readout(weights, float(errors[which][chosen, scored].mean()), which + ridges[which].freedom(penalty))


def _mean_square(sums: Sums) -> float:
    """Of the outputs."""
    return float(sums.moments().diagonal()[sums.width :].mean()) / max(sums.count, 1e-300)


def _simple(sums: Sums, columns: Tensor) -> tuple[Tensor, float]:
    """The weights [width, outputs] that regress each output on one column, with a slope between −1 and 0, and twice
    the log-likelihood that this gains."""
    moments, outputs = torch.from_numpy(sums.moments()), torch.arange(sums.outputs)
    centred = moments - moments[:, :1] * moments[:1] / moments[0, 0]
    weights = torch.zeros(sums.width, sums.outputs, dtype=torch.float64)
    slopes = centred[columns, sums.width + outputs] / centred[columns, columns]
    weights[columns, outputs] = slopes = slopes.nan_to_num(0).clamp(-1, 0) * (columns > 0)
    explained = slopes**2 * centred[columns, columns] / (centred.diagonal()[sums.width :] + 1e-300)
    return weights, float(-sums.count * (-explained.clamp(max=0.999)).log1p().mean())

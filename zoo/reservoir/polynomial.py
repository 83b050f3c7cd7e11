"""Monomials of delayed inputs: the features of a next-generation reservoir, and their compiled closed loop."""

from itertools import combinations_with_replacement

import numpy as np
import torch
from torch import Tensor

from datamodules.jit import jit
from zoo.reservoir.loop import LIMIT


def monomials(variables: list[int], order: int) -> Tensor:
    """Those of degree 2 to `order`, as their factors [monomials, order], padded with −1.

    >>> monomials([4, 7], 2).tolist()
    [[4, 4], [4, 7], [7, 7]]
    """
    terms = [
        [*factors, *[-1] * (order - degree)]
        for degree in range(2, order + 1)
        for factors in combinations_with_replacement(variables, degree)
    ]
    return torch.tensor(terms, dtype=torch.int64).reshape(-1, order)


def expand(values: Tensor, terms: Tensor, limit: float) -> Tensor:
    """The monomials [..., monomials] of values [..., variables], which count only up to ±limit."""
    padded = torch.nn.functional.pad(values.clamp(-limit, limit), (0, 1), value=1.0)
    product = padded[..., terms[:, 0]]
    for factors in terms.T[1:]:
        product = product * padded[..., factors]
    return product


def closed_loop(
    history: Tensor,
    known: Tensor,
    weight: Tensor,
    terms: Tensor,
    limit: float,
    fed: list[int],
    noise: Tensor | None,
    floor: Tensor,
) -> Tensor:
    """As `Reservoir.closed_loop`, with the monomials of the history [batch, lags, inputs] in place of a state."""
    (batch, steps, _), arrays = known.shape, (history.flatten(1), known, weight.T, terms, floor)
    outputs = np.zeros((batch, steps, len(fed))) if noise is None else noise.numpy(force=True).astype(float, "C")
    _roll(*(array.numpy(force=True).copy() for array in arrays), np.array(fed), history.shape[2], limit, outputs)
    return torch.from_numpy(outputs)


@jit
def _roll(
    history: np.ndarray,
    known: np.ndarray,
    weight: np.ndarray,
    terms: np.ndarray,
    floor: np.ndarray,
    fed: np.ndarray,
    width: int,
    limit: float,
    outputs: np.ndarray,
) -> None:
    past, extra, row = history.shape[1], known.shape[2], np.ones(weight.shape[1])
    for path in range(len(outputs)):
        lost = False
        for column in range(past):
            row[1 + column] = history[path, column]
        for step in range(outputs.shape[1]):
            for column in range(extra):
                row[1 + past + column] = known[path, step, column]
            for term in range(len(terms)):
                product = 1.0
                for factor in terms[term]:
                    if factor >= 0:
                        product *= min(max(row[1 + factor], -limit), limit)
                row[1 + past + extra + term] = product
            for output in range(len(fed)):
                y = outputs[path, step, output]
                for column in range(len(row)):
                    y += row[column] * weight[output, column]
                lost |= not -LIMIT <= y <= LIMIT
                outputs[path, step, output] = max(y, floor[output])
            for column in range(1, 1 + past - width):
                row[column] = row[column + width]
            for output in range(len(fed)):
                row[1 + past - width + fed[output]] = outputs[path, step, output]
                if lost:
                    outputs[path, step, output] = np.nan

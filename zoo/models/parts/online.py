"""An ensemble's weights as they follow the truths that arrive. A `quantile` of NaN means the squared loss."""

from itertools import product

import numpy as np
import torch
from torch import Tensor

from datamodules.jit import jit
from zoo.forecasting.contract import State


def step_sizes(errors: np.ndarray, weights: np.ndarray, leads: list[int], quantile: float) -> np.ndarray:
    """The step sizes [leads, targets] that minimise the regret bound over a stretch like that of these held-out errors
    [rows, leads, targets, members]."""
    error = (errors * weights).sum(3, keepdims=True)
    slope = 2 * error if np.isnan(quantile) else (error > 0) - quantile
    total = np.nansum(np.square(slope * (errors - error)), axis=(0, 3)) * np.array(leads)[:, None]
    total += 1e-3 * np.nansum(np.square(slope * error), axis=(0, 3))  # members that agree would get vast steps
    return np.sqrt(2 / np.where(total > 0, total, np.inf))


def blend(
    forecasts: Tensor,
    actual: Tensor,
    start: Tensor,
    rates: Tensor,
    leads: list[int],
    quantile: float,
    state: State | None,
) -> tuple[Tensor, State]:
    """The blend of forecasts [batch, time, leads, targets, members], and the new state.

    `actual` [batch, time, targets] arrives at each step, and `start` are the weights before the first.
    """
    batch, *_, members = forecasts.shape
    if state is None:
        pending = forecasts.new_full((batch, *rates.shape, leads[-1], members + 1), torch.nan)
        state = {"weights": start.expand(batch, -1, -1, -1), "pending": pending}
    weights, waiting = (state[key].numpy(force=True).copy() for key in ("weights", "pending"))
    made = forecasts.numpy(force=True)
    truths = actual.numpy(force=True)
    blends = np.empty(made.shape[:4])
    for b, i, k in product(range(batch), *map(range, rates.shape)):
        own = made[b, :, i, k].copy(), truths[b, :, k].copy(), weights[b, i, k], waiting[b, i, k, : leads[i]]
        blends[b, :, i, k] = follow(*own, float(rates[i, k]), quantile)
    outputs, *kept = (torch.from_numpy(array).to(forecasts.device) for array in (blends, weights, waiting))
    return outputs, dict(zip(("weights", "pending"), kept, strict=True))


@jit
def follow(
    forecasts: np.ndarray,
    actual: np.ndarray,
    weights: np.ndarray,
    pending: np.ndarray,
    rate: float,
    quantile: float,
) -> np.ndarray:
    """Projected online gradient descent on the simplex, for one series, lead and target.

    Zinkevich, "Online convex programming and generalized infinitesimal gradient ascent": over any stretch, the
    loss at lead 1 exceeds that of the best fixed weights by at most 1 / rate + rate · Σ|gradient|² / 2.

    Args:
        forecasts: The members' forecasts made at each step, [time, members].
        actual: The value that arrives at each step, [time].
        weights: [members]; updated in place.
        pending: The last `lead` rows of members' forecasts with their blend, oldest first, NaN before the
            first: [lead, members + 1]; updated in place.
        rate: The step size.
        quantile: That of the pinball loss, or NaN for the squared loss.

    Returns:
        The blended forecast at each step, [time].
    """
    blends = np.empty(len(actual))
    for step in range(len(actual)):
        error = pending[0, -1] - actual[step]
        if np.isfinite(error) and error != 0:
            slope = 2 * error if np.isnan(quantile) else (error > 0) - quantile
            _project(weights - rate * slope * (pending[0, :-1] - pending[0, -1]), weights)
        blends[step] = (forecasts[step] * weights).sum()
        for row in range(len(pending)):
            for member in range(len(weights) + 1):
                if row + 1 < len(pending):
                    pending[row, member] = pending[row + 1, member]
                else:
                    pending[row, member] = forecasts[step, member] if member < len(weights) else blends[step]
    return blends


@jit
def _project(point: np.ndarray, nearest: np.ndarray) -> None:
    """Write the nearest point of the simplex, max(point − shift, 0), dropping members until the shift settles."""
    shift = -np.inf
    before = -1
    while True:
        total = 0.0
        count = 0
        for value in point:
            if value > shift:
                total += value
                count += 1
        if count == before or count == 0:
            break
        shift = (total - 1) / count
        before = count
    for member in range(len(point)):
        nearest[member] = max(point[member] - shift, 0.0)

"""Convex weights for several forecasts: fitted once, or followed online."""

import numpy as np
from scipy import sparse
from scipy.optimize import linprog, nnls

from datamodules.jit import jit


def squared_weights(forecasts: np.ndarray, actual: np.ndarray, shrinkage: float = 0.0) -> np.ndarray:
    """The w ≥ 0 with Σw = 1 that minimises the mean of (forecasts · w − actual)², for forecasts [rows, members].

    `shrinkage` adds a penalty on |w − uniform|², in units of the best member's mean squared error.

    On the simplex the loss is |Ew|² for the members' errors E, and its minimiser is the normalised solution of
    the non-negative least-squares problem [E; 1ᵀ]v = [0; 1], which is solved exactly.

    >>> squared_weights(np.array([[0.0, 4.0], [0.0, 8.0]]), np.array([1.0, 2.0])).round(6)
    array([0.75, 0.25])
    """
    errors, members = forecasts - actual[:, None], forecasts.shape[1]
    errors = errors / max(np.sqrt(np.square(errors).sum(0).min()), 1e-12 * np.abs(errors).max(), 1e-300)
    system = np.vstack([errors, np.sqrt(shrinkage) * (np.eye(members) - 1 / members), np.ones(members)])
    weights, _ = nnls(system, np.r_[np.zeros(len(system) - 1), 1.0], maxiter=100 * members)
    return weights / weights.sum()


def pinball_weights(forecasts: np.ndarray, actual: np.ndarray, quantile: float | np.ndarray) -> np.ndarray:
    """The convex weights that minimise the pinball loss, Σ max(q·e, (q − 1)·e) with e = actual − forecast.

    The linear programme's dual has one constraint a member rather than one a row, and w is its multiplier.
    Each row may have a q of its own.
    """
    errors = actual[:, None] - forecasts
    rows, members = errors.shape
    constraints = sparse.csr_array(np.c_[-errors.T / (np.abs(errors).mean() or 1), np.ones(members)])
    bounds = [(q - 1, q) for q in np.broadcast_to(quantile, rows)] + [(None, None)]
    result = linprog(np.r_[np.zeros(rows), -1.0], constraints, np.zeros(members), bounds=bounds)
    weights = (-result.ineqlin.marginals).clip(0)
    return weights / weights.sum()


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
    shift, before = -np.inf, -1
    while True:
        total, count = 0.0, 0
        for value in point:
            if value > shift:
                total, count = total + value, count + 1
        if count == before or count == 0:
            break
        shift, before = (total - 1) / count, count
    for member in range(len(point)):
        nearest[member] = max(point[member] - shift, 0.0)

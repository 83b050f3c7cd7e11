"""Convex weights for several forecasts."""

import numpy as np
from scipy import sparse
from scipy.optimize import linprog, nnls


def squared_weights(forecasts: np.ndarray, actual: np.ndarray, shrinkage: float = 0.0) -> np.ndarray:
    """The w ≥ 0 with Σw = 1 that minimises the mean of (forecasts · w − actual)², for forecasts [rows, members].

    `shrinkage` adds a penalty on |w − uniform|², in units of the best member's mean squared error.

    On the simplex the loss is |Ew|² for the members' errors E, and its minimiser is the normalised solution of
    the non-negative least-squares problem [E; 1ᵀ]v = [0; 1], which is solved exactly.

    >>> squared_weights(np.array([[0.0, 4.0], [0.0, 8.0]]), np.array([1.0, 2.0])).round(6)
    array([0.75, 0.25])
    """
    members = forecasts.shape[1]
    errors = forecasts - actual[:, None]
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

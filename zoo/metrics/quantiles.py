"""Proper scores of a whole distribution, from its quantiles."""

import numpy as np
from scipy.special import expit

HUB_LEVELS = np.r_[0.01, 0.025, np.arange(1, 20) / 20, 0.975, 0.99]
"""The 23 levels of the forecast hubs."""
FINE_LEVELS = expit(np.arange(-7, 7.1, 1 / 3))
_FINE_WEIGHTS = FINE_LEVELS * (1 - FINE_LEVELS) / 3


def pinball(quantiles: np.ndarray, actual: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """max(τ e, (τ − 1) e) with e = actual − quantile, for quantiles [..., levels] and truths [...]."""
    errors = actual[..., None] - quantiles
    return errors * (levels - (errors < 0))


def weighted_interval_score(quantiles: np.ndarray, actual: np.ndarray) -> np.ndarray:
    """Twice the mean pinball loss of quantiles at `HUB_LEVELS`.

    Bracher, Ray, Gneiting and Reich, "Evaluating epidemic forecasts in an interval format".
    """
    return 2 * pinball(quantiles, actual, HUB_LEVELS).mean(-1)


def ranked_probability_score(quantiles: np.ndarray, actual: np.ndarray) -> np.ndarray:
    """The CRPS, ∫ (F(x) − [actual ≤ x])² dx, as twice the integral of the pinball loss over `FINE_LEVELS`.

    With both arguments cut off at a threshold it is the integral beyond that alone: the threshold-weighted CRPS of
    Gneiting and Ranjan, "Comparing density forecasts using threshold- and quantile-weighted scoring rules".
    """
    return 2 * pinball(quantiles, actual, FINE_LEVELS) @ _FINE_WEIGHTS

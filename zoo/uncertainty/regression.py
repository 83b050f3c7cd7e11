"""Statistics of errors that overlap in time: their effective number, their bias, and a regression of their size."""

from typing import Any

import numpy as np
from scipy.special import ndtri

LEAST_RATIO = 1e-3
"""This share of the mean error is added to each, so that errors of exactly 0 have a finite logarithm."""
LARGEST_RATIO = 12.0
"""An error counts as at most so many times its expected size, so that a few wild ones do not rule a fit."""
EVIDENCE = np.array([[2.0], [8.0]])
"""A lone regressor is kept if its squared t statistic exceeds this: for the size as under Akaike's criterion, and for
the skew as in Dickey and Fuller's test, since a random walk's errors seem to lean against its level."""
ITERATIONS = 30


def dependence_of(values: np.ndarray, times: np.ndarray | None = None) -> float:
    """How many successive values are worth one independent one: the integrated autocorrelation time of their ranks.

    The sum stops at the first autocorrelation that is not positive. The series of a panel also share their luck. So
    given the number of each value's time, it is multiplied by the design effect of Kish, "Survey Sampling".
    """
    if len(values) < 8 or np.ptp(values) == 0:
        return 1.0
    ranks = np.unique(values[-4096:], return_inverse=True)[1].astype(float)
    ranks -= ranks.mean()
    shared = 1.0
    if times is not None and ranks.any():
        shared = max(1.0, np.square(np.bincount(times[-4096:], ranks)).sum() / np.square(ranks).sum())
    spectrum = np.abs(np.fft.rfft(ranks, 2 * len(ranks))) ** 2
    correlations = np.fft.irfft(spectrum)[: len(ranks)]
    correlations = correlations[1:] / (correlations[0] or 1)
    serial = 1 + 2 * correlations[: np.argmax(correlations <= 0)].sum()
    return float(min(serial * shared, max(1, len(values) / 4)))


def garrote(value: Any, chance: Any) -> Any:
    """0 while `value` is within `chance` of it, and tending to `value` far beyond: Breiman's non-negative garrote."""
    size = np.maximum(np.abs(value), chance) + 1e-300
    return np.sign(value) * (size - chance**2 / size)


def chance_bias(errors: np.ndarray, dependence: float) -> float:
    """The part of the errors' mean that is luck, and will not come again.

    A few wild errors can move the mean far, but not the body of the errors. So it is no more than luck does to that.
    """
    share = np.sqrt(dependence / len(errors))
    lucky = errors.mean() - garrote(errors.mean(), 2 * errors.std() * share)
    deviation = np.ptp(np.quantile(errors, [0.1, 0.9])) / (2 * ndtri(0.9))
    return float(np.clip(lucky, -3 * deviation * share, 3 * deviation * share))


def fit_scales(
    design: np.ndarray, groups: np.ndarray, errors: np.ndarray, times: np.ndarray | None = None
) -> np.ndarray:
    """Regress the scales of the negative and of the positive errors on `design`, through their logarithms.

    Each scale is twice the mean of that part of the error, fitted as a gamma model by Fisher's scoring. The two are
    written as a shared size and a skew. Each group of slopes has a normal prior whose width follows the evidence, and
    which shrinks to 0 without any: MacKay, "Bayesian interpolation".

    Args:
        design: The regressors [rows, columns], in order of time.
        groups: The number of each column's group.
        errors: [rows].
        times: As in `dependence_of`. They count for the skew, since a panel's series err to the same side at one time.

    Returns:
        The intercept and then the slopes, for the lower and the upper scale: [1 + columns, 2].
    """
    size = max(float(np.abs(errors).mean()), 1e-15)
    parts = np.stack([(-errors).clip(0), errors.clip(0)]) * (2 / size) + LEAST_RATIO
    means = design.mean(0)
    centred = np.ascontiguousarray((design - means).T)
    gram = centred @ centred.T
    sides = np.array([[1.0, -1.0], [1.0, 1.0]])  # from the size and the skew to the two scales
    members = np.equal.outer(groups, groups)
    slopes = np.zeros((2, len(groups)))
    precisions = np.ones_like(slopes)
    intercept = 0.0
    dependence = np.ones(2)
    for iteration in range(ITERATIONS):
        ratios = np.minimum(parts * np.exp(-intercept - sides @ slopes @ centred), 2 * LARGEST_RATIO)
        residuals = sides.T @ (ratios - 1) / 2
        if iteration in (0, 4):
            dependence = np.array([dependence_of(residuals[0]), dependence_of(residuals[1], times)])
        noise = dependence * residuals.var(1).clip(0.3)
        covariances = np.linalg.inv(gram / noise[:, None, None] + precisions[..., None] * np.eye(len(groups)))
        gradients = residuals @ centred.T / noise[:, None] - precisions * slopes
        change = (covariances @ gradients[..., None])[..., 0]
        shift = float(np.log1p(residuals[0].mean().clip(-0.9)))
        largest = float(np.abs(change @ centred).max(initial=0))
        slopes += change / max(1.0, largest)
        intercept += shift
        if iteration > 4 and largest + abs(shift) < 0.02:
            break
        if largest < 1:
            determined = 1 - precisions * covariances.diagonal(axis1=1, axis2=2)
            precisions = (EVIDENCE * (determined @ members + 1e-9) / (slopes**2 @ members + 1e-15)).clip(0.25, 1e9)
    slopes = sides @ slopes
    return np.vstack([np.log(size) + intercept - slopes @ means, slopes.T])

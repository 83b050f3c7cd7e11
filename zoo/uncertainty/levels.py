"""How a statistic of the errors changes with the forecast's level, as far as the evidence goes."""

from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy.special import expit, ndtri

STRENGTHS = np.array(list(product((0.0, 0.1, 0.3, 1.0), (0.0, 0.1, 0.3, 1.0))))
"""The priors that are tried: the deviation of a trend across the levels, and that of a smooth departure from it."""
MARGIN = 1.0
"""The log-likelihood by which each of the two must beat doing without it."""


@dataclass(frozen=True, eq=False)
class Bins:
    """Forecasts in bins of their level, which narrow towards both ends.

    Attributes:
        forecast: [rows].
        index: The bin of each.
        levels: The middle of each bin, rising.
        scores: The normal score of each bin's middle, the axis along which statistics are smoothed.
    """

    forecast: np.ndarray
    index: np.ndarray
    levels: np.ndarray
    scores: np.ndarray

    @classmethod
    def of(cls, forecast: np.ndarray, error: np.ndarray) -> "Bins":
        """Forecasts that hardly differ, beside their errors, are all of one level."""
        ordered, count = np.sort(forecast), len(forecast)
        reach = np.log(max(count / 25 - 1, 1))
        cuts = ordered[
            (
                count
                * expit(np.linspace(-reach, reach, min(count // 60, 14) * (forecast.std() > error.std() / 4).item()))
            ).astype(int)
        ]
        index = np.unique(np.searchsorted(cuts, forecast), return_inverse=True)[1]
        sizes = np.bincount(index)
        middles = sizes.cumsum() - sizes / 2
        return cls(forecast, index, ordered[middles.astype(int)], ndtri(middles / count))

    def at_rows(self, values: np.ndarray) -> np.ndarray:
        """Values of the bins at each forecast."""
        return np.interp(self.forecast, self.levels, values)

    def shift(self, values: np.ndarray, dependence: float) -> np.ndarray:
        """The mean of `values`, which are of about unit size, in each bin, less their overall mean."""
        counts = np.bincount(self.index)
        means = np.bincount(self.index, values - values.mean()) / counts
        return self._smooth(means, dependence * values.var() / counts)

    def factor(self, values: np.ndarray, dependence: float, rows: np.ndarray | slice = slice(None)) -> np.ndarray:
        """The mean of positive `values` at the `rows` in each bin, over their overall mean."""
        values, index = values[rows], self.index[rows]
        if len(values) < 2 or values.max() <= 0:
            return np.ones(len(self.levels))
        counts, overall = np.bincount(index, minlength=len(self.levels)), values.mean()
        means = (np.bincount(index, values, len(self.levels)) + 0.1 * overall) / (counts + 0.1)
        relative = max(0.3, np.var(values / means[index]))
        logs = np.log(means / overall)
        return np.exp(self._smooth(logs, dependence * relative / (counts + 0.1)))

    def _smooth(self, values: np.ndarray, variances: np.ndarray) -> np.ndarray:
        """The mean of the Gaussian process that explains the values best, which is 0 unless they clearly vary."""
        x, (trend, wave) = self.scores, STRENGTHS.T[:, :, None, None] ** 2
        priors = (trend + wave > 0) + trend * np.outer(x, x) + wave * np.exp(-(np.abs(x[:, None] - x) ** 1.5) / 2)
        covariances = priors + np.diag(variances + 1e-9)
        solved = np.linalg.solve(covariances, values)
        # The constant is free under every prior, so that it does not count against those that vary.
        free = covariances + (trend + wave == 0)
        losses = (np.linalg.solve(free, values) @ values + np.linalg.slogdet(free)[1]) / 2
        best = np.argmin(losses + MARGIN * (STRENGTHS > 0).sum(1))
        return priors[best] @ solved[best]


def dependence_of(values: np.ndarray) -> float:
    """How many successive values are worth one independent one: the integrated autocorrelation time of their ranks.

    The sum stops at the first autocorrelation that is not positive.
    """
    if len(values) < 8 or np.ptp(values) == 0:
        return 1.0
    ranks = np.unique(values[-4096:], return_inverse=True)[1].astype(float)
    spectrum = np.abs(np.fft.rfft(ranks - ranks.mean(), 2 * len(ranks))) ** 2
    correlations = np.fft.irfft(spectrum)[: len(ranks)]
    correlations = correlations[1:] / (correlations[0] or 1)
    return float(min(1 + 2 * correlations[: np.argmax(correlations <= 0)].sum(), max(1, len(values) / 4)))

"""Conformal intervals and exceedance probabilities from held-out errors.

An error is divided by a scale that follows the forecast's level and the recent errors. The held-out values of
this score give the quantiles (split conformal prediction). Over a backtest the width is also steered to the
stated coverage, after Gibbs and Candès, "Adaptive conformal inference under distribution shift".
"""

from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy.special import expit, logit

from datamodules.jit import jit

GAIN = 0.1
"""The change in the logarithm of the width for each miss more than expected."""
KNOTS = 101
SHOCKS = 2**16


@dataclass(frozen=True)
class ErrorModel:
    """The distribution of the errors at one lead and target. Errors are truth minus forecast.

    Attributes:
        lead: How many steps after its forecast an error becomes known.
        levels: Forecast values, and
        sizes: the mean absolute error near each.
        memory: The number of steps over which recent errors are averaged, and
        power: how strongly their relative size scales the next error.
        scores: Quantiles of the scaled error, as its inverse hyperbolic sine, and
        logits: their log-odds. Linear extrapolation between these two gives tails that fall as a power.
    """

    lead: int
    levels: list[float]
    sizes: list[float]
    memory: float
    power: float
    scores: list[float]
    logits: list[float]

    @classmethod
    def fit(cls, forecast: np.ndarray, actual: np.ndarray, first: np.ndarray, lead: int, watches: bool) -> "ErrorModel":
        """Learn from held-out forecasts and truths [rows], NaN where unknown.

        `first` marks the rows that start a series. `watches` says whether truths will be at hand in use.
        """
        error = actual - forecast
        known = np.isfinite(error)
        levels, sizes = _size_by_level(forecast[known], np.abs(error[known]))
        size = np.interp(forecast, levels, sizes)
        recents = {m: _recent(np.abs(error) / size, first, lead, m)[known] for m in (3.0, 10.0, 30.0)}
        error, size = error[known], size[known]

        def laplace_loss(choice: tuple[float, float]) -> float:
            scale = size * recents[choice[1]] ** choice[0]
            return float(np.log(scale).mean() + np.log(np.mean(np.abs(error) / scale) + 1e-300))

        power, memory = min(product((0.0, 0.25, 0.5, 0.75) if watches else (0.0,), recents), key=laplace_loss)
        logits = np.linspace(-1, 1, min(KNOTS, max(2, len(error)))) * np.log(max(2, len(error)))
        scores = np.quantile(error / (size * recents[memory] ** power), expit(logits), method="weibull")
        scores = np.arcsinh(scores) + 1e-6 * logits  # strictly rising, even where errors tie
        return cls(lead, levels.tolist(), sizes.tolist(), memory, power, scores.tolist(), logits.tolist())

    def size(self, forecast: np.ndarray) -> np.ndarray:
        """The usual absolute error of such forecasts."""
        return np.interp(forecast, self.levels, self.sizes)

    def quantile(self, probability: np.ndarray) -> np.ndarray:
        """Quantiles of the scaled error."""
        return np.sinh(_extend(logit(probability), np.array(self.logits), np.array(self.scores)))

    def shocks(self, ranks: np.ndarray) -> np.ndarray:
        """Uniform draws to scaled errors, of mean 0 and mean size 1: a bias would add up along a sample path.

        They stay within the range that was seen, since the extrapolated tails may have no variance.
        """
        grid = ((np.arange(SHOCKS) + 0.5) / SHOCKS).clip(*expit([self.logits[0], self.logits[-1]]))
        table = self.quantile(grid)
        table -= table.mean()
        return (table / np.abs(table).mean())[(ranks * SHOCKS).astype(np.intp).clip(max=SHOCKS - 1)]

    def bands(
        self,
        forecast: np.ndarray,
        actual: np.ndarray,
        first: np.ndarray,
        level: float,
        threshold: float,
        growth: np.ndarray | float = 1.0,
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The interval's ends, and the log-odds of lying below `threshold`, for forecasts in order of time.

        Only truths that were known when a forecast was made shape its band. `growth` multiplies the scale.
        """
        error, size = actual - forecast, self.size(forecast)
        scale = growth * size * _recent(np.abs(error) / size, first, self.lead, self.memory) ** self.power
        low, high = self.quantile(np.array([1 - level, 1 + level]) / 2)
        low, high = min(low, 0.0), max(high, 0.0)
        width = scale * _steer(error / scale, first, self.lead, low, high, 1 - level)
        below = _extend(np.arcsinh((threshold - forecast) / scale), np.array(self.scores), np.array(self.logits))
        return forecast + low * width, forecast + high * width, below


def _size_by_level(forecast: np.ndarray, size: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Mean absolute errors in bins of the forecast. Bins hold at least about 40, and narrow in the tails."""
    order, count = np.argsort(forecast, kind="stable"), len(forecast)
    reach = np.log(max(count / 40 - 1, 1))
    cuts = (count * expit(np.linspace(-reach, reach, min(count // 100, 24)))).astype(int)
    bins = np.split(order, cuts) if len(cuts) > 1 else [order]
    overall = max(size.mean(), 1e-12)
    sizes = [(size[rows].sum() + overall) / (len(rows) + 1) for rows in bins]
    return np.array([np.median(forecast[rows]) for rows in bins]), np.array(sizes)


def _extend(x: np.ndarray, knots: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Interpolate, and go on beyond the knots at their overall slope."""
    slope = (values[-1] - values[0]) / (knots[-1] - knots[0])
    return np.interp(x, knots, values) + slope * (x - x.clip(knots[0], knots[-1]))


@jit
def _recent(size: np.ndarray, first: np.ndarray, lead: int, memory: float) -> np.ndarray:
    """The moving average, from 1, of the relative errors known `lead` steps before each row."""
    recent, average, start = np.empty(len(size)), 1.0, 0
    for row in range(len(size)):
        if first[row]:
            average, start = 1.0, row
        if row - lead >= start and np.isfinite(size[row - lead]):
            average += (size[row - lead] - average) / memory
        recent[row] = average + 0.02
    return recent


@jit
def _steer(score: np.ndarray, first: np.ndarray, lead: int, low: float, high: float, miss: float) -> np.ndarray:
    """A factor on the width that rises with each known miss and falls with each hit."""
    factor, log, start = np.empty(len(score)), 0.0, 0
    for row in range(len(score)):
        if first[row]:
            log, start = 0.0, row
        past = row - lead
        if past >= start and np.isfinite(score[past]):
            missed = not low * factor[past] <= score[past] <= high * factor[past]
            log = min(max(log + GAIN / lead * (missed - miss), -5.0), 5.0)
        factor[row] = np.exp(log)
    return factor

"""The distribution of the errors at one step ahead and one target. Errors are truth minus forecast, in scaled units."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from datamodules.jit import jit
from zoo.uncertainty.distribution import LOGITS
from zoo.uncertainty.levels import Bins, dependence_of
from zoo.uncertainty.tails import knots_with_tails

POWERS = (0.0, 0.25, 0.5, 0.75, 1.0)
MEMORIES, SLOW_MEMORY = (3.0, 10.0, 30.0), 25.0
LASTING_MEMORY, USUAL_ROWS = 100.0, 0.5
"""A series' own size is averaged over so many rows, and starts from the usual one, which counts as so many."""
LASTING_CHANCE = 0.3
TAIL = 0.1
"""The share of the errors on each side that counts as the tail, and has a scale of its own."""
_BODY = np.searchsorted(LOGITS, [-2, 2])


@dataclass(frozen=True, eq=False)
class ErrorModel:
    """Quantiles of the error that follow the forecast's level, times a power of the recent errors' size.

    Attributes:
        levels: Forecast values, rising. Between them all else is interpolated, and beyond them held.
        sizes: The mean absolute error at each.
        quantiles: Those of the error at each, [levels, knots].
        powers: Those of `Volatility`'s recent size by which the body and the tails are multiplied.
    """

    levels: np.ndarray
    sizes: np.ndarray
    quantiles: np.ndarray
    powers: list[float]

    @classmethod
    def fit(cls, forecast: np.ndarray, error: np.ndarray, recent: np.ndarray) -> "ErrorModel":
        """From finite values [rows] in order of time. `recent` is the relative size of the errors before each.

        The errors are standardised in stages, each as far as the levels clearly differ: their size, their centre,
        each side's width, and each tail's length. What is left has one shape, with extreme-value tails.
        """
        bins = Bins.of(forecast, error)
        sizes = error_sizes(bins, error)
        scaled = error / bins.at_rows(sizes)
        dependence = dependence_of(scaled)
        spread = max(dependence / 2, 1.0)  # sizes forget twice as fast as signs
        power = POWERS[_best([recent**power for power in POWERS], scaled - np.median(scaled), spread)]
        scaled = scaled / recent**power
        scaled -= _chance_bias(scaled, dependence)

        centres = np.median(scaled) + bins.shift(scaled.clip(*np.quantile(scaled, [0.1, 0.9])), 2 * dependence)
        left = scaled - bins.at_rows(centres)
        stages, tail_power = [], power
        for share in (0.5, TAIL):
            if share == TAIL:  # after a surprise the usual error is larger, but the rare one need not be
                excess = left - left.clip(*np.quantile(left, [TAIL, 1 - TAIL]))
                tail_power = _tail_power(recent[excess != 0], excess[excess != 0], power, spread)
                left = left + excess * (recent ** (power - tail_power) - 1)
            for sign in (-1, 1):
                start = np.quantile(sign * left, 1 - share)
                excess = sign * left - start
                cap = np.quantile(excess, 1 - TAIL) if share > TAIL else np.inf
                factors = bins.factor(excess.clip(max=cap), spread, excess > 0)
                left = np.where(excess > 0, sign * (start + excess / bins.at_rows(factors)), left)
                stages.append((sign, start, factors[:, None]))
        # The centre and the width are estimates, which few independent errors leave uncertain.
        shape = knots_with_tails(left, spread) * (1 + 2 * dependence / len(left))
        for sign, start, factors in reversed(stages):
            shape = np.where(sign * shape > start, sign * (start + (sign * shape - start) * factors), shape)
        quantiles = sizes[:, None] * (centres[:, None] + shape + 1e-6 * LOGITS)
        return cls(bins.levels, sizes, quantiles, [power, tail_power])

    def size(self, forecast: np.ndarray) -> np.ndarray:
        """The usual absolute error of such forecasts."""
        return np.interp(forecast, self.levels, self.sizes)

    def offsets(self, forecast: np.ndarray, recent: np.ndarray) -> np.ndarray:
        """The knots [rows, knots] of the errors of these forecasts."""
        place = np.interp(np.nan_to_num(forecast), self.levels, np.arange(len(self.levels)))
        weights = (1 - np.abs(place[:, None] - np.arange(len(self.levels)))).clip(0)
        body = self.quantiles.clip(*self.quantiles[:, _BODY].T[..., None])
        inner, outer = (
            (weights * recent[:, None] ** power) @ part
            for power, part in zip(self.powers, (body, self.quantiles - body), strict=True)
        )
        return inner + outer + self._beyond(forecast)

    def _beyond(self, forecast: np.ndarray) -> np.ndarray | float:
        """Where outcomes fell further short as forecasts grew more extreme, they go on doing so past the last level.

        Only the half that faces the data moves, so a forecast beyond all experience gets wider, and never narrower.
        """
        if len(self.levels) < 4:
            return 0.0
        slopes = (self.quantiles[[0, -1]] - self.quantiles[[2, -3]]) / (self.levels[[0, -1]] - self.levels[[2, -3]])[
            :, None
        ]
        slopes = slopes.clip(-1, 0) * np.stack([LOGITS >= 0, LOGITS <= 0])
        slopes = np.stack([np.minimum.accumulate(slopes[0]), np.minimum.accumulate(slopes[1, ::-1])[::-1]])
        return np.stack([(forecast - self.levels[0]).clip(max=0), (forecast - self.levels[-1]).clip(0)], 1) @ slopes


@dataclass(frozen=True)
class Volatility:
    """How the size of a series' latest errors, relative to the usual one, bears on the next.

    Attributes:
        memory: The steps over which the recent size is averaged.
        tolerance: How far, in its logarithm, a slow average of the size strayed when the errors were measured.
        own: Whether each series has a lasting size of its own, larger or smaller.
    """

    memory: float
    tolerance: float
    own: bool = False

    @classmethod
    def fit(cls, relative: np.ndarray, first: np.ndarray, lead: int) -> "Volatility":
        """From relative sizes [rows], by the row at which each became known, `lead` rows after its forecast."""
        known = np.isfinite(relative[lead:])
        averages = [moving_average(relative, first, memory)[:-lead][known] ** 0.5 for memory in MEMORIES]
        best = _best(averages, relative[lead:][known], 0) if known.any() else 1
        slow = np.log(moving_average(relative, first, SLOW_MEMORY))
        return cls(MEMORIES[best], max(0.22 * lead**0.25, 2 * float(np.sqrt(np.mean(slow.clip(0) ** 2) * 2))))

    def follow(self, relative: np.ndarray, first: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """At each row the recent size, and the factor by which errors have lastingly outgrown all that was measured."""
        slow = np.log(moving_average(relative, first, SLOW_MEMORY))
        excess = np.exp(beyond_chance(slow, self.tolerance))
        return moving_average(relative, first, self.memory) / excess, excess


def error_sizes(bins: Bins, error: np.ndarray) -> np.ndarray:
    """The mean absolute error in each bin."""
    sizes = np.abs(error)
    return max(sizes.mean(), 1e-15) * bins.factor(sizes, max(1.0, dependence_of(error) / 2))


def beyond_chance(value: np.ndarray | float, chance: float) -> np.ndarray:
    """0 up to `chance`, and tending to `value` far above it: Breiman's non-negative garrote."""
    above = np.maximum(value, chance)
    return above - chance**2 / above


def _chance_bias(errors: np.ndarray, dependence: float) -> float:
    """The part of the errors' mean that is luck, and will not come again.

    A few wild errors can move the mean far, but not the body of the errors. So it is no more than luck does to that.
    """
    bias, share = errors.mean(), np.sqrt(dependence / len(errors))
    lucky = bias - np.sign(bias) * beyond_chance(abs(bias), 2 * errors.std() * share + 1e-12)
    body = np.ptp(np.quantile(errors, [TAIL, 1 - TAIL])) / (2 * ndtri(1 - TAIL))
    return float(np.clip(lucky, -3 * body * share, 3 * body * share))


def _tail_power(recent: np.ndarray, excess: np.ndarray, most: float, dependence: float) -> float:
    """The power of the recent size, up to `most`, that excesses follow. They come divided by that of `most`."""
    powers = [power for power in POWERS if power <= most]
    return powers[_best([recent ** (power - most) for power in powers], excess, dependence)] if len(excess) else 0.0


def _best(scales: list[np.ndarray], errors: np.ndarray, dependence: float) -> int:
    """Which scales explain the errors' sizes best, by Laplace's likelihood. The first wins unless it clearly loses."""
    losses = np.array([np.log(scale).mean() + np.log(np.mean(np.abs(errors) / scale) + 1e-300) for scale in scales])
    losses[0] -= 2 * dependence / len(errors)
    return int(losses.argmin())


@jit
def moving_average(relative: np.ndarray, first: np.ndarray, memory: float) -> np.ndarray:
    """The exponential average up to each row, without NaN. It starts from 1 at each `first` row, and stays above 0."""
    averages, average = np.empty(len(relative)), 1.0
    for row in range(len(relative)):
        if first[row]:
            average = 1.0
        if np.isfinite(relative[row]):
            average += (relative[row] - average) / memory
        averages[row] = 0.98 * average + 0.02
    return averages


def lasting_size(sizes: np.ndarray, usual: np.ndarray, first: np.ndarray, typical: float) -> np.ndarray:
    """Up to each row, a series' absolute errors over the usual ones, as far as that clearly differs from 1.

    It is a ratio of sums, so a still stretch, in which both are tiny, counts for little. Both start from a
    `typical` error.
    """
    logs = np.log(_running_ratio(sizes, usual, first, USUAL_ROWS * typical))
    return np.exp(np.sign(logs) * beyond_chance(np.abs(logs), LASTING_CHANCE))


@jit
def _running_ratio(sizes: np.ndarray, usual: np.ndarray, first: np.ndarray, start: float) -> np.ndarray:
    ratios, own, others = np.empty(len(sizes)), start, start
    for row in range(len(sizes)):
        if first[row]:
            own = others = start
        if np.isfinite(sizes[row]):
            own += sizes[row] - own / LASTING_MEMORY
            others += usual[row] - others / LASTING_MEMORY
        ratios[row] = own / others + 0.003
    return ratios

"""The errors of a checkpoint of format 3 or earlier: quantiles by the forecast's level, times a recent size."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from datamodules.jit import jit
from zoo.uncertainty.distribution import LOGITS
from zoo.uncertainty.scale import Recent, Track, UsualError

SLOW_MEMORY = 25.0
LASTING_MEMORY = 100.0
LASTING_CHANCE = 0.3
BODY = np.searchsorted(LOGITS, [-2, 2])


@dataclass(frozen=True, eq=False)
class BinnedQuantiles:
    """The errors of one step and one target.

    Attributes:
        levels: Forecast values, rising. Between them all else is interpolated, and beyond them held.
        sizes: The mean absolute error at each.
        quantiles: Those of the error at each, [levels, knots].
        powers: Those of the recent size by which the body and the tails are multiplied.
    """

    levels: np.ndarray
    sizes: np.ndarray
    quantiles: np.ndarray
    powers: list[float]

    def offsets(self, forecast: np.ndarray, size: np.ndarray) -> np.ndarray:
        """The knots [rows, knots] of the errors of these forecasts, after errors of this relative size."""
        place = np.interp(np.nan_to_num(forecast), self.levels, np.arange(len(self.levels)))
        weights = (1 - np.abs(place[:, None] - np.arange(len(self.levels)))).clip(0)
        body = self.quantiles.clip(*self.quantiles[:, BODY].T[..., None])
        inner = (weights * size[:, None] ** self.powers[0]) @ body
        outer = (weights * size[:, None] ** self.powers[1]) @ (self.quantiles - body)
        return inner + outer + self._beyond(forecast)

    def _beyond(self, forecast: np.ndarray) -> np.ndarray | float:
        """Where outcomes fell further short as forecasts grew more extreme, they go on doing so past the last level."""
        if len(self.levels) < 4:
            return 0.0
        spans = self.levels[[0, -1]] - self.levels[[2, -3]]
        slopes = (self.quantiles[[0, -1]] - self.quantiles[[2, -3]]) / spans[:, None]
        slopes = slopes.clip(-1, 0) * np.stack([LOGITS >= 0, LOGITS <= 0])
        slopes = np.stack([np.minimum.accumulate(slopes[0]), np.minimum.accumulate(slopes[1, ::-1])[::-1]])
        return np.stack([(forecast - self.levels[0]).clip(max=0), (forecast - self.levels[-1]).clip(0)], 1) @ slopes


@dataclass(frozen=True)
class Volatility:
    """How the size of one target's latest errors bears on the next.

    Attributes:
        memory: The steps over which the recent size is averaged.
        tolerance: How far, in its logarithm, a slow average of the size strayed when the errors were measured.
        own: Whether each series has a lasting size of its own.
    """

    memory: float
    tolerance: float
    own: bool = False


@dataclass(frozen=True, eq=False)
class BinnedErrors:
    """An `ErrorModel`. Its `Recent.ratios` are the recent size and the range of the series so far.

    Attributes:
        steps: The steps ahead that were measured.
        quantiles: For each of those and each target.
        volatility: For each target.
    """

    steps: list[int]
    quantiles: list[list[BinnedQuantiles]]
    volatility: list[Volatility]

    @property
    def usual(self) -> UsualError:
        first = self.quantiles[0]
        count = max(len(one.levels) for one in first)
        levels = [np.pad(one.levels, (0, count - len(one.levels)), "edge") for one in first]
        sizes = [np.pad(one.sizes, (0, count - len(one.sizes)), "edge") for one in first]
        return UsualError(np.array(levels), np.array(sizes))

    def recent(self, track: Track) -> Recent:
        sizes = np.empty(track.error.shape)
        excess = np.empty(track.error.shape)
        usual = self.usual.at(track.forecast)
        for target, volatility in enumerate(self.volatility):
            errors = np.abs(track.error[:, target])
            lasting = 1.0
            if volatility.own:
                start = self.quantiles[0][target].sizes.mean() / 2
                logs = np.log(_running_ratio(errors, usual[:, target].copy(), track.first, start))
                lasting = np.exp(np.sign(logs) * _beyond_chance(np.abs(logs), LASTING_CHANCE))
            relative = errors / (usual[:, target] * lasting)
            slow = np.log(_moving_average(relative, track.first, SLOW_MEMORY))
            outgrown = np.exp(_beyond_chance(slow, volatility.tolerance))
            sizes[:, target] = _moving_average(relative, track.first, volatility.memory) / outgrown
            excess[:, target] = outgrown * lasting
        truths = pd.DataFrame(track.forecast + np.nan_to_num(track.error)).groupby(track.first.cumsum())
        spans = (truths.cummax() - truths.cummin()).fillna(0).to_numpy()
        return Recent(np.stack([sizes, spans], axis=2)[track.origins], excess[track.origins])

    def offsets(self, steps: np.ndarray, forecast: np.ndarray, recent: Recent, phases: np.ndarray) -> np.ndarray:
        sizes, spans = np.moveaxis(recent.ratios, 2, 0)
        places = np.interp(steps, self.steps, np.arange(len(self.steps)))
        shares = (1 - np.abs(places[:, None] - np.arange(len(self.steps)))).clip(0)
        usual = np.zeros((*forecast.shape, len(LOGITS)))
        for step, measured in zip(*np.nonzero(shares), strict=True):
            for target, one in enumerate(self.quantiles[measured]):
                offsets = one.offsets(forecast[:, step, target], sizes[:, target])
                usual[:, step, target] += shares[step, measured] * offsets
        widened = usual * recent.excess[:, None, :, None]
        if not self.volatility[0].own:
            return widened
        # The widening of the 95th percentile stops at the series' own range, and that of the others in proportion.
        unit = spans[:, None, :, None] / 6
        low = np.minimum(usual, unit * (LOGITS.clip(max=0) - 3))
        high = np.maximum(usual, unit * (LOGITS.clip(0) + 3))
        return widened.clip(low, high)


def _beyond_chance(value: np.ndarray, chance: float) -> np.ndarray:
    above = np.maximum(value, chance)
    return above - chance**2 / above


@jit
def _moving_average(relative: np.ndarray, first: np.ndarray, memory: float) -> np.ndarray:
    averages = np.empty(len(relative))
    average = 1.0
    for row in range(len(relative)):
        if first[row]:
            average = 1.0
        if np.isfinite(relative[row]):
            average += (relative[row] - average) / memory
        averages[row] = 0.98 * average + 0.02
    return averages


@jit
def _running_ratio(sizes: np.ndarray, usual: np.ndarray, first: np.ndarray, start: float) -> np.ndarray:
    ratios = np.empty(len(sizes))
    own = others = start
    for row in range(len(sizes)):
        if first[row]:
            own = others = start
        if np.isfinite(sizes[row]):
            own += sizes[row] - own / LASTING_MEMORY
            others += usual[row] - others / LASTING_MEMORY
        ratios[row] = own / others + 0.003
    return ratios

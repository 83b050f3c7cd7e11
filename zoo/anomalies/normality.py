"""The score of Heim, "Automated anomaly detection in chaotic time series", made to use only the past."""

import math

import numpy as np

from datamodules.jit import jit
from zoo.anomalies.events import Verdicts
from zoo.anomalies.rollouts import FLOOR, Errors
from zoo.anomalies.settings import Settings
from zoo.anomalies.statistics import FORECAST

FEWEST = 5
"""Errors in the long window before there is a score."""
ERROR, MEAN, ALARM = 0, 1, 2


class Thesis:
    """Scores one series, a block of rows at a time. Alarms in any columns that follow closely are one event.

    The normality is the lower of two: that of the mean error over the leads, in the short window, and that of the
    shortest lead's error alone, which keeps a spike from being averaged away.
    """

    STORED = ("lasting", "sudden", "row", "began", "alarmed", "now")

    def __init__(self, columns: int, leads: np.ndarray, settings: Settings) -> None:
        self.columns, self.leads, self.settings = columns, leads, settings
        self.lasting, self.sudden = (
            Normality(1 if settings.joint else columns, short, settings.long, settings.alarm)
            for short in (settings.short, 1)
        )
        self.row, self.began, self.alarmed, self.now = 0, -1, -math.inf, 0.0

    def __call__(self, errors: Errors, steps: np.ndarray, normal: bool) -> Verdicts:
        """Score rows that lie so many `steps` into the series, and are `normal` during the warm-up."""
        by_lead, floors, error = errors.by_lead, FLOOR * errors.steps, errors.by_lead.mean(1)
        if self.settings.joint:
            by_lead, floors = by_lead.mean(2, keepdims=True), floors.mean(1, keepdims=True)
        lasting = self.lasting(by_lead.mean(1), floors * self.leads.mean(), normal)
        scores = np.fmin(lasting, self.sudden(by_lead[:, 0], floors * self.leads[0], normal))
        verdicts = Verdicts.blank(error.shape)
        verdicts.normality[:] = scores + np.where(np.isnan(error) | normal, np.nan, 0)
        for row in np.flatnonzero((verdicts.normality < self.settings.alarm).any(1)):
            if steps[row] - self.alarmed > self.settings.gap + 0.5:
                self.began = self.row + int(row)
            column, self.alarmed = np.lexsort([-error[row], verdicts.normality[row]])[0], float(steps[row])
            verdicts.onset[row, column], verdicts.kind[row, column] = self.began, FORECAST
        self.row, self.now = self.row + len(error), float(steps[-1])
        return verdicts

    @property
    def open(self) -> np.ndarray:
        """The row at which the event began that the next alarm would join, or −1, for each column."""
        return np.full(self.columns, self.began if self.now + 1 - self.alarmed <= self.settings.gap + 0.5 else -1)

    def accept(self, column: int) -> None:
        """Close the event. A lasting change becomes this score's new normal by itself."""
        self.alarmed = -math.inf


class Normality:
    """Σ = 1 − erf(max(0, μ_short − μ_long) / (√2 σ)), for each column by itself, a block of rows at a time.

    That is Heim's score, where σ is the deviation of the errors in the long window. Here the long window ends where
    the short one starts, and:

    - σ is at least twice the deviation of μ_short, or 2.6 times if the short window is one row. For five
      independent errors that changes nothing, but errors that move together would alarm in one row of fifty.
    - σ is at least 0.75 of the mean error so far, as it is for Gaussian noise, and at least the mean of `floors`.
      So after a flat stretch, or under a near-perfect forecast, a ripple is no anomaly.
    - σ is widened by 1 + 5 / n while it rests on few errors, n.
    - Alarms are left out of the long window, so that they do not hide the next. Once they fill a quarter of it
      they are the new normal, and count.
    """

    STORED = ("recent", "seen", "totals")

    def __init__(self, columns: int, short: int, long: int, alarm: float) -> None:
        self.short, self.alarm = short, float(alarm)
        self.recent = np.zeros((columns, short + long, 3))
        self.seen = np.zeros(columns, dtype=np.int64)
        self.totals = np.zeros((columns, 3))

    def __call__(self, errors: np.ndarray, floors: np.ndarray, normal: bool = False) -> np.ndarray:
        """The scores of the next errors [rows, columns]. An error of NaN is passed over, and scores NaN.

        Rows that are known to be `normal` count in the long window, whatever their score.
        """
        scores = np.full(errors.shape, np.nan)
        given = np.ascontiguousarray(errors), np.ascontiguousarray(floors)
        _score(*given, self.short, 0.0 if normal else self.alarm, self.recent, self.seen, self.totals, scores)
        return scores


@jit
def _long_window(ring: np.ndarray, first: int, stop: int) -> tuple[int, float, float, float]:
    """How many of the errors `first` to `stop` count, their mean and deviation, and the deviation of μ_short."""
    places = np.arange(first, stop) % len(ring)
    alarms = count = 0
    for at in places:
        alarms += ring[at, ALARM] > 0
    lasting = 4 * alarms > len(places)
    level = square = short_square = 0.0
    for at in places:
        if lasting or not ring[at, ALARM]:
            count += 1
            level += ring[at, ERROR]
    level /= max(count, 1)
    for at in places:
        if lasting or not ring[at, ALARM]:
            square += (ring[at, ERROR] - level) ** 2 / count
            short_square += (ring[at, MEAN] - level) ** 2 / count
    return count, level, math.sqrt(square), math.sqrt(short_square)


@jit
def _score(
    errors: np.ndarray,
    floors: np.ndarray,
    short: int,
    alarm: float,
    recent: np.ndarray,
    seen: np.ndarray,
    totals: np.ndarray,
    scores: np.ndarray,
) -> None:
    size = recent.shape[1]
    for column in range(errors.shape[1]):
        ring, total = recent[column], totals[column]
        for row in range(len(errors)):
            error, now = errors[row, column], seen[column]
            if math.isnan(error):
                continue
            seen[column] += 1
            ring[now % size, ERROR], mean = error, 0.0
            for back in range(min(short, now + 1)):
                mean += ring[(now - back) % size, ERROR] / min(short, now + 1)
            count, level, spread, short_spread = _long_window(ring, max(0, now + 1 - size), now + 1 - short)
            if count >= FEWEST:
                spread = max(spread, 0.75 * total[1] / total[0], total[2] / total[0], 1e-100)
                spread = (2.6 * spread if short == 1 else max(spread, 2 * short_spread)) * (1 + FEWEST / count)
                scores[row, column] = math.erfc(max(0.0, mean - level) / spread / math.sqrt(2))
            ring[now % size, MEAN], ring[now % size, ALARM] = mean, scores[row, column] < alarm
            if not ring[now % size, ALARM]:
                # What is left of a gross anomaly must not raise the floors for good.
                most = 10 * (total[1] + total[2]) / total[0] if alarm and total[1] + total[2] else math.inf
                total[0] += 1
                total[1] += min(error, most)
                total[2] += min(floors[row, column], most)

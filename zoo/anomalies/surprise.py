"""The calibrated score: each statistic against its own past, under a budget of false alarms."""

import math
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from datamodules.jit import jit
from zoo.anomalies import statistics
from zoo.anomalies.events import Verdicts
from zoo.anomalies.rollouts import FLOOR, Errors
from zoo.anomalies.settings import Settings
from zoo.anomalies.statistics import COUNT, ERRORS, HIGH, KIND, LOW, QUIET, RUN, SHARE, SOONER, WIDEST, WINDOW, Past
from zoo.anomalies.thresholds import BLOCK, FILLED, Limits, Maxima, add, is_heavy, limits

USUAL, IN_EVENT = range(2)
MEDIAN, START, THRESHOLD = range(3)
BEGAN, ALARMED, JUMPED, NESTED, CLOSED, WAITED, SEASONED = range(7)
PRECEDENTS, FEW = 64, 3
"""The earlier events that are remembered, and how many like it an event may always have had."""
SHORTEST_RUN, YOUNG = 12, 10_000
"""The rows that a stuck value lasts at least, and those in which a model is still meeting new states."""


class Events(NamedTuple):
    """The open event and the earlier ones of each column, which is the first axis.

    Attributes:
        marks: The row at which the open event `BEGAN`, or −1; at which it last `ALARMED`, and `JUMPED`; and at which
            the last event `NESTED` in it began. Then the count of `CLOSED` events, and of rows that have `WAITED`,
            and whether the errors are `SEASONED`: have had an earlier season to draw on.
        peaks: Each statistic's highest in the open event.
        alarms: The rows of it in which each alarmed.
        precedents: The peaks of earlier events, then the row at which each closed: [PRECEDENTS, COUNT + 1].
        waiting: The statistics of the last `WIDEST` rows, which are learned only if no event follows.
    """

    marks: np.ndarray
    peaks: np.ndarray
    alarms: np.ndarray
    precedents: np.ndarray
    waiting: np.ndarray


class Surprise:
    """Scores one series, a block of rows at a time. Any cut into blocks gives the same.

    Args:
        columns: Their number.
        seasons: As `seasons_of` gives them.
        settings: The budget, and the gap that closes an event.
    """

    STORED = ("past", "samples", "limits", "events", "origin", "row", "since", "due")

    def __init__(self, columns: int, seasons: np.ndarray, settings: Settings) -> None:
        self.seasons, self.settings = seasons, settings
        self.past, self.samples = Past.empty(columns, seasons), Maxima.empty(columns, 2, COUNT)
        self.limits = np.full((columns, COUNT, 3), np.nan)
        self.events = Events(
            np.tile([-1, 0, 0, 0, 0, 0, 0], (columns, 1)),
            np.zeros((columns, COUNT)),
            np.zeros((columns, COUNT)),
            np.full((columns, PRECEDENTS, COUNT + 1), -np.inf),
            np.full((columns, WIDEST, COUNT), np.nan),
        )
        self.origin = np.full((columns, 2), np.nan)
        self.row, self.since, self.due = 0, 0, settings.normal

    def __call__(self, actual: np.ndarray, errors: Errors, places: np.ndarray) -> tuple[Verdicts, np.ndarray]:
        """Score `actual` [rows, columns], whose rows lie at `places` in time. Also gives the seasonal errors."""
        rows = np.stack([actual, errors.encoded, errors.by_lead[:, 0], errors.by_lead.mean(1)], 2)
        first = rows[np.isfinite(actual).argmax(0), np.arange(actual.shape[1]), :2]
        self.origin = np.where(np.isnan(self.origin), first, self.origin)
        rows[..., :2] -= self.origin  # so that 32 bits can hold them
        rows[..., 1] = rows[..., 1].clip(-1e25, 1e25)
        verdicts, seasonal, start = Verdicts.blank(actual.shape), np.empty(actual.shape), 0
        while start < len(rows):
            if self.row >= self.due:
                self._calibrate()
            part, settings = slice(start, min(len(rows), start + self.due - self.row)), self.settings
            state = self.past, self.samples, self.limits, self.events
            rules = self.seasons, settings.normal, settings.gap, float(settings.alarm), float(settings.budget)
            outputs = Verdicts(*(array[part] for array in verdicts))
            _score(rows[part], places[part], self.row, *state, *rules, outputs, seasonal[part])
            self.row, start = self.row + part.stop - start, part.stop
        return verdicts, seasonal

    @property
    def open(self) -> np.ndarray:
        """The row at which each column's open event began, or −1."""
        return self.events.marks[:, BEGAN].copy()

    def accept(self, column: int) -> None:
        """Close the column's event, and take what it has shown as all that is known to be normal."""
        for array in self.samples:
            array[column, USUAL] = array[column, IN_EVENT]
        statistics.thaw(self.past, column)
        self.events.marks[column, BEGAN], self.events.precedents[column] = -1, -np.inf
        self.limits[column], self.since, self.due = np.nan, self.row, self.row

    def restart_errors(self, column: int, step: np.ndarray, mean: np.ndarray) -> None:
        """Replace the past errors by those of a better model: one `step` ahead, and the `mean` over the leads."""
        means = [sliding_window_view(mean, window).mean(1) for window in WINDOW[1:ERRORS]]
        for which, values in enumerate([step, *means]):
            sample, counts = (array[column, USUAL, which] for array in self.samples)
            counts[:] = 0
            for value in values:
                add(sample, counts, value)
        self.events.precedents[column, :, :ERRORS], self.events.waiting[column, :, :ERRORS] = -np.inf, np.nan
        self.past.recent[column, statistics.ERROR], self.due = np.nan, self.row

    def _calibrate(self) -> None:
        least = np.maximum(5 * WINDOW, np.where(KIND == statistics.SEASON, self.seasons[0], 0))
        least = least.clip(min(100, self.settings.normal // 2))
        doubts = [self._doubt(column) for column in range(len(self.limits))]
        for column, which in np.ndindex(self.limits.shape[:2]):
            sample, counts = (array[column, USUAL, which] for array in self.samples)
            known = which < ERRORS and np.isfinite(self.limits[column, which, MEDIAN])
            if counts[FILLED] * counts[BLOCK] >= max(least[which], known * min(self.seasons[0], 500)):
                self.limits[column, which] = self._limits(
                    column, which, sample[: counts[FILLED]], counts[BLOCK], doubts[column]
                )
        self.due = self.row + int(np.clip((self.row - self.since) // 6, 50, 5000))

    def _doubt(self, column: int) -> float:
        """A fit makes heavy tails too light, the more so the further out many columns read them. Allowing for that
        from the start would leave a detector blind while its tails are wide anyway."""
        values, counts = (array[column, USUAL] for array in self.samples)
        grown = float(np.clip((self.row - self.since) / 3000 - 1, 0, 1))
        heavy = grown and any(is_heavy(values[which, : counts[which, FILLED]]) for which in (HIGH, LOW))
        return grown * heavy * (0.08 + 0.05 * math.log(len(self.limits)))

    def _limits(self, column: int, which: int, maxima: np.ndarray, block: int, doubt: float) -> Limits:
        """The statistic's own, unless they are too close to mean something."""
        kind, every = KIND[which], self.settings.budget * len(self.limits) / SHARE[which]
        median, start, threshold = limits(maxima, block, WINDOW[which], every, bool(kind == statistics.LEVEL), doubt)
        encoded, lead = int(kind != statistics.LEVEL), (1 + self.settings.horizon) / 2 if 0 < which < ERRORS else 1
        step = statistics.mean_step(self.past, column, encoded)
        # Under a near-perfect forecast, a ripple is no anomaly.
        least = FLOOR * lead * step + 1e-12 * abs(self.origin[column, encoded]) + 1e-30
        if kind in (statistics.STUCK, statistics.VARIANCE):
            least = SHORTEST_RUN if which == RUN else 0.1
        elif which < ERRORS and self.settings.relearn and self._usual_error(column) < step / 2:
            # A model that follows a series closely, and has met few of its states, errs by steps on a new one.
            youth = min(YOUNG / self.row, lead)
            least = max(least, min(2.5 * max(1, youth) * (threshold - start), 2 * step * youth))
        return Limits(median, start, max(threshold, start + least + 1e-6 * abs(start)))

    def _usual_error(self, column: int) -> float:
        sample, counts = (array[column, USUAL, ERRORS - 1] for array in self.samples)
        return float(np.median(sample[: counts[FILLED]])) if counts[FILLED] else 0.0


@jit
def _normality(ratio: float, alarm: float) -> float:
    """From a statistic's excess over the start of its tail, as a share of its threshold's.

    It is `alarm` at the threshold, and falls with the seventh power of the excess; more slowly far out, so that it
    never underflows.
    """
    surprise = 100 * math.log1p(0.07 * math.log(min(ratio, 1e300))) if ratio > 1 else 7 * max(ratio - 1, -4)
    return alarm / (alarm + max(1 - alarm, 1e-3) * math.exp(surprise))


@jit
def _recurs(precedents: np.ndarray, which: int, value: float, median: float, row: int, budget: float) -> bool:
    """Whether events nearly as large have come more often than the budget allows, and so are normal."""
    span, count = min(row, 20 * budget), 0
    for event in precedents:
        count += event[COUNT] >= row - span and event[which] - median >= 0.8 * (value - median)
    return count > max(FEW, span / budget)


@jit
def _kind(alarms: np.ndarray, longest_run: float, length: int) -> int:
    """That of the first statistic which has alarmed in much of the event, and longer than a spike would make it."""
    lasting = brief = statistics.SPIKE
    for which in range(COUNT):
        if alarms[which]:
            rows = longest_run if which == RUN else alarms[which]
            if rows > WINDOW[which] + (60 if which < ERRORS else 4) and rows >= 0.3 * length:
                lasting = min(lasting, KIND[which])
            brief = min(brief, KIND[which])
    if lasting == statistics.LEVEL and alarms[QUIET] >= 0.3 * length > alarms[HIGH] + alarms[LOW]:
        return statistics.VARIANCE  # it has come to rest at a value that it used only to pass through
    sudden = alarms[0] + alarms[HIGH] + alarms[LOW] > 0
    return lasting if lasting < statistics.SPIKE or sudden else brief


@jit
def _learn(samples: Maxima, column: int, part: int, values: np.ndarray) -> None:
    for which in range(COUNT):
        add(samples.values[column, part, which], samples.counts[column, part, which], values[which])


@jit
def _close(past: Past, samples: Maxima, limit: np.ndarray, events: Events, column: int, row: int) -> None:
    """An event must not hide the next. It counts as one value, a little past the threshold at most, and if it went
    far beyond, only as a precedent."""
    marks, peaks = events.marks[column], events.peaks[column]
    precedent = events.precedents[column, marks[CLOSED] % PRECEDENTS]
    for which in range(COUNT):
        precedent[which] = peaks[which]
        median, reach = limit[which, MEDIAN], limit[which, THRESHOLD] - limit[which, MEDIAN]
        near = abs(peaks[which] - median) < 2 * reach
        peaks[which] = min(peaks[which], median + 1.25 * reach) if near else np.nan
    _learn(samples, column, USUAL, peaks)
    statistics.thaw(past, column)
    precedent[COUNT], marks[BEGAN], marks[CLOSED] = row, -1, marks[CLOSED] + 1


@jit
def _score(
    rows: np.ndarray,
    places: np.ndarray,
    first: int,
    past: Past,
    samples: Maxima,
    all_limits: np.ndarray,
    events: Events,
    seasons: np.ndarray,
    normal: int,
    gap: int,
    alarm: float,
    budget: float,
    out: Verdicts,
    seasonal: np.ndarray,
) -> None:
    now, alarming = np.empty(COUNT), np.zeros(COUNT, np.bool_)
    for column in range(rows.shape[1]):
        limit, marks, peaks = all_limits[column], events.marks[column], events.peaks[column]
        for at in range(len(rows)):
            row, is_open = first + at, marks[BEGAN] >= 0
            seasonal[at, column] = statistics.measure(past, column, rows[at, column], places[at], seasons, is_open, now)
            if math.isnan(rows[at, column, 0]):
                continue
            if not marks[SEASONED] and seasonal[at, column] < np.inf:  # from now on the day's steps are foreseen
                marks[SEASONED], samples.counts[column, USUAL, :ERRORS] = 1, 0
                events.waiting[column, :, :ERRORS] = now[1:ERRORS] = past.recent[column, statistics.ERROR] = np.nan
            if row < normal:
                _learn(samples, column, USUAL, now)
                statistics.count_step(past, column)
                continue

            highest, away, jumps = -np.inf, False, False
            for which in range(COUNT):
                median, start, threshold = limit[which, MEDIAN], limit[which, START], limit[which, THRESHOLD]
                ratio, alarming[which] = (now[which] - start) / (threshold - start), False
                if math.isnan(ratio):
                    continue
                # An event lasts while any statistic is halfway to its threshold.
                returned = now[SOONER[which]] <= (start + threshold) / 2
                if ratio > 1 and (
                    (is_open and returned) or _recurs(events.precedents[column], which, now[which], median, row, budget)
                ):
                    ratio = 0.9
                highest, away, alarming[which] = max(highest, ratio), away or (ratio > 0.5 and not returned), ratio > 1
                if is_open and ratio > 1 and which in (HIGH, LOW):
                    jumps = jumps or now[which] - median > 1.5 * (peaks[which] - median)

            if highest > 1 and not is_open:
                marks[BEGAN] = marks[JUMPED] = marks[NESTED] = row
                peaks[:], events.alarms[column], events.waiting[column] = -np.inf, 0, np.nan
                samples.counts[column, IN_EVENT] = 0
                statistics.freeze(past, column)
                is_open = away = True
            if highest > -np.inf:
                normality = _normality(highest, alarm)
                out.normality[at, column] = min(normality, 0.99 * alarm) if is_open and away else max(normality, alarm)
            if not is_open:
                waiting = events.waiting[column, marks[WAITED] % WIDEST]
                _learn(samples, column, USUAL, waiting)
                for which in range(COUNT):
                    waiting[which] = now[which]
                marks[WAITED] += 1
                statistics.count_step(past, column)
                continue

            for which in range(COUNT):
                peaks[which] = now[which] if now[which] > peaks[which] else peaks[which]
                events.alarms[column, which] += alarming[which]
            if row - marks[BEGAN] >= WIDEST:
                _learn(samples, column, IN_EVENT, now)
            if away:
                marks[ALARMED], out.onset[at, column] = row, marks[BEGAN]
                out.kind[at, column] = _kind(events.alarms[column], peaks[RUN], row + 1 - marks[BEGAN])
            elif row - marks[ALARMED] >= gap:
                _close(past, samples, limit, events, column, row)
            if jumps:  # far beyond all that the open event has shown, so it is an event of its own
                marks[NESTED], marks[JUMPED] = row if row - marks[JUMPED] > gap else marks[NESTED], row
                if marks[NESTED] != marks[BEGAN]:
                    out.onset[at, column], out.kind[at, column] = marks[NESTED], statistics.SPIKE

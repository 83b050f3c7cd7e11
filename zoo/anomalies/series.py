"""Anomalies in series: all rows at once, and then new points one at a time."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from tqdm import tqdm

from datamodules.errors import UserError, check_choice
from datamodules.splits import series_spans
from zoo.anomalies.events import Figures, event_table, measure, merge_alarms
from zoo.anomalies.learning import Reference
from zoo.anomalies.monitor import Monitor, Trace


class Score(NamedTuple):
    """The verdict on one new point. `error` and `normality` are NaN where it cannot be scored."""

    time: Any
    error: float
    normality: float
    alarm: bool


@dataclass
class _Stream:
    """Where one series has got to. `values` are the last known, and `missed` the steps since, for each column."""

    monitor: Monitor
    time: Any
    values: np.ndarray
    missed: np.ndarray
    scores: list[Score] = field(default_factory=list)


class Detector:
    """The anomalies in series, and the state to go on from their ends. `zoo.detect` makes it.

    Attributes:
        settings: The horizon and the windows that were used.
        model: The fitted model, or None if no column varied in the normal stretch.
        columns: What `update` takes, in order.
        metrics: Of the data that it was made from: the count of events and the mean error, and with labels the
            precision, recall and delay, each beside those of a moving mean.
        reference: The table and the model. This, `trace`, `spans` and `labels` serve the plots, and may change.
    """

    def __init__(self, reference: Reference, labels: np.ndarray | None, max_gap: int) -> None:
        self.settings, self.model = reference.settings, reference.model
        self.columns = list(dict.fromkeys([*reference.target, *reference.inputs]))
        self.reference, self.labels, self._max_gap, table = reference, labels, max_gap, reference.table
        with tqdm(total=len(table), desc="Forecasting", unit=" rows", disable=None, leave=False) as bar:
            self.trace, monitors = reference.follow(bar.update)
        self.spans = {
            table.ids[int(table.segment_of(np.array(start)))] if table.ids else None: slice(start, stop)
            for start, stop in series_spans(table)
        }
        columns, self._streams = table.locate(self.columns), {}
        for (name, rows), monitor in zip(self.spans.items(), monitors, strict=True):
            missed = table.observed[rows][::-1, columns].argmax(0)
            self._streams[name] = _Stream(monitor, table.time[rows.stop - 1], table.values[rows][-1, columns], missed)
        self.metrics = self._measure("detect", self.trace) | self._measure("moving_mean", reference.moving_mean())

    @property
    def scores(self) -> pd.DataFrame:
        """time, error and normality, and id for many series, of every row that has a score."""
        return self._table([self._scores(name) for name in self.spans])

    @property
    def anomalies(self) -> pd.DataFrame:
        """Each event's start, end and lowest normality, and id for many series."""
        frames = []
        for name in self.spans:
            scores = self._scores(name)
            time, normality = pd.Index(scores["time"]), scores["normality"].to_numpy()
            frames.append(event_table(self._events(normality, time), time, normality))
        return self._table(frames)

    def update(self, point: Any, id: str | None = None) -> Score:
        """Score the point that follows the last one, and add it to `scores` and `anomalies`.

        Args:
            point: A number, one for each of `columns`, or a mapping or row that has them by name. NaN or None
                stands for a value that is missing, so that time moves on.
            id: Its series, where there are many.
        """
        name = None if id is None else str(id)
        if name not in self._streams:
            if None in self._streams:
                raise UserError("The data is one series. Leave out id.")
            check_choice("id", name, map(str, self._streams))
        stream, values, reference = self._streams[name], self._numbers(point), self.reference
        seen, time = ~np.isnan(values), reference.table.clock.after(stream.time, 1)
        fresh = bool((seen & (stream.missed > self._max_gap)).any())
        filled = np.where(seen, values, stream.values)
        row = replace(reference.table, values=filled[None], columns=tuple(self.columns), time=time)
        trace = stream.monitor.feed(reference.features(row), values[None, : len(reference.target)], fresh)
        stream.time, stream.values, stream.missed = time[0], filled, np.where(seen, 0, stream.missed + 1)
        error, normality = (float(column[0]) for column in trace.summary())
        stream.scores.append(Score(time[0], error, normality, normality < self.settings.alarm))
        return stream.scores[-1]

    def _numbers(self, point: Any) -> np.ndarray:
        named = isinstance(point, Mapping | pd.Series)
        try:
            given = np.array([point[name] for name in self.columns] if named else point, dtype=object)
            values = np.where(pd.isna(given), np.nan, given).astype(np.float64).reshape(len(self.columns))
        except (KeyError, TypeError, ValueError):
            raise UserError(f"A point is one number for each of {', '.join(self.columns)}, not {point!r}.") from None
        if np.isinf(values).any():
            raise UserError(f"The point {point!r} is not finite. Give NaN for a value that is missing.")
        return values

    def _scores(self, name: str | None) -> pd.DataFrame:
        rows, later = self.spans[name], self._streams[name].scores
        error, normality = Trace(*(part[rows] for part in self.trace)).summary()
        scores = pd.DataFrame({"time": self.reference.table.time[rows], "error": error, "normality": normality})
        if later:
            scores = pd.concat([scores, pd.DataFrame(later).drop(columns="alarm")])
        return scores.dropna()

    def _table(self, frames: list[pd.DataFrame]) -> pd.DataFrame:
        if None not in self.spans:
            frames = [frame.assign(id=name) for frame, name in zip(frames, self.spans, strict=True)]
        return pd.concat(frames, ignore_index=True)

    def _events(self, normality: np.ndarray, time: pd.Index) -> list[np.ndarray]:
        position = self.reference.table.clock.position(time, self.reference.table.time[0])
        return merge_alarms(normality, position, self.settings.alarm, self.settings.gap)

    def _measure(self, prefix: str, trace: Trace) -> Figures:
        (error, normality), time = trace.summary(), self.reference.table.time
        events = [one + rows.start for rows in self.spans.values() for one in self._events(normality[rows], time[rows])]
        return measure(prefix, events, error, self.labels, self.settings.tolerance)

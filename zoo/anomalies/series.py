"""Anomalies in series: all rows at once, and then new ones as they come."""

import logging
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from tqdm import tqdm

from datamodules.clock import Clock
from datamodules.errors import UserError, check_choice
from datamodules.panel import observed_values
from datamodules.reading.gaps import MAX_GAP
from datamodules.splits import series_spans
from datamodules.table import Table
from zoo.anomalies import archive, incoming
from zoo.anomalies.events import Figures, measure
from zoo.anomalies.incoming import Arrival, Position
from zoo.anomalies.learning import Fit
from zoo.anomalies.monitor import Monitor, Reference, Trace
from zoo.anomalies.recent import Recent
from zoo.anomalies.rollouts import Rollouts
from zoo.anomalies.settings import Settings
from zoo.plain import plain
from zoo.storage.registry import own_class, stored_class

log = logging.getLogger(__name__)

SCORES, EPISODES = 100_000, 10_000
"""What a detector that runs on keeps of its latest rows and events. Many series share these."""


class Score(NamedTuple):
    """The verdict on one new point. `error` and `normality` are NaN where it cannot be scored."""

    time: Any
    error: float
    normality: float
    alarm: bool


class Run(NamedTuple):
    """Rows of one series that were scored together, for plots. `labels` are the first rows of known anomalies."""

    time: pd.Index
    actual: np.ndarray
    trace: Trace
    labels: np.ndarray


@dataclass
class _Stream:
    """One series. `episodes` is the most that it keeps."""

    monitor: Monitor
    position: Position
    scores: Recent
    episodes: int

    STORED = ("monitor", "position", "scores")

    def keep(self, time: pd.Index, trace: Trace) -> None:
        error, normality = trace.summary()
        scored = ~np.isnan(normality)
        self.scores.add(time[scored], np.column_stack([error, normality])[scored])


class Detector:
    """The anomalies in series, and the state to go on from their ends. `zoo.detect` and `zoo.load` make it.

    Attributes:
        settings: Those that were used.
        model: That of the normal stretch, or None if no column varied there.
        columns: What `update` takes, in order.
        latest: By series, the rows of the last call. This and `reference` serve the plots, and may change.
    """

    def __init__(self, reference: Reference, reading: dict[str, Any]) -> None:
        self.reference, self._reading = reference, reading
        self.settings, self.model, self.columns = reference.settings, reference.fit.model, reference.columns
        self.latest: dict[str | None, Run] = {}
        self._streams: dict[str | None, _Stream] = {}
        self._measured: tuple[Table, np.ndarray | None, Figures]

    @classmethod
    def of(cls, reference: Reference, table: Table, labels: np.ndarray | None, reading: dict[str, Any]) -> Self:
        """Score a table. `reading` has the reader's settings, for the files and frames that follow."""
        self, columns = cls(reference, reading), table.locate(reference.columns)
        with tqdm(total=len(table), desc="Forecasting", unit=" rows", disable=None, leave=False) as bar:
            trace, monitors = reference.follow(table, advance=bar.update)
        actual, starts = (
            observed_values(table, reference.fit.target),
            np.empty(0, int) if labels is None else labels[:, 0],
        )
        for name, (start, stop), monitor in zip(
            dict.fromkeys(table.ids or [None]), series_spans(table), monitors, strict=True
        ):
            rows, last = slice(start, stop), table.time[[stop - 1]]
            missed = table.observed[rows][::-1, columns].argmax(0)
            stream = self._stream(monitor, Position(last, last, table.values[stop - 1, columns], missed), len(monitors))
            stream.scores.limit += stop - start
            stream.episodes += len(monitor.events.episodes)
            own = starts[(start <= starts) & (starts < stop)] - start
            self.latest[name] = run = Run(table.time[rows], actual[rows], Trace(*(one[rows] for one in trace)), own)
            stream.keep(run.time, run.trace)
            self._streams[name] = stream
        self._measured = table, labels, self._measure("detect", table, labels, trace, monitors)
        return self

    @cached_property
    def metrics(self) -> Figures:
        """Of the data that it was made from: the count of events and the mean error, and with labels the precision,
        recall and delay, each beside those of a moving mean."""
        table, labels, own = self._measured
        return own | self._measure("moving_mean", table, labels, *self.reference.follow(table, baseline=True))

    @property
    def scores(self) -> pd.DataFrame:
        """time, error and normality, and id for many series, of every row that has a score."""
        return self._table({name: _frame(*stream.scores.read()) for name, stream in self._streams.items()})

    @property
    def anomalies(self) -> pd.DataFrame:
        """Each event's start, end and lowest normality; id for many series; its kind and column, and if it is open."""
        events = {
            name: stream.monitor.events.table(stream.monitor.scorer.open, stream.scores.read()[0])
            for name, stream in self._streams.items()
        }
        return self._table(events)

    def update(self, point: Any, id: str | None = None, time: Any = None) -> Any:
        """Score what follows the last row, and add it to `scores` and `anomalies`.

        Times are honoured: a gap is a gap, and a row that is not later than the last one is skipped with a warning.

        Args:
            point: One row: a number, one for each of `columns`, or a mapping or a frame's row that has them by name.
                Or a block of rows: an array, a Series, a DataFrame or a file. NaN or None is a missing value.
            id: The series, where there are many and the rows do not say.
            time: That of the row, or those of the block, where they do not say. By default the next steps.

        Returns:
            For one row its `Score`, and for a block a DataFrame with the same fields.
        """
        name = None if id is None else str(id)
        if not (single := incoming.is_point(point, self.columns)):
            arrivals = incoming.block(point, self.columns, self._reading, None not in self._streams and name is None)
            given = None if time is None else pd.Index(time)
            arrivals = [Arrival(name or one.id, one.time if given is None else given, one.values) for one in arrivals]
        else:
            arrivals = [Arrival(name, *incoming.point(point, self.columns, time, self._reading))]
        scored, skipped = self._take(arrivals)
        if skipped:
            log.warning("Skipped %d of the rows: they are not later than the last one that was scored.", skipped)
        if not single:
            return self._verdicts(scored)
        times, values = scored[name]
        error, normality = map(float, values[0]) if len(times) else (np.nan, np.nan)
        stamp = times[0] if len(times) else self._streams[name].position.stamp(arrivals[0], self.reference.clock)[0]
        return Score(stamp, error, normality, normality < self.settings.alarm)

    def catch_up(self, data: Any) -> pd.DataFrame:
        """`update` for a file that grows. Rows that were scored are passed over; without a time, by their count."""
        arrivals = incoming.block(data, self.columns, self._reading, None not in self._streams)
        for number, one in enumerate(arrivals):
            if one.time is None and one.id in self._streams:
                last = self._streams[one.id].position.now[0]
                if self.reference.clock.step is not None or len(one.values) <= last:
                    raise UserError(
                        "The data has no time, so its new rows cannot be told. Add a column of times, or for a run "
                        "that began without one, give the whole file from its first row."
                    )
                arrivals[number] = one._replace(time=pd.RangeIndex(len(one.values)))
        return self._verdicts(self._take(arrivals)[0])

    def accept(self, column: str | None = None, id: str | None = None) -> int:
        """Close the open events, or those of one column or series, and take what they show as the new normal.

        Returns:
            In how many columns an event was open.
        """
        target = self.reference.fit.target
        if column is not None:
            check_choice("column", column, target)
        if id is not None:
            self._check_id(str(id))
        columns = [at for at, name in enumerate(target) if column in (None, name)]
        streams = self._streams.values() if id is None else [self._streams[str(id)]]
        return sum(stream.monitor.accept(columns) for stream in streams)

    def save(self, path: str | Path) -> None:
        """Write the whole state to a file that `zoo.load` opens."""
        reference, template = self.reference, self.reference.template
        with archive.writing(path) as (file, record):
            record["settings"], record["step"] = plain(asdict(self.settings)), plain(reference.clock.step)
            record["columns"], record["metrics"] = self.columns, self.metrics
            record["reading"], record["trainer"] = plain(self._reading), plain(reference.trainer)
            record["fit"], record["series"] = file.put(vars(reference.fit)), []
            record["template"] = template and {
                "model": template.name,
                "class": own_class(type(template)),
                "settings": dict(template.settings),
            }
            for name, stream in self._streams.items():
                fit, scores = stream.monitor.rollouts.fit, Recent(_share(SCORES, len(self._streams)))
                scores.add(*stream.scores.read())
                own = None if fit is reference.fit else file.put(vars(fit))
                record["series"].append({"id": name, "fit": own, "state": file.put(replace(stream, scores=scores))})

    @classmethod
    def load(cls, path: Path) -> Self:
        """Open what `save` wrote."""
        with archive.reading(path) as (file, record):
            settings, first, kind = Settings(**record["settings"]), Fit(**file.get(record["fit"])), record["template"]
            template = kind and stored_class(kind, str(path))(**kind["settings"])
            reference = Reference(
                first, settings, Clock(record["step"]), record["columns"], template, record["trainer"]
            )
            self, blank = cls(reference, record["reading"]), np.zeros(len(reference.columns))
            vars(self)["metrics"] = record["metrics"]
            for one in record["series"]:
                monitor = Monitor(reference)
                if one["fit"] is not None:
                    monitor.rollouts = Rollouts(Fit(**file.get(one["fit"])), settings, first.encode, 0)
                position = Position(pd.Index([]), pd.Index([]), blank, blank.astype(np.int64))
                self._streams[one["id"]] = file.get(
                    one["state"], self._stream(monitor, position, len(record["series"]))
                )
        return self

    def _stream(self, monitor: Monitor, position: Position, series: int) -> _Stream:
        return _Stream(monitor, position, Recent(_share(SCORES, series)), _share(EPISODES, series))

    def _check_id(self, name: str | None) -> None:
        if name not in self._streams:
            if None in self._streams:
                raise UserError("The data is one series. Leave out id.")
            check_choice("id", name, map(str, self._streams))

    def _take(self, arrivals: list[Arrival]) -> tuple[dict[str | None, tuple[pd.Index, np.ndarray]], int]:
        """By series the times, and error and normality [rows, 2], of the rows that are new; and how many were not."""
        if len({one.id for one in arrivals}) < len(arrivals):
            raise UserError("The rows name several series. Leave out id.")
        clock, max_gap = self.reference.clock, self._reading.get("max_gap", MAX_GAP)
        for one in arrivals:
            if None not in self._streams and one.id not in (*self._streams, None) and len(one.values) > 1:
                self._begin(one)
            self._check_id(one.id)
        stamps = [self._streams[one.id].position.stamp(one, clock) for one in arrivals]
        self.latest, scored, skipped = {}, {}, 0
        for one, time in zip(arrivals, stamps, strict=True):
            stream = self._streams[one.id]
            new = np.asarray(time > stream.position.now[0])
            time, skipped = time[new], skipped + int((~new).sum())
            scored[one.id] = time, np.full((len(time), 2), np.nan)
            if not len(time):
                continue
            if parts := list(stream.position.advance(time, one.values[new], self.columns, clock, max_gap)):
                trace = Trace.joined(stream.monitor.feed(*part) for part in parts)
                fed = parts[0][0].time.append([table.time for table, _ in parts[1:]])
                actual = np.concatenate([observed_values(table, self.reference.fit.target) for table, _ in parts])
                self.latest[one.id] = Run(fed, actual, trace, np.empty(0, int))
                stream.keep(fed, trace)
                stream.monitor.events.trim(stream.episodes, stream.monitor.scorer.open)
                held = ~np.isnan(one.values[new]).all(1)
                scored[one.id][1][held] = np.column_stack(trace.summary())[fed.searchsorted(time[held])]
        return scored, skipped

    def _begin(self, arrival: Arrival) -> None:
        """A series that the detector has not met starts with its own normal stretch."""
        other, clock = next(iter(self._streams.values())).position, self.reference.clock
        first = pd.Index([0]) if arrival.time is None and clock.step is None else other.stamp(arrival, clock)[:1]
        before, values = clock.shift(first, np.array([-1])), pd.DataFrame(arrival.values).bfill().to_numpy()[0]
        position = Position(before, before, np.nan_to_num(values), np.zeros(len(values), dtype=np.int64))
        self._streams[arrival.id] = stream = self._stream(Monitor(self.reference), position, len(self._streams) + 1)
        stream.scores.add(before[:0], np.empty((0, 2)))
        log.warning("The series %r is new: its first %d rows are taken as normal.", arrival.id, self.settings.normal)

    def _verdicts(self, scored: dict[str | None, tuple[pd.Index, np.ndarray]]) -> pd.DataFrame:
        name, stream = next(iter(self._streams.items()))
        parts = scored or {name: (stream.position.now[:0], np.empty((0, 2)))}
        table = self._table({name: _frame(*part) for name, part in parts.items()})
        return table.assign(alarm=table["normality"] < self.settings.alarm)

    def _table(self, frames: dict[str | None, pd.DataFrame]) -> pd.DataFrame:
        for name, frame in frames.items():
            if name is not None:
                frame.insert(3, "id", name)
        return pd.concat(frames.values(), ignore_index=True)

    def _measure(
        self, prefix: str, table: Table, labels: np.ndarray | None, trace: Trace, monitors: list[Monitor]
    ) -> Figures:
        (error, normality), events = trace.summary(), []
        for (start, stop), monitor in zip(series_spans(table), monitors, strict=True):
            alarms = start + np.flatnonzero(normality[start:stop] < self.settings.alarm)
            found, time = monitor.events.table(monitor.scorer.open, table.time), table.time[alarms]
            edges = zip(time.searchsorted(found["start"]), time.searchsorted(found["end"], "right"), strict=True)
            events += [alarms[first:last] for first, last in edges]
        return measure(prefix, events, error, normality, labels, self.settings.tolerance)


def _frame(time: pd.Index, values: np.ndarray) -> pd.DataFrame:
    return pd.DataFrame({"time": time, "error": values[:, 0], "normality": values[:, 1]})


def _share(total: int, series: int) -> int:
    return max(total // series, total // 100)

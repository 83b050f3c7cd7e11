"""From alarms to events, and events against labels."""

from dataclasses import dataclass, fields
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from zoo.anomalies.statistics import FORECAST, KINDS, WIDEST

Figures = dict[str, float | None]


class Verdicts(NamedTuple):
    """Of each row and column: the score, the row at which its event began or −1, and that event's kind so far."""

    normality: np.ndarray
    onset: np.ndarray
    kind: np.ndarray

    @classmethod
    def blank(cls, shape: tuple[int, ...]) -> "Verdicts":
        return cls(np.full(shape, np.nan), np.full(shape, -1), np.zeros(shape, dtype=np.int8))


@dataclass
class Episode:
    """An event as one column shows it. `first` and `last` are its `start` and `end` in steps."""

    onset: int
    column: int
    start: Any
    first: float
    end: Any = None
    last: float = 0.0
    normality: float = 1.0
    kind: int = 0


class EventLog:
    """The events of one series."""

    STORED = ("content",)

    def __init__(self, columns: list[str], gap: int) -> None:
        self.columns, self.gap = columns, gap
        self.episodes: dict[tuple[int, int], Episode] = {}

    @property
    def content(self) -> dict[str, pd.Index]:
        """The episodes, field by field."""
        names = [field.name for field in fields(Episode)] if self.episodes else []
        return {name: pd.Index([getattr(one, name) for one in self.episodes.values()]) for name in names}

    @content.setter
    def content(self, content: dict[str, pd.Index]) -> None:
        episodes = (Episode(**dict(zip(content, row, strict=True))) for row in zip(*content.values(), strict=True))
        self.episodes = {(one.onset, one.column): one for one in episodes}

    def add(self, time: pd.Index, steps: np.ndarray, verdicts: Verdicts) -> None:
        """Take the next rows, which lie so many `steps` into the series."""
        for column in np.flatnonzero((verdicts.onset >= 0).any(0)).tolist():
            onsets = verdicts.onset[:, column]
            for onset in np.unique(onsets[onsets >= 0]).tolist():
                first, last = (rows := np.flatnonzero(onsets == onset))[[0, -1]]
                one = self.episodes.setdefault((onset, column), Episode(onset, column, time[first], steps[first]))
                one.end, one.last, one.kind = time[last], steps[last], int(verdicts.kind[last, column])
                one.normality = min(one.normality, float(verdicts.normality[rows, column].min()))

    def trim(self, limit: int, began: np.ndarray) -> None:
        """Forget the oldest episodes beyond `limit`, but for the open ones, which `began` at these rows."""
        if len(self.episodes) > limit:
            for onset, column in sorted(self.episodes)[:-limit]:
                if began[column] != onset:
                    del self.episodes[onset, column]

    def table(self, began: np.ndarray, time: pd.Index) -> pd.DataFrame:
        """start, end, normality, kind, column and open; the times have the type of `time`."""

        def is_open(one: Episode) -> bool:
            return bool(began[one.column] == one.onset)

        groups = self._groups()
        # A model that reads many columns errs in all of them, so the other statistics say better where a fault is.
        leads = [min(group, key=lambda one: (one.kind == FORECAST, one.normality)) for group in groups]
        return pd.DataFrame(
            {
                "start": pd.Index([group[0].start for group in groups], time.dtype),
                "end": pd.Index([max(group, key=lambda one: one.last).end for group in groups], time.dtype),
                "normality": np.array([min(one.normality for one in group) for group in groups]),
                "kind": pd.Series([KINDS[one.kind] for one in leads], dtype=str),
                "column": pd.Series([self.columns[one.column] for one in leads], dtype=str),
                "open": np.array([any(map(is_open, group)) for group in groups], dtype=bool),
            }
        )

    def _groups(self) -> list[list[Episode]]:
        """Episodes are one event if they begin together, or if one begins with the other's return."""
        groups: list[list[Episode]] = []
        near: list[list[Episode]] = []
        for one in sorted(self.episodes.values(), key=lambda one: (one.first, one.column)):
            near = [group for group in near if max(other.last for other in group) + self.gap >= one.first]
            for group in near:
                ends = max(other.last for other in group)
                returns = max(ends, one.last) - one.first <= WIDEST + self.gap and one.first <= ends
                if returns or one.onset == group[0].onset or one.first - group[0].first <= self.gap:
                    group.append(one)
                    break
            else:
                groups.append([one])
                near.append(groups[-1])
        return groups


def merge_alarms(normality: np.ndarray, position: np.ndarray, alarm: float, gap: int) -> list[np.ndarray]:
    """The alarming rows of each event, in one series whose rows lie at `position`, in steps.

    >>> merge_alarms(np.array([0, 1, 0, 1, 1, 0]), np.arange(6), alarm=0.01, gap=2)
    [array([0, 2]), array([5])]
    """
    rows = np.flatnonzero(normality < alarm)
    return np.split(rows, np.flatnonzero(np.diff(position[rows]) > gap + 0.5) + 1) if len(rows) else []


def event_table(events: list[np.ndarray], time: pd.Index, normality: np.ndarray) -> pd.DataFrame:
    """The start, end and lowest normality of each event."""
    start, end = (time[[rows[edge] for rows in events]] for edge in (0, -1))
    return pd.DataFrame({"start": start, "end": end, "normality": np.array([normality[rows].min() for rows in events])})


def measure(
    prefix: str,
    events: list[np.ndarray],
    error: np.ndarray,
    normality: np.ndarray,
    labels: np.ndarray | None,
    tolerance: int,
) -> Figures:
    """The figures of one forecaster, whose `normality` is NaN in rows without a score, under keys `prefix/…`."""
    scored = ~np.isnan(normality)
    mean = float(np.nanmean(error)) if np.isfinite(error).any() else None
    figures = {"rows": int(scored.sum()), "error": mean, "events": len(events)}
    if labels is not None:
        figures |= against_labels(events, labels, scored, tolerance)
    return {f"{prefix}/{key}": value for key, value in figures.items()}


def against_labels(events: list[np.ndarray], labels: np.ndarray, scored: np.ndarray, tolerance: int) -> Figures:
    """Precision, recall and delay by event.

    A label [first row, last row] counts if a row in it, or up to `tolerance` before it, is `scored`. It is found
    if an alarm falls within `tolerance` rows of it, and its delay runs from its first row to the first such alarm.
    An event that meets no label is a false alarm.
    """
    hit, delays, counted = np.zeros(len(events), dtype=bool), [], 0
    alarms = np.concatenate([np.empty(0, dtype=np.int64), *events])
    order = alarms.argsort(kind="stable")  # an event may lie within another
    alarms, event = alarms[order], np.arange(len(events)).repeat([len(rows) for rows in events])[order]
    for first, last in labels:
        near = slice(*np.searchsorted(alarms, [first - tolerance, last + tolerance + 1]))
        hit[event[near]] = True
        if scored[max(0, first - tolerance) : last + 1].any():
            counted += 1
            delays += [*(alarms[near][:1] - first)]
    return {
        "labelled": counted,
        "found": len(delays),
        "false_alarms": int((~hit).sum()),
        "precision": float(hit.mean()) if events else None,
        "recall": len(delays) / counted if counted else None,
        "delay": float(np.mean(delays)) if delays else None,
    }

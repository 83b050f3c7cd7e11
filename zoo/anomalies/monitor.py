"""Following series as they arrive: from rows to forecasts, errors, scores and events."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from datamodules.clock import Clock
from datamodules.panel import observed_values
from datamodules.splits import series_spans
from datamodules.table import Table
from zoo.anomalies.events import EventLog
from zoo.anomalies.learning import Fit, rows_of
from zoo.anomalies.normality import Thesis
from zoo.anomalies.relearning import Relearning
from zoo.anomalies.rollouts import ROWS, MovingMean, Rollouts
from zoo.anomalies.settings import Settings
from zoo.anomalies.statistics import seasons_of
from zoo.anomalies.surprise import Surprise
from zoo.core.forecaster import Forecaster


class Trace(NamedTuple):
    """What a monitor says of each row and column. It is NaN where there is no score.

    Attributes:
        forecast: At the shortest and at the longest lead, in the user's units: [rows, 2, columns].
        error: The mean over the leads of the absolute error, in standardised units: [rows, columns].
        normality: [rows, columns].
    """

    forecast: np.ndarray
    error: np.ndarray
    normality: np.ndarray

    @classmethod
    def joined(cls, traces: Iterable["Trace"]) -> "Trace":
        return cls(*map(np.concatenate, zip(*traces, strict=True)))

    def summary(self) -> tuple[np.ndarray, np.ndarray]:
        """Each row's mean error and lowest normality, over the columns that have one."""
        with np.errstate(invalid="ignore"):
            return np.nansum(self.error, 1) / np.isfinite(self.error).sum(1), np.fmin.reduce(self.normality, 1)


@dataclass(frozen=True, eq=False)
class Reference:
    """What all the series of a detector start from.

    Attributes:
        fit: The model of the normal stretch, whose units the errors keep.
        settings: Those of the detector.
        clock: The time step.
        columns: The targets, then any further inputs.
        template: A model that is not fitted, if the series are to go on learning.
        trainer: Arguments of Lightning's Trainer for that.
    """

    fit: Fit
    settings: Settings
    clock: Clock
    columns: list[str]
    template: Forecaster | None = None
    trainer: dict[str, Any] | None = None

    def follow(
        self, table: Table, baseline: bool = False, advance: Callable[[int], object] = int
    ) -> tuple[Trace, list["Monitor"]]:
        """Score every row. Also gives each series' monitor, ready for more; `advance` hears of rows that are done."""
        traces, monitors = [], []
        for start, stop in series_spans(table):
            monitors.append(Monitor(self, baseline))
            for rows in pairwise(table.bounds[(start <= table.bounds) & (table.bounds <= stop)]):
                traces.append(monitors[-1].feed(rows_of(table, slice(*rows)), True, advance))
        return Trace.joined(traces), monitors


class Monitor:
    """Follows one series; as a `baseline`, with a moving mean for the model. Any cut into blocks gives the same."""

    STORED = ("rollouts", "scorer", "relearning", "events", "row", "origin")

    def __init__(self, reference: Reference, baseline: bool = False) -> None:
        fit, settings, self.seasons = reference.fit, reference.settings, seasons_of(reference.clock)
        self.reference, self.settings, self.events = reference, settings, EventLog(fit.target, settings.gap)
        self.rollouts = MovingMean(fit, settings) if baseline else Rollouts(fit, settings, fit.encode, settings.normal)
        self.scorer = (
            Thesis(len(fit.target), self.rollouts.leads, settings)
            if settings.score == "thesis"
            else Surprise(len(fit.target), self.seasons, settings)
        )
        self.relearning = None
        if reference.template is not None and not baseline:
            self.relearning = Relearning(fit, reference.template, reference.columns, settings, reference.trainer)
        self.row, self.origin = 0, pd.Index([])

    def feed(self, table: Table, fresh: bool, advance: Callable[[int], object] = int) -> Trace:
        """Take the next rows, which are unbroken, and `fresh` after a break."""
        traces, start, length = [], 0, max(16, min(ROWS, 2**16 // len(self.reference.fit.target)))
        while start < len(table):
            rooms = [length, len(table) - start, self.settings.normal - self.row]
            if (again := self.relearning) is not None and isinstance(self.scorer, Surprise):
                if again.rows >= again.due:
                    encode = self.reference.fit.encode
                    self.rollouts = again.refit(self.reference.clock, encode, self.scorer) or self.rollouts
                rooms.append(again.due - again.rows)
            rows = min(room for room in rooms if room > 0)
            traces.append(self._block(rows_of(table, slice(start, start + rows)), fresh and not start))
            start += rows
            advance(rows)
        return Trace.joined(traces)

    def accept(self, columns: list[int]) -> int:
        """Close the open events of these columns, and learn the state that they show. Gives their number."""
        began = self.scorer.open
        if not (columns := [column for column in columns if began[column] >= 0]):
            return 0
        for column in columns:
            self.scorer.accept(column)
        if self.relearning is not None:
            self.relearning.restart(self.row - int(began[columns].min()), columns)
        return len(columns)

    def _block(self, table: Table, fresh: bool) -> Trace:
        errors, normal = self.rollouts(table, fresh), self.row < self.settings.normal
        error, clock = errors.by_lead.mean(1), self.reference.clock
        self.origin = self.origin if len(self.origin) else table.time[[0]]
        steps = clock.position(table.time, self.origin[0])
        if isinstance(self.scorer, Thesis):
            verdicts = self.scorer(errors, steps, normal)
        else:
            places = self.row + np.arange(len(table))
            if self.seasons[0]:  # by the local clock, which people and their machines follow
                places = np.rint(clock.position(table.time) - clock.position(self.origin)).astype(np.int64)
            verdicts, seasonal = self.scorer(observed_values(table, self.reference.fit.target), errors, places)
            if self.relearning is not None:
                self.relearning.add(table, fresh, error, seasonal, verdicts.onset >= 0)
        self.events.add(table.time, steps, verdicts)
        self.row += len(table)
        blank = 0 * verdicts.normality
        return Trace(errors.forecast + blank[:, None], error + blank, verdicts.normality)

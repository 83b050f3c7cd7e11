"""Learning what is normal in a table, and following its series."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
import torch

from datamodules.dataset import Dataset
from datamodules.errors import UserError
from datamodules.module import SeriesData
from datamodules.splits import TRAIN, series_spans, split
from datamodules.table import Table
from zoo.anomalies.monitor import ROWS, Monitor, Scorer, Trace
from zoo.anomalies.settings import Settings
from zoo.core.forecaster import Forecaster
from zoo.training.trainer import train

HELD_OUT = 0.3
"""The share of the normal stretch that chooses the penalty, and gives the first errors to compare with."""
MEAN_OF = 10


@dataclass(frozen=True, eq=False)
class Reference:
    """A fitted model with the table that it is to follow.

    Attributes:
        table: The series.
        target: The columns that are scored.
        inputs: The table's names for the model's inputs.
        model: None if no target varies in the normal stretch.
        modelled: Which targets the model forecasts.
        settings: The horizon and the windows.
        first: The first row of each series that the model's held-out weights have not seen.
    """

    table: Table
    target: list[str]
    inputs: list[str]
    model: Forecaster | None
    modelled: np.ndarray
    settings: Settings
    first: int = 0

    def features(self, table: Table) -> torch.Tensor:
        return torch.empty(len(table), 0) if self.model is None else self.model.schema.features(table, self.inputs)

    @cached_property
    def settle(self) -> int:
        """The rows after a break in which the model's state forms."""
        plan = {} if self.model is None else self.model.plan
        early = self.table.take(row_in_series(self.table) < self.settings.normal)
        settle = min(plan.get("warmup", plan.get("season", self.settings.normal)), int(early.lengths.max()) // 4)
        return max(1, settle)

    def monitor(self) -> Monitor:
        """One for a new series."""
        return Monitor(self.model, self.modelled, self.settings, self.settle, self.first)

    def follow(self, advance: Callable[[int], object] = int) -> tuple[Trace, list[Monitor]]:
        """Score every row. Also gives each series' monitor, ready for more; `advance` hears of rows that are done."""
        features, actual = self.features(self.table), observed(self.table, self.target)
        traces, monitors = [], []
        for rows, fresh, new in self._pieces():
            if new:
                monitors.append(self.monitor())
            traces.append(monitors[-1].feed(features[rows], actual[rows], fresh))
            advance(rows.stop - rows.start)
        return Trace.joined(traces), monitors

    def moving_mean(self) -> Trace:
        """The baseline: the mean of the last 10 values as the forecast at every lead, under the same score."""
        actual, monitor = observed(self.table, self.target), self.monitor()
        filled = pd.DataFrame(self.table.values[:, self.table.locate(self.target)])
        segment, row = self.table.segment_of(np.arange(len(actual))), row_in_series(self.table)
        means = filled.groupby(segment).rolling(MEAN_OF).mean().to_numpy(copy=True)
        means[row < monitor.first_origin] = np.nan
        traces = []
        for rows, fresh, new in self._pieces():
            if new:
                scorer = Scorer(len(self.target), monitor.leads, self.settings, monitor.encode)
            paths = means[rows, None].repeat(len(monitor.leads), 1)
            traces.append(scorer(paths, actual[rows], fresh, row[rows.start] < self.settings.normal))
        return Trace.joined(traces)

    def _pieces(self) -> Iterator[tuple[slice, bool, bool]]:
        """Rows, and whether they start a segment, and a series. None crosses the end of a normal stretch."""
        bounds, length = self.table.bounds, max(16, min(ROWS, 2**16 // len(self.target)))
        for start, stop in series_spans(self.table):
            breaks = {*bounds[(start <= bounds) & (bounds <= stop)].tolist()}
            cuts = sorted({*breaks, *range(start, stop, length), min(stop, start + self.settings.normal)})
            for first, last in pairwise(cuts):
                yield slice(first, last), first in breaks, first == start


def learn(model: Forecaster, dataset: Dataset, settings: Settings, trainer: dict[str, Any] | None = None) -> Reference:
    """Fit `model`, in place, one step ahead on the normal stretch of every series."""
    table, target = dataset.table, list(dataset.target)
    early = table.take(row_in_series(table) < settings.normal)
    trained = split(early, HELD_OUT, 0) == TRAIN
    values = observed(early, target)[trained]
    modelled = np.fmax.reduce(values) > np.fmin.reduce(values)
    first = settings.normal - round(HELD_OUT * settings.normal)
    if not modelled.any():
        return Reference(table, target, [], None, modelled, settings, first)
    varying = [name for name, varies in zip(target, modelled, strict=True) if varies]
    inputs = list(dict.fromkeys([*varying, *(name for name in dataset.inputs or () if name not in target)]))
    try:
        data = SeriesData(Dataset(early, tuple(varying), tuple(inputs)), test_size=0, val_size=HELD_OUT)
    except UserError:
        raise UserError(
            f"The first {settings.normal:,} rows hold too few unbroken, observed values to learn from. Raise normal=, "
            "or close the gaps with data.resample or data.max_gap."
        ) from None
    model.calibrates = False
    train(model, data, trainer)
    return Reference(table, target, model.schema.inputs, model.eval(), modelled, settings, first)


def observed(table: Table, names: list[str]) -> np.ndarray:
    """The columns [rows, names], with NaN where a value was filled."""
    columns = table.locate(names)
    return np.where(table.observed[:, columns], table.values[:, columns], np.nan)


def row_in_series(table: Table) -> np.ndarray:
    """Each row's number within its series."""
    return np.concatenate([np.arange(stop - start) for start, stop in series_spans(table)])

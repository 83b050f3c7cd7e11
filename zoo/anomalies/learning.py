"""Fitting a model on rows that are taken to be normal."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch

from datamodules.dataset import Dataset
from datamodules.errors import UserError
from datamodules.module import SeriesData
from datamodules.panel import observed_values
from datamodules.splits import TRAIN, series_spans, split
from datamodules.table import Table
from zoo.core.forecaster import Forecaster
from zoo.training.trainer import train

HELD_OUT = 0.3
"""The share of the normal stretch that chooses the penalty, and gives the first errors to compare with."""


@dataclass(frozen=True, eq=False)
class Fit:
    """A fitted model, and how it meets a table.

    Attributes:
        target: The columns that are scored.
        inputs: The table's names for the model's inputs.
        model: None if no target varied.
        modelled: Which targets the model forecasts.
        settle: The rows after a start or a break in which its state forms.
        first: The first row of each series that its held-out weights have not seen.
        rows: How many it has learned from, in all series.
    """

    target: list[str]
    inputs: list[str]
    model: Forecaster | None
    modelled: np.ndarray
    settle: int
    first: int = 0
    rows: int = 0

    @classmethod
    def of(cls, model: Forecaster, table: Table, target: list[str], inputs: list[str], normal: int) -> "Fit":
        """For a model that is already fitted."""
        early = table.take(row_in_series(table) < normal)
        return cls(target, inputs, model, np.ones(len(target), dtype=bool), _settle(model.plan, early, normal))

    def features(self, table: Table) -> torch.Tensor:
        return torch.empty(len(table), 0) if self.model is None else self.model.schema.features(table, self.inputs)

    def leads(self, horizon: int) -> np.ndarray:
        rolls = self.model is None or self.model.schema.rolls
        return np.array(range(1, horizon + 1) if self.model is None or rolls else self.model.schema.leads)

    def encode(self, values: np.ndarray) -> np.ndarray:
        """Values [..., target] in the model's standardised units, which go on below a floor of zero."""
        z = values.copy()
        if self.model is not None:
            scaler, own = self.model.target_scaler, torch.from_numpy(values[..., self.modelled])
            z[..., self.modelled] = (scaler.encode(own) - (scaler.floor - own).clamp(min=0) / scaler.deviation).numpy()
        return z


def learn(model: Forecaster, dataset: Dataset, normal: int, trainer: dict[str, Any] | None = None) -> Fit:
    """Fit `model`, in place, one step ahead on the first `normal` rows of every series."""
    table, target = dataset.table, list(dataset.target)
    early = table.take(row_in_series(table) < normal)
    trained = split(early, HELD_OUT, 0) == TRAIN
    values = observed_values(early, target)[trained]
    modelled = np.fmax.reduce(values) > np.fmin.reduce(values)
    fit = Fit(target, [], None, modelled, _settle({}, early, normal), normal - round(HELD_OUT * normal), len(early))
    if not modelled.any():
        return fit
    varying = [name for name, varies in zip(target, modelled, strict=True) if varies]
    inputs = list(dict.fromkeys([*varying, *(name for name in dataset.inputs or () if name not in target)]))
    try:
        data = SeriesData(Dataset(early, tuple(varying), tuple(inputs)), test_size=0, val_size=HELD_OUT, scale="shared")
    except UserError:
        raise UserError(
            f"The first {normal:,} rows hold too few unbroken, observed values to learn from. Raise normal=, "
            "or close the gaps with data.resample or data.max_gap."
        ) from None
    model.calibrates = model.cross_validates = False
    train(model, data, trainer)
    return replace(fit, inputs=model.schema.inputs, model=model.eval(), settle=_settle(model.plan, early, normal))


def _settle(plan: dict[str, Any], early: Table, normal: int) -> int:
    return max(1, int(min(plan.get("warmup", plan.get("season", normal)), early.lengths.max() // 4)))


def row_in_series(table: Table) -> np.ndarray:
    """Each row's number within its series."""
    return np.concatenate([np.arange(stop - start) for start, stop in series_spans(table)])


def rows_of(table: Table, rows: slice) -> Table:
    """Rows of one segment, as a table of their own."""
    values = table.values[rows]
    bounds = np.array([0, len(values)])
    return Table(values, table.observed[rows], table.columns, table.time[rows], table.clock, bounds)

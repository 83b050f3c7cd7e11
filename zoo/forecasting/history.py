"""Reading the user's data for a model that is already fitted."""

import logging
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from datamodules.dataset import Dataset
from datamodules.errors import UnknownName, UserError, check_choice, shown
from datamodules.known import with_future
from datamodules.loading import Data, Names, as_names, is_named, load
from datamodules.outliers import DROPPED, RULES, as_missing, find_outliers, report
from datamodules.panel import observed_values, series_index
from datamodules.splits import series_bounds
from datamodules.table import Table
from zoo.forecasting.contract import SequenceMap
from zoo.forecasting.panel import Units
from zoo.forecasting.schema import Schema
from zoo.forecasting.view import shaped

log = logging.getLogger(__name__)

FOREIGN, SHORT = 6.0, 100
"""Data is foreign to a model if its median lies so many training deviations away, or if so many rows spread over
less than the inverse of that number."""


@dataclass(frozen=True, eq=False)
class History:
    """Data that fits a model.

    Attributes:
        dataset: The series.
        features: What the model is called with, [rows, features].
        target: The data's names for the model's targets.
        actual: The targets [rows, targets] in the model's units, NaN where they were not observed or are not read.
        units: The way back to the user's units.
        ends: The row after each series' last. Any rows that follow it hold the future of the known inputs.
    """

    dataset: Dataset
    features: Tensor
    target: list[str]
    actual: np.ndarray
    units: Units
    ends: np.ndarray

    @property
    def table(self) -> Table:
        return self.dataset.table

    def rows_after(self, stops: np.ndarray) -> np.ndarray:
        """How many rows follow without a break, from each of these on."""
        return self.table.bounds[self.table.segment_of(stops - 1) + 1] - stops

    def check_future(self, schema: Schema, stops: np.ndarray, horizon: int) -> None:
        """Refuse to forecast further than the known inputs are given."""
        if not schema.known or (rows := self.rows_after(stops)).min() >= (needed := max(horizon, schema.leads[-1])):
            return
        table, last = self.table, stops[rows.argmin()] - 1
        series = f" in {table.ids[table.segment_of(last)]}" if table.ids else ""
        shorter = f", or set horizon={rows.min()}" if rows.min() >= schema.leads[-1] else ""
        raise UserError(
            f"This forecast needs {', '.join(schema.known)} for the {needed} steps after {shown(table.time[last])}, "
            f"and the data gives {rows.min()}{series}. Add rows with those values and an empty "
            f"{self.target[0]}{shorter}."
        )


def read_history(
    model: SequenceMap,
    data: Data,
    needs_dates: bool,
    target: Names = None,
    inputs: Names = None,
    outliers: str = "keep",
    until: Any = None,
    **options: Any,
) -> History:
    """Find a model's inputs in `data`, and check its time step.

    `inputs` and `target` give the data's names for the model's columns, in the model's order. A series that is new to
    a model of many gets its size and its threshold from its rows, up to the time `until` if that is given.
    """
    schema = model.schema
    renamed = dict(zip(schema.target, _as_many("target", target, schema.target), strict=True))
    names = _as_many("inputs", inputs, [renamed.get(name, name) for name in schema.given])
    remembered = {} if isinstance(data, Dataset) or is_named(data) else schema.reading
    may_infer = len(names) == 1 and target is None and inputs is None
    dataset = _find(data, _Columns.of(schema, names), remembered, options, may_infer, model.scale_free)
    check_choice("data.outliers", outliers, RULES)
    if outliers == "drop":
        dataset = replace(dataset, table=_without_outliers(dataset))
    _check_clock(schema, dataset.table, needs_dates)
    own = dict(zip(schema.given, dataset.target, strict=True))
    table, ends = with_future(
        dataset, [own[name] for name in schema.known], [own[n] for n in schema.target if n in own]
    )
    usable = np.arange(len(table)) < ends[series_index(table)]
    seen, units = shaped(schema, table, own, usable if until is None else usable & (table.time <= until))
    actual = np.full((len(table), len(schema.target)), np.nan)
    for k, name in enumerate(schema.target):
        if name in own:
            renamed[name], actual[:, k] = own[name], observed_values(seen, [name])[:, 0]
    features = schema.features(seen)
    if schema.panel is None:
        _warn_if_foreign(model, features[torch.from_numpy(usable)], own)
    return History(replace(dataset, table=table), features, list(renamed.values()), actual, units, ends)


def _check_clock(schema: Schema, table: Table, needs_dates: bool) -> None:
    if not schema.clock.agrees(table.clock):
        raise UserError(
            f"The model was fitted at a time step of {schema.clock}, and this data has a step of {table.clock}, "
            "so a step ahead would mean something else. Resample it (data.resample), or train on this step. If its "
            "time column only counts rows that have the model's step, set data.time=none."
        )
    if needs_dates and not table.clock.periods:
        raise UserError("This model uses the calendar, and the data has no dates. Add a column of dates.")
    if schema.step is not None and table.clock.step is None:
        log.warning("The data has no time column: its rows are taken to be %s apart, as in training.", schema.clock)


def _warn_if_foreign(model: SequenceMap, features: Tensor, names: dict[str, str]) -> None:
    """A model with one scaling knows one series. Say so where the targets lie far from it, or hardly move on it."""
    schema, scaler = model.schema, model.input_scaler
    z = scaler.encode(features[:, : len(schema.inputs)].to(model.device))
    for i in schema.fed or range(len(schema.inputs) - len(schema.derived)):
        spread, middle = float(z[:, i].std(correction=0)), float(z[:, i].median())
        if abs(middle) > FOREIGN or (len(z) >= SHORT and 0 < spread < 1 / SHORT):
            usual = scaler.decode(torch.tensor([[-1.0], [1.0]]).to(z).expand(-1, z.shape[1]))[:, i]
            log.warning(
                "%s lies around %.4g, far from the scale of the data that this model was fitted on (%s, mostly %.4g to "
                "%.4g), so its forecasts and its threshold may mean nothing here. Fit a model on this data, or for "
                "weekly counts use outbreak-weekly.",
                *(names[schema.inputs[i]], features[:, i].median(), schema.data, *usual),
            )
            return


def _without_outliers(dataset: Dataset) -> Table:
    """A wild last value may be the start of the very event that is to be forecast, so it stays."""
    table = dataset.table
    found, last = find_outliers(table, table.locate(dataset.target)), np.zeros((len(table), 1), dtype=bool)
    if not found.any():
        return table
    last[series_bounds(table)[1:] - 1] = True
    report(table, found & last, "As the latest value it is taken to be real, and the forecast rests on it.")
    report(table, found & ~last, DROPPED)
    return as_missing(table, found & ~last)


def _as_many(key: str, given: Names, own: list[str]) -> list[str]:
    names = list(as_names(given) or own)
    if len(names) != len(own):
        raise UserError(f"data.{key} must name {len(own)} columns, for the model's {', '.join(own)}.")
    return names


class _Columns(NamedTuple):
    """The data's names for all that a model needs, for those that end where its past ends, and for the known ones."""

    every: list[str]
    leading: list[str]
    known: list[str]

    @classmethod
    def of(cls, schema: Schema, names: list[str]) -> "_Columns":
        own = dict(zip(schema.given, names, strict=True))
        known = [own[name] for name in schema.known]
        leading = [own[name] for name in schema.target if name in own] or [one for one in names if one not in known]
        return cls(names, leading, known)


def _find(
    data: Data, columns: _Columns, remembered: dict[str, Any], options: dict[str, Any], may_infer: bool, any_name: bool
) -> Dataset:
    """Load the columns, and list all as the targets. Columns known only from training give way to what is there."""
    options, names = {key: value for key, value in options.items() if value is not None}, columns.every
    try:
        dataset = load(data, columns.leading, names, ahead=columns.known, **(remembered | options))
        return replace(dataset, target=dataset.inputs or dataset.target)
    except UnknownName as error:
        if absent := [key for key in ("time", "id", "as_of") if error.name in (as_names(remembered.get(key)) or ())]:
            rest = {key: value for key, value in remembered.items() if key not in absent}
            return _find(data, columns, rest, options, may_infer, any_name)
        if error.name not in names:
            raise
        if may_infer and (any_name or not (isinstance(data, Dataset) or is_named(data))):
            try:
                dataset = load(data, **(remembered | options))
            except UserError:
                if any_name:
                    raise
            else:
                if len(dataset.target) == 1:
                    if not any_name:
                        log.warning("There is no column %r; reading the only candidate, %r.", *names, *dataset.target)
                    return dataset
        raise UserError(
            f"{error} The model reads {', '.join(names)}: give your names for them with data.inputs."
        ) from None

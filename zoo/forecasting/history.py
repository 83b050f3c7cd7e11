"""Reading the user's data for a model that is already fitted."""

import logging
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from torch import Tensor

from datamodules.dataset import Dataset
from datamodules.errors import UnknownName, UserError, check_choice
from datamodules.loading import Data, Names, as_names, is_named, load
from datamodules.outliers import DROPPED, RULES, as_missing, find_outliers, report
from datamodules.splits import series_bounds
from datamodules.table import Table
from zoo.forecasting.schema import Schema

log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class History:
    """Data that fits a model.

    Attributes:
        dataset: The series.
        features: What the model is called with, [rows, features].
        target: The data's names for the model's targets.
        actual: The targets [rows, targets], NaN where they were not observed or are not among the inputs.
    """

    dataset: Dataset
    features: Tensor
    target: list[str]
    actual: np.ndarray

    @property
    def table(self) -> Table:
        return self.dataset.table


def read_history(
    schema: Schema,
    data: Data,
    needs_dates: bool,
    target: Names = None,
    inputs: Names = None,
    outliers: str = "keep",
    **options: Any,
) -> History:
    """Find a model's inputs in `data`, and check its time step.

    `inputs` and `target` give the data's names for the model's columns, in the model's order.
    """
    renamed = dict(zip(schema.target, _as_many("target", target, schema.target), strict=True))
    names = _as_many("inputs", inputs, [renamed.get(name, name) for name in schema.inputs])
    remembered = {} if isinstance(data, Dataset) or is_named(data) else schema.reading
    may_infer = len(names) == 1 and target is None and inputs is None
    dataset = _find(data, names, remembered, options, may_infer)
    check_choice("data.outliers", outliers, RULES)
    if outliers == "drop":
        dataset = replace(dataset, table=_without_outliers(dataset))
    table, names = dataset.table, list(dataset.target)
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
    actual = np.full((len(table), len(schema.target)), np.nan)
    for k, name in enumerate(schema.target):
        if name in schema.inputs:
            renamed[name] = names[schema.inputs.index(name)]
            (column,) = table.locate([renamed[name]])
            actual[:, k] = np.where(table.observed[:, column], table.values[:, column], np.nan)
    return History(dataset, schema.features(table, names), list(renamed.values()), actual)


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


def _find(
    data: Data, names: list[str], remembered: dict[str, Any], options: dict[str, Any], may_infer: bool
) -> Dataset:
    """Load the columns `names` as the targets. Columns known only from training give way to what is there."""
    options = {key: value for key, value in options.items() if value is not None}
    try:
        return load(data, names, **(remembered | options))
    except UnknownName as error:
        if absent := [key for key in ("time", "id") if error.name in (as_names(remembered.get(key)) or ())]:
            rest = {key: value for key, value in remembered.items() if key not in absent}
            return _find(data, names, rest, options, may_infer)
        if error.name not in names:
            raise
        if may_infer and not (isinstance(data, Dataset) or is_named(data)):
            try:
                dataset = load(data, **(remembered | options))
            except UserError:
                pass
            else:
                log.warning("There is no column %r; reading the only candidate, %r.", *names, *dataset.target)
                return dataset
        raise UserError(
            f"{error} The model reads {', '.join(names)}: give your names for them with data.inputs."
        ) from None

"""The user's data as a model meets it: each series at a typical size, with the derived inputs, and for a fit with the
related series after its own."""

import copy
import logging
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.stats import gmean

from datamodules.module import SeriesData
from datamodules.panel import observed_values, series_index, step_sizes
from datamodules.related import up_to
from datamodules.splits import SEASON, TEST, split
from datamodules.table import Table
from zoo.forecasting.derived import derive
from zoo.forecasting.panel import Units
from zoo.forecasting.related import matched, stacked
from zoo.forecasting.schema import Schema

log = logging.getLogger(__name__)

WEIGHTS = 4.0
"""For its noise, a series counts at most so many times more, or less, than a typical one."""


class View(SeriesData):
    """Its tables, `actual`, `inputs` and `leads` are the model's.

    Attributes:
        source: The data that it was made from, whole.
        units: The way back to the user's units, for every row.
        weights: What each row counts in a fit: less in a series that is noisy for its size.
        own: False in the related series.
    """

    source: SeriesData
    units: Units
    weights: np.ndarray
    own: np.ndarray

    @property
    def target_values(self) -> np.ndarray:
        return self.units.values

    @property
    def truths(self) -> np.ndarray:
        """`actual` in the user's units."""
        return np.where(np.isnan(self.actual), np.nan, self.units.values)

    def _keep(self, keep: np.ndarray) -> None:
        super()._keep(keep)
        self.units, self.weights, self.own = self.units.at(keep), self.weights[keep], self.own[keep]


def view(schema: Schema, data: SeriesData, fitting: bool = False) -> View:
    """A view is its own view."""
    if isinstance(data, View):
        return data
    seen = copy.copy(data)
    seen.__class__ = View
    assert isinstance(seen, View)
    seen.source, seen.trainer, seen.weights = data, None, np.broadcast_to(1.0, len(data.table))
    seen.leads = tuple(schema.leads) if schema.scored else data.leads
    seen.own, seen.units = np.broadcast_to(True, len(data.table)), Units.alike(data.target_values, schema.threshold)
    if schema.panel is None and not schema.derived:
        return seen
    names = {name: name for name in schema.given} | dict(zip(schema.target, data.target, strict=True))
    seen.table, seen.units = shaped(schema, data.table, names, data.part < TEST)
    noisy = data.measured is not data.table
    seen.measured = shaped(schema, data.measured, names, data.part < TEST, data.table)[0] if noisy else seen.table
    seen.actual, seen.target = seen.units.scaled(data.actual), tuple(schema.target)
    if fitting and schema.panel is not None:
        if data.related is not None:
            _add_related(schema, seen, data.related)
        seen.weights = _weights(seen) if schema.fed else np.ones(len(seen.table))
    seen.dataset, seen.inputs = replace(data.dataset, table=seen.table), tuple(schema.inputs)
    return seen


def shaped(
    schema: Schema, table: Table, names: dict[str, str], usable: np.ndarray, true: Table | None = None
) -> tuple[Table, Units]:
    """The table in the model's units and under its names, with the derived inputs.

    Args:
        schema: The model's.
        table: The user's.
        names: The table's name for each of the model's columns. A target that it lacks is left out.
        usable: The rows from which a series that is new to the model gets its size and its threshold.
        true: The table without its added noise, if it has any.
    """
    count, panel, theirs = len(schema.target), schema.panel, list(names.values())
    table = table.select(theirs, list(names))
    targets = np.stack([_column(table, name) for name in schema.target], axis=1)
    units = Units.alike(targets, schema.threshold)
    if panel is not None:
        basis = table if true is None else true.select(theirs, list(names))
        values = np.stack([_column(basis, name, observed=True) for name in panel.columns], axis=1)
        measures, index = (
            panel.measure(table, np.where(usable[:, None], values, np.nan), schema.rule, count),
            series_index(table),
        )
        factor, shift = panel.scaling(measures.size, measures.mean)
        if (
            unread := np.isnan(measures.size[:, :count]) & (np.array(panel.tolerance[:count]) == 1)
        ).any() and not schema.fed:
            log.warning(
                "The model does not read its target, so it cannot tell the size of %d series that it was not fitted "
                "on. They are taken to be as large as their inputs suggest. Give threshold=, or fit on them too.",
                unread.any(1).sum(),
            )
            factor[:, :count] = np.where(unread, gmean(factor[:, count:], axis=1, keepdims=True), factor[:, :count])
        for i, name in enumerate(panel.columns):
            if name in names:
                column = table.values[:, table.columns.index(name)]
                column[:] = (column - shift[index, i]) / factor[index, i]
        threshold = np.where(np.isfinite(measures.threshold), measures.threshold, schema.threshold)
        units = Units(factor[index, :count], shift[index, :count], threshold[index], targets)
    return _with_derived(schema, table, usable), units


def _weights(data: View) -> np.ndarray:
    """Inversely to the square of each series' step. One that never moves teaches nothing."""
    steps = pd.DataFrame(step_sizes(data.table, np.where((data.part < TEST)[:, None], data.actual, np.nan)))
    relative = (steps.where(steps > 0) / steps.where(steps > 0).median()).mean(axis=1)
    return (
        (relative**-2)
        .clip(1 / WEIGHTS, WEIGHTS)
        .fillna(float(relative.isna().all()))
        .to_numpy()[series_index(data.table)]
    )


def _column(table: Table, name: str, observed: bool = False) -> np.ndarray:
    if name not in table.columns:
        return np.full(len(table), np.nan)
    return observed_values(table, [name])[:, 0] if observed else table.values[:, table.columns.index(name)]


def _with_derived(schema: Schema, table: Table, usable: np.ndarray) -> Table:
    if not schema.derived:
        return table
    signed = dict(zip(schema.panel.columns, schema.panel.signed, strict=True)) if schema.panel else {}
    more = [
        derive(table, _column(table, source), kind, steps, signed.get(source, True), usable)
        for kind, source, steps in schema.derived.values()
    ]
    observed = np.pad(table.observed, ((0, 0), (0, len(more))), constant_values=True)
    values = np.column_stack([table.values, *more])
    return replace(table, values=values, observed=observed, columns=(*table.columns, *schema.derived))


def _add_related(schema: Schema, data: View, whole: Table) -> None:
    """Those of their rows that are no later than the last before the test range."""
    main, before = data.table, data.part < TEST
    assert schema.panel is not None
    if (related := up_to(whole, main, main.time[before].max())) is None:
        return
    related = related.select(columns := main.columns[: len(main.columns) - len(schema.derived)])
    panel = schema.panel.of_columns([schema.panel.columns.index(name) for name in columns])
    related = _with_derived(schema, matched(related, main.take(before), panel), np.ones(len(related), dtype=bool))
    actual = observed_values(related, schema.target)
    lengthened = data.val_size in (0.2, SEASON)
    data.part = np.r_[data.part, split(related, SEASON if lengthened else 0.2, 0)]
    data.actual, data.own = np.r_[data.actual, actual], np.r_[data.own, np.zeros(len(related), dtype=bool)]
    theirs = Units.alike(
        related.values[:, related.locate(schema.target)], np.median(data.units.scaled(data.units.threshold), 0)
    )
    data.withheld = np.zeros(len(data.own), dtype=bool)
    data.units = Units(*(np.r_[one, other] for one, other in zip(data.units, theirs, strict=True)))
    same, data.table = data.measured is main, stacked(main, related)
    data.measured = data.table if same else stacked(data.measured, related)

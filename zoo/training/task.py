"""From the data that a model is fitted on to its task."""

from dataclasses import replace

import numpy as np

from datamodules.module import SeriesData
from datamodules.panel import is_numbered, observed_values, series_names
from datamodules.splits import TEST, TRAIN, VAL
from datamodules.threshold import beyond
from zoo.forecasting.backtest import VALIDATION_ROWS
from zoo.forecasting.blocks import windows
from zoo.forecasting.derived import Derived, entry, fit_gap
from zoo.forecasting.floor import stops_at_zero
from zoo.forecasting.panel import Panel
from zoo.forecasting.schema import REMEMBERED, Schema
from zoo.forecasting.view import View, view

LAGS, LEAST_GAIN = 4, 0.01
"""The other series are read if so many of their steps take this share off a small regression's validation error."""


def task_of(data: SeriesData, reads: list[str], derived: Derived, scale_free: bool, nonnegative: bool | str) -> Schema:
    """The task of a model that reads these columns of the user's and those derived ones."""
    given = list(dict.fromkeys([*data.target, *reads, *(source for _, source, _ in derived.values())]))
    leads, panel = direct_leads(data), None
    if data.distinct or scale_free:
        table = data.table if (data.part < TEST).all() else data.table.take(data.part < TEST)
        bounded = stop_at_zero(data, nonnegative)
        signed = (np.nanmin(observed_values(table, given), 0) < 0) & ~np.isin(given, np.array(data.target)[bounded])
        scales = not scale_free and ({*data.target} <= {*reads} or not is_numbered(table))  # or no size could be told
        panel = Panel.of(table, given, signed.tolist(), data.rule, len(data.target), scales, not scale_free)
    return Schema(
        inputs=[*reads, *derived],
        target=list(data.target),
        leads=leads,
        step=data.table.clock.step,
        threshold=data.threshold.tolist(),
        tail=data.tail,
        base_rate=[],
        reading={key: value for key, value in data.options.items() if key in REMEMBERED},
        data=data.name,
        fitted_rows=int(np.sum(data.part < TEST)),
        outliers=data.outliers,
        rule=data.rule,
        scored=None if leads == list(data.leads) else list(data.leads),
        derived=derived,
        panel=panel,
    )


def completed(schema: Schema, data: View) -> Schema:
    """With what only the model's view of the data tells."""
    rows = (data.part < TEST) & data.own
    truths, known = data.truths[rows], data.actual[data.part < TEST]
    rate = beyond(truths, data.units.threshold[rows], data.tail).sum(0) / np.isfinite(truths).sum(0)
    ranges, table = [np.nanmin(known, 0).tolist(), np.nanmax(known, 0).tolist()], data.measured
    gaps = {
        name: [kind, source, fit_gap(table, table.values[:, table.columns.index(name)], np.flatnonzero(rows))]
        for name, (kind, source, _) in schema.derived.items()
        if kind == "gap"
    }
    return replace(schema, base_rate=rate.tolist(), ranges=ranges, derived=schema.derived | gaps)


def stop_at_zero(data: SeriesData, nonnegative: bool | str) -> list[bool]:
    """For each target."""
    if nonnegative != "auto":
        return [str(nonnegative).lower() == "true"] * len(data.target)
    known = data.actual[data.part < TEST]
    return [stops_at_zero(x[np.isfinite(x)], edge, data.tail) for x, edge in zip(known.T, data.threshold, strict=True)]


def direct_leads(data: SeriesData) -> list[int]:
    """Where the future of every input is forecast or known, stepping through it beats a jump to each lead."""
    steps = data.known and {*data.inputs} == {*data.target, *data.known}
    return [1] if steps else list(data.leads)


def known_inputs(data: SeriesData, reads: list[str]) -> tuple[list[str], Derived]:
    """The columns that are read as they are, and each known one at every lead.

    One step ahead, the past of that column is the known one's present.
    """
    leads, known = direct_leads(data), [name for name in data.known if name in reads]
    ahead = {key: one for name in known for lead in leads for key, one in entry("ahead", name, lead).items()}
    return [name for name in reads if name not in known or leads != [1]], ahead


def others_help(data: SeriesData, nonnegative: bool | str) -> bool:
    """Whether the other series' present values improve forecasts of the validation range, beyond chance."""
    if not data.distinct or data.table.clock.step is None or len(series_names(data.table)) < 2:
        return False
    gaps = {key: one for name in data.target for key, one in entry("gap", name).items()}
    schema = task_of(data, list(data.target), gaps, False, nonnegative)
    seen = view(schema, data, fitting=True).first_series(VALIDATION_ROWS // 2, VAL)
    table, roles, gains = seen.table, seen.origins(), []
    assert schema.panel is not None
    rows = np.flatnonzero((roles == TRAIN) | (roles == VAL))
    season = table.clock.season or 0  # a series' own season is no news from the others
    lagged = windows(table.bounds, rows, max(LAGS, season * (season <= 31)) + 1)[0].numpy()
    trained = roles[rows] == TRAIN
    for name, gap, signed in zip(data.target, gaps, schema.panel.signed, strict=False):
        own, other = table.values[:, table.locate([name, gap])].T
        own = own if signed else own.clip(0) ** 0.25
        x = np.column_stack([np.ones(len(rows)), own[lagged], other[lagged[:, -LAGS:]]]) * np.sqrt(
            seen.weights[rows, None]
        )
        y = own[rows + seen.leads[-1]] * np.sqrt(seen.weights[rows])
        fits = (x[:, :width] @ np.linalg.lstsq(x[trained, :width], y[trained])[0] for width in (-LAGS, None))
        without, with_them = (np.mean(np.square(y - fit)[~trained]) + 1e-300 for fit in fits)
        gains.append(np.log(without / with_them))
    return bool(np.mean(gains) > max(LEAST_GAIN, 4 * LAGS / np.sum(~trained)))

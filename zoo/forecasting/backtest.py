"""Forecasts of rows whose truth is known, at the leads that were asked for."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np

from datamodules.module import SeriesData
from datamodules.splits import TEST, VAL
from zoo.forecasting.calibrated import RECENT, Calibrated
from zoo.forecasting.floor import floor_unless_refuted
from zoo.forecasting.forecasts import Forecasts, Request
from zoo.forecasting.relay import future_of
from zoo.forecasting.running import Track, rows_up_to, run, spread_spans
from zoo.forecasting.seen import without_seen_test, without_seen_validation
from zoo.forecasting.view import View, view
from zoo.metrics.quantiles import FINE_LEVELS, HUB_LEVELS, ranked_probability_score, weighted_interval_score
from zoo.uncertainty.distribution import Distribution, are_whole

VALIDATION_ROWS = 100_000
"""Of many series, the first that hold this many validation rows stand for all."""
BLOCK, ROLLED_BLOCK = 2**12, 2**17
LOSSES = ("wis", "crps", "tw_crps")


class Piece(NamedTuple):
    """Some rows at one lead's position: their forecasts [rows, targets] and their knots, in the model's units."""

    rows: slice
    lead: int
    forecast: np.ndarray
    knots: Callable[[], np.ndarray]


def backtest(model: Calibrated, data: SeriesData, request: Request | None = None) -> Forecasts:
    """Of the test range. Rows that the model has learned from have no truth."""
    rows = np.flatnonzero(data.part == TEST)
    with floor_unless_refuted(model, data.actual):
        return forecast_rows(model, without_seen_test(model.seen, data), rows, request)


def validation_data(model: Calibrated, data: SeriesData) -> View:
    """What stands for the validation range: not too many series, and if possible no row that the model trained on."""
    some = view(model.schema, data).first_series(VALIDATION_ROWS, VAL)
    return without_seen_validation(model.seen, some) or some


def validation_forecasts(model: Calibrated, data: SeriesData, request: Request | None = None) -> Forecasts:
    """Forecasts of the validation range that owe nothing to a refit on it."""
    data = validation_data(model, data)
    with model.held_out():
        return forecast_rows(model, data, np.flatnonzero((data.part == VAL) & data.own), request, model.memory)


def validation_loss(model: Calibrated, data: SeriesData) -> float:
    """Their mean squared error, in the units of the target scaler."""
    data, encode = validation_data(model, data), model.target_scaler.encode_array
    with model.held_out():
        track = track_to(model, data, rows := np.flatnonzero(data.part == VAL), model.memory)
    errors = [encode(track.due(*lead)) - encode(track.actual) for lead in enumerate(model.schema.leads)]
    return float(np.nanmean(np.square(errors)[:, np.isin(track.rows, rows)]))


def track_to(model: Calibrated, data: View, rows: np.ndarray, context: int | None = None) -> Track:
    """The model's outputs at these rows, at their origins, and at the recent past of those."""
    table = data.measured
    tracked = rows_up_to(table.bounds, rows, RECENT + model.schema.leads[-1])
    made = run(model, model.schema.features(table), table.bounds, tracked, context)
    return Track.of(tracked, table.bounds, made, data.actual)


def forecast_rows(
    model: Calibrated, data: SeriesData, rows: np.ndarray, request: Request | None = None, context: int | None = None
) -> Forecasts:
    """Forecast the rising `rows` of `data` at every trained lead, each from what was measured that long before it.

    With a `request`, at the leads that the user asked for; and for a model whose errors are known, with the views of
    its distribution and their scores.
    """
    data, schema = view(model.schema, data), model.schema
    table, units, truths = data.measured, data.units.at(rows), data.truths
    leads, segment = schema.reported if request else schema.leads, table.segment_of(rows)
    given = None if request is None else request.threshold
    forecasts = Forecasts(
        time=table.time[rows],
        ids=None if table.ids is None else np.array(table.ids, dtype=object)[segment],
        first=(np.diff(rows, prepend=-2) != 1) | (rows == table.bounds[segment]),
        target=schema.target,
        leads=np.array([leads]),
        forecast=np.empty((len(rows), len(leads), len(schema.target))),
        actual=truths[rows],
        threshold=units.threshold if given is None else np.broadcast_to(given, units.threshold.shape),
        tail=schema.tail,
    )
    asked = request if model.calibration is not None else None
    views = np.empty((6 + len(asked.quantiles) if asked else 0, *forecasts.forecast.shape))
    whole = are_whole(truths[(data.part < TEST) & data.own])
    for some, index, forecast, knots in (_direct if leads == schema.leads else _rolled)(model, data, rows, context):
        forecasts.forecast[some, index] = units.at(some).restored(forecast)
        if asked:
            distribution = model.distribution(units.at(some).restored(knots(), 1), whole)
            views[:, some, index] = _views(distribution, forecasts, some, index, asked, schema.tail)
    if not asked:
        return forecasts
    views[:, np.isnan(forecasts.forecast)] = np.nan
    further, losses = dict(zip(asked.names, views[6:], strict=True)), dict(zip(LOSSES, views[3:6], strict=True))
    if schema.panel is not None:
        further["threshold"] = np.broadcast_to(forecasts.threshold[:, None], forecasts.forecast.shape)
    return replace(forecasts, bands=views[:3], further=further, losses=losses, level=asked.level)


def _direct(model: Calibrated, data: View, rows: np.ndarray, context: int | None) -> Iterator[Piece]:
    track, size = track_to(model, data, rows, context), max(1, BLOCK // len(data.target))
    origins = track.before(np.searchsorted(track.rows, rows)[:, None], np.array(model.schema.leads))
    marginals = cache(lambda: model.marginals(track))
    for start, index in np.ndindex(-(-len(rows) // size), origins.shape[1]):
        places = origins[some := slice(start * size, (start + 1) * size), index]
        forecast = np.where(places[:, None] >= 0, track.made[places, index, :, 0], np.nan)
        yield Piece(some, index, forecast, lambda at=places, i=index: marginals()(at, i))  # type: ignore[misc]


def _rolled(model: Calibrated, data: View, rows: np.ndarray, context: int | None) -> Iterator[Piece]:
    table, leads = data.measured, model.schema.reported
    features, size = model.schema.features(table), max(1, ROLLED_BLOCK // (leads[-1] * len(data.target)))
    for start in range(0, len(rows), size):
        own = rows[some := slice(start, start + size)]
        first, origins = table.bounds[table.segment_of(own)], rows_up_to(table.bounds, own, leads[-1])
        spans = spread_spans(table.bounds, origins, model.memory + RECENT + 1)
        future = future_of(model, features, table.bounds, data.actual, spans, leads[-1])
        for index, lead in enumerate(leads):
            at = np.searchsorted(origins, own - lead), lead - 1
            forecast = np.where((own - lead >= first)[:, None], future.forecast[at], np.nan)
            yield Piece(some, index, forecast, lambda at=at, future=future: future.knots[at])  # type: ignore[misc]


def _views(
    distribution: Distribution, forecasts: Forecasts, rows: slice, index: int, request: Request, tail: str
) -> tuple[np.ndarray, ...]:
    """The bands, the losses and the quantiles."""
    actual, threshold = forecasts.actual[rows], forecasts.threshold[rows]
    cut, fine = np.maximum if tail == "upper" else np.minimum, distribution.quantile(FINE_LEVELS)
    lower, upper, *quantiles = request.views(distribution, forecasts.forecast[rows, index])
    return (
        lower,
        upper,
        distribution.beyond(threshold, tail),
        weighted_interval_score(distribution.quantile(HUB_LEVELS), actual),
        ranked_probability_score(fine, actual),
        ranked_probability_score(cut(fine, threshold[..., None]), cut(actual, threshold)),
        *quantiles,
    )

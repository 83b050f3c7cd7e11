"""Forecasts of rows whose truth is known, at the trained leads."""

from dataclasses import replace

import numpy as np

from datamodules.module import SeriesData
from datamodules.splits import TEST, VAL
from zoo.forecasting.calibrated import RECENT, Calibrated
from zoo.forecasting.floor import floor_unless_refuted
from zoo.forecasting.forecasts import Forecasts, Request
from zoo.forecasting.running import Track, rows_up_to, run
from zoo.forecasting.seen import without_seen_test, without_seen_validation
from zoo.metrics.quantiles import FINE_LEVELS, HUB_LEVELS, ranked_probability_score, weighted_interval_score

VALIDATION_ROWS = 100_000
"""Of many series, the first that hold this many validation rows stand for all."""
BLOCK = 2**12
LOSSES = ("wis", "crps", "tw_crps")


def backtest(model: Calibrated, data: SeriesData, request: Request | None = None) -> Forecasts:
    """Of the test range. Rows that the model has learned from have no truth."""
    rows = np.flatnonzero(data.part == TEST)
    with floor_unless_refuted(model, data.actual):
        return forecast_rows(model, without_seen_test(model.seen, data), rows, request)


def validation_data(model: Calibrated, data: SeriesData) -> SeriesData:
    """What stands for the validation range: not too many series, and if possible no row that the model trained on."""
    data = data.first_series(VALIDATION_ROWS, VAL)
    return without_seen_validation(model.seen, data) or data


def validation_forecasts(model: Calibrated, data: SeriesData, request: Request | None = None) -> Forecasts:
    """Forecasts of the validation range that owe nothing to a refit on it."""
    data = validation_data(model, data)
    with model.held_out():
        return forecast_rows(model, data, np.flatnonzero(data.part == VAL), request, model.memory)


def track_to(model: Calibrated, data: SeriesData, rows: np.ndarray, context: int | None = None) -> Track:
    """The model's outputs at these rows, at their origins, and at the recent past of those."""
    table = data.measured
    tracked = rows_up_to(table.bounds, rows, RECENT + model.schema.leads[-1])
    made = run(model, model.schema.features(table), table.bounds, tracked, context)
    return Track.of(tracked, table.bounds, made, data.actual)


def forecast_rows(
    model: Calibrated, data: SeriesData, rows: np.ndarray, request: Request | None = None, context: int | None = None
) -> Forecasts:
    """Forecast the rising `rows` of `data` at every lead, each from what was measured that long before it.

    With a `request`, and a model whose errors are known, also the views of its distribution and their scores.
    """
    table, leads, track = data.measured, np.array([model.schema.leads]), track_to(model, data, rows, context)
    segment, origins = table.segment_of(rows), track.before(np.searchsorted(track.rows, rows)[:, None], leads)
    forecasts = Forecasts(
        time=table.time[rows],
        ids=None if table.ids is None else np.array(table.ids, dtype=object)[segment],
        first=(np.diff(rows, prepend=-2) != 1) | (rows == table.bounds[segment]),
        target=model.schema.target,
        leads=leads,
        forecast=np.where(origins[..., None] >= 0, track.made[origins, np.arange(leads.size), :, 0], np.nan),
        actual=data.actual[rows],
    )
    if request is None or model.calibration is None:
        return forecasts
    known = data.actual[data.part < TEST]
    return _with_views(model, forecasts, track, origins, request, ~(np.abs(known - known.round()) > 0).any(0))


def _with_views(
    model: Calibrated, forecasts: Forecasts, track: Track, origins: np.ndarray, request: Request, whole: np.ndarray
) -> Forecasts:
    views = np.empty((6 + len(request.quantiles), *forecasts.forecast.shape))
    knots, tail, threshold = model.marginals(track), model.schema.tail, request.threshold
    cut, size = np.maximum if tail == "upper" else np.minimum, max(1, BLOCK // len(threshold))
    for start, index in np.ndindex(-(-len(origins) // size), origins.shape[1]):
        rows = slice(start * size, (start + 1) * size)
        distribution, actual = model.distribution(knots(origins[rows, index], index), whole), forecasts.actual[rows]
        fine = distribution.quantile(FINE_LEVELS)
        lower, upper, *quantiles = request.views(distribution, forecasts.forecast[rows, index])
        views[:, rows, index] = (
            lower,
            upper,
            distribution.beyond(threshold, tail),
            weighted_interval_score(distribution.quantile(HUB_LEVELS), actual),
            ranked_probability_score(fine, actual),
            ranked_probability_score(cut(fine, threshold[:, None]), cut(actual, threshold)),
            *quantiles,
        )
    views[:, origins < 0] = np.nan
    further, losses = dict(zip(request.names, views[6:], strict=True)), dict(zip(LOSSES, views[3:6], strict=True))
    return replace(forecasts, bands=views[:3], further=further, losses=losses)

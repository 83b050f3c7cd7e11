"""Tables of what follows the data's end, for all its series at once."""

import logging
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from datamodules.errors import UserError, check_number
from zoo.forecasting.calibrated import RECENT, Calibrated
from zoo.forecasting.floor import floor_unless_refuted
from zoo.forecasting.forecasts import Forecasts, Request
from zoo.forecasting.future import MOST_PATHS, Future, path_count
from zoo.forecasting.history import History
from zoo.forecasting.plausibility import check_plausible
from zoo.forecasting.relay import future_of
from zoo.forecasting.running import chunks, spread_spans
from zoo.plain import plain

log = logging.getLogger(__name__)

MOST_STEPS, MOST_UNCERTAIN_STEPS = 10_000_000, 20_000
BLOCK_ROWS, BLOCK_FORECASTS = 2**18, 2**15
"""The series that are forecast together hold at most so many rows, and so many forecasts."""


def predict(
    model: Calibrated, history: History, horizon: int | None, request: Request, origins: np.ndarray | None = None
) -> pd.DataFrame:
    """`Predictor.predict`; or from these rising rows of the history, each with only its own past.

    The table then gains the column `origin`. An absurd forecast is then no error, and a lost one has no row, nor has
    one for which the known inputs run out.
    """
    horizon, spans = _checked(model, history, horizon, origins)
    count, parts, edges = path_count(len(spans), horizon * len(history.target)), [], []
    if not (uncertain := horizon <= MOST_UNCERTAIN_STEPS):
        log.warning("Only a horizon of up to %s steps has intervals and probabilities.", f"{MOST_UNCERTAIN_STEPS:,}")
    with floor_unless_refuted(model, history.actual):
        for future in futures(model, history, spans, horizon):
            if origins is None:
                check_plausible(future)
            edges.append(future.thresholds(request.threshold).repeat(horizon, 0)[:, None])
            views = np.full((4 + len(request.quantiles), *future.forecast.shape), np.nan)
            if uncertain and model.calibration is not None:
                outlook = future.outlook(request.threshold, count)
                lower, upper, *quantiles = request.views(outlook.distribution, future.forecast)
                views[:] = lower, upper, outlook.extreme, outlook.within, *quantiles
            parts.append(np.concatenate([future.forecast[None], views]))
    forecast, *columns = np.concatenate(parts, 1).reshape(len(parts[0]), -1, 1, len(history.target))
    if np.isnan(forecast).any() and origins is None:
        log.warning("The data is shorter than the lead, so the first steps after its end have no forecast.")
    table, ahead, last = history.table, np.tile(np.arange(1, horizon + 1), len(spans)), spans[:, 1] - 1
    if model.schema.known:
        forecast[last.repeat(horizon) + ahead >= table.bounds[table.segment_of(last) + 1].repeat(horizon)] = np.nan
    forecasts = Forecasts(
        time=table.clock.shift(table.time[last].repeat(horizon), ahead),
        ids=None if table.ids is None else np.array(table.ids, dtype=object)[table.segment_of(last)].repeat(horizon),
        first=ahead == 1,
        target=history.target,
        leads=np.tile(future.leads, len(spans))[:, None],
        forecast=forecast,
        actual=None,
    )
    if model.calibration is not None:
        further = dict(zip(["p_within", *request.names], columns[3:], strict=True))
        further |= {"threshold": np.concatenate(edges)} if model.schema.panel else {}
        forecasts = replace(forecasts, bands=np.array(columns[:3]), further=further)
    frame = forecasts.to_frame()
    if origins is not None:
        frame["origin"] = table.time[last[np.nonzero(~np.isnan(forecast))[0] // horizon]]
    return frame


def peak(model: Calibrated, history: History, horizon: int | None, request: Request) -> pd.DataFrame:
    """`Predictor.peak`."""
    horizon, spans = _checked(model, history, horizon)
    if horizon > MOST_UNCERTAIN_STEPS:
        raise UserError(f"A peak is sought within at most {MOST_UNCERTAIN_STEPS:,} steps. Lower horizon.")
    size, sign = horizon * len(history.target), 1 if model.schema.tail == "upper" else -1
    count, levels = max(MOST_PATHS // 10, path_count(len(spans), size)), [0.5, *request.ends]
    heights, steps = [], []
    with floor_unless_refuted(model, history.actual):
        for future in futures(model, history, spans, horizon):
            check_plausible(future)
            for some in chunks(len(future), count * size):
                paths = np.nan_to_num(sign * future.ensemble(some, count), nan=-np.inf)
                # Of equal heights, as counts often have, none is more the peak than another.
                ties = (paths == paths.max(2, keepdims=True)) * np.random.default_rng(0).random(paths.shape[1:])
                heights.append(np.quantile(sign * paths.max(2), levels, axis=1, method="nearest"))
                steps.append(np.quantile(1 + ties.argmax(2), levels, axis=1, method="nearest"))
    table, last = history.table, (spans[:, 1] - 1).repeat(len(history.target))
    height, step = (np.concatenate(parts, 1).reshape(3, -1) for parts in (heights, steps))
    columns = {"target": np.tile(history.target, len(spans))}
    times = [table.clock.shift(table.time[last], one) for one in step]
    for name, values in (("peak", list(height)), ("time", times), ("lead", list(step))):
        columns |= zip((name, f"{name}_lower", f"{name}_upper"), values, strict=True)
    return pd.DataFrame(columns | ({} if table.ids is None else {"id": np.array(table.ids)[table.segment_of(last)]}))


def futures(model: Calibrated, history: History, spans: np.ndarray, horizon: int, least: int = 1) -> Iterator[Future]:
    """The futures of the pasts `spans`, in blocks of bounded size."""
    rows = np.minimum(spans[:, 1] - spans[:, 0], np.diff(spans[:, 1], prepend=0))
    cost = np.maximum(rows / BLOCK_ROWS, horizon * len(history.target) / BLOCK_FORECASTS)
    bounds = history.table.bounds
    for block in np.split(spans, np.flatnonzero(np.diff((cost.cumsum() - cost).astype(int))) + 1):
        own = bounds[np.searchsorted(bounds, block[0, 0], side="right") - 1 : np.searchsorted(bounds, block[-1, 1]) + 1]
        start, part = own[0], slice(own[0], own[-1])
        features, actual, units = history.features[part], history.actual[part], history.units.at(part)
        yield future_of(model, features, own - start, actual, block - start, horizon, least, units)


def warn_of_held_inputs(model: Calibrated, horizon: int) -> None:
    """Say which inputs a rollout has no future for."""
    schema = model.schema
    held = [name for name in schema.given if name not in (*schema.target, *schema.known)]
    if held and schema.rolls and schema.leads[:horizon] != list(range(1, min(horizon, len(schema.leads) + 1) + 1)):
        log.warning(
            "Past the trained leads, %s is held at its last value. To forecast it too, add it to data.target.",
            ", ".join(held),
        )


def _checked(
    model: Calibrated, history: History, horizon: int | None, origins: np.ndarray | None = None
) -> tuple[int, np.ndarray]:
    """The horizon, and the first row and the row after the last of each past: by default a series' last stretch."""
    horizon = model.schema.reported[-1] if horizon is None else plain(horizon)
    check_number("horizon", horizon, 1, MOST_STEPS, whole=True)
    warn_of_held_inputs(model, horizon)
    bounds, stops = history.table.bounds, history.ends
    if origins is not None:
        return horizon, spread_spans(bounds, origins, model.memory + RECENT + model.schema.leads[-1])
    history.check_future(model.schema, stops, horizon)
    spans = np.stack([bounds[np.searchsorted(bounds, stops) - 1], stops], axis=1)
    if (rows := np.diff(spans).min()) < model.warmup:
        log.warning("A history of %d rows can give poor forecasts: the model is used to %d.", rows, model.warmup)
    return horizon, spans

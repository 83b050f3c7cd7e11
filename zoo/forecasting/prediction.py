"""Forecasts of the steps after the data's end."""

import logging
from dataclasses import replace

import numpy as np
import torch

from datamodules.splits import series_spans
from zoo.forecasting.calibration import Calibration
from zoo.forecasting.contract import SequenceMap, State
from zoo.forecasting.forecasts import Forecasts
from zoo.forecasting.history import History

log = logging.getLogger(__name__)

RECENT = 200
"""The rows of the data's end whose errors shape the bands."""
PIECE = 2**14


def last_segments(history: History) -> list[tuple[int, int]]:
    """The first row, and the row after the last, of each series' last unbroken stretch."""
    bounds = history.table.bounds
    return [(int(bounds[np.searchsorted(bounds, stop) - 1]), stop) for _, stop in series_spans(history.table)]


def warn_of_held_inputs(model: SequenceMap) -> None:
    """Say which inputs a rollout has no future for."""
    if held := [name for name in model.schema.inputs if name not in model.schema.target]:
        log.warning(
            "Past the trained leads, %s is held at its last value. To forecast it too, add it to data.target.",
            ", ".join(held),
        )


@torch.no_grad()
def outlook(
    model: SequenceMap,
    calibration: Calibration | None,
    history: History,
    span: tuple[int, int],
    horizon: int,
    level: float,
) -> Forecasts:
    """One forecast for each of the `horizon` steps after the rows `span` of the history.

    A trained lead is used where there is one, and else a rollout. A model that cannot roll out forecasts a
    step short of its lead from an earlier origin, and the table shows that lead.
    """
    (start, stop), schema, table = span, model.schema, history.table
    leads, ahead = np.array(schema.leads), np.arange(1, horizon + 1)
    if horizon > leads[-1]:
        model.check_rollout(horizon)
    rolled = ~np.isin(ahead, leads) & schema.rolls
    features = history.features[None, start:stop].to(model.device)
    past = min(stop - start, RECENT + leads[-1])
    state: State | None = None
    for done in range(0, stop - start - past, PIECE):
        _, state = model(features[:, :-past][:, done : done + PIECE], state)
    made = model(features[:, -past:], state)[0][0].cpu().numpy()

    forecast = np.full((past + max(horizon, leads[-1]), *made.shape[1:]), np.nan)
    for i, lead in enumerate(leads):
        forecast[lead : lead + past, i] = made[:, i]
    forecast = forecast[: past + horizon]
    if rolled.any():
        forecast[past:, 0] = model.rollout(features[:, -past:], horizon, state)[0].cpu().numpy()
    channel = np.where(rolled, 0, np.searchsorted(leads, ahead))
    chosen = (past + ahead - 1, channel)
    unknown = np.full((horizon, len(schema.target)), np.nan)
    future = Forecasts(
        time=table.clock.after(table.time[stop - 1], horizon),
        ids=None if table.ids is None else np.full(horizon, table.ids[table.segment_of(np.array(start))]),
        first=ahead == 1,
        target=history.target,
        leads=np.where(rolled, ahead, leads[channel])[:, None],
        forecast=forecast[chosen][:, None],
        actual=unknown,
    )
    if np.isnan(future.forecast).any():
        log.warning("The data is shorter than the lead, so the first steps after its end have no forecast.")
    if calibration is None:
        return future
    rows = np.arange(past + horizon)
    actual = np.concatenate([history.actual[stop - past : stop], unknown])
    whole = replace(future, first=rows == 0, forecast=forecast, actual=actual)
    growth = calibration.growth_at(rows - past + 1) if schema.rolls else None
    return replace(future, bands=calibration.bands(model, whole, level, growth)[:, *chosen][:, :, None])

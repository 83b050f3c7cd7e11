"""Forecasts as the hubverse's long table of quantiles."""

import logging
import re
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from datamodules.errors import UserError, listed

if TYPE_CHECKING:
    from zoo.evaluation.backtest import Backtest

log = logging.getLogger(__name__)


def to_hub(forecasts: "pd.DataFrame | Backtest", target: str | None = None) -> pd.DataFrame:
    """A row for each quantile, with the columns of the CDC's FluSight hub.

    As there, `reference_date` is the first step after the data's end, and has `horizon` 0.

    Args:
        forecasts: A table from `predict(..., quantiles=zoo.HUB_LEVELS)`, or what `zoo.backtest` returned.
        target: The hub's name for the target, such as "wk inc flu hosp"; by default the column's.

    Returns:
        reference_date, target, horizon, target_end_date, location where the series have ids, output_type,
        output_type_id and value. A backtest's models are told apart by a first column, model_id.
    """
    frame = _of_prediction(forecasts) if isinstance(forecasts, pd.DataFrame) else _of_backtest(forecasts)
    if not (names := [name for name in frame if re.fullmatch(r"q0\.\d+", str(name))]):
        raise UserError("The forecasts have no quantiles. Make them with quantiles=zoo.HUB_LEVELS.")
    if target is not None and frame["target"].nunique() > 1:
        raise UserError(
            "One name cannot stand for several targets. Leave it out, and name the columns as the hub does."
        )
    frame = frame.assign(target=frame["target"] if target is None else target)
    frame = frame.rename(columns={"model": "model_id", "time": "target_end_date", "id": "location"})
    tasks = frame.filter(["model_id", "reference_date", "target", "horizon", "target_end_date", "location"])
    return (
        tasks.iloc[np.arange(len(frame)).repeat(len(names))]
        .assign(
            output_type="quantile",
            output_type_id=np.tile([float(name[1:]) for name in names], len(frame)),
            value=frame[names].to_numpy().ravel(),
        )
        .reset_index(drop=True)
    )


def _of_backtest(result: "Backtest") -> pd.DataFrame:
    """Of several versions that end with the same row, the last stands for that date."""
    frame = result.forecasts
    frame = frame.drop_duplicates(
        [key for key in ("model", "origin", "id", "target", "lead") if key in frame], keep="last"
    )
    dates = result.truth.table.clock.shift(pd.Index(frame["origin"]), np.ones(len(frame), dtype=int))
    return frame.assign(reference_date=dates, horizon=frame["lead"] - 1)


def _of_prediction(frame: pd.DataFrame) -> pd.DataFrame:
    """All series share the date of the one that ends last, so one that lags begins at a negative horizon."""
    if "origin" in frame or "actual" in frame or not {"time", "target"} <= {*frame}:
        raise UserError("Give the table that `predict` returned, or the whole result of `zoo.backtest`.")
    keys = [frame[key] for key in ("id", "target") if key in frame]
    groups = frame["time"].groupby(keys)
    date, steps = groups.min().max(), groups.cumcount()
    horizon = steps - steps.where(frame["time"] == date).groupby(keys).transform("max")
    if (ended := horizon.isna()).any():
        log.warning(
            "Left out, as their forecasts end before the others' begin: %s.", listed([*keys[0][ended].unique()])
        )
    return frame[~ended].assign(reference_date=date, horizon=horizon[~ended].astype(int))

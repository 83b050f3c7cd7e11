"""Forecasts beside their truths, and the table that users get."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from datamodules.module import SeriesData
from zoo.forecasting.contract import SequenceMap


@dataclass(frozen=True, eq=False)
class Forecasts:
    """Forecasts, listed by the time that is forecast.

    Attributes:
        time: [rows].
        ids: The series of each row, or None for a single one.
        first: True where a row does not follow the one before it, [rows].
        target: The targets' names.
        leads: The steps ahead, [rows or 1, leads].
        forecast: [rows, leads, targets]; NaN where the origin would precede the series.
        actual: [rows, targets]; NaN where unknown.
        bands: `lower`, `upper` and `p_extreme`, stacked as [3, rows, leads, targets], where they are known.
    """

    time: pd.Index
    ids: np.ndarray | None
    first: np.ndarray
    target: list[str]
    leads: np.ndarray
    forecast: np.ndarray
    actual: np.ndarray
    bands: np.ndarray | None = None

    @property
    def rmse(self) -> float:
        """Over all leads and targets, where the truth is known."""
        return float(np.sqrt(np.nanmean(np.square(self.forecast - self.actual[:, None]))))

    def to_frame(self) -> pd.DataFrame:
        """The columns time, target, lead, forecast, then actual, lower, upper, p_extreme and id where known."""
        row, target, lead = np.nonzero(~np.isnan(self.forecast).transpose(0, 2, 1))
        columns = {
            "time": self.time[row],
            "target": pd.Index(self.target)[target],
            "lead": np.broadcast_to(self.leads, self.forecast.shape[:2])[row, lead],
            "forecast": self.forecast[row, lead, target],
        }
        if np.isfinite(self.actual).any():
            columns["actual"] = self.actual[row, target]
        if self.bands is not None:
            columns |= zip(("lower", "upper", "p_extreme"), self.bands[:, row, lead, target], strict=True)
        if self.ids is not None:
            columns["id"] = self.ids[row]
        return pd.DataFrame(columns)


def forecast_rows(model: SequenceMap, data: SeriesData, rows: np.ndarray, context: int | None = None) -> Forecasts:
    """Forecast the given rows of `data` at every lead, each from what was measured that long before it."""
    table, leads = data.measured, np.array([model.schema.leads])
    segment = table.segment_of(rows)
    origins = rows[:, None] - leads
    possible = origins >= table.bounds[segment, None]
    needed = np.zeros(len(table), dtype=bool)
    needed[origins[possible]] = True
    made = model.run(model.schema.features(table), table.bounds, needed, context)
    forecast = made[origins.clip(0), np.arange(leads.size)]
    forecast[~possible] = np.nan
    return Forecasts(
        time=table.time[rows],
        ids=None if table.ids is None else np.array(table.ids, dtype=object)[segment],
        first=(np.diff(rows, prepend=-2) != 1) | (rows == table.bounds[segment]),
        target=model.schema.target,
        leads=leads,
        forecast=forecast,
        actual=data.actual[rows],
    )

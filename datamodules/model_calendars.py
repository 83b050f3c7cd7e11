"""Dates in the calendars of climate models, which are an index of cftime's objects."""

from functools import cache
from typing import Any

import cftime
import numpy as np
import pandas as pd

YEARS = {"noleap": 365.0, "360_day": 360.0, "all_leap": 366.0, "julian": 365.25}
"""The days in a year, by the calendar's name in the CF conventions."""


def calendar_of(time: pd.Index | pd.Series) -> str | None:
    """The calendar of cftime's dates, and None for any other times."""
    return getattr(time.array[0], "calendar", None) if time.dtype == object and len(time) else None


def elapsed(time: pd.Index) -> np.ndarray:
    """The time since the start of 2001 in the dates' own calendar."""
    return (time.to_numpy() - cftime.datetime(2001, 1, 1, calendar=calendar_of(time))).astype("m8[us]")


def moved(time: pd.Index, by: np.ndarray) -> pd.Index:
    """Each date, later by its own span of time."""
    return pd.Index(time.to_numpy() + by.astype("m8[us]").astype(object), dtype=object)


def in_calendar(calendar: str, year: Any, month: Any, day: Any, clock: np.ndarray) -> pd.Index:
    """Dates from their fields and times of day, with None for a day that the calendar lacks."""
    months, each = np.unique(np.asarray(year) * 12 + month - 1, return_inverse=True)
    firsts = pd.Index([cftime.datetime(one // 12, one % 12 + 1, 1, calendar=calendar) for one in months.tolist()])
    dates = moved(firsts[each], (np.asarray(day) - 1) * np.timedelta64(1, "D") + clock)
    return dates.where(day <= np.array([first.daysinmonth for first in firsts])[each], None)


def ordinary(time: Any) -> pd.DatetimeIndex:
    """Ordinary dates of the same name. A day that the month lacks becomes its last."""
    if not calendar_of(time):
        return pd.DatetimeIndex(time)
    fields = [(12 * (t.year - 1970) + t.month - 1, t.day - 1, (t.hour * 60 + t.minute) * 60 + t.second) for t in time]
    month, day, second = np.array(fields).T
    days = np.minimum(month.astype("M8[M]") + day.astype("m8[D]"), (month + 1).astype("M8[M]").astype("M8[D]") - 1)
    return pd.DatetimeIndex((days + second.astype("m8[s]")).astype("M8[us]"))


@cache
def let_matplotlib_draw() -> None:
    """Have these dates drawn as the ordinary ones of the same name, unless matplotlib already knows them."""
    from matplotlib import dates, units  # Slow to import, and seldom needed.

    class Converter(dates.ConciseDateConverter):
        @staticmethod
        def convert(value: Any, unit: Any, axis: Any) -> Any:
            return dates.date2num(ordinary(pd.Index(np.ravel(value))).to_numpy()).reshape(np.shape(value))[()]

    units.registry.setdefault(cftime.datetime, Converter())

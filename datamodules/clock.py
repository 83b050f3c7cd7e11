"""The time step of a series: what comes next, and where in the season a time lies."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

YEAR = 365.2425
WEEKS_52 = "W52"
"""The step of a calendar with 52 weeks in every year; week w starts on day 7(w − 1) + 1."""


@dataclass(frozen=True)
class Clock:
    """A regular time step.

    Attributes:
        step: A pandas frequency or `WEEKS_52` for dates, a number for numeric time, or None where the
            data has no time and rows are counted from 0. It is a plain value, which checkpoints store.
    """

    step: str | float | None = None

    @property
    def periods(self) -> tuple[float, ...]:
        """The calendar's cycles in steps, shortest first: (7, 365.2425) for days."""
        if not isinstance(self.step, str):
            return ()
        if self.step == WEEKS_52:
            return (52.0,)
        return tuple(p for p in (days / self._days for days in (1, 7, YEAR)) if p >= 3)

    @property
    def season(self) -> int | None:
        """The shortest cycle in whole steps, if there is one."""
        return round(self.periods[0]) if self.periods else None

    @property
    def _days(self) -> float:
        first, second = pd.date_range("2001-01-01", periods=2, freq=str(self.step))
        return (second - first) / pd.Timedelta(days=1)

    def phases(self, time: pd.Index) -> np.ndarray:
        """Where each time lies in each of `periods`, from 0 to 1: [time, periods].

        One step adds 1 / period, modulo 1.
        """
        if not self.periods:
            return np.zeros((len(time), 0))
        dates = pd.DatetimeIndex(time).tz_localize(None)
        if self.step == WEEKS_52:
            position = np.asarray((dates.dayofyear - 1) // 7)
        else:
            position = np.asarray((dates - pd.Timestamp("2001-01-01")) / pd.Timedelta(days=self._days))
        return position[:, None] / np.array(self.periods) % 1

    def after(self, last: Any, steps: int) -> pd.Index:
        """The `steps` times that follow `last`."""
        ahead = np.arange(1, steps + 1)
        if self.step == WEEKS_52:
            years, weeks = np.divmod(last.year * 52 + (last.dayofyear - 1) // 7 + ahead, 52)
            return pd.DatetimeIndex((years - 1970).astype("M8[Y]") + weeks * np.timedelta64(7, "D"))
        if isinstance(self.step, str):
            return pd.date_range(last, periods=steps + 1, freq=self.step)[1:]
        return pd.Index(last + ahead * (self.step or 1))

    def agrees(self, other: "Clock") -> bool:
        """Whether a model fitted at this step may be used at the other. An unknown step agrees with all."""
        if self.step is None or other.step is None:
            return True
        if isinstance(self.step, str) or isinstance(other.step, str):
            return self.step == other.step
        return math.isclose(self.step, other.step, rel_tol=1e-3)

    def __str__(self) -> str:
        return "one row" if self.step is None else str(self.step)

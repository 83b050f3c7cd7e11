"""Finding the regular step of rising times."""

import logging
from collections.abc import Iterator

import numpy as np
import pandas as pd

from datamodules.clock import WEEKS_52, Clock
from datamodules.model_calendars import YEARS, calendar_of, elapsed, ordinary

log = logging.getLogger(__name__)

_UNITS = {"D": 86_400.0, "h": 3600.0, "min": 60.0, "s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9}
_JITTER = 0.05
_SINGLE_STEPS = 0.6
"""A series is regular if at least this share of its intervals are one step, and the rest whole steps."""


def find_step(time: pd.Index, follows: np.ndarray) -> tuple[Clock, np.ndarray]:
    """The likeliest step, and the intervals that break it: none, if the times are regular.

    Args:
        time: Distinct times that rise within each series.
        follows: Whether each row but the first is of the same series as the row before.
    """
    if not follows.any():
        return Clock(), follows
    if (calendar := calendar_of(time)) and (calendar not in YEARS or is_monthly(time)):
        time, calendar = ordinary(time), None
    if calendar:
        seconds = _typical(np.diff(elapsed(time))[follows] / np.timedelta64(1, "s"))
        clock = Clock(f"{next(_fixed_steps(seconds, None)).step}@{calendar}")
        return clock, _faults(np.diff(clock.position(time)), follows, _JITTER)
    if not isinstance(time, pd.DatetimeIndex):
        return _numeric_step(time.to_numpy(), follows)
    tried = []
    for clock in _date_steps(time, follows):
        steps = np.diff(clock.position(time, time[0]))
        if not (faults := _faults(steps, follows, 1e-6)).any():
            return clock, faults
        tried.append((clock, _faults(steps, follows, _JITTER * steps)))
    clock, faults = min(tried, key=lambda pair: pair[1].sum())
    if not faults.any():
        log.info(f"Times lie within {_JITTER:.0%} of a step of {clock}, and are taken as regular.")
    return clock, faults


def is_monthly(time: pd.Index) -> bool:
    """Whether dates in a model's calendar are a month or more apart."""
    return bool((np.diff(np.unique(elapsed(time[:5000]))) >= np.timedelta64(28, "D")).all()) and time[0] != time[-1]


def _faults(steps: np.ndarray, follows: np.ndarray, tolerance: float | np.ndarray) -> np.ndarray:
    whole = np.rint(steps)
    faults = follows & ((abs(steps - whole) > tolerance) | (whole < 1))
    if not faults.any() and (whole[follows] == 1).mean() < _SINGLE_STEPS:
        return follows & (whole != 1)
    return faults


def _typical(intervals: np.ndarray) -> float:
    """The lower median, which is one of the intervals."""
    return float(np.quantile(intervals, 0.5, method="lower"))


def _date_steps(time: pd.DatetimeIndex, follows: np.ndarray) -> Iterator[Clock]:
    """The steps that these dates may have, in order of preference."""
    seconds = _typical(np.asarray((time[1:] - time[:-1]) / pd.Timedelta(seconds=1))[follows])
    days = seconds / _UNITS["D"]
    monthly, exact = _month_step(time, follows) if days > 26 else (None, False)
    if monthly and exact:
        yield monthly
    if abs(days - 1) < _JITTER:
        open_days = np.bincount(time.day_of_week, minlength=7) > 0
        mask = "".join("01"[int(day)] for day in open_days)
        crossed = (np.diff(time.day_of_week)[follows] < 0).sum()
        if mask == "1111100" and crossed:
            yield Clock("B")
        elif 4 <= open_days.sum() < 7 and crossed >= 3:
            yield Clock(f"B-{mask}")
    yield from _fixed_steps(seconds, time[-1].day_name()[:3].upper())
    if 7 <= days <= 9 and ((time.day_of_year % 7 == 1) & (time.day_of_year < 365)).all():
        yield Clock(WEEKS_52)
    if monthly and not exact:
        yield monthly


def _fixed_steps(seconds: float, weekday: str | None) -> Iterator[Clock]:
    """A span as a step, first in a round unit and then exactly. Weeks are dated by `weekday`."""
    near = (unit for unit, size in _UNITS.items() if abs(round(seconds / size) * size / seconds - 1) < 1e-9)
    rough = (unit for unit, size in _UNITS.items() if abs(round(seconds / size) * size / seconds - 1) < _JITTER / 2)
    for unit in dict.fromkeys([next(rough, "ns"), next(near, "ns")]):
        count = round(seconds / _UNITS[unit])
        if unit == "D" and count % 7 == 0 and weekday:
            count, unit = count // 7, f"W-{weekday}"
        yield Clock(f"{count if count > 1 else ''}{unit}")


def _month_step(time: pd.DatetimeIndex, follows: np.ndarray) -> tuple[Clock | None, bool]:
    """The step in months of dates that keep their place in the month, and whether they keep it exactly."""
    months = max(1, round(_typical(np.diff(time.year * 12 + time.month)[follows])))
    size, unit = next((size, unit) for size, unit in ((12, "Y"), (3, "Q"), (1, "M")) if months % size == 0)
    count = str(months // size) if months > size else ""
    day, length = time.day.to_numpy(), time.days_in_month.to_numpy()
    exact = (day == np.minimum(day.max(), length)).all()
    working = "B" * bool((time.day_of_week < 5).all())
    if (day == length).all():
        return Clock(f"{count}{unit}E"), True
    if exact:
        return Clock(f"{count}{unit}{'S' if day.max() == 1 else f'D{day.max()}'}"), True
    if day.max() <= 5:
        return Clock(f"{count}{working}{unit}S"), False
    if (length - day).max() <= 4:
        return Clock(f"{count}{working}{unit}E"), False
    if np.ptp(day) <= 6:
        return Clock(f"{count}{unit}D{round(_typical(day))}"), False
    return None, False


def _numeric_step(time: np.ndarray, follows: np.ndarray) -> tuple[Clock, np.ndarray]:
    intervals = np.diff(time)
    typical = _typical(intervals[follows])
    if time.dtype.kind in "iu" and typical < 100:
        return Clock(int(typical)), _faults(intervals / typical, follows, 0)
    single = follows & (abs(intervals - typical) < 0.4 * typical)
    step = float(intervals[single].mean())
    # Rounding moves each time a little, but the errors do not add up along a run of single steps.
    errors = np.where(single, intervals - step, 0)
    drift = np.cumsum(errors)
    drift -= np.where(single, 0, drift)[np.maximum.accumulate(np.where(single, 0, np.arange(len(single))))]
    quantum = _quantum(time)
    rounded = quantum < 0.3 * step and abs(drift).max() <= 1.5 * quantum
    doubt = abs(errors).max() * (1 + (~single).sum()) / single.sum() + 1e-12 * step
    step = next(short for digits in range(17) if abs((short := float(f"{step:.{digits}e}")) - step) <= doubt)
    steps = intervals / step
    faults = _faults(steps, follows, 0.01 * steps + rounded * 1.01 * quantum / step)
    return Clock(int(step) if time.dtype.kind in "iu" and step.is_integer() else step), faults


def _quantum(time: np.ndarray) -> float:
    """How finely times are stored: their last decimal place, or the spacing of single precision."""
    some = time[:: len(time) // 1000 + 1].astype(np.float64)
    single = float(np.spacing(np.float32(abs(time).max()))) if (some.astype(np.float32) == some).all() else 0.0
    return max(single, next((10.0**-places for places in range(13) if (some.round(places) == some).all()), 0.0))

"""From the time columns to one index of dates or numbers."""

import logging
import re
from collections.abc import Sequence
from zoneinfo import ZoneInfo, available_timezones

import numpy as np
import pandas as pd

from datamodules.errors import UserError, unknown
from datamodules.reading import calendars
from datamodules.reading.cells import TEXT, Cells, Options, as_text, listed, sample, shown
from datamodules.reading.columns import DATE_WORDS, field_of, holds_times_of_day, words
from datamodules.reading.dates import holds_dates, parse_dates
from datamodules.reading.numbers import holds_numbers, parse_numbers

log = logging.getLogger(__name__)


def parse_time(cells: Cells, names: Sequence[str], options: Options) -> pd.Index:
    """Each row's time, from columns without missing cells."""
    frame = cells.frame
    clock = [name for name in names if holds_times_of_day(frame[name])]
    rest = [name for name in names if name not in clock]
    if not rest:
        return pd.Index(np.unwrap(_seconds(cells, frame[clock[0]]), period=86_400))
    time = _from_fields(cells, rest, options) if rest[1:] else _from_column(cells, frame[rest[0]], options)
    if not clock:
        return time
    if not isinstance(time, pd.DatetimeIndex):
        raise UserError(f"{listed(rest)} gives no dates to go with the times of day in {clock[0]!r}. Check data.time.")
    return time.normalize() + np.rint(_seconds(cells, frame[clock[0]]) * 1e6).astype("m8[us]")


def _seconds(cells: Cells, column: pd.Series) -> np.ndarray:
    """Times of day as seconds since midnight."""
    dates = parse_dates(cells, "2001-01-01 " + column.astype(TEXT).str.strip(), Options())
    return np.asarray((dates - pd.Timestamp("2001-01-01")).total_seconds())


def _from_column(cells: Cells, column: pd.Series, options: Options) -> pd.Index:
    if isinstance(column.dtype, pd.PeriodDtype):
        return pd.PeriodIndex(column).to_timestamp()
    if column.dtype.kind == "M":
        return pd.DatetimeIndex(column)
    if column.dtype.kind == "m":
        return pd.Index(column.dt.total_seconds())
    if all(re.fullmatch(r"[01]\d\.(19|20)\d\d", cell) for cell in sample(column)) and column.dtype.kind == "O":
        column = column.astype(TEXT).str.replace(".", "/")
    if holds_dates(column):
        return parse_dates(cells, column, options)
    if not holds_numbers(column):
        remedy = "Write dates as 2024-01-31, name another column as data.time, or count rows with data.time=none."
        raise cells.fault(column, np.arange(len(column)) == 0, "is not a date or a number", remedy)
    numbers = parse_numbers(cells, column, options)
    if (vast := abs(numbers) > 1e19).any():
        raise cells.fault(column, vast, "is too large for a time", "Correct it.")
    if (dates := _coded_dates(numbers, column)) is not None:
        if dates.hasnans:
            raise cells.fault(column, dates.isna(), "is not in the calendar", "Correct it.")
        log.info(f"{cells.origin}: the time {column.iloc[-1]} is read as {shown(dates[-1])}.")
        return dates
    if re.search(r"(?:\b|_)(?:ka|kyr|yr)?(?:bp|b2k)\b", str(column.name).lower()):
        log.info(f"{column.name!r} is an age, which runs against time: times are its negatives.")
        numbers = -numbers
    whole = not (numbers % 1).any() and abs(numbers).max() < 2**53
    return pd.Index(
        numbers.astype(np.int64) if whole and not re.search(r"\.0*( |$)", " ".join(sample(column))) else numbers
    )


def _coded_dates(numbers: np.ndarray, column: pd.Series) -> pd.DatetimeIndex | None:
    """The dates that numbers stand for, where their size and their column's name say that they do."""
    name = words(str(column.name))
    dated = bool(re.search(rf"\b(?:{DATE_WORDS})\b", name))
    if name == "t":
        return None
    serial = dated or (field_of(name) in ("month", "week", "day") and numbers.min() > 30_000)
    if serial and (dates := calendars.from_serials(numbers)) is not None:
        return dates
    if (dates := calendars.from_digits(numbers)) is not None:
        return dates
    if (dates := calendars.from_dotted_months(numbers)) is not None:
        return dates
    if (dated or re.search("time|unix|epoch", name)) and (dates := calendars.from_unix(numbers)) is not None:
        return dates
    modern = numbers.min() >= 1800 and numbers.max() <= 2100
    return calendars.from_decimal_years(numbers, modern or dated or "year" in name)


def _from_fields(cells: Cells, names: Sequence[str], options: Options) -> pd.DatetimeIndex:
    """Dates from a year, or a date, and the columns that divide it."""
    frame = cells.frame
    fields: calendars.Fields = {}
    for name in names:
        if holds_dates(frame[name]):
            days = pd.DatetimeIndex(_from_column(cells, frame[name], options))
            fields |= {field: np.asarray(getattr(days, field), float) for field in ("year", "month", "day")}
        elif (field := field_of(name)) is None:
            raise UserError(
                f"data.time: cannot tell which part of a date {name!r} holds. "
                "Name the columns year, quarter, month, week, day, hour, minute or second."
            )
        elif holds_numbers(frame[name]):
            fields[field] = parse_numbers(cells, frame[name], options)
        else:
            text = as_text(frame[name]).str.replace(r"^[qwm] ?(\d)", r"\1", regex=True)
            fields[field] = calendars.month_numbers(text)
    if "year" not in fields:
        raise UserError(f"data.time={listed(names)} lacks a year or a date. Add its column.")
    dates = calendars.assemble(fields | {"year": calendars.full_years(fields["year"])})
    if dates.hasnans:
        joined = frame[list(names)].astype(TEXT).agg(" ".join, axis=1).rename(", ".join(names))
        raise cells.fault(
            joined, dates.isna(), "is not in the calendar", "Correct it, or count rows with data.time=none."
        )
    return dates


def localize(cells: Cells, name: str, time: pd.Index, series: np.ndarray, zone: str) -> pd.DatetimeIndex:
    """Times in `zone`. Of an hour that the clocks repeat, the earlier rows are summer time."""
    if not isinstance(time, pd.DatetimeIndex):
        raise UserError(f"data.timezone={zone} needs dates, but the time in {name!r} is numbers.")
    try:
        tz = ZoneInfo(zone)
    except (KeyError, ValueError, OSError):
        raise unknown("time zone", zone, sorted(available_timezones())) from None
    if time.tz is not None:
        return time.tz_convert(tz)
    repeat = pd.DataFrame({"series": series, "time": time}).duplicated(keep="first" if time[0] <= time[-1] else "last")
    local = time.tz_localize(tz, ambiguous=~repeat.to_numpy(), nonexistent="NaT")
    if local.hasnans:
        problem = f"is a time that the clocks of {zone} skip"
        raise cells.fault(cells.frame[name], local.isna(), problem, "Check data.timezone.")
    return local

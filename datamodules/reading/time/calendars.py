"""Dates from numbers: separate fields, numbered weeks, decimal years and other codes for a date."""

import logging
import re

import numpy as np
import pandas as pd

from datamodules.clock import YEAR
from datamodules.model_calendars import in_calendar

log = logging.getLogger(__name__)

Fields = dict[str, np.ndarray]
"""A year and any of quarter, month, week, day, hour, minute and second, for each row."""

# How the months begin in English, German, French, Spanish, Portuguese, Italian and Dutch.
_MONTHS = (
    "jan|jän|ene|gen",
    "feb|fév|fev",
    "mar|mär|mrz|mrt|maa",
    "apr|avr|abr",
    "may|mai|mag|mei",
    "jun|juin|giu",
    "jul|juil|lug",
    "aug|aoû|aou|ago",
    "sep|set",
    "oct|okt|out|ott",
    "nov",
    "dec|dez|déc|dic",
)
MONTH_NAME = f"(?:{'|'.join(_MONTHS)})[a-zç]*"
_MONTH = re.compile(f"(?:{'|'.join(f'({starts})' for starts in _MONTHS)})[a-zçäéû]*\\.?")
# A running season is dated by its middle month, or the later of two: DJF, DJ and DECJAN by January.
_SHORT = [starts[:3] for starts in _MONTHS]
_SEASONS = {
    "".join(_SHORT[(month + k) % 12][:letters] for k in around): month + 1
    for month in range(12)
    for letters, around in ((1, (-1, 0, 1)), (1, (-1, 0)), (3, (-1, 0)))
}
_DAY = np.timedelta64(1, "D")


def month_of(word: str) -> int | None:
    """The month that a lower-case name, or a running season, stands for."""
    return _SEASONS.get(word) or (match.lastindex if (match := _MONTH.fullmatch(word)) else None)


def numbers_of(words: pd.Series) -> np.ndarray:
    """Lower-case numbers or names of months as numbers, and NaN for anything else."""
    codes, unique = pd.factorize(words)
    numbers = [month_of(word) or (word.replace(",", ".") if word[:1].isdigit() else "") for word in unique]
    return pd.to_numeric(pd.Series([*numbers, ""]), errors="coerce").to_numpy(np.float64)[codes]


def full_years(years: np.ndarray) -> np.ndarray:
    """Years of two digits as one unbroken run that ends between 1941 and 2040."""
    if years.max() >= 100:
        return np.where(years < 100, np.nan, years)
    seen = np.unique(years)
    last = seen[np.diff(seen, append=seen[0] + 100).argmax()]
    return last + (2000 if last <= 40 else 1900) - (last - years) % 100


def assemble(fields: Fields, epidemiological: bool = False) -> pd.Index:
    """The start of the period that each row names, or NaT where there is none.

    Where the fields leave it open, weeks are `epidemiological` or else ISO 8601's.
    """
    year = fields["year"]
    one = np.ones(len(year))
    month = fields.get("month", 3 * fields.get("quarter", one) - 2)
    day, week = fields.get("day", one), fields.get("week", one)
    hour, minute, second = (fields.get(name, 0 * one) for name in ("hour", "minute", "second"))
    whole = [(year, 1, 9999), (month, 1, 12), (day, 1, 366), (week, 1, 53), (hour, 0, 24), (minute, 0, 59)]
    valid = np.all([(low <= x) & (x <= high) & (x % 1 == 0) for x, low, high in whole], axis=0)
    valid &= (second >= 0) & (second < 61)
    year, month, day, week = (np.where(valid, x, 1).astype(np.int64) for x in (year, month, day, week))
    clock = np.rint(np.where(valid, (hour * 60 + minute) * 60 + second, 0) * 1e6).astype("m8[us]")
    if "week" in fields:
        days = _weeks(year, week, epidemiological)
    elif valid.all() and day.max() == 30 and np.isin([229, 230, 301], 100 * month + day).all():
        log.warning("The dates pass 30 February, and no month has 31 days: they are read in the 360-day calendar.")
        return in_calendar("360_day", year, month, day, clock)
    else:
        months = ((year - 1970) * 12 + month - 1).astype("M8[M]")
        days = months.astype("M8[D]") + (day - 1)
        valid &= days < months + (1 if "month" in fields else 12)
    return pd.DatetimeIndex(np.where(valid, days + clock, np.datetime64("NaT", "us")))


def _new_year(year: np.ndarray) -> np.ndarray:
    return (year - 1970).astype("M8[Y]").astype("M8[D]")


def _weeks(year: np.ndarray, week: np.ndarray, epidemiological: bool) -> np.ndarray:
    """The first day of each week, in the calendar whose years of 53 weeks are the data's.

    Week 1 holds 4 January, and starts on Monday (ISO 8601) or on Sunday (the CDC's epidemiological weeks).
    """

    def start(year: np.ndarray, weekday: str) -> np.ndarray:
        return np.busday_offset(_new_year(year) + 3, 0, roll="backward", weekmask=weekday)

    def reading(weekday: str) -> np.ndarray:
        days = start(year, weekday) + 7 * (week - 1)
        return np.where(days < start(year + 1, weekday), days, np.datetime64("NaT", "D"))

    # The years that run from week 52 straight into week 1.
    short = np.setdiff1d(np.intersect1d(year[week == 52], year[week == 1] - 1), year[week == 53])

    def faults(weekday: str) -> tuple[int, int]:
        long = start(short + 1, weekday) - start(short, weekday) > 364 * _DAY
        return int(np.isnat(reading(weekday)).sum()), int(long.sum())

    weekday = min(("Sun", "Mon") if epidemiological else ("Mon", "Sun"), key=faults)
    if faults(weekday)[1] and not (week == 53).any():
        log.info("Every year has 52 weeks: week w is dated day 7(w − 1) + 1 of its year.")
        return _new_year(year) + 7 * (week - 1)
    log.info(f"Weeks are read as {'ISO' if weekday == 'Mon' else 'epidemiological'} weeks, dated by {weekday}day.")
    return reading(weekday)


def from_digits(numbers: np.ndarray, epidemiological: bool = False) -> pd.Index | None:
    """Dates written as 202401 (a month or a week), 20240131, 2024013123 and so on, if these are such."""
    digits = len(f"{numbers.max():.0f}")
    if digits not in (6, 8, 10, 12, 14) or (numbers % 1).any():
        return None
    fields = {"year": numbers // 10 ** (digits - 4)}
    if fields["year"].min() < 1600 or fields["year"].max() > 2200:
        return None
    for name, place in zip(("month", "day", "hour", "minute", "second"), range(digits - 6, -1, -2), strict=False):
        fields[name] = numbers // 10**place % 100
    if digits == 6 and fields["month"].min() >= 1 and 13 < fields["month"].max() <= 53:
        fields["week"] = fields.pop("month")
    dates = assemble(fields, epidemiological)
    return dates if dates.isna().mean() < 0.05 else None


def from_dotted_months(numbers: np.ndarray) -> pd.DatetimeIndex | None:
    """Dates for months written as 1990.01 to 1990.12, if these are such and pass the end of a year."""
    digits = np.round(numbers * 100, 6)
    monthly = np.ptp(numbers // 1) > 0 and np.isin(digits % 100, range(1, 13)).all()
    return from_digits(digits) if monthly else None


def from_decimal_years(years: np.ndarray, likely: bool) -> pd.DatetimeIndex | None:
    """Dates for years such as 1990.042 that step by a month, a week or a day.

    Other numeric time often steps by a quarter or a half, so those count only where years are `likely`.
    """
    intervals = np.diff(np.unique(years))
    if not len(intervals) or years.min() < 1000 or years.max() > 2300:
        return None
    per_year = 1 / intervals[intervals < 1.5 * np.median(intervals)].mean()

    def slots(count: np.ndarray) -> tuple[np.ndarray, float]:
        """The slot that each count starts or lies in the middle of, and how closely all keep their place."""
        turn = np.exp(2j * np.pi * count).mean()
        place = (np.angle(turn) / (2 * np.pi) + 0.2) % 1 - 0.2
        return np.rint(count - place).astype(np.int64), abs(turn)

    for count in (12, 4, 2) if likely else (12,):
        if abs(per_year / count - 1) < 0.02:
            return pd.DatetimeIndex((slots((years - 1970) * count)[0] * (12 // count)).astype("M8[M]").astype("M8[us]"))
    if not any(abs(per_year * days / YEAR - 1) < 0.01 for days in (1, 7)):
        return None
    whole = np.floor(years).astype(np.int64)
    first, length = _new_year(whole).astype(np.int64), (_new_year(whole + 1) - _new_year(whole)) / _DAY
    readings = [slots(first + (years - whole) * length)[0], slots((years - 1970) * 365.25)[0]]
    if per_year < 60:
        year, week = np.divmod(slots(years * 52)[0], 52)
        if np.allclose(intervals * 52, np.rint(intervals * 52), atol=0.06) and slots(years * 52)[1] > 0.97:
            readings = [(_new_year(year) + 7 * week).astype(np.int64)]
    days = min(readings, key=lambda days: len(np.unique(np.diff(np.unique(days)))) - len(np.unique(days)))
    return pd.DatetimeIndex(days.astype("M8[D]").astype("M8[us]"))


def from_serials(numbers: np.ndarray) -> pd.DatetimeIndex | None:
    """Dates for a spreadsheet's days since 1899, if these lie between 1927 and 2119."""
    if numbers.min() < 10_000 or numbers.max() > 80_000:
        return None
    return pd.DatetimeIndex(np.datetime64("1899-12-30", "us") + np.rint(numbers * 86_400).astype("m8[s]"))


def from_unix(numbers: np.ndarray) -> pd.DatetimeIndex | None:
    """Dates in UTC for seconds, or their thousandths and so on, since 1970, if these lie from 1980 to 2100."""
    for scale in (1, 1e3, 1e6, 1e9):
        if numbers.min() >= 3.15e8 * scale and numbers.max() <= 4.1e9 * scale:
            return pd.DatetimeIndex(np.rint(numbers * (1e6 / scale)).astype("M8[us]"), tz="UTC")
    return None

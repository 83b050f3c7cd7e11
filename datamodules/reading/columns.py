"""Which columns are the time, the series' ids, the targets and the inputs."""

import logging
import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from datamodules.errors import UserError
from datamodules.reading.cells import Cells, as_text, fold, listed, mostly, sample, tidy
from datamodules.reading.dates import TIME_OF_DAY, holds_dates, is_date
from datamodules.reading.numbers import holds_numbers
from datamodules.reading.steps import find_step

log = logging.getLogger(__name__)

_FIELDS = {
    "year": "year|yr|yyyy|yy|jahr|año|ano|anno|année|annee|jaar",
    "quarter": "quarter|qtr|quartal|trimestre",
    "month": "month|mon|mo|monat|mes|mês|mese|mois|maand",
    "week": "week|wk|weekofyear|woche|kw|semana|semaine|settimana",
    "day": "day|dy|dd|doy|dayofyear|tag|día|dia|jour|giorno|dag",
    "hour": "hour|hr|hh|stunde|hora|heure",
    "minute": "minute",
    "second": "second",
}
DATE_WORDS = r"dates?|datetime|timestamp|datum|fecha|ds|yearmonth|yearweek|yyyymm(?:dd)?|epiweek"
_TIME_NAME = re.compile(
    rf"(?:decimal |unix |epoch )?(?:{DATE_WORDS}|t|times?|zeit|tiempo|temps|decimal year)"
    r"(?: (?:s|ms|sec|seconds|min|h|hours|d|days|yr|years|utc|local|stamp|time|index|decimal))?"
)
_COUNTER = re.compile(r"(?:time ?)?steps?|index|idx|period|epoch|sample|row|no|id")


def words(name: str) -> str:
    """A name in lower-case words, without its unit in brackets."""
    return " ".join(re.findall(r"[^\W_]+", re.sub(r"[(\[].*", "", fold(name))))


def field_of(name: str) -> str | None:
    """The part of a date that a column of this name holds, if any."""
    if name == "MM":
        return "month"
    bare = re.sub(r"^(iso|epi|mmwr|calendar)|(number|num|no)$", "", words(name).replace(" ", ""))
    return next((field for field, names in _FIELDS.items() if bare in names.split("|")), None)


def holds_times_of_day(column: pd.Series) -> bool:
    """Whether most cells are like 13:30."""
    return mostly(column, f"(?=.*:){TIME_OF_DAY}")


def infer_time(cells: Cells, taken: Sequence[str]) -> list[str]:
    """The columns that give the time: dates, else a year and its parts, else numbers named or spaced as time."""
    if cells.time:
        return [cells.time]
    frame = cells.frame
    free = [name for name in frame.columns if name not in taken]
    fields = {field: name for name in reversed(frame.columns) if (field := field_of(name))}
    clock = [name for name in free if holds_times_of_day(frame[name])]
    if dates := [name for name in free if holds_dates(frame[name])]:
        date = _only(cells, [name for name in dates if _varies(frame[name])] or dates)
        if not re.search(r"[1-9]\d?:|:[0-5]?[1-9]", " ".join(sample(frame[date]))):
            hours = clock[:1] or [fields[field] for field in ("hour", "minute") if field in fields]
            if hours and frame[date].duplicated().any():
                return [date, *hours]
        return [date]
    for parts in (["month", "day"], ["week"], ["month"], ["day"], ["quarter"]):
        if {"year", *parts} <= set(fields):
            hours = clock[:1] or [fields[field] for field in ("hour", "minute", "second") if field in fields]
            return [fields[field] for field in ("year", *parts)] + (hours if "day" in parts else [])
    named = [name for name in free if _TIME_NAME.fullmatch(words(name)) and len(sample(frame[name]))]
    # T is more often a temperature than a time.
    if named := [name for name in named if not re.match(r"T\b|T_", name) or _mostly_ordered(frame[name])]:
        return [_only(cells, named)]
    for name in free:
        if field_of(name) == "year" or (field_of(name) and _mostly_ordered(frame[name], 1)):
            return [name]
    counters = [name for name in free if _COUNTER.fullmatch(words(name)) and words(name) != "id"]
    first = [name for name in frame.columns[:1] if name in free and not cells.is_array and words(name) != "id"]
    for name in counters + first:
        if _evenly_spaced(frame[name]) and any(holds_numbers(frame[other]) for other in frame if other != name):
            return [name]
    for name in free:
        if not clock and mostly(frame[name], r".*(\d[-/]\w+[-/]\d|\d:\d\d).*"):
            log.warning(f"{name!r} looks like time, but in no known form: rows are taken as oldest first.")
    return clock[:1]


def _only(cells: Cells, names: list[str]) -> str:
    """The one candidate, or the one that is named as time."""
    named = [name for name in names if _TIME_NAME.fullmatch(words(name))]
    if len(names) > 1 and len(named) != 1:
        raise UserError(f"{cells.origin} has several columns of times. Choose data.time among {listed(names)}.")
    return (named or names)[0]


def _varies(column: pd.Series) -> bool:
    return bool((column != column.iloc[0]).any())


def _numbers(column: pd.Series) -> np.ndarray:
    """The cells that are plain numbers."""
    plain = column if column.dtype.kind in "iuf" else as_text(column).str.replace(",", ".")
    return pd.to_numeric(plain, errors="coerce").dropna().to_numpy(np.float64)


def _mostly_ordered(column: pd.Series, share: float = 0.9) -> bool:
    """Whether numbers run one way, but for a return to the start with each series."""
    signs = np.sign(np.diff(_numbers(column.iloc[:1000])))
    return bool(signs.any()) and max((signs >= 0).mean(), (signs <= 0).mean()) >= share


def _evenly_spaced(column: pd.Series) -> bool:
    for numbers in map(_numbers, (column.iloc[:1000], column)):
        intervals = np.diff(numbers)
        if len(intervals) < 2 or not ((intervals > 0).all() or (intervals < 0).all()):
            return False
    steady = np.isclose(intervals, np.median(intervals), rtol=0.15, atol=0).mean() >= 0.9
    return bool(steady) and not find_step(pd.Index(np.sort(numbers)), intervals != 0)[1].any()


def candidates(cells: Cells, used: Sequence[str]) -> list[str]:
    """The columns of numbers that are not `used`, nor parts of a date, nor numbers of the rows."""
    numeric = [name for name in cells.frame.columns if name not in used and holds_numbers(cells.frame[name])]

    def labels_rows(name: str) -> bool:
        if name in cells.unnamed:
            return name == cells.frame.columns[0] and len(cells.unnamed) == 1
        counts = bool(_COUNTER.fullmatch(words(name))) and _evenly_spaced(cells.frame[name])
        return counts or words(name) == "id" or field_of(name) is not None

    return [name for name in numeric if not labels_rows(name)] or numeric


def choose_values(cells: Cells, asked: Sequence[str], used: Sequence[str], every_column: bool) -> dict[str, str]:
    """For each name asked for, or else inferred, its column."""
    if not asked:
        found = candidates(cells, used)
        if not found:
            raise UserError(f"{cells.origin} has no column of numbers to forecast, only {listed(list(cells.frame))}.")
        if sum(is_date(fold(name)) for name in found) > 2 or (len(cells.frame) == 1 and len(found) > 5):
            raise UserError(f"{cells.origin} has a column for each time. Make time run down the rows.")
        if len(found) > 1 and not every_column and not (cells.is_array and cells.unnamed):
            raise UserError(
                f"{cells.origin} has several columns of numbers. Choose data.target among {listed(found, 40)}."
            )
        log.info(f"Target: {listed(found)}.")
        return {name: name for name in found}
    if len(set(asked)) == 1 and cells.find(asked[0]) is None:
        found = candidates(cells, used)
        if len(found) == 1 and found[0] in cells.unnamed:
            log.info(f"{cells.origin} has one column of values, without a name: it is taken as {asked[0]!r}.")
            return {asked[0]: found[0]}
        if cells.is_array and cells.unnamed:
            raise UserError(f"{cells.origin} has no column {asked[0]!r}. Choose data.target among {listed(found)}.")
    return {name: cells.column(name) for name in asked}


def series_of(cells: Cells, names: Sequence[str]) -> tuple[np.ndarray, tuple[str, ...]]:
    """Each row's series, numbered in order of appearance, and the series' names, joined by / from many."""
    series, labels = np.zeros(len(cells.frame), dtype=np.int64), None
    for name in names:
        codes, unique = pd.factorize(cells.frame[name])
        text = np.array([*map(tidy, unique.tolist()), ""], dtype=object)
        if labels is not None:
            codes, pairs = pd.factorize(series * len(text) + codes % len(text))
            text = labels[pairs // len(text)] + "/" + text[pairs % len(text)]
        merged, labels = pd.factorize(text)
        series, order = pd.factorize(merged[codes])
        labels = labels[order]
    assert labels is not None
    if "" in labels:
        raise cells.fault(cells.frame[names[0]], labels[series] == "", "names no series", "Give every row its id.")
    return series, tuple(labels)

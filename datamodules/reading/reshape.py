"""From a column for each time, such as each month of a year, to a row for each."""

import logging
import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from datamodules.errors import listed
from datamodules.reading.cells import TEXT, Cells, Options, as_text, fold, sample, varies
from datamodules.reading.numbers import holds_numbers
from datamodules.reading.time import from_parts
from datamodules.reading.time.calendars import month_of
from datamodules.reading.time.columns import DIGIT_DATE, date_parts, holds_years, is_time_name, part_named
from datamodules.reading.time.dates import holds_dates, is_date

log = logging.getLogger(__name__)

_YEAR = re.compile(r"(?:[xyf]|yr|year)?[ _]?(1[6-9]\d\d|2[01]\d\d)(?:\.0|\*| ?[\[(].*)?")
# For numbered columns: what may stand before the number, and how many there are.
_NUMBERED = {"month": ("m|mon|month|", 12), "quarter": ("q|qtr", 4), "day": ("d|day|", 31), "hour": ("h|hr|hour", 24)}


def times_across(names: Sequence[str]) -> tuple[str, dict[int, str]] | None:
    """If names are times: the part of a date that they give, and its value by position."""
    keys = [fold(name) for name in names]
    months = [month_of(key) for key in keys]
    for i in range(len(keys) - 11):
        if months[i] == 1 and months[i : i + 12] == [*range(1, 13)]:
            return "month", {i + k: str(k + 1) for k in range(12)}
    for part, (prefix, count) in _NUMBERED.items():
        found = {i: m[1] for i, key in enumerate(keys) if (m := re.fullmatch(rf"(?:{prefix})[ _]?(\d\d?)", key))}
        numbers = [*map(int, found.values())]
        if numbers == [*range(1, count + 1)] or (part, numbers) == ("hour", [*range(count)]):
            return part, found
    years = {i: match[1] for i, key in enumerate(keys) if (match := _YEAR.fullmatch(key))}
    steps = np.diff([*map(int, years.values())])
    if len(steps) > 1 and np.isin(steps * np.sign(steps[0]), (1, 2, 3, 4, 5, 10)).all():
        return "year", years
    dates = {i: key for i, key in enumerate(keys) if is_date(key) or DIGIT_DATE.fullmatch(key)}
    clock = {i: key for i, key in enumerate(keys) if re.fullmatch(r"\d\d?:\d\d(:00)?", key)}
    return ("date", dates) if len(dates) > 2 else ("time", clock) if len(clock) > 2 else None


def reshape(cells: Cells, values: Sequence[str], keys: Sequence[str], options: Options) -> Cells:
    """With a row for each time, unless the `values` asked for, or the `keys` of time and id, are among the times."""
    frame, names = cells.frame, list(cells.frame.columns)
    if cells.is_array or cells.values or any(map(cells.find, values)):
        return cells
    # Without names, only a year and twelve months are known by their shape. The year's mean may follow.
    bare = len(cells.unnamed) == len(names)
    if bare and not (len(names) in (13, 14) and frame[names[0]].is_unique):
        return cells
    if not (found := times_across(["", *names[1:13]] if bare else names)):
        return cells
    (part, times), keys = found, [cells.find(key) or key for key in keys]
    across = [names[i] for i in times]
    labels = _labels(cells, part, across, keys)
    parts = date_parts(replace(cells, frame=labels, unnamed=frozenset()), keys, any_month=True)
    if {*across} & {*keys} or not _completes(part, labels, parts):
        return cells
    say = log.warning if bare else log.info
    say(f"{cells.origin}: the columns {across[0]} to {across[-1]} are read as one, with a row for each {part}.")

    if len(labels.columns) and (blank := labels.apply(as_text).isna().all(axis=1).to_numpy(copy=True)).any():
        blank[blank] = [as_text(row).isna().all() for _, row in frame[blank].iterrows()]
        frame, labels = frame[~blank], labels[~blank]
    rows, columns = np.divmod(np.arange(len(frame) * len(across)), len(across))
    others = [name for name in labels if name not in parts.values()]
    long = labels.astype(dict.fromkeys(others, "category")).iloc[rows].copy()
    long[part] = pd.array([*times.values()], TEXT).take(columns)
    long["value"] = pd.concat([frame[name] for name in across]).array.take(columns * len(frame) + rows)
    cells, parts = replace(cells, frame=long, unnamed=frozenset(), time=None, values=("value",)), parts | {part: part}
    if parts.keys() >= {"year", "month", "day"}:  # A grid has room for 30 February.
        absent = from_parts(cells, {field: parts[field] for field in ("year", "month", "day")}, options).isna()
        return replace(cells, frame=long[~(absent & (pd.to_numeric(long[parts["day"]], "coerce") > 28).to_numpy())])
    if len(parts) > 1 or len(frame) == 1:
        return cells
    ids = _row_names(labels[others])
    log.info(f"{cells.origin}: each row is a series, named by {listed(ids) or 'its number'}.")
    return replace(cells, frame=long if ids else long.assign(id=long.index), ids=ids or ("id",))


def _labels(cells: Cells, part: str, across: list[str], keys: Sequence[str]) -> pd.DataFrame:
    """The columns that say what a row is: not the means and totals that follow the times."""
    frame, dropped = cells.frame, {*across, part, "value"}
    for name in frame.columns[frame.columns.get_loc(across[0]) :]:
        if name not in dropped and name not in keys and (holds_numbers(frame[name]) or not sample(frame[name])):
            dropped.add(name)
    labels = frame[[name for name in frame if name not in dropped]]
    if part in ("month", "quarter") and "year" not in map(part_named, labels):
        return labels.rename(columns=dict.fromkeys([name for name in labels if holds_years(labels[name])][:1], "year"))
    return labels


def _completes(part: str, labels: pd.DataFrame, parts: dict[str, str]) -> bool:
    """Whether the times across are what the other columns lack."""
    dated = any(holds_dates(column) and varies(column) for _, column in labels.items()) or "date" in parts
    if part in ("hour", "time"):
        return dated or parts.keys() >= {"year", "day"}
    if part in ("year", "date"):
        timed = any(is_time_name(name) and holds_numbers(labels[name]) for name in labels)
        return not (dated and part == "year") and not timed and "year" not in parts
    larger = parts.keys() & {"year", "quarter", "month", "week"}
    return not dated and larger == ({"year", "month"} if part == "day" else {"year"})


def _row_names(labels: pd.DataFrame) -> tuple[str, ...]:
    """The first column of text that tells the rows apart, else those that do so together, else any that does."""
    text = [name for name in labels if not holds_numbers(labels[name]) and labels[name].nunique() > 1]
    choices = [[name] for name in text] + [text[:n] for n in range(2, len(text) + 1)] + [[name] for name in labels]
    named = (names for names in choices if names[1:] or as_text(labels[names[0]]).notna().all())
    return next((tuple(names) for names in named if not labels.duplicated(names).any()), ())

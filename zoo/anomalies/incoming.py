"""New rows for a detector: from whatever the user hands over, to the steps that follow a series' last one."""

import logging
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from datetime import date
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from datamodules.clock import Clock
from datamodules.errors import UserError
from datamodules.loading import load
from datamodules.panel import observed_values
from datamodules.reading.time.columns import is_time_name
from datamodules.splits import series_spans
from datamodules.table import Table

log = logging.getLogger(__name__)


class Arrival(NamedTuple):
    """Rows [rows, columns] of one series, with NaN for what is missing. Without a `time` they follow the last."""

    id: str | None
    time: pd.Index | None
    values: np.ndarray


def is_point(data: Any, columns: list[str]) -> bool:
    """Whether `data` is one row rather than a block."""
    if isinstance(data, pd.Series):
        return all(name in data.index for name in columns) or data.index.inferred_type == "string"
    if isinstance(data, Mapping):
        return not any(np.ndim(data.get(name, 0)) for name in columns)
    if (
        isinstance(data, Path)
        or hasattr(data, "columns")
        or (isinstance(data, str) and Path(data).suffix[1:].isalpha())
    ):
        return False
    shape = np.shape(np.array(data, dtype=object))
    return shape[:1] != (0,) and (np.prod(shape) == len(columns) or len(shape) < 1 + (len(columns) > 1))


def point(data: Any, columns: list[str], time: Any, reading: dict[str, Any]) -> tuple[pd.Index | None, np.ndarray]:
    """A row's time and values. A row by name may hold its time, or have it as its label."""
    named = isinstance(data, Mapping | pd.Series)
    if named and time is None:
        others = {str(key): value for key, value in data.items() if key not in columns}
        stamps = [value for key, value in others.items() if key == reading.get("time") or is_time_name(key)]
        labels = (*others.values(), getattr(data, "name", None))
        time = next(iter([*stamps, *(one for one in labels if isinstance(one, date | np.datetime64))]), None)
    try:
        values = _numbers([data[name] for name in columns] if named else data).reshape(1, len(columns))
    except (KeyError, TypeError, ValueError):
        raise UserError(f"A point is one number for each of {', '.join(columns)}, not {data!r}.") from None
    return None if time is None else pd.Index([time]), values


def block(data: Any, columns: list[str], reading: dict[str, Any], many: bool) -> list[Arrival]:
    """The rows of each series in an array, a frame or a file. Those of `many` series need their ids."""
    data = pd.DataFrame(data) if isinstance(data, Mapping) else data
    data = data.to_frame(columns[0]) if isinstance(data, pd.Series) and len(columns) == 1 else data
    if isinstance(data, list | tuple | np.ndarray):
        try:
            return [Arrival(None, None, _numbers(data).reshape(len(data), len(columns)))]
        except (TypeError, ValueError):
            raise UserError(f"A block has one number for each of {', '.join(columns)} in every row.") from None
    if isinstance(data, pd.DataFrame) and not len(data):
        return []
    options: dict[str, Any] = (
        {"id": "id"} if many and "id" not in getattr(getattr(data, "index", None), "names", ()) else {}
    ) | reading
    dataset = load(data, columns, uneven="leave", **options)
    table, values = dataset.table, observed_values(dataset.table, list(dataset.target))
    names = list(dict.fromkeys(table.ids or [None]))
    return [
        Arrival(name, None if table.clock.step is None else table.time[start:stop], values[start:stop])
        for name, (start, stop) in zip(names, series_spans(table), strict=True)
    ]


def _numbers(data: Any) -> np.ndarray:
    given = data if isinstance(data, np.ndarray) and data.dtype.kind in "fiub" else np.array(data, dtype=object)
    return np.where(pd.isna(given), np.nan, given).astype(np.float64)


@dataclass
class Position:
    """Where one series has got to.

    Attributes:
        now: The time of the last row that came, as an index of one.
        fed: That of the last row that held a value.
        values: The last known value of each column.
        missed: The steps since, up to `fed`.
    """

    now: pd.Index
    fed: pd.Index
    values: np.ndarray
    missed: np.ndarray

    STORED = ("now", "fed", "values", "missed")

    def stamp(self, arrival: Arrival, clock: Clock) -> pd.Index:
        """The times of the rows, of the series' own type."""
        if np.isinf(arrival.values).any():
            raise UserError("A value is not finite. Give NaN for one that is missing.")
        time = arrival.time
        if time is None:
            return clock.after(self.now[0], len(arrival.values))
        if len(time) != len(arrival.values):
            raise UserError(f"time= must give one time for each of the {len(arrival.values):,} rows.")
        try:
            if isinstance(self.now, pd.DatetimeIndex) and time.dtype.kind not in "iuf":
                time = _in_zone(pd.DatetimeIndex(time), self.now.tz)
            elif time.dtype.kind not in ("iuf" if self.now.dtype.kind in "iuf" else "O") or self.now.dtype.kind == "M":
                raise ValueError("they are of another kind")
        except (TypeError, ValueError) as error:
            raise UserError(f"Times such as {time[0]} cannot follow {self.now[0]}: {error}. Give them alike.") from None
        if time.hasnans or not (time.is_monotonic_increasing and time.is_unique):
            raise UserError("The times must rise from row to row. Give the rows as a DataFrame to have them sorted.")
        return time

    def advance(
        self, time: pd.Index, values: np.ndarray, columns: list[str], clock: Clock, max_gap: int
    ) -> Iterator[tuple[Table, bool]]:
        """Take later rows. Gives unbroken tables with short gaps filled, and whether each follows a break."""
        held = ~np.isnan(values).all(1)
        self.now, time, values = time[-1:], time[held], values[held]
        if not len(values):
            return
        before = self.fed.append(time)
        steps = np.rint(np.diff(clock.position(before, before[0]))).astype(np.int64).clip(1)
        counts = np.where(steps > max_gap + 1, 1, steps)
        own, source = counts.cumsum() - 1, np.arange(len(counts)).repeat(counts)
        full, fresh = np.full((len(source), len(columns)), np.nan), np.zeros(len(source), dtype=bool)
        full[own], fresh[own] = values, steps > max_gap + 1
        if len(source) > len(own):
            ahead = np.arange(len(source)) - own[source] + counts[source]
            time = pd.Index(clock.shift(before[source], ahead).where(ahead < counts[source], time[source]))

        seen, rows = ~np.isnan(full), np.arange(len(full))[:, None]
        latest = np.maximum.accumulate(np.vstack([-1 - self.missed, np.where(seen, rows, -1 - self.missed)]))
        fresh |= (seen & (rows - latest[:-1] > max_gap + 1)).any(1)
        filled = np.take_along_axis(np.vstack([self.values, full]), (latest[1:] + 1).clip(0), 0)
        self.fed, self.values, self.missed = time[-1:], filled[-1].copy(), len(full) - 1 - latest[-1]
        for start, stop in pairwise([0, *(np.flatnonzero(fresh[1:]) + 1), len(full)]):
            part, bounds = slice(start, stop), np.array([0, stop - start])
            yield Table(filled[part], seen[part], tuple(columns), time[part], clock, bounds), bool(fresh[start])


def _in_zone(time: pd.DatetimeIndex, zone: Any) -> pd.DatetimeIndex:
    if time.tz is not None and zone is None:
        log.warning("The series has no time zone, so that of the new rows is dropped.")
        return time.tz_localize(None)
    return time.tz_localize(zone) if time.tz is None else time.tz_convert(zone)

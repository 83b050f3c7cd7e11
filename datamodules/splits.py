"""Cutting each series into a training, a validation and a test range, in that order."""

import logging
from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from datamodules.errors import UserError, check_number, shown
from datamodules.table import Table

log = logging.getLogger(__name__)

TRAIN, VAL, TEST = 0, 1, 2
LEAST_TRAIN, LEAST_VAL = 12, 4
Size = int | float
SEASON = "season"
"""The `val_size` that is a fifth, and at least a whole cycle of a series that holds one and a half."""
UNLIKE = 1.3
"""A validation range whose steps differ from a whole cycle's by this factor has not seen the season."""


def series_bounds(table: Table) -> np.ndarray:
    """Series i is the rows from entry i up to entry i + 1."""
    ids = np.array(table.ids or [""] * len(table.lengths), dtype=object)
    return table.bounds[np.r_[True, ids[1:] != ids[:-1], True]]


def series_spans(table: Table) -> Iterator[tuple[int, int]]:
    """The first row, and the row after the last, of each series."""
    return pairwise(series_bounds(table).tolist())


def check_size(key: str, size: Size | str) -> None:
    """Refuse a size that is neither a number of rows nor a fraction."""
    check_number(key, size, 0)
    if isinstance(size, float) and size >= 1:
        raise UserError(f"{key}={size} is not possible: give a whole number of rows, or a fraction below 1.")


def count(size: Size, rows: int) -> int:
    """How many of `rows` a size means."""
    return min(rows, size if isinstance(size, int) else round(size * rows))


def range_lengths(rows: int, val_size: Size | str, test_size: Size, cycle: int = 0) -> tuple[int, int, int]:
    """The lengths of one series' three ranges.

    >>> range_lengths(100, 0.25, 20)
    (60, 20, 20)
    >>> range_lengths(100, "season", 20, cycle=52)
    (28, 52, 20)
    """
    test = count(test_size, rows)
    val = count(0.2 if isinstance(val_size, str) else val_size, rows - test)
    if val_size == SEASON and rows - test >= max(1.5 * cycle, cycle + 2 * LEAST_TRAIN):
        val = max(val, cycle)
    return rows - val - test, val, test


def split(table: Table, val_size: Size | str, test_size: Size | np.ndarray) -> np.ndarray:
    """TRAIN, VAL or TEST for every row. `test_size` may give the rows of each series."""
    rows, cycle = np.diff(series_bounds(table)).tolist(), cycle_of(table)
    sizes = test_size.tolist() if isinstance(test_size, np.ndarray) else [test_size] * len(rows)
    lengths = [range_lengths(one, val_size, size, cycle) for one, size in zip(rows, sizes, strict=True)]
    return np.tile(np.array([TRAIN, VAL, TEST], dtype=np.int8), len(rows)).repeat(np.ravel(lengths))


def cycle_of(table: Table) -> int:
    """The steps of the calendar's longest cycle that some series holds one and a half times, or 0."""
    longest = np.diff(series_bounds(table)).max()
    return max((round(period) for period in table.clock.periods if longest >= 1.5 * period), default=0)


def misses_the_season(table: Table, actual: np.ndarray, test_size: Size | np.ndarray) -> bool:
    """Whether the last fifth before the test range is much quieter, or wilder, than the last whole cycle."""
    fifth, cycle = (split(table, size, test_size) == VAL for size in (0.2, SEASON))
    if np.array_equal(fifth, cycle) or not fifth.any():
        return False
    steps, starts = np.nan_to_num(np.abs(np.diff(actual, axis=0, prepend=np.nan))), series_bounds(table)[:-1]
    steps[table.bounds[:-1]] = 0
    part, whole = (
        np.add.reduceat(steps * rows[:, None], starts) / np.add.reduceat(rows, starts, dtype=float).clip(1)[:, None]
        for rows in (fifth, cycle)
    )
    ratios = np.median((part + 1e-300) / (whole + 1e-300), axis=0)
    return bool(((ratios > UNLIKE) | (ratios < 1 / UNLIKE)).any())


def separate_in_time(table: Table, test_size: Size) -> tuple[np.ndarray, np.ndarray]:
    """The test rows of each series, and a mask of the earlier rows that would give another series' test range away.

    One time parts what is learned from what is tested. It is the start of the earliest test range, unless a few series
    end so early that the others would lose much: those then lose their test rows before that time.
    """
    bounds, time = series_bounds(table), table.clock.position(table.time, table.time[0])
    sizes = np.array([count(test_size, rows) for rows in np.diff(bounds).tolist()])
    tested = np.arange(len(table)) >= (bounds[1:] - sizes).repeat(np.diff(bounds))
    if tested.all() or not tested.any() or time[~tested].max() < time[tested].min():
        return sizes, np.zeros(len(table), dtype=bool)
    starts = np.unique(time[(bounds[1:] - sizes)[sizes > 0]])
    learned, untested = (np.searchsorted(np.sort(time[rows]), starts) / rows.sum() for rows in (~tested, tested))
    start = starts[np.argmax(learned - 2 * untested)]
    withheld, lost = ~tested & (time >= start), tested & (time < start)
    log.warning(
        "The series' test ranges start at different times. So that none is given away by another series, nothing from "
        "%s on is learned: that withholds %s rows, and %s earlier ones are not tested. With data.test_size=0 all "
        "rows are learned.",
        *(shown(table.time[int(np.argmax(time == start))]), f"{withheld.sum():,}", f"{lost.sum():,}"),
    )
    return sizes - np.add.reduceat(lost, bounds[:-1], dtype=np.int64), withheld

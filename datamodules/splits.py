"""Cutting each series into a training, a validation and a test range, in that order."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from datamodules.errors import UserError, check_number
from datamodules.table import Table

TRAIN, VAL, TEST = 0, 1, 2
LEAST_TRAIN, LEAST_VAL = 12, 4
Size = int | float


def series_bounds(table: Table) -> np.ndarray:
    """Series i is the rows from entry i up to entry i + 1."""
    ids = np.array(table.ids or [""] * len(table.lengths), dtype=object)
    return table.bounds[np.r_[True, ids[1:] != ids[:-1], True]]


def series_spans(table: Table) -> Iterator[tuple[int, int]]:
    """The first row, and the row after the last, of each series."""
    return pairwise(series_bounds(table).tolist())


def check_size(key: str, size: Size) -> None:
    """Refuse a size that is neither a number of rows nor a fraction."""
    check_number(key, size, 0)
    if isinstance(size, float) and size >= 1:
        raise UserError(f"{key}={size} is not possible: give a whole number of rows, or a fraction below 1.")


def count(size: Size, rows: int) -> int:
    """How many of `rows` a size means."""
    return min(rows, size if isinstance(size, int) else round(size * rows))


def range_lengths(rows: int, val_size: Size, test_size: Size) -> tuple[int, int, int]:
    """The lengths of one series' three ranges.

    >>> range_lengths(100, 0.25, 20)
    (60, 20, 20)
    """
    test = count(test_size, rows)
    val = count(val_size, rows - test)
    return rows - val - test, val, test


def split(table: Table, val_size: Size, test_size: Size) -> np.ndarray:
    """TRAIN, VAL or TEST for every row."""
    parts = np.array([TRAIN, VAL, TEST], dtype=np.int8)
    lengths = (range_lengths(stop - start, val_size, test_size) for start, stop in series_spans(table))
    return np.concatenate([parts.repeat(three) for three in lengths])

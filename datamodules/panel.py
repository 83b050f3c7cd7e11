"""Many series in one table: which row belongs to which, and whether they are runs of one system."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from datamodules.splits import series_bounds
from datamodules.table import Table

ALIKE = 3.0
"""The steps of runs of one system differ by less than this factor, between their 5th and their 95th percentile."""


def series_index(table: Table) -> np.ndarray:
    """The number of each row's series."""
    lengths = np.diff(series_bounds(table))
    return np.arange(len(lengths)).repeat(lengths)


def series_names(table: Table) -> list[str]:
    """One for each series. A single series has the empty name."""
    return list(dict.fromkeys(table.ids or [""]))


def is_numbered(table: Table) -> bool:
    """Whether the series' names are only their positions, as in an array, and so identify nothing."""
    names = series_names(table)
    return {*names} == {*map(str, range(len(names)))}


def observed_values(table: Table, names: Sequence[str]) -> np.ndarray:
    """The columns [rows, names], with NaN where a value was filled."""
    columns = table.locate(names)
    return np.where(table.observed[:, columns], table.values[:, columns], np.nan)


def series_means(table: Table, values: np.ndarray) -> np.ndarray:
    """The mean [series, columns] of values [rows, columns], without their NaN."""
    return pd.DataFrame(values, copy=False).groupby(series_index(table)).mean().to_numpy()


def step_sizes(table: Table, values: np.ndarray) -> np.ndarray:
    """The mean absolute step [series, columns] of values [rows, columns]."""
    steps = np.abs(np.diff(values, axis=0, prepend=np.nan))
    steps[table.bounds[:-1]] = np.nan
    return series_means(table, steps)


def are_runs(table: Table, values: np.ndarray) -> bool:
    """Whether the series are numbered rather than named, and move alike in some column of `values`."""
    if not is_numbered(table):
        return False
    low, high = np.quantile(np.nan_to_num(step_sizes(table, values)), [0.05, 0.95], axis=0)
    return bool((high <= ALIKE * low).any())


def are_distinct(scale: str, related: bool, runs: bool) -> bool:
    """Whether each series has its own scale and threshold, by the key `scale` and what `auto` goes by."""
    return scale == "own" or (scale == "auto" and (related or not runs))

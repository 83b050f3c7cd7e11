"""Inputs that a model reads beside the user's: the future of known columns, and what the other series are doing."""

from typing import Any

import numpy as np
import pandas as pd

from datamodules.panel import series_index, series_means, series_names
from datamodules.table import Table
from zoo.forecasting.blocks import windows

Derived = dict[str, list[Any]]
"""By the column's name: its kind, the column that it comes from, and a detail.

- `ahead`: the value so many steps later, which are the detail.
- `gap`: how far the mean of the panel lies above the series, between fourth roots. A rollout does not see the
  others, and continues it by the autoregression whose weights are the detail.
- `level`: the panel's mean level, each series relative to its own mean; 0 for a series that is alone. It is held.
"""
GAP_LAGS, GAP_ROWS = 4, 100_000
GROUP = "/"
"""Series whose names differ before their last such mark are panels of their own."""


def entry(kind: str, source: str, steps: int = 0) -> Derived:
    return {f"{source} ({kind}{f' {steps}' * bool(steps)})": [kind, source, steps]}


def derive(table: Table, values: np.ndarray, kind: str, steps: int, signed: bool, usable: np.ndarray) -> np.ndarray:
    """One such column [rows], from the `values` [rows] of its source. A series' mean is that of its `usable` rows."""
    if kind == "ahead":
        return values[np.minimum(np.arange(len(table)) + steps, table.bounds[1:].repeat(table.lengths) - 1)]
    if kind == "gap":
        roots = values if signed else values.clip(0) ** 0.25
        return _panel_mean(table, roots)[0] - roots
    size = series_means(table, np.where(usable, values.clip(0), np.nan)[:, None])[series_index(table), 0]
    mean, count = _panel_mean(table, np.sqrt(values.clip(0) / np.where(size > 0, size, 1)))
    return np.where(count > 1, mean**2, 0)


def fit_gap(table: Table, gap: np.ndarray, rows: np.ndarray) -> list[float]:
    """The weights of a gap's last values, oldest first, in its next one. They are damped so that it fades."""
    lagged = gap[windows(table.bounds, rows[:: 1 + len(rows) // GAP_ROWS], GAP_LAGS + 1)[0].numpy()]
    weights = np.linalg.lstsq(lagged[:, :-1], lagged[:, -1])[0]
    largest = np.abs(np.roots([1, *-weights[::-1]])).max(initial=0)
    return (weights / max(1, largest / 0.99) ** np.arange(GAP_LAGS, 0, -1)).tolist()


def continued_gap(past: np.ndarray, weights: list[float], steps: int) -> np.ndarray:
    """[origins, steps], from the last values [origins, `GAP_LAGS`]."""
    line = np.pad(past, ((0, 0), (0, steps)))
    for step in range(steps):
        line[:, GAP_LAGS + step] = line[:, step : GAP_LAGS + step] @ weights
    return line[:, GAP_LAGS:]


def _panel_mean(table: Table, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """At each row, the mean and the number of the panel's rows of the same time. Without times each series is alone."""
    if table.ids is None or table.clock.step is None:
        return values, np.ones(len(values))
    groups = pd.factorize(np.array([name.rpartition(GROUP)[0] for name in series_names(table)]))[0]
    times = pd.factorize(table.time)[0]
    cell = pd.factorize(groups[series_index(table)] * (times.max() + 1) + times)[0]
    count = np.bincount(cell)
    return (np.bincount(cell, values) / count)[cell], count[cell]

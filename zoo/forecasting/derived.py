"""Inputs that a model reads beside the user's: the future of known columns, and what the other series are doing."""

from typing import Any

import numpy as np
import pandas as pd

from datamodules.panel import series_index, series_means, series_names
from datamodules.table import Table

Derived = dict[str, list[Any]]
"""By the column's name: its kind, the column that it comes from, and for `ahead` the steps.

- `ahead`: the value so many steps later.
- `gap`: how far the mean of the panel lies above the series, between fourth roots. A rollout holds it, and so takes
  the others to move as the series does.
- `level`: the panel's mean level, each series relative to its own mean; 0 for a series that is alone.
"""
GROUP = "/"
"""Series whose names differ before their last such mark are panels of their own."""


def entry(kind: str, source: str, steps: int = 0) -> Derived:
    return {f"{source} ({kind}{f' {steps}' * bool(steps)})": [kind, source, steps]}


def derive(table: Table, values: np.ndarray, kind: str, steps: int, signed: bool = False) -> np.ndarray:
    """One such column [rows], from the `values` [rows] of its source."""
    if kind == "ahead":
        return values[np.minimum(np.arange(len(table)) + steps, table.bounds[1:].repeat(table.lengths) - 1)]
    if kind == "gap":
        roots = values if signed else values.clip(0) ** 0.25
        return _panel_mean(table, roots)[0] - roots
    size = series_means(table, values.clip(0)[:, None])[series_index(table), 0]
    mean, count = _panel_mean(table, np.sqrt(values.clip(0) / np.where(size > 0, size, 1)))
    return np.where(count > 1, mean**2, 0)


def _panel_mean(table: Table, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """At each row, the mean and the number of the panel's rows of the same time. Without times each series is alone."""
    if table.ids is None or table.clock.step is None:
        return values, np.ones(len(values))
    groups = pd.factorize(np.array([name.rpartition(GROUP)[0] for name in series_names(table)]))[0]
    times = pd.factorize(table.time)[0]
    cell = pd.factorize(groups[series_index(table)] * (times.max() + 1) + times)[0]
    count = np.bincount(cell)
    return (np.bincount(cell, values) / count)[cell], count[cell]

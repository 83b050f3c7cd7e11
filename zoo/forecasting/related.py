"""Making related series look like the user's own, so that one fit can learn from both."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from datamodules.panel import series_index, series_means, step_sizes
from datamodules.splits import cycle_of
from datamodules.table import Table
from zoo.forecasting.panel import Panel

FLOOR = 0.05
"""The quantile that is a series' floor."""


def matched(related: Table, main: Table, panel: Panel) -> Table:
    """Each related series at the typical size. One that stands on a higher floor than the data is lowered to it."""
    values, index = related.values.copy(), series_index(related)
    for i, name in enumerate(related.columns):
        x = related.values[:, [i]]
        if np.isinf(panel.tolerance[i]) and np.isin(x, (0, 1)).all():
            continue
        mean = series_means(related, x)[index]
        if panel.signed[i]:
            step = np.nan_to_num(step_sizes(related, x))[index]
            values[:, [i]] = panel.mean[i] + (x - mean) * panel.size[i] / np.where(step > 0, step, 1)
            continue
        ours, theirs = (_floor_share(one, name) for one in (main, related))
        lowered = theirs > ours + 2 * FLOOR
        x = (x - _floors(related, x[:, 0])[:, None] if lowered else x).clip(0)
        mean, floor = series_means(related, x)[index], ours * lowered
        values[:, [i]] = panel.size[i] * (floor + (1 - floor) * x / np.where(mean > 0, mean, 1))
    return replace(related, values=values)


def _floor_share(table: Table, name: str) -> float:
    """The floor of a typical series, over its mean."""
    groups = pd.Series(table.values[:, table.columns.index(name)]).groupby(series_index(table))
    return float(np.nan_to_num((groups.quantile(FLOOR) / groups.mean()).median()))


def _floors(table: Table, values: np.ndarray) -> np.ndarray:
    """At each row, over the cycle around it, since reporting drifts over the years."""
    groups, cycle = pd.Series(values).groupby(table.segment_of(np.arange(len(table)))), cycle_of(table)
    floors = groups.rolling(cycle, 1, center=True).quantile(FLOOR) if cycle else groups.transform("quantile", FLOOR)
    return floors.to_numpy()


def stacked(main: Table, related: Table) -> Table:
    """The related series below the user's, with times of the same kind."""
    time: Any = related.time
    if main.clock.step is None or related.clock.step is None:
        time = main.time[:1].repeat(len(related))
    elif isinstance(main.time, pd.DatetimeIndex):
        time = time.tz_localize(None).tz_localize(main.time.tz, np.ones(len(time), bool), "shift_forward")
    own, theirs = (one.ids or ("",) * len(one.lengths) for one in (main, related))
    return replace(
        main,
        values=np.r_[main.values, related.values],
        observed=np.r_[main.observed, related.observed],
        time=main.time.append(time),
        bounds=np.r_[main.bounds, len(main) + related.bounds[1:]],
        ids=(*own, *(f"related {name}" for name in theirs)),
    )

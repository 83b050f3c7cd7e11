"""Making related series look like the user's own, so that one fit can learn from both."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from datamodules.panel import series_index, series_means, step_sizes
from datamodules.splits import cycle_of
from datamodules.table import Table
from zoo.data.panel import Panel

FLOOR = 0.05
"""The quantile that is a series' floor."""


def matched(related: Table, main: Table, panel: Panel) -> Table:
    """Each related series at the typical size. One that stands on a higher floor than the data is lowered to it."""
    values = related.values.copy()
    series = series_index(related)
    for column, name in enumerate(related.columns):
        own = related.values[:, [column]]
        is_static = np.isinf(panel.tolerance[column]) and not np.nan_to_num(step_sizes(related, own)).any()
        if is_static or (np.isinf(panel.tolerance[column]) and np.isin(own, (0, 1)).all()):
            continue
        if panel.signed[column]:
            step = np.nan_to_num(step_sizes(related, own))[series]
            centred = own - series_means(related, own)[series]
            values[:, [column]] = panel.mean[column] + centred * panel.size[column] / np.where(step > 0, step, 1)
            continue
        floor = _floor_share(main, name)
        if _floor_share(related, name) > floor + 2 * FLOOR:
            own = own - _floors(related, own[:, 0])[:, None]
        else:
            floor = 0.0
        own = own.clip(0)
        mean = series_means(related, own)[series]
        values[:, [column]] = panel.size[column] * (floor + (1 - floor) * own / np.where(mean > 0, mean, 1))
    return replace(related, values=values)


def _floor_share(table: Table, name: str) -> float:
    """The floor of a typical series, over its mean."""
    groups = pd.Series(table.values[:, table.columns.index(name)]).groupby(series_index(table))
    return float(np.nan_to_num((groups.quantile(FLOOR) / groups.mean()).median()))


def _floors(table: Table, values: np.ndarray) -> np.ndarray:
    """The floor at each row, taken over the cycle around it, since reporting drifts over the years."""
    groups = pd.Series(values).groupby(table.segment_of(np.arange(len(table))))
    cycle = cycle_of(table)
    floors = groups.rolling(cycle, 1, center=True).quantile(FLOOR) if cycle else groups.transform("quantile", FLOOR)
    return floors.to_numpy()


def stacked(main: Table, related: Table) -> Table:
    """The related series below the user's, with times of the same kind."""
    time: Any = related.time
    if main.clock.step is None or related.clock.step is None:
        time = main.time[:1].repeat(len(related))
    elif isinstance(main.time, pd.DatetimeIndex):
        time = time.tz_localize(None).tz_localize(main.time.tz, np.ones(len(time), bool), "shift_forward")
    own = main.ids or ("",) * len(main.lengths)
    theirs = related.ids or ("",) * len(related.lengths)
    return replace(
        main,
        values=np.r_[main.values, related.values],
        observed=np.r_[main.observed, related.observed],
        time=main.time.append(time),
        bounds=np.r_[main.bounds, len(main) + related.bounds[1:]],
        ids=(*own, *(f"related {name}" for name in theirs)),
    )

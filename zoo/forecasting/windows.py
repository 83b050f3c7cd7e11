"""Rollouts over held-out rows, beside their truths."""

from contextlib import nullcontext

import numpy as np
import torch

from datamodules.module import SeriesData
from datamodules.splits import VAL
from zoo.forecasting.backtest import VALIDATION_ROWS
from zoo.forecasting.contract import SequenceMap
from zoo.forecasting.running import Starts, spread_spans
from zoo.reservoir import Diverged

ROLLOUTS = 128


def window_origins(data: SeriesData, part: int, steps: int, count: int) -> tuple[np.ndarray, int]:
    """Up to `count` origins, spread over a range, that `steps` of its rows follow, and those steps.

    There are fewer steps where the range is shorter than twice as many.
    """
    table, rows = data.table, np.flatnonzero(data.part == part)
    segment = table.segment_of(rows)
    ends = rows[np.searchsorted(segment, segment, side="right") - 1] + 1
    room = np.where(rows > table.bounds[segment], ends - rows, 0)
    steps = max(1, min(steps, int(room.max()) // 2))
    origins = rows[room >= steps] - 1
    return origins[np.linspace(0, len(origins) - 1, min(count, len(origins))).astype(int)], steps


def rollouts_from(
    model: SequenceMap, data: SeriesData, origins: np.ndarray, steps: int
) -> tuple[np.ndarray, np.ndarray]:
    """The rollouts, NaN from where one is lost, and their truths. Both are [origins, steps, targets]."""
    table = data.measured
    starts = Starts(model, model.schema.features(table), spread_spans(table.bounds, origins, model.memory))
    return starts.roll(len(origins), steps, strict=False), data.actual[origins[:, None] + np.arange(1, steps + 1)]


def validation_rollouts(
    model: SequenceMap, data: SeriesData, steps: int, part: int = VAL
) -> tuple[np.ndarray, np.ndarray]:
    """`rollouts_from` origins over the validation range, or a fold's test range. It raises if one is lost."""
    data = data.first_series(VALIDATION_ROWS, part)
    with model.held_out() if part == VAL else nullcontext():
        paths, actual = rollouts_from(model, data, *window_origins(data, part, steps, ROLLOUTS))
    Diverged.check(torch.from_numpy(paths))
    return paths, actual

"""Rollouts over held-out rows: how long they follow the truth, and whether they stay among the data."""

from contextlib import nullcontext

import numpy as np
import torch

from datamodules.module import SeriesData
from datamodules.splits import TRAIN, VAL
from zoo.forecasting.backtest import VALIDATION_ROWS
from zoo.forecasting.contract import SequenceMap
from zoo.forecasting.running import Starts, spread_spans
from zoo.forecasting.view import view
from zoo.reservoir import Diverged

ROLLOUTS = 128
VALID = 0.4
"""A rollout is valid until the root mean square of its errors, in training deviations, passes it."""


class Windows:
    """Origins spread over one range of the data, each followed by `steps` of its rows.

    There are fewer steps where the range is shorter than twice as many.
    """

    def __init__(self, data: SeriesData, part: int, steps: int, count: int) -> None:
        self.data = data = data.first_series(VALIDATION_ROWS, part)
        table, rows = (
            data.table,
            np.flatnonzero((data.part == part) & (np.isfinite(data.actual).any(1) | (part == VAL))),
        )
        segment = table.segment_of(rows)
        ends = rows[np.searchsorted(segment, segment, side="right") - 1] + 1
        room = np.where(rows > table.bounds[segment], ends - rows, 0)
        self.steps = max(1, min(steps, int(room.max()) // 2))
        origins = rows[room >= self.steps] - 1
        self.origins = origins[np.linspace(0, len(origins) - 1, min(count, len(origins))).astype(int)]
        self.truth = data.actual[self.origins[:, None] + np.arange(1, self.steps + 1)]
        self.deviation = np.nanstd(data.actual[data.part == TRAIN], 0)
        known = table.values[data.part <= part][:, table.locate(data.target)]
        self.box = known.min(0) - np.ptp(known, axis=0), known.max(0) + np.ptp(known, axis=0)

    def starts(self, model: SequenceMap) -> Starts:
        table = self.data.measured
        return Starts(model, model.schema.features(table), spread_spans(table.bounds, self.origins, model.memory))

    def roll(self, starts: Starts, steps: int | None = None) -> np.ndarray:
        """[origins, steps, targets], NaN from where a rollout diverges."""
        return starts.roll(len(self.origins), steps or self.steps, strict=False)

    def errors(self, paths: np.ndarray) -> np.ndarray:
        """[origins, steps], as for `VALID`: infinite once diverged, and 0 where the truth is not known."""
        truth = self.truth[:, : paths.shape[1]]
        squares = np.where(np.isnan(truth), 0, np.square((paths - truth) / self.deviation))
        return np.where(np.isnan(paths[..., 0]), np.inf, np.sqrt(squares.mean(2)))

    def lost(self, paths: np.ndarray) -> np.ndarray:
        """Which rollouts leave the data's box by more than its width."""
        return ~((paths >= self.box[0]) & (paths <= self.box[1])).all((1, 2))


def validation_rollouts(
    model: SequenceMap, data: SeriesData, steps: int, part: int = VAL
) -> tuple[np.ndarray, np.ndarray]:
    """Rollouts over the validation range, or a fold's test range, and their truths. It raises if one diverges."""
    windows = Windows(view(model.schema, data), part, steps, ROLLOUTS)
    with model.held_out() if part == VAL else nullcontext():
        paths = windows.roll(windows.starts(model))
    Diverged.check(torch.from_numpy(paths))
    return paths, windows.truth

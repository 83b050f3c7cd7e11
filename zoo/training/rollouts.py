"""Rollouts over the validation range: how long they follow the truth, and whether they stay among the data."""

import numpy as np

from datamodules.module import SeriesData
from datamodules.splits import TRAIN, VAL
from zoo.data.origins import pick_origins, room_in, values_after
from zoo.forecasting.contract import Model
from zoo.forecasting.divergence import Range
from zoo.forecasting.running import Starts, outputs_at

VALID = 0.4
"""A rollout is valid until the root mean square of its errors, in training deviations, passes it."""
SCORED_ROWS = 20_000


class Rollouts:
    """Origins spread over one range of the data, each followed by `steps` of its rows.

    There are fewer steps where the range is shorter than twice as many. `actual` stands in for the data's own.

    Attributes:
        truth: [origins, steps, targets].
        deviation: That of each target in the training range.
        range: That of the targets up to the end of this range.
    """

    def __init__(self, data: SeriesData, part: int, steps: int, count: int, actual: np.ndarray | None = None) -> None:
        self.data = data
        actual = data.actual if actual is None else actual
        bounds = data.table.bounds
        scored = (data.part == part) & (np.isfinite(actual).any(1) | (part == VAL))
        self.steps = max(1, min(steps, int(room_in(bounds, np.flatnonzero(scored)).max()) // 2))
        self.origins = pick_origins(bounds, scored, count, self.steps)
        self.truth = values_after(actual, bounds, self.origins, np.arange(1, self.steps + 1))
        self.deviation = np.nanstd(actual[data.part == TRAIN], 0)
        self.range = Range(np.nanmin(actual[data.part <= part], 0), np.nanmax(actual[data.part <= part], 0))

    def starts(self, model: Model) -> Starts:
        """The model's states at the origins. The data has to be at the typical size."""
        table = self.data.measured
        return Starts(model, model.schema.features(table), table.bounds, self.origins, model.traits.memory)

    def errors(self, paths: np.ndarray) -> np.ndarray:
        """[origins, steps], as for `VALID`: infinite once overflowed, and 0 where the truth is not known."""
        truth = self.truth[:, : paths.shape[1]]
        squares = np.where(np.isnan(truth), 0, np.square((paths - truth) / self.deviation))
        return np.where(np.isnan(paths[..., 0]), np.inf, np.sqrt(squares.mean(2)))

    def lost(self, paths: np.ndarray) -> np.ndarray:
        """Which rollouts diverge."""
        return np.asarray(self.range.is_left(paths).any(1))


def squared_error(model: Model, data: SeriesData) -> float:
    """The mean squared error at the trained leads over the validation range of data at the typical size, encoded."""
    table = data.measured
    origins = np.flatnonzero(data.origins() == VAL)[:SCORED_ROWS]
    made = outputs_at(model, model.schema.features(table), table.bounds, origins, model.traits.memory)
    truth = values_after(data.actual, table.bounds, origins, np.array(model.schema.leads))
    return float(np.mean(np.square(model.target_scaler.encode_array(made) - model.target_scaler.encode_array(truth))))

"""A model's held-out errors, and the bands that they put around its forecasts."""

from dataclasses import asdict, dataclass
from itertools import product
from typing import Any

import numpy as np
import torch
from scipy.special import expit

from datamodules.module import SeriesData
from datamodules.splits import VAL
from zoo.core.contract import SequenceMap
from zoo.core.forecasts import Forecasts, forecast_rows
from zoo.core.intervals import ErrorModel
from zoo.reservoir import Diverged

VALIDATION_ROWS = 100_000
"""Of many series, the first that hold this many validation rows stand for all."""
ROLLOUTS, ROLLOUT_STEPS = 128, 64


def validation_forecasts(model: SequenceMap, data: SeriesData) -> Forecasts:
    """Forecasts of the validation range that owe nothing to a refit on it."""
    data = data.first_series(VALIDATION_ROWS, VAL)
    with model.held_out():
        return forecast_rows(model, data, np.flatnonzero(data.part == VAL))


def validation_rollouts(model: SequenceMap, data: SeriesData, steps: int) -> tuple[np.ndarray, np.ndarray]:
    """Held-out rollouts from origins spread over the validation range, and their truths.

    Both are [origins, steps, targets]. There are fewer steps where the range is shorter than twice as many.
    """
    data = data.first_series(VALIDATION_ROWS, VAL)
    table, rows = data.measured, np.flatnonzero(data.part == VAL)
    segment = table.segment_of(rows)
    ends = rows[np.searchsorted(segment, segment, side="right") - 1] + 1
    room = np.where(rows > table.bounds[segment], ends - rows, 0)
    steps = max(1, min(steps, int(room.max()) // 2))
    origins = rows[room >= steps] - 1
    origins = origins[np.linspace(0, len(origins) - 1, min(ROLLOUTS, len(origins))).astype(int)]
    with model.held_out():
        paths = model.rollouts_from(model.schema.features(table), table.bounds, origins, steps)
    return paths, data.actual[origins[:, None] + np.arange(1, steps + 1)]


@dataclass(frozen=True)
class Calibration:
    """The errors of a model on the validation range, in the units of its target codec.

    Attributes:
        errors: One model for each lead and target.
        growth: For each step of a rollout and each target, how much larger errors are than at the first.
    """

    errors: list[list[ErrorModel]]
    growth: list[list[float]]

    @classmethod
    def fit(cls, model: SequenceMap, data: SeriesData) -> "Calibration":
        held, schema = validation_forecasts(model, data), model.schema
        forecast, actual = _encode(model, held.forecast), _encode(model, held.actual)
        errors = [
            [
                ErrorModel.fit(forecast[:, i, k], actual[:, k], held.first, lead, name in schema.inputs)
                for k, name in enumerate(schema.target)
            ]
            for i, lead in enumerate(schema.leads)
        ]
        return cls(errors, _growth(model, data, errors[0]).tolist())

    def to_plain(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def from_plain(cls, plain: dict[str, Any]) -> "Calibration":
        return cls([[ErrorModel(**one) for one in lead] for lead in plain["errors"]], plain["growth"])

    def growth_at(self, steps: np.ndarray) -> np.ndarray:
        """The growth [steps, targets]. Past the steps that were measured it goes on as a random walk's."""
        measured = len(self.growth)
        return np.array(self.growth)[steps.clip(1, measured) - 1] * np.sqrt((steps / measured).clip(1))[:, None]

    def bands(
        self, model: SequenceMap, forecasts: Forecasts, level: float, growth: np.ndarray | None = None
    ) -> np.ndarray:
        """`Forecasts.bands` for forecasts at the trained leads. `growth` [rows, targets] widens the first."""
        forecast, actual = _encode(model, forecasts.forecast), _encode(model, forecasts.actual)
        codec, threshold = model.target_codec, np.array(model.schema.threshold)
        floor = codec.floor.cpu().numpy()
        lowest = np.where((codec.power.cpu().numpy() == 0) & (floor < 0), 1e-300, floor)
        edge = np.where(threshold < lowest, -np.inf, _encode(model, threshold.clip(lowest)))
        bands = np.empty((3, *forecast.shape))
        for i, k in product(*map(range, forecast.shape[1:])):
            wider = growth[:, k] if growth is not None and i == 0 else 1.0
            bands[:, :, i, k] = self.errors[i][k].bands(
                forecast[:, i, k], actual[:, k], forecasts.first, level, edge[k], wider
            )
        lower, upper = codec.decode(torch.from_numpy(bands[:2]).to(model.device)).cpu().numpy()
        bands[0], bands[1] = np.minimum(lower, forecasts.forecast), np.maximum(upper, forecasts.forecast)
        bands[2] = expit(-bands[2]) if model.schema.tail == "upper" else expit(bands[2]) * (threshold > floor)
        return bands


def _encode(model: SequenceMap, values: np.ndarray) -> np.ndarray:
    return model.target_codec.encode(torch.from_numpy(values).to(model.device)).cpu().numpy()


def _growth(model: SequenceMap, data: SeriesData, errors: list[ErrorModel]) -> np.ndarray:
    """How the 90th percentile of the scaled error grows along a rollout, [steps, targets]."""
    steps = ROLLOUT_STEPS
    while model.schema.rolls and steps > 1:
        try:
            paths, actual = (_encode(model, values) for values in validation_rollouts(model, data, steps))
        except Diverged as error:
            steps = error.step // 2
            continue
        sizes = np.stack([one.size(paths[..., k]) for k, one in enumerate(errors)], axis=-1)
        spread = np.quantile(np.nan_to_num(np.abs(actual - paths) / sizes), 0.9, axis=0) + 1e-3
        return np.maximum.accumulate(spread / spread[0])
    return np.ones((1, len(errors)))

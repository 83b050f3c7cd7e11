"""A model's held-out errors, and the bands that they put around its forecasts."""

from contextlib import nullcontext
from dataclasses import asdict, dataclass
from itertools import product
from typing import Any

import numpy as np
import torch
from scipy.special import expit, ndtr, ndtri
from scipy.stats import rankdata

from datamodules.module import SeriesData
from datamodules.splits import VAL
from zoo.forecasting.contract import Noise, SequenceMap
from zoo.forecasting.forecasts import Forecasts, forecast_rows
from zoo.reservoir import Diverged
from zoo.uncertainty.intervals import ErrorModel

VALIDATION_ROWS = 100_000
"""Of many series, the first that hold this many validation rows stand for all."""
ROLLOUTS, ROLLOUT_STEPS = 128, 64
CHANCE = 0.1
"""The spread, in logarithms, that chance alone gives the error sizes at different levels."""


def validation_forecasts(model: SequenceMap, data: SeriesData) -> Forecasts:
    """Forecasts of the validation range that owe nothing to a refit on it."""
    data = data.first_series(VALIDATION_ROWS, VAL)
    with model.held_out():
        return forecast_rows(model, data, np.flatnonzero(data.part == VAL), model.memory)


def validation_rollouts(
    model: SequenceMap, data: SeriesData, steps: int, part: int = VAL
) -> tuple[np.ndarray, np.ndarray]:
    """Held-out rollouts from origins spread over the validation range, or a fold's test range, and their truths.

    Both are [origins, steps, targets]. There are fewer steps where the range is shorter than twice as many.
    """
    data = data.first_series(VALIDATION_ROWS, part)
    table, rows = data.measured, np.flatnonzero(data.part == part)
    segment = table.segment_of(rows)
    ends = rows[np.searchsorted(segment, segment, side="right") - 1] + 1
    room = np.where(rows > table.bounds[segment], ends - rows, 0)
    steps = max(1, min(steps, int(room.max()) // 2))
    origins = rows[room >= steps] - 1
    origins = origins[np.linspace(0, len(origins) - 1, min(ROLLOUTS, len(origins))).astype(int)]
    with model.held_out() if part == VAL else nullcontext():
        paths = model.rollouts_from(model.schema.features(table), table.bounds, origins, steps)
    return paths, data.actual[origins[:, None] + np.arange(1, steps + 1)]


@dataclass(frozen=True)
class Calibration:
    """The errors of a model on the validation range, in the units of its target scaler.

    Attributes:
        errors: One model for each lead and target.
        growth: For each step of a rollout and each target, how much larger errors are than at the first.
        correlation: That of the normal scores of the targets' errors at the first lead.
        loss: The mean squared error.
    """

    errors: list[list[ErrorModel]]
    growth: list[list[float]]
    correlation: list[list[float]]
    loss: float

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
        loss = float(np.nanmean(np.square(forecast - actual[:, None])))
        return cls(errors, _growth(model, data, errors[0]).tolist(), _correlation(actual - forecast[:, 0]), loss)

    def to_plain(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def from_plain(cls, plain: dict[str, Any]) -> "Calibration":
        errors = [[ErrorModel(**one) for one in lead] for lead in plain["errors"]]
        return cls(errors, plain["growth"], plain["correlation"], plain["loss"])

    def noise(self, paths: int, steps: int, rng: np.random.Generator, device: torch.device) -> Noise:
        """One-step errors like the held-out ones: independent in time, and joined across targets by a normal copula."""
        errors = self.errors[0]
        factor = np.linalg.cholesky(self.correlation)
        ranks = ndtr(rng.standard_normal((steps, paths, len(errors))) @ factor.T)
        shocks = np.stack([one.shocks(ranks[..., k].T) for k, one in enumerate(errors)], axis=-1)
        if all(np.log(one.sizes).std() < CHANCE for one in errors):
            return torch.from_numpy(shocks * [np.median(one.sizes) for one in errors]).to(device)

        def by_level(step: int, now: torch.Tensor, forecast: torch.Tensor) -> torch.Tensor:
            sizes = [one.size(z) for one, z in zip(errors, forecast.cpu().numpy().T, strict=True)]
            return torch.from_numpy(shocks[:, step] * np.stack(sizes, axis=1)).to(device)

        return by_level

    def growth_at(self, steps: np.ndarray) -> np.ndarray:
        """The growth [steps, targets]. Past the steps that were measured it goes on as a random walk's."""
        measured = len(self.growth)
        return np.array(self.growth)[steps.clip(1, measured) - 1] * np.sqrt((steps / measured).clip(1))[:, None]

    def bands(
        self, model: SequenceMap, forecasts: Forecasts, level: float, growth: np.ndarray | None = None
    ) -> np.ndarray:
        """`Forecasts.bands` for forecasts at the trained leads. `growth` [rows, targets] widens the first."""
        forecast, actual = _encode(model, forecasts.forecast), _encode(model, forecasts.actual)
        edge, bands = encoded_threshold(model), np.empty((3, *forecast.shape))
        for i, k in product(*map(range, forecast.shape[1:])):
            wider = growth[:, k] if growth is not None and i == 0 else 1.0
            bands[:, :, i, k] = self.errors[i][k].bands(
                forecast[:, i, k], actual[:, k], forecasts.first, level, edge[k], wider
            )
        return decoded_bands(model, bands, forecasts.forecast)


def encoded_threshold(model: SequenceMap) -> np.ndarray:
    """Each target's threshold in the units of the scaler: −inf where no value can lie under it."""
    scaler, threshold = model.target_scaler, np.array(model.schema.threshold)
    floor = scaler.floor.cpu().numpy()
    lowest = np.where((scaler.power.cpu().numpy() == 0) & (floor < 0), 1e-300, floor)
    return np.where(threshold < lowest, -np.inf, _encode(model, threshold.clip(lowest)))


def decoded_bands(model: SequenceMap, bands: np.ndarray, forecast: np.ndarray) -> np.ndarray:
    """`Forecasts.bands`, in place, from encoded ends and the log-odds of lying below the threshold."""
    lower, upper = model.target_scaler.decode(torch.from_numpy(bands[:2]).to(model.device)).cpu().numpy()
    bands[0], bands[1] = np.minimum(lower, forecast), np.maximum(upper, forecast)
    possible = np.array(model.schema.threshold) > model.target_scaler.floor.cpu().numpy()
    bands[2] = expit(-bands[2]) if model.schema.tail == "upper" else expit(bands[2]) * possible
    return bands


def _correlation(errors: np.ndarray) -> list[list[float]]:
    """Of the normal scores of errors [rows, targets]. One row's worth of independence keeps it positive definite."""
    errors = errors[np.isfinite(errors).all(1)]
    scores = ndtri(rankdata(errors, axis=0) / (len(errors) + 1))
    moments = scores.T @ scores + np.eye(errors.shape[1])
    return (moments / np.sqrt(np.outer(moments.diagonal(), moments.diagonal()))).tolist()


def _encode(model: SequenceMap, values: np.ndarray) -> np.ndarray:
    return model.target_scaler.encode(torch.from_numpy(values).to(model.device)).cpu().numpy()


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

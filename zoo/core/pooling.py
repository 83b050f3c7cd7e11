"""Blending one fit to all series of a panel with a fit to each, as far as the validation range favours either."""

from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from datamodules.errors import UserError
from datamodules.panel import series_index
from datamodules.splits import TEST, TRAIN, VAL
from zoo.core.separate import MOST_LAGS, Separate
from zoo.forecasting.backtest import validation_data
from zoo.forecasting.contract import State
from zoo.forecasting.running import Starts, spread_spans
from zoo.forecasting.schema import Schema
from zoo.forecasting.view import View
from zoo.reservoir.loop import LIMIT
from zoo.reservoir.threads import wants_gradient

if TYPE_CHECKING:
    from zoo.core.autoregression import Autoregression

MOST_SERIES, MOST_ROWS = 400, 2000
"""The separate fits are taught by the last rows of so many series."""
ORIGINS, STEPS, SHARES = 1500, 8, np.linspace(0, 1, 6)
"""These shares of them are tried, from so many origins, and in rollouts of so many steps."""
LEAST_GAIN = 0.02
"""The share of the squared error that separate fits must save to be used, and a return to the mean to be among them."""
HARMONICS = 3


class Pooling:
    """The separate fits of a model, and their share in its forecasts.

    Args:
        schema: The model's.
        plan: `fits`, for each target the final and the held-out one; `share` [leads, targets]; and `harmonics`.
    """

    def __init__(self, schema: Schema, plan: dict[str, Any]) -> None:
        self.schema, self.share, self.harmonics = schema, plan["share"], plan["harmonics"]
        self.fits = [[Separate.from_plain(one) for one in pair] for pair in plan["fits"]]

    def blend(
        self, pooled: Tensor, z: Tensor, phases: Tensor, state: State | None, version: int
    ) -> tuple[Tensor, State]:
        """From the encoded forecasts [batch, time, leads, targets] of the pooled fit, and the encoded targets."""
        if wants_gradient(z, phases):
            raise UserError("The fits of the separate series have no gradient. Fit with model.pooling=pooled.")
        calendar, values, made, after = _calendar(self.schema, self.harmonics, phases), z.numpy(force=True), [], {}
        for k, fit in enumerate(pair[version] for pair in self.fits):
            own = fit.start(len(z)) if state is None else state[f"separate/{k}"].numpy(force=True).copy()
            made.append(fit.follow(values[..., k], calendar, self.schema.leads, own))
            after[f"separate/{k}"] = torch.from_numpy(own).to(z.device)
        return pooled.lerp(torch.from_numpy(np.stack(made, 3)).to(pooled), pooled.new_tensor(self.share)), after


def choose_pooling(model: "Autoregression", data: View, forced: bool) -> dict[str, Any] | None:
    """The plan of `Pooling` for a model that is fitted to all series, or None where it is best left alone.

    A model that has only lead 1 is judged by rollouts, as it will be used.
    """
    schema, data = model.schema, validation_data(model, data.rows(data.own & (data.part < TEST)))
    longest, season = int(data.table.lengths.max()), schema.clock.season or 0
    lags = max(1, min(max(12, 2 * season if 2 * season <= MOST_LAGS else 0), longest // 3))
    pairs = [min(HARMONICS, int(period - 1) // 2) * (lags < period <= longest / 2) for period in schema.clock.periods]
    origins, steps = _origins(data, STEPS if schema.leads == [1] else schema.leads[-1])
    if not len(origins):
        return None
    tried, losses, shares = list[dict[str, Any]](), [], SHARES[-1:] if forced else SHARES
    for reverts in (False, True):
        fits = [[one.to_plain()] * 2 for one in _fits(model, data, TRAIN, lags, pairs, reverts)]
        tried.append({"fits": fits, "share": 0.0, "harmonics": pairs})
        model.separate = Pooling(schema, tried[-1])
        with model.held_out():
            losses.append(_losses(model, data, origins, steps, shares))
    best = int(losses[1].min(0).mean() < losses[0].min(0).mean() - LEAST_GAIN)
    gain = float((losses[best][0] - losses[best].min(0)).mean())
    if not forced and gain < max(LEAST_GAIN, 2 / len(origins)):
        return None
    finals = _fits(model, data, VAL, lags, pairs, bool(best))
    fits = [[final.to_plain(), held_out] for final, (_, held_out) in zip(finals, tried[best]["fits"], strict=True)]
    return {"fits": fits, "share": shares[losses[best].argmin(0)].tolist(), "harmonics": pairs}


def _fits(model: "Autoregression", data: View, last: int, lags: int, pairs: list[int], reverts: bool) -> list[Separate]:
    """For each target, from the ranges up to `last`."""
    schema, data = model.schema, data.rows(data.part <= last)
    features, spans = schema.features(data.measured), list(pairwise(data.table.bounds.tolist()))
    taught = [slice(max(start, stop - MOST_ROWS), stop) for start, stop in spans[:: -(-len(spans) // MOST_SERIES)]]
    z = model.target_scaler.encode_array(features[:, schema.fed].numpy())
    calendar = _calendar(schema, pairs, features[None, :, len(schema.inputs) :])[0]
    return [Separate.fit([(values[rows], calendar[rows]) for rows in taught], lags, reverts) for values in z.T]


def _origins(data: View, steps: int) -> tuple[np.ndarray, int]:
    """Rows that so many validation rows follow; or fewer of those, if they are only to be rolled through."""
    table, rows = data.table, np.flatnonzero(data.part == VAL)
    segment = table.segment_of(rows)
    room = np.where(rows > table.bounds[segment], table.bounds[segment + 1] - rows, 0)
    if data.leads == (1,):
        steps = max(1, min(steps, int(np.median(room))))
    origins = rows[(room >= min(steps, room.max(initial=0))) & (room > 0) & (segment < MOST_SERIES)] - 1
    return origins[:: 1 + len(origins) // ORIGINS], steps


def _losses(model: "Autoregression", data: View, origins: np.ndarray, steps: int, shares: np.ndarray) -> np.ndarray:
    """[shares, leads, targets]: the mean over the series of the logarithm of the squared error, so that each counts."""
    assert model.separate
    table, schema, encode = data.measured, model.schema, model.target_scaler.encode_array
    starts = Starts(model, schema.features(table), spread_spans(table.bounds, origins, model.memory))
    rolled = schema.leads == [1]
    ahead = origins[:, None] + (np.arange(1, steps + 1) if rolled else schema.leads)
    inside = ahead < table.bounds[table.segment_of(origins) + 1, None]
    truth, losses = np.where(inside[..., None], encode(data.actual[ahead.clip(max=len(table) - 1)]), np.nan), []
    for model.separate.share in shares.tolist():
        if rolled:
            made = starts.roll(len(origins), steps, strict=False)
        else:
            made = model.forward(starts.last, starts.state)[0][:, 0].cpu().numpy()
        squares = np.square(np.nan_to_num(encode(made), nan=LIMIT) - truth).reshape(len(origins), -1)
        means = pd.DataFrame(squares).groupby(series_index(table)[origins]).transform("mean")
        loss = np.log(means + 1e-18).mean().fillna(0).to_numpy().reshape(truth.shape[1:])
        losses.append(loss.mean(0, keepdims=True) if rolled else loss)
    return np.array(losses)


def _calendar(schema: Schema, pairs: list[int], phases: Tensor) -> np.ndarray:
    """The harmonics [batch, time + the last lead − 1, harmonics] at phases [batch, time, cycles] and after them."""
    later = torch.arange(1, schema.leads[-1]).to(phases)[:, None] / phases.new_tensor(schema.clock.periods)
    turns = torch.cat([phases, phases[:, -1:] + later], 1).double().numpy(force=True)
    angles = np.concatenate([turns[..., :0], *(turns[..., [i]] * np.arange(1, n + 1) for i, n in enumerate(pairs))], 2)
    return np.concatenate([np.sin(2 * np.pi * angles), np.cos(2 * np.pi * angles)], 2)

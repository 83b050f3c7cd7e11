"""Blending one fit to all series of a panel with a fit to each, as far as the validation range favours either."""

from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor

from datamodules.errors import UserError
from datamodules.panel import series_index
from datamodules.splits import TEST, TRAIN, VAL
from zoo.core.separate import MOST_LAGS, Separate
from zoo.forecasting.backtest import track_to, validation_data
from zoo.forecasting.calibrated import Calibrated
from zoo.forecasting.contract import State
from zoo.forecasting.schema import Schema
from zoo.forecasting.view import View
from zoo.reservoir.threads import wants_gradient

MOST_SERIES, MOST_ROWS, VALIDATED = 400, 2000, 20_000
"""The separate fits are taught by the last rows of so many series, and judged on about so many rows."""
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


def choose_pooling(model: Calibrated, data: View, forced: bool) -> dict[str, Any] | None:
    """The plan of `Pooling` for a model that is fitted to all series, or None where it is best left alone."""
    schema, data = model.schema, validation_data(model, data.rows(data.own & (data.part < TEST)))
    longest, season = int(data.table.lengths.max()), schema.clock.season or 0
    lags = max(1, min(max(12, 2 * season if 2 * season <= MOST_LAGS else 0), longest // 3))
    harmonics = [
        min(HARMONICS, int(period - 1) // 2) * (lags < period <= longest / 2) for period in schema.clock.periods
    ]
    features = schema.features(data.measured)
    z, phases = (
        model.target_scaler.encode(features[:, schema.fed].to(model.device)).cpu().numpy(),
        features[:, len(schema.inputs) :],
    )
    spans = list(pairwise(data.table.bounds.tolist()))
    rows = np.flatnonzero(data.part == VAL)[:VALIDATED]
    taught, judged = spans[:: -(-len(spans) // MOST_SERIES)], [(a, b) for a, b in spans if a <= rows[-1]]
    calendars = {(a, b): _calendar(schema, harmonics, phases[None, a:b]) for a, b in {*taught, *judged}}

    def fit(k: int, reverts: bool, last: int) -> Separate:
        stops = [int(np.sum(data.part[a:b] <= last)) for a, b in taught]
        series = [
            (z[a : a + n, k][-MOST_ROWS:], calendars[a, b][0, :n][-MOST_ROWS:])
            for (a, b), n in zip(taught, stops, strict=True)
        ]
        return Separate.fit(series, lags, reverts)

    def errors(k: int, one: Separate) -> np.ndarray:
        made = [one.follow(z[None, a:b, k], calendars[a, b], schema.leads, one.start(1))[0] for a, b in judged]
        return actual[:, k, None] - np.concatenate(made)[rows[:, None] - schema.leads, np.arange(len(schema.leads))]

    with model.held_out():
        track = track_to(model, data, rows, model.memory)
    encode, places = model.target_scaler.encode_array, np.searchsorted(track.rows, rows)
    actual, series = encode(data.actual[rows]), series_index(data.table)[rows]
    pooled = actual[:, None] - np.stack([encode(track.due(*lead))[places] for lead in enumerate(schema.leads)], 1)
    usable, fits, shares, gains = np.isfinite(pooled).all((1, 2)), [], [], []
    if not usable.any():
        return None
    for k in range(len(schema.target)):
        tried = [fit(k, reverts, TRAIN) for reverts in (False, True)]
        blends = [_blend(pooled[usable, :, k], errors(k, one)[usable], series[usable], forced) for one in tried]
        best = int(blends[1][1] > blends[0][1] + LEAST_GAIN)
        fits.append(tried[best])
        shares.append(blends[best][0])
        gains.append(blends[best][1])
    if not forced and max(gains) < max(LEAST_GAIN, 2 / usable.sum()):
        return None
    pairs = [[fit(k, one.reverts, VAL).to_plain(), one.to_plain()] for k, one in enumerate(fits)]
    return {"fits": pairs, "share": np.stack(shares, 1).tolist(), "harmonics": harmonics}


def _blend(pooled: np.ndarray, separate: np.ndarray, series: np.ndarray, forced: bool) -> tuple[np.ndarray, float]:
    """From errors [rows, leads], the share of the separate fits at each lead, and the log of the factor that this takes
    off the squared error. Each series counts relative to its own error."""

    def mean_squares(errors: np.ndarray) -> np.ndarray:
        sums = np.stack([np.bincount(series, column**2) for column in errors.T], 1)
        return (sums / np.bincount(series).clip(1)[:, None])[series] + 1e-18

    shares = np.ones(1) if forced else np.linspace(0, 1, 11)
    losses = np.array([np.log(mean_squares(pooled + share * (separate - pooled))).mean(0) for share in shares])
    return shares[losses.argmin(0)], float(np.mean(np.log(mean_squares(pooled)).mean(0) - losses.min(0)))


def _calendar(schema: Schema, pairs: list[int], phases: Tensor) -> np.ndarray:
    """The harmonics [batch, time + the last lead − 1, harmonics] at phases [batch, time, cycles] and after them."""
    later = torch.arange(1, schema.leads[-1]).to(phases)[:, None] / phases.new_tensor(schema.clock.periods)
    turns = torch.cat([phases, phases[:, -1:] + later], 1).double().numpy(force=True)
    angles = np.concatenate([turns[..., :0], *(turns[..., [i]] * np.arange(1, n + 1) for i, n in enumerate(pairs))], 2)
    return np.concatenate([np.sin(2 * np.pi * angles), np.cos(2 * np.pi * angles)], 2)

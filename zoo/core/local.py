"""Local fits, one for each series of a panel, as a component beside the global fit to all."""

from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor

from datamodules.errors import UserError
from datamodules.splits import TRAIN
from zoo.core.local_filter import MOST_LAGS, LocalFilter
from zoo.data.scaler import Scaler
from zoo.data.schema import Schema
from zoo.data.training import TrainingData
from zoo.forecasting.contract import State
from zoo.reservoir.threads import wants_gradient

MOST_SERIES = 400
MOST_ROWS = 2000
"""The prior of the local fits is learned from the last so many rows of so many series."""
HARMONICS = 3


class LocalFits:
    """One kind of local fit, and its share in a model's forecasts.

    Args:
        schema: The model's.
        plan: `fits`, for each target the final and the held-out filter; `share` [leads, targets]; and `harmonics`.
        number: Its place among the model's kinds.
    """

    def __init__(self, schema: Schema, plan: dict[str, Any], number: int) -> None:
        self.schema = schema
        self.share = plan["share"]
        self.harmonics = plan["harmonics"]
        self.filters = [[LocalFilter.from_plain(one) for one in versions] for versions in plan["fits"]]
        self.keys = [f"separate/{number * len(self.filters) + target}" for target in range(len(self.filters))]

    def forecast(self, z: Tensor, phases: Tensor, state: State | None, version: int) -> tuple[Tensor, State]:
        """From encoded targets [batch, time, targets] to encoded forecasts [batch, time, leads, targets]."""
        if wants_gradient(z, phases):
            raise UserError("The fits of the separate series have no gradient. Fit with model.pooling=pooled.")
        calendar = _calendar(self.schema, self.harmonics, phases[:1] if (phases == phases[:1]).all() else phases)
        forecasts = []
        after = {}
        for target, (versions, key) in enumerate(zip(self.filters, self.keys, strict=True)):
            own = versions[version].start(len(z)) if state is None else state[key].numpy(force=True).copy()
            forecasts.append(
                versions[version].follow(z[..., target].numpy(force=True), calendar, self.schema.leads, own)
            )
            after[key] = torch.from_numpy(own).to(z.device)
        return torch.from_numpy(np.stack(forecasts, 3)).to(z), after


def local_candidates(schema: Schema, scaler: Scaler, data: TrainingData) -> list[dict[str, Any]]:
    """The plans of `LocalFits` without and with a return to each series' mean. They have no share yet."""
    own = np.arange(len(data.table)) < len(data.source.table)
    longest = int(data.source.table.lengths.max())
    season = schema.clock.season or 0
    lags = max(1, min(max(12, 2 * season if 2 * season <= MOST_LAGS else 0), longest // 3))
    pairs = [min(HARMONICS, int(period - 1) // 2) * (lags < period <= longest / 2) for period in schema.clock.periods]
    versions = [_stretches(schema, scaler, data.rows(rows), pairs) for rows in (own, own & (data.part == TRAIN))]
    plans = []
    for reverts in (False, True):
        fits = [
            [LocalFilter.fit(one, lags, reverts).to_plain() for one in target] for target in zip(*versions, strict=True)
        ]
        plans.append({"fits": fits, "share": 0.0, "harmonics": pairs})
    return plans


def _stretches(
    schema: Schema, scaler: Scaler, data: TrainingData, pairs: list[int]
) -> list[list[tuple[np.ndarray, np.ndarray]]]:
    """For each target, the encoded values and the harmonics of some of the segments."""
    spans = list(pairwise(data.table.bounds.tolist()))
    keep = np.zeros(len(data.table), dtype=bool)
    for start, stop in spans[:: -(-len(spans) // MOST_SERIES)]:
        keep[max(start, stop - MOST_ROWS) : stop] = True
    table = data.measured.take(keep)
    features = schema.features(table)
    z = scaler.encode_array(features[:, schema.fed].numpy())
    calendar = _calendar(schema, pairs, features[None, :, len(schema.inputs) :])[0]
    return [[(values[a:b], calendar[a:b]) for a, b in pairwise(table.bounds)] for values in z.T]


def _calendar(schema: Schema, pairs: list[int], phases: Tensor) -> np.ndarray:
    """The harmonics [batch, time + the last lead − 1, harmonics] at phases [batch, time, cycles] and after them."""
    later = torch.arange(1, schema.leads[-1]).to(phases)[:, None] / phases.new_tensor(schema.clock.periods)
    turns = torch.cat([phases, phases[:, -1:] + later], 1).double()
    waves = [turns[..., cycle, None] * torch.arange(1, count + 1).to(turns) for cycle, count in enumerate(pairs)]
    angles = 2 * torch.pi * torch.cat([turns[..., :0], *waves], 2)
    return torch.cat([angles.sin(), angles.cos()], 2).numpy(force=True)

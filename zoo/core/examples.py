"""What a model on the linear path learns from: the rows before the test range, a block at a time."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch
from torch import Tensor

from datamodules.module import SeriesData
from datamodules.splits import TEST, TRAIN, VAL
from datamodules.threshold import beyond
from zoo.forecasting.blocks import blocks
from zoo.forecasting.view import View

if TYPE_CHECKING:
    from zoo.core.autoregression import Autoregression

SITE_EXAMPLES = 40_000
"""A model that all sites share learns from a random sample of about so many rows."""


class Examples(NamedTuple):
    """A block of training material. Outputs are the encoded targets at every lead, flattened.

    Attributes:
        rows: Row numbers [batch, time].
        real: False where a series has ended.
        fresh: Whether the series start here.
        line, known: As for `Autoregression.correct`.
        direct: The linear path's regressors [batch, time, width].
        outputs: [batch, time, leads × targets].
        weights: In training and in validation, [2, batch, time]; zero where a row is not used.
    """

    rows: Tensor
    real: Tensor
    fresh: bool
    line: Tensor
    known: Tensor
    direct: Tensor
    outputs: Tensor
    weights: Tensor


def walk(model: "Autoregression", data: View, rank: int, ranks: int) -> Iterator[Examples]:
    """Of several processes, the one of this `rank` weights its own rows only."""
    table, leads = data.measured, torch.tensor(model.schema.leads)
    features, origins = model.schema.features(table), fitted_origins(model, data)
    role, actual = torch.from_numpy(origins), torch.from_numpy(data.actual)
    extreme = torch.from_numpy(beyond(data.truths, data.units.threshold, data.tail).any(1))
    state, sites, generator = None, model.sites, torch.Generator().manual_seed(model.settings.seed)
    most = model.plan.get("examples", SITE_EXAMPLES)
    kept = 1.0 if sites.index is None else most / (sites.count * np.sum(origins >= TRAIN))
    for rows, real, fresh in blocks(table.bounds, origins >= TRAIN, sites.count * (model.width + 4 * model.outputs)):
        line, known, state = model.delay(
            _noisy(model, features[rows].to(model.device), generator), None if fresh else state
        )
        used = real & (role[rows] >= TRAIN)
        ahead = torch.where(used[..., None], rows[..., None] + leads, rows[..., None])
        outputs = sites.own(model.target_scaler.encode(actual[ahead].to(model.device))).nan_to_num()
        weight = (used & (rows % ranks == rank)) * (1 + model.settings.tail_weight * extreme[ahead].any(2))
        weight = weight * torch.from_numpy(data.weights[rows.numpy()])
        weights = torch.stack([sites.shared(weight * (role[rows] == part)) for part in (TRAIN, VAL)])
        if kept < 1:
            weights *= torch.rand(weights.shape[1:], generator=generator) < kept
        yield Examples(rows, real, fresh, line, known, model.regressors(line, known), outputs, weights.to(outputs))


def fitted_origins(model: "Autoregression", data: SeriesData) -> np.ndarray:
    """`SeriesData.origins` without the test range, and without the warm-up of each segment."""
    origins, bounds = data.origins(), data.table.bounds
    origins[origins == TEST] = -1
    lengths = data.table.counts(origins >= TRAIN)
    for start, skipped in zip(bounds[:-1], np.minimum(model.plan["warmup"], lengths // 6), strict=True):
        origins[start : start + skipped] = -1
    return origins


def _noisy(model: "Autoregression", features: Tensor, generator: torch.Generator) -> Tensor:
    if not (share := model.plan.get("train_noise")):
        return features
    values, phases = features.tensor_split([len(model.schema.inputs)], dim=2)
    noise = share * torch.randn(values.shape, generator=generator, dtype=torch.float64).to(values)
    return torch.cat([model.input_scaler.decode(model.input_scaler.encode(values) + noise), phases], 2)

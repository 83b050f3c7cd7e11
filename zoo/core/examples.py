"""What a model on the linear path learns from, a block of rows at a time."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from datamodules.module import SeriesData
from zoo.data.blocks import Block, blocks
from zoo.data.training import TrainingData

SITE_EXAMPLES = 40_000
"""A model that all sites share learns from a random sample of about so many rows."""


class Examples(NamedTuple):
    """A block of training material. All but `fresh`, `buffer` and `calendar` start with the axes [batch, time].

    Attributes:
        rows: The origins' row numbers.
        real: False where a series has ended.
        fresh: Whether the series start here.
        buffer, calendar: As for `Autoregression.correct`.
        direct: The linear path's regressors.
        outputs: The encoded targets at every lead, flattened.
        weights: What each example counts; zero where it is not used.
        fold: The fold of the row at each example's longest lead.
    """

    rows: Tensor
    real: Tensor
    fresh: bool
    buffer: Tensor
    calendar: Tensor
    direct: Tensor
    outputs: Tensor
    weights: Tensor
    fold: Tensor


def walk(model: Any, data: TrainingData, folds: np.ndarray, rank: int = 0, ranks: int = 1) -> Iterator[Examples]:
    """The examples of an `Autoregression`, given each row's fold. The process of a `rank` weights its own rows only."""
    table = data.measured
    sites = model.sites
    leads = torch.tensor(model.schema.leads)
    features = model.schema.features(table)
    is_used = torch.from_numpy(fitted_origins(model, data) >= 0)
    fold = torch.from_numpy(np.roll(folds, -model.schema.leads[-1]))
    actual = torch.from_numpy(data.actual)
    extreme = torch.from_numpy(data.extreme.any(1))
    row_weights = torch.from_numpy(data.weights.copy())
    generator = torch.Generator().manual_seed(model.settings.seed)
    kept = 1.0 if sites.index is None else model.plan.get("examples", SITE_EXAMPLES) / (sites.count * is_used.sum())
    whole = blocks(table.bounds, is_used.numpy(), sites.count * (model.width + 4 * model.outputs))
    state = None
    for rows, real, fresh in whole if folds.max() < 2 else _cut_at_folds(whole, fold):
        inputs = _noisy(model, features[rows].to(model.device), generator)
        buffer, calendar, state = model.delay(inputs, None if fresh else state)
        used = real & is_used[rows]
        ahead = torch.where(used[..., None], rows[..., None] + leads, rows[..., None])
        outputs = sites.own(model.target_scaler.encode(actual[ahead].to(model.device))).nan_to_num()
        weights = (used & (rows % ranks == rank)) * (1 + model.settings.tail_weight * extreme[ahead].any(2))
        weights = sites.shared(weights * row_weights[rows])
        if kept < 1:
            weights *= torch.rand(weights.shape, generator=generator) < kept
        direct = model.regressors(buffer, calendar)
        own_fold = sites.shared(fold[rows]).to(model.device)
        yield Examples(rows, real, fresh, buffer, calendar, direct, outputs, weights.to(outputs), own_fold)


def fitted_origins(model: Any, data: SeriesData) -> np.ndarray:
    """`SeriesData.origins` without the warm-up of each segment."""
    origins = data.origins()
    skipped = np.minimum(model.plan["warmup"], data.table.counts(origins >= 0) // 6)
    age = np.arange(len(origins)) - data.table.bounds[:-1].repeat(data.table.lengths)
    origins[age < skipped.repeat(data.table.lengths)] = -1
    return origins


def _cut_at_folds(whole: Iterator[Block], fold: Tensor) -> Iterator[Block]:
    """A block is run once for each fold in it, so cut it where its first series enters the next."""
    for rows, real, fresh in whole:
        cuts = (fold[rows[0]].diff() > 0).nonzero()[:, 0] + 1
        for number, pieces in enumerate(zip(rows.tensor_split(cuts, 1), real.tensor_split(cuts, 1), strict=True)):
            yield Block(*pieces, fresh=fresh and number == 0)


def _noisy(model: Any, features: Tensor, generator: torch.Generator) -> Tensor:
    if not (share := model.plan.get("train_noise")):
        return features
    values, phases = features.tensor_split([len(model.schema.inputs)], dim=2)
    noise = share * torch.randn(values.shape, generator=generator, dtype=torch.float64).to(values)
    return torch.cat([model.input_scaler.decode(model.input_scaler.encode(values) + noise), phases], 2)

"""Out-of-fold forecasts from rolling origins."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from datamodules.splits import TRAIN, VAL
from zoo.data.context import Context
from zoo.data.inputs import ModelInputs
from zoo.data.origins import pick_origins, values_after
from zoo.data.schema import Schema
from zoo.data.seen import seen_rows
from zoo.data.training import TrainingData
from zoo.forecasting.contract import held_out

LEAST_ROWS = 30
"""Rows that an earlier fit has seen count as held out all the same, unless so many others are left."""


class Fold(NamedTuple):
    """A model, and a mask of the user's rows on which it is judged. Unless `in_sample`, they are new to it."""

    model: Any
    rows: np.ndarray
    in_sample: bool = False


class Trial(NamedTuple):
    """The origins of one fold, and their truths [origins, steps, targets], NaN where unknown or not held out."""

    fold: Fold
    origins: np.ndarray
    truth: np.ndarray


def validation_folds(model: Any, data: TrainingData) -> list[Fold]:
    """The folds of a model that is fitted only once: the validation range, and the training range in sample."""
    part = data.source.part
    return [Fold(held_out(model), part == TRAIN, in_sample=True), Fold(held_out(model), part == VAL)]


@dataclass(frozen=True, eq=False)
class Evidence:
    """All that a model's weights and its calibration are learned from.

    Attributes:
        schema: The model's.
        context: The user's own series. Related ones err in their own way, and are left out.
        actual: Their targets, [rows, targets].
        folds: In order of time.
        warmup: The model's.
    """

    schema: Schema
    context: Context
    actual: np.ndarray
    folds: Sequence[Fold]
    warmup: int

    @classmethod
    def of(cls, model: Any, data: TrainingData) -> "Evidence":
        """The rows that an earlier fit of the model has seen are in sample."""
        folds = model.folds(data)
        earlier = model.seen[:-1] if model.calibrates else model.seen
        seen = seen_rows(earlier, data.source, held_out=True)
        held = np.any([fold.rows for fold in folds if not fold.in_sample], axis=0)
        if seen.any() and np.sum(held & ~seen) >= min(LEAST_ROWS, held.sum() // 2):
            folds = [
                part
                for fold in folds
                for part in (Fold(fold.model, fold.rows & seen, True), fold._replace(rows=fold.rows & ~seen))
            ]
        return cls(model.schema, Context.of(model.schema, data.source), data.source.actual, folds, model.traits.warmup)

    def trials(self, steps: np.ndarray, most: int, in_sample: bool = False) -> Iterator[Trial]:
        """At most so many origins in all. In-sample ones, if they are wanted, make up for a lack of the others.

        An origin belongs to the fold that holds the row at its longest lead, as it does in training.
        """
        table = self.context.table
        lead = self.schema.leads[-1]
        due = np.minimum(np.arange(len(table)) + lead - 1, table.bounds[1:].repeat(table.lengths) - 1)
        picked = {}
        for kind in (False, True) if in_sample else (False,):
            rows = np.any([fold.rows & (fold.in_sample == kind) for fold in self.folds], axis=0)
            picked[kind] = pick_origins(table.bounds, rows[due], most, warmup=self.warmup)
            if not (most := most - len(picked[kind])):
                break
        for fold in self.folds:
            origins = picked.get(fold.in_sample, np.empty(0, dtype=int))
            origins = origins[fold.rows[due[origins + 1]]]
            if len(origins):
                truth = values_after(self.actual, table.bounds, origins, steps)
                is_earlier = values_after(fold.rows[:, None], table.bounds, origins, steps) == 0
                yield Trial(fold, origins, np.where(is_earlier & (steps < lead)[:, None], np.nan, truth))

    def times(self, origins: np.ndarray) -> np.ndarray:
        """The number of each origin's time. The series of a panel share their times, and simulated runs do not."""
        if self.schema.panel and self.schema.step is not None:
            return pd.factorize(self.context.table.time[origins])[0]
        return np.arange(len(origins))

    def encoded(self, model: Any, origins: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Values [origins, steps, targets] at the typical size, in the units of a model's target scaler."""
        scaling = ModelInputs.of(self.schema, self.context, origins).target_scaling(origins)
        return model.target_scaler.encode_array(scaling.at((slice(None), None)).forward(values))

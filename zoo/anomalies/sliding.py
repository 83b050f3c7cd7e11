"""Refitting a readout on a sliding window, by adding the new rows' sums and subtracting the oldest."""

from collections import deque
from typing import Protocol, runtime_checkable

import numpy as np
import torch
from torch import Tensor

from datamodules.errors import UserError
from zoo.core.forecaster import Forecaster
from zoo.forecasting.contract import State, held_out
from zoo.reservoir import Ridge, Sums
from zoo.reservoir.readout import PENALTIES

WILDEST = 1e4
"""A row beyond this many deviations is not learned from: its rounding error would stay in the sums for ever."""


@runtime_checkable
class LinearReadout(Protocol):
    """A model whose encoded forecast of the next step is `design` times `step_weights`."""

    def design(self, inputs: Tensor, state: State | None = None) -> Tensor: ...
    def step_weights(self) -> Tensor: ...
    def set_step_weights(self, weights: Tensor) -> None: ...


class SlidingRidge:
    """Keeps a model's one-step weights at the ridge fit to the last `window` usable rows of one series.

    Each batch of `every` rows first tests the last fit under every penalty, and the penalty with the best recent
    record is used, unless the model has a fixed one. Until the window holds `least` rows, the model forecasts with
    the weights that it fitted without its validation range.

    Attributes:
        model: It is changed in place.
        sums: Those of the rows in the window, which is a whole number of batches.
    """

    STORED = ("window", "waiting", "last", "record", "weights")

    def __init__(self, model: Forecaster, window: int, every: int, least: int) -> None:
        if not isinstance(model, LinearReadout):
            raise UserError(
                f"model={model.name} is not one linear readout, so it has no sums to update on a sliding window. "
                "Use esn, desn or linear, or fit once with window=0."
            )
        weights = held_out(model).step_weights()
        model.set_step_weights(weights)
        self.model, self.every, self.least, self.shape = model, every, least, list(weights.shape)
        self.sums = Sums(*self.shape)
        self.batches: deque[Tensor] = deque()
        self.capacity = max(1, round(window / every))
        self.waiting = weights.new_empty(0, sum(self.shape))
        self.last = weights.new_full((1, len(weights)), torch.nan)
        self.ridge: Ridge | None = None
        self.penalties = PENALTIES if model.settings.penalty == "auto" else np.array([model.settings.penalty])
        self.record = weights.new_zeros(len(self.penalties))

    @property
    def room(self) -> int:
        """The rows that can be taken before a refit may be due."""
        return self.every - len(self.waiting)

    @property
    def weights(self) -> Tensor:
        return self.model.step_weights()

    @weights.setter
    def weights(self, weights: Tensor) -> None:
        self.model.set_step_weights(weights)

    @property
    def window(self) -> list[Tensor]:
        """The batches. Setting them makes their sums anew."""
        return list(self.batches)

    @window.setter
    def window(self, batches: list[Tensor]) -> None:
        self.batches = deque(batches)
        if batches:
            self.sums = self._sums(torch.cat(batches))
            self.ridge = Ridge(self.sums)

    @torch.no_grad()
    def add(self, features: Tensor, state: State | None, actual: np.ndarray) -> None:
        """Take up to `room` rows that follow `state`, with their targets [rows, targets]; NaN is not learned."""
        design = self.model.design(features[None], state)[0]
        x, self.last = torch.cat([self.last * (torch.nan if state is None else 1), design[:-1]]), design[-1:]
        rows = torch.cat([x, self.model.target_scaler.encode(torch.from_numpy(actual))], 1)
        self.waiting = torch.cat([self.waiting, rows[(rows.abs() < WILDEST).all(1)]])
        if not self.room:
            self._slide(self.waiting)
            self.waiting = self.waiting[:0]

    def _slide(self, batch: Tensor) -> None:
        new, tested = self._sums(batch), self.ridge
        if tested is not None and len(self.penalties) > 1:
            errors = (tested.errors(new, self.penalties) + 1e-300).log().mean(1)
            self.record = (1 - 0.5 / self.capacity) * self.record + errors
        self.batches.append(batch)
        self.sums.merge(new)
        if len(self.batches) > self.capacity:
            self.sums.merge(self._sums(self.batches.popleft()), sign=-1)
        self.ridge = Ridge(self.sums)
        if tested is not None and self.sums.count >= self.least:
            self.model.set_step_weights(self.ridge.solve(float(self.penalties[int(self.record.argmin())])))

    def _sums(self, batch: Tensor) -> Sums:
        sums = Sums(*self.shape)
        sums.add(*batch.split(self.shape, 1))
        return sums

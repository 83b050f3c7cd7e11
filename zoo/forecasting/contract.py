"""The one call that every model answers, and what follows from it."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from pytorch_lightning import LightningModule
from torch import Tensor

from datamodules.errors import UserError, check_number
from zoo.forecasting.blocks import blocks, windows
from zoo.forecasting.scaler import Scaler
from zoo.forecasting.schema import Schema
from zoo.reservoir import Diverged
from zoo.reservoir.loop import LIMIT

State = dict[str, Tensor]
"""Tensors whose first axis is the batch."""
Noise = Tensor | Callable[[int, Tensor, Tensor], Tensor]
"""A rollout's errors, in the units of the target scaler: [batch, steps, targets], or where they depend on the state,
a function from the step, the features [batch, features] and the encoded forecast to that step's [batch, targets]."""


class SequenceMap(LightningModule):
    """A causal sequence map with explicit state, in the user's units.

    Attributes:
        schema: What the model reads and forecasts.
        input_scaler: The scaling of the inputs.
        target_scaler: The transform and scaling of the targets. Errors and noise are in its units.
        unseen: Whether to forecast with what was learned without the validation range; see `held_out`.
    """

    schema: Schema
    input_scaler: Scaler
    target_scaler: Scaler
    unseen: bool = False

    def forward(self, inputs: Tensor, state: State | None = None) -> tuple[Tensor, State]:
        """Features [batch, time, features] to float64 forecasts [batch, time, leads, targets], and the state.

        The features are those of `Schema.features`. Feeding a series in pieces, passing the state on, gives
        what feeding it whole gives. The state that is passed in is not changed.
        """
        raise NotImplementedError

    @torch.no_grad()
    def rollout(self, inputs: Tensor, steps: int, state: State | None = None, noise: Noise | None = None) -> Tensor:
        """Read `inputs` [batch, time, features], then feed one-step forecasts back: [batch, steps, targets].

        Inputs that are not targets keep their last value. `noise` is added to each forecast before it is fed back.

        Raises:
            Diverged: A path left all bounds.
        """
        self.check_rollout(steps)
        outputs, state = self(inputs, state)
        now = inputs[:, -1:].double().clone()
        phases = self.schema.future_phases(now[:, 0], steps)
        paths = outputs.new_empty(len(inputs), steps, len(self.schema.target))
        for step in range(steps):
            if step:
                now[:, 0, self.schema.fed] = paths[:, step - 1]
                now[:, 0, len(self.schema.inputs) :] = phases[:, step]
                outputs, state = self(now, state)
            forecast = outputs[:, -1, 0]
            z = self.target_scaler.encode(forecast)
            if noise is not None:
                z = z + (noise(step, now[:, 0], z) if callable(noise) else noise[:, step])
                forecast = self.target_scaler.decode(z)
            if (lost := ~((z.abs() <= LIMIT) & forecast.isfinite()).all(1)).any():
                raise Diverged(step + 1, int(lost.sum()), len(lost))
            paths[:, step] = forecast
        return paths

    @property
    def memory(self) -> int:
        """After this many rows, it no longer matters where the model began to read."""
        return 300

    def check_rollout(self, steps: int) -> None:
        """Refuse a rollout that this model cannot make."""
        check_number("horizon", steps, 1, whole=True)
        if not self.schema.rolls:
            cause = "does not read its own targets" if self.schema.fed is None else "has no lead of one step"
            raise UserError(
                f"This model {cause}, so it cannot feed its forecasts back, and reaches only "
                f"{self.schema.leads[-1]} steps ahead. Ask for less, train with longer data.leads, or train with "
                "lead 1 and the targets among data.inputs."
            )

    @contextmanager
    def held_out(self) -> Iterator[None]:
        """Forecast without what the final refit learned from the validation range, to be scored on it."""
        before = [(module, module.unseen) for module in self.modules() if isinstance(module, SequenceMap)]
        try:
            for module, _ in before:
                module.unseen = True
            yield
        finally:
            for module, unseen in before:
                module.unseen = unseen

    @torch.no_grad()
    def run(self, features: Tensor, bounds: np.ndarray, origins: np.ndarray, context: int | None = None) -> np.ndarray:
        """The forecasts made at the rows in the mask `origins`: [rows, leads, targets], NaN elsewhere.

        `features` [rows, features] stacks the segments that `bounds` marks. Each is read from its start, or
        from `context` rows before its first origin.
        """
        made = np.full((len(features), len(self.schema.leads), len(self.schema.target)), np.nan)
        state: Any = None
        for rows, real, fresh in blocks(bounds, origins, 32 * features.shape[1], context):
            outputs, state = self(features[rows].to(self.device), None if fresh else state)
            made[rows[real].numpy()] = outputs.cpu()[real].numpy()
        made[~origins] = np.nan
        return made

    def rollouts_from(self, features: Tensor, bounds: np.ndarray, origins: np.ndarray, steps: int) -> np.ndarray:
        """Rollouts from the rows `origins`, each after reading what precedes it: [origins, steps, targets]."""
        rows, _ = windows(bounds, origins, self.memory)
        return self.rollout(features[rows].to(self.device), steps).cpu().numpy()

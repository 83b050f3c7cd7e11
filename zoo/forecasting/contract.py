"""The one call that every model answers, and what follows from it."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, Self

import torch
from pytorch_lightning import LightningModule
from torch import Tensor

from datamodules.errors import UserError, check_number
from zoo.forecasting.scaler import Scaler
from zoo.forecasting.schema import Schema
from zoo.forecasting.unnamed import Unnamed
from zoo.reservoir import Diverged
from zoo.reservoir.loop import LIMIT
from zoo.reservoir.threads import wants_gradient

State = dict[str, Tensor]
"""Tensors whose first axis is the batch."""
Noise = Tensor | Callable[[int, Tensor, Tensor], Tensor]
"""A rollout's errors, in the units of the target scaler: [batch, steps, targets], or where they depend on the state,
a function from the step, the features [batch, features] and the encoded forecast to that step's [batch, targets]."""
NEEDS_64_BITS = (
    "A model keeps its scaling and its linear path in float64, so it cannot be cast down or moved to Apple's MPS. "
    "Leave it as it is: it takes inputs of any precision, and its networks run in float32. On a Mac use "
    'Trainer(accelerator="cpu"), and for less precision in training precision="bf16-mixed".'
)


class SequenceMap(LightningModule):
    """A causal sequence map with explicit state, in the user's units.

    Attributes:
        schema: What the model reads and forecasts.
        input_scaler: The scaling of the inputs.
        target_scaler: The transform and scaling of the targets. Errors and noise are in its units.
        unseen: Whether to forecast with what was learned without the validation range; see `held_out`.
        scale_free: Whether it takes a series of any size as it is, and gives each series a threshold of its own.
        reads_others: Whether it reads the panel's `level`, or with `auto` the `gap` where that helps; see `Derived`.
    """

    schema: Schema
    input_scaler: Scaler
    target_scaler: Scaler
    unseen: bool = False
    channel_count: int = 1
    scale_free: bool = False
    reads_others: bool | str = False

    def forward(self, inputs: Tensor, state: State | None = None) -> tuple[Tensor, State]:
        """Features [batch, time, features] to float64 forecasts [batch, time, leads, targets], and the state.

        The features are those of `Schema.features`. Feeding a series in pieces, passing the state on, gives
        what feeding it whole gives. The state that is passed in is not changed.
        """
        raise NotImplementedError

    def __call__(self, inputs: Any, *args: Any, **kwargs: Any) -> Any:
        """`forward`, for inputs of any size; see `Unnamed`."""
        if not (isinstance(inputs, Tensor) and hasattr(self, "schema") and Unnamed.needed(self.schema)):
            return super().__call__(inputs, *args, **kwargs)
        series = Unnamed(self.schema, inputs, *args, **kwargs)
        outputs, state = super().__call__(series.inputs, series.state)
        return series.restored(outputs), state | series.sums

    def rollout(
        self,
        inputs: Tensor,
        steps: int,
        state: State | None = None,
        noise: Noise | None = None,
        known: Tensor | None = None,
    ) -> Tensor:
        """Read `inputs` [batch, time, features], then feed one-step forecasts back: [batch, steps, targets].

        Known inputs go on with `known` [batch, steps − 1 or more, those inputs], and the others that are not targets
        keep their last value. `noise` is added to each forecast before it is fed back.
        The result has a gradient if the inputs or the state ask for one.

        Raises:
            Diverged: A path left all bounds.
        """
        self.check_rollout(steps)
        shape = (len(inputs), steps - 1, len(self.schema.ahead))
        if all(shape) and (known is None or known[:, : shape[1]].shape != shape):
            raise UserError(f"The future of {', '.join(self.schema.known)} is needed: give known= of shape {[*shape]}.")
        known = known if all(shape) else None
        with torch.set_grad_enabled(wants_gradient(inputs, known, *(state or {}).values())):
            if Unnamed.needed(self.schema):
                series = Unnamed(self.schema, inputs, state)
                paths = self.closed_loop(series.inputs, steps, series.state, noise, series.later(known))
                paths = series.restored(paths[:, None])[:, 0]
            else:
                paths = self.closed_loop(inputs, steps, state, noise, known)
        Diverged.check(paths)
        return paths

    def closed_loop(
        self, inputs: Tensor, steps: int, state: State | None, noise: Noise | None = None, known: Tensor | None = None
    ) -> Tensor:
        """`rollout` without its checks: a path is NaN from where it leaves all bounds, and the others go on."""
        outputs, state = self.forward(inputs, state)
        now, paths = inputs[:, -1:].double(), list[Tensor]()
        phases, lost = self.schema.future_phases(now[:, 0], steps), now.new_zeros(len(now), 1, dtype=torch.bool)
        for step in range(steps):
            forecast = outputs[:, -1, 0]
            z = self.target_scaler.encode(forecast)
            if noise is not None:
                z = z + (noise(step, now[:, 0], z) if callable(noise) else noise[:, step])
                forecast = self.target_scaler.decode(z)
            lost = lost | ~((z.abs() <= LIMIT) & forecast.isfinite()).all(1, keepdim=True)
            paths.append(forecast.masked_fill(lost, torch.nan))
            if step + 1 < steps:
                fed = torch.where(lost, now[:, 0, self.schema.fed], forecast)
                given = None if known is None else known[:, step, None]
                now = self.schema.fed_back(now, fed[:, None], phases[:, step + 1, None], given)
                outputs, state = self.forward(now, state)
        return torch.stack(paths, 1)

    def channels(self, inputs: Tensor, state: State | None = None) -> tuple[Tensor, State]:
        """`forward` with one more axis: the forecast, then whatever else the model's own distribution is made from."""
        outputs, state = self.forward(inputs, state)
        return outputs[..., None], state

    @property
    def warmup(self) -> int:
        """The rows that the model had read before the first one that it was fitted on."""
        return 1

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

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """Every conversion of a module passes through here. Refuse one that would lose 64 bits."""
        try:
            kept = fn(torch.zeros(1, dtype=torch.float64)).dtype == torch.float64
        except TypeError:  # a device without them
            kept = False
        if not kept:
            raise UserError(NEEDS_64_BITS)
        return super()._apply(fn, recurse)

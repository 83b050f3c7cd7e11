"""Forecasts from every row of a series, for any model."""

import math

import torch
from torch import Tensor

from zoo.forecasting.contract import Model, State, at_typical_size


def states_before(model: Model, features: Tensor, state: State) -> tuple[State, State]:
    """The state before each row of `features` [rows, features], as one batch, and the state after the last.

    One pass finds the state at the start of each of √rows pieces. The pieces then step side by side, so that the
    model is called 2√rows times rather than once a row.
    """
    rows, side = len(features), math.isqrt(len(features))
    starts = []
    for piece in features.split(side):
        starts.append(state)
        _, state = model.forward(piece[None], state)
    steps = [_joined(starts)]
    for step in range(side - 1):
        inputs = features[torch.arange(step, step + len(starts) * side, side).clamp(max=rows - 1)]
        steps.append(model.forward(inputs[:, None], steps[-1])[1])
    return {key: torch.stack([one[key] for one in steps], 1).flatten(0, 1)[:rows] for key in state}, state


@torch.no_grad()
def forecasts_from(model: Model, features: Tensor, state: State | None, steps: int) -> tuple[Tensor, State]:
    """What the model forecasts at each row of `features`, [rows, leads, targets], and the state after them.

    The leads are 1 to `steps`, in one batched rollout, or the trained leads of a model that cannot roll. A rollout
    is NaN from where it diverges.
    """
    model = at_typical_size(model)
    if steps == 1 or not model.schema.rolls:
        outputs, state = model.forward(features[None], state)
        return outputs[0, :, : 1 if model.schema.rolls else None], state
    paths = []
    if state is None:
        first, features = features[None, :1], features[1:]
        paths.append(model.closed_loop(first, steps, None))
        _, state = model.forward(first)
    if len(features):
        before, state = states_before(model, features, state)
        paths.append(model.closed_loop(features[:, None], steps, before))
    return torch.cat(paths), state


def _joined(states: list[State]) -> State:
    return {key: torch.cat([state[key] for state in states]) for key in states[0]}

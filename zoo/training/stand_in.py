"""What becomes of a model whose rollouts diverge: the linear model takes over, from where it does better."""

import copy
import logging
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import torch

from datamodules.errors import counted, silenced
from datamodules.splits import VAL
from zoo.forecasting.calibrated import RECENT, Calibrated
from zoo.forecasting.future import Future
from zoo.forecasting.held_out import calibrate
from zoo.forecasting.running import Starts, spread_spans
from zoo.forecasting.view import View
from zoo.forecasting.windows import Windows
from zoo.metrics.quantiles import HUB_LEVELS, weighted_interval_score
from zoo.storage.registry import create
from zoo.storage.stored import Stored

if TYPE_CHECKING:
    from zoo.core.forecaster import Forecaster

log = logging.getLogger(__name__)

TRIED, ORIGINS, PATHS = 8, 128, 32
"""The rollouts that look for divergence; and the origins, and the paths from each, that find the handover."""
WORSE = 1.2
"""A score is clearly worse than another by this factor."""
NOISE = 0.01
"""The stand-in's training noise. On a very smooth series its paths would run away too without it."""
MOST_INPUTS = 128
"""A linear model of more columns, such as a large field, is too costly to try."""


@torch.no_grad()
def guard_rollouts(model: Stored, data: View) -> None:
    """If rollouts from the validation range run away, say so, and give the model a stand-in where that helps."""
    nonlinear = model.errors().nonlinear
    steps = 300 if nonlinear else 50
    windows = Windows(data, VAL, steps, TRIED)
    starts = windows.starts(model)
    paths = windows.roll(starts, max(windows.steps, min(steps, int(data.table.lengths.max()) // 4)))
    if lost := int(windows.lost(paths).sum()):
        found = f"{lost} of {len(paths)} rollouts from the validation range diverged within {paths.shape[1]} steps"
    elif nonlinear and _strays(model, windows, starts):
        found = "Sample paths from the validation range spread far wider than the data"
    else:
        return
    remedy = "fit with model.select=closed_loop, or with longer data.leads"
    linear = _linear(model, data) if len(model.schema.inputs) <= MOST_INPUTS else None
    if linear is not None and (handover := _handover(model, linear, data)) is not None:
        model.stand_in, model.handover = linear, handover
        after = counted(handover, "step")
        log.warning("%s, so after %s a linear model takes over. To reach further, %s.", found, after, remedy)
    elif lost:
        log.warning("%s, so do not trust this model far past its trained leads. For that, %s.", found, remedy)


def _strays(model: Calibrated, windows: Windows, starts: Starts) -> bool:
    """Whether the sample paths, which give a nonlinear model its distribution, spread twice as wide as the data."""
    noise = partial(model.noise, rng=np.random.default_rng(0))
    paths = starts.roll(PATHS, min(windows.steps, model.measured_steps), noise, strict=False)
    return not (paths.std((0, 1)) <= 2 * windows.deviation).all()


def _linear(model: Stored, data: View) -> "Forecaster":
    """Fitted to the model's own task, so that both are called with the same features."""
    keys = {"nonnegative": model.settings.nonnegative} | ({} if model.uses_calendar else {"harmonics": 0})
    linear = create("linear", select="one_step", train_noise=NOISE, **keys)
    linear.schema = model.schema
    linear.input_scaler, linear.target_scaler = copy.deepcopy((model.input_scaler, model.target_scaler))
    linear.plan = linear.choose(data)
    linear.build_seeded()
    linear.to(model.device).requires_grad_(False).learn(data)
    linear.calibration, linear.finished = calibrate(linear, data), True
    return linear


def _handover(model: Calibrated, linear: Calibrated, data: View) -> int | None:
    """The steps after which the linear model's distributions score clearly better, and its forecasts about as well."""
    windows = Windows(data, VAL, linear.errors().horizon, max(TRIED, ORIGINS // len(data.target)))
    if windows.steps < 2:
        return None
    own, other = (_scores(one, windows) for one in (model, linear))
    steps = 1 + int(np.cumsum(other[0] - own[0])[:-1].argmax())
    (score, error), (their_score, their_error) = (one[:, steps:].sum(1) for one in (own, other))
    return steps if score > WORSE * their_score and WORSE * error > their_error else None


def _scores(model: Calibrated, windows: Windows) -> np.ndarray:
    """The weighted interval score and the absolute error, [2, steps], in deviations. A lost forecast's are vast."""
    table, actual = windows.data.measured, windows.data.actual
    spans = spread_spans(table.bounds, windows.origins, model.memory + RECENT)
    with model.held_out(), silenced("zoo"):
        future = Future(model, model.schema.features(table), table.bounds, actual, spans, windows.steps)
        quantiles = future.outlook(None, PATHS).distribution.quantile(HUB_LEVELS)
        scores = np.stack([weighted_interval_score(quantiles, windows.truth), np.abs(future.forecast - windows.truth)])
    return np.where(np.isnan(windows.truth), 0, np.fmin(scores / windows.deviation, 1e6)).mean((1, 3))

"""What becomes of a model whose rollouts diverge: a linear model is a candidate for the later steps."""

import copy
import logging
from typing import Any, NamedTuple

import numpy as np

from datamodules.errors import counted, silenced
from datamodules.splits import VAL
from zoo.data.training import TrainingData
from zoo.forecasting.contract import held_out
from zoo.metrics.quantiles import HUB_LEVELS, weighted_interval_score
from zoo.storage.registry import create
from zoo.training.folds import Evidence
from zoo.training.rollouts import Rollouts

log = logging.getLogger(__name__)

TRIED = 8
PATHS = 32
"""The plain rollouts that look for divergence, and the random ones."""
OUTSIDE = 0.02
"""Random paths stray if more than this share of their values lies outside the data's range."""
ORIGINS = 128
"""Forecasts from so many origins find the handover."""
WORSE = 1.2
"""A score is clearly worse than another by this factor."""
NOISE = 0.01
"""The fallback's training noise. On a very smooth series its paths would run away too without it."""
MOST_INPUTS = 128
"""A linear model of more columns, such as a large field, is too costly to try."""


class Finding(NamedTuple):
    """A sentence on how paths diverge, and whether the point forecasts do so too."""

    sentence: str
    of_points: bool


def divergence(model: Any, data: TrainingData) -> Finding | None:
    """How rollouts from the validation range diverge, or None if they do not."""
    if not model.schema.rolls or model.measured_steps == 1 or model.traits.own_quantiles:
        return None
    steps = 300 if model.traits.nonlinear else 50
    rollouts = Rollouts(data, VAL, steps, TRIED)
    starts = rollouts.starts(model)
    paths = starts.roll(max(rollouts.steps, min(steps, int(data.table.lengths.max()) // 4)))
    if lost := int(rollouts.lost(paths).sum()):
        sentence = f"{lost} of {len(paths)} rollouts from the validation range diverged within {paths.shape[1]} steps"
        return Finding(sentence, of_points=True)
    if model.traits.nonlinear:
        rng = np.random.default_rng(0)
        places = np.arange(PATHS) % len(rollouts.origins)
        steps = min(rollouts.steps, model.measured_steps)
        paths = starts.roll(steps, places, lambda some, count: model.noise(len(some), count, rng))
        if rollouts.range.is_left(paths, widths=0).mean() > OUTSIDE:
            return Finding("Sample paths from the validation range spread wider than the data", of_points=False)
    return None


def linear_fallback(model: Any, data: TrainingData) -> Any:
    """A linear model that has met the model's own columns, or None if there are too many."""
    if len(model.schema.inputs) > MOST_INPUTS:
        return None
    calendar = {} if model.traits.uses_calendar else {"harmonics": 0}
    linear = create("linear", select="one_step", train_noise=NOISE, nonnegative=model.settings.nonnegative, **calendar)
    source = copy.copy(data.source)
    source.inputs = tuple(model.schema.given)
    source.known = tuple(model.schema.known)
    with silenced("zoo"):
        linear.bind(source)
    return linear.to(model.device).requires_grad_(False)


def choose_handover(model: Any, fallback: Any, evidence: Evidence, found: Finding) -> None:
    """Give the model this fallback from the step on at which its distributions score clearly better, and warn."""
    remedy = "fit with model.select=closed_loop, or with longer data.leads"
    if fallback is not None and (horizon := fallback.calibration.copula.horizon) > 1:
        own_score, own_error = _scores(model, evidence, horizon)
        score, error = _scores(fallback, evidence, horizon)
        steps = 1 + int(np.cumsum(score - own_score)[:-1].argmax())
        is_better = own_score[steps:].sum() > WORSE * score[steps:].sum()
        if is_better and WORSE * own_error[steps:].sum() > error[steps:].sum():
            model.fallback = fallback
            model.handover = steps
            message = "%s, so after %s a linear model takes over. To reach further, %s."
            log.warning(message, found.sentence, counted(steps, "step"), remedy)
            return
    if found.of_points:
        log.warning("%s, so do not trust this model far past its trained leads. For that, %s.", found.sentence, remedy)


def _scores(model: Any, evidence: Evidence, horizon: int) -> np.ndarray:
    """The weighted interval score and the absolute error [2, steps] over the last fold, in each series' deviations."""
    last = Evidence(evidence.schema, evidence.context, evidence.actual, evidence.folds[-1:], evidence.warmup)
    ((_, origins, truth),) = last.trials(np.arange(1, horizon + 1), max(TRIED, ORIGINS // len(model.schema.target)))
    forecast = held_out(model).forecast(evidence.context, origins, horizon)
    forecast.draws = PATHS
    with silenced("zoo"):
        interval_score = weighted_interval_score(forecast.quantile(HUB_LEVELS.tolist()), truth)
    series = evidence.context.series
    deviation = np.array([np.nanstd(evidence.actual[series == one], 0) for one in series[origins]])[:, None] + 1e-300
    scores = np.stack([interval_score, np.abs(forecast.point() - truth)]) / deviation
    return np.where(np.isnan(truth), 0, np.fmin(scores, 1e6)).mean((1, 3))

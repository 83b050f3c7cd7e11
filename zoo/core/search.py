"""Filling in a plan by small fits on a sample of the data, judged by rollouts."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from datamodules.module import SeriesData
from datamodules.splits import TRAIN, VAL, series_spans
from zoo.reservoir.factor import ROUNDING
from zoo.storage.registry import create
from zoo.training.selection import Candidate, Trials

if TYPE_CHECKING:
    from zoo.core.autoregression import Autoregression

Plan = dict[str, Any]

TRAINING_ROWS, VALIDATION_ROWS, LEAST_ROWS, LEAST_VALIDATION = 3000, 1000, 300, 60
"""The sample holds at most so many rows of each range. With fewer than the least, rollouts are too few to go by."""
ENDURANCE = 600
NOISES = (1e-4, 1e-3, 1e-2, 3e-2)
"""The training noises that are tried, as shares of each input's deviation."""
PREDICTABLE = 0.3
"""Rollouts choose only if the squared one-step error is below this share of the last value's, and of the variance."""
CLEAN = 0.02
"""Below this share, a series has next to no noise."""
NONLINEAR = 1.2
"""The factor by which the skill of a nonlinear model's rollouts exceeds that of the linear path alone."""


def search(model: Autoregression, plan: Plan, data: SeriesData, probe: Autoregression, mode: Plan) -> Plan:
    """`plan`, with the changes that rollouts favour, or as it is for a series that is mostly noise or linear.

    Args:
        model: It has its schema and scalers, and lists the `candidates`.
        plan: That for one step ahead.
        data: The data.
        probe: What is fitted: the model itself, or a quick stand-in for one that trains slowly.
        mode: What every candidate's plan adds.
    """
    sample, forced = _sample(data, model.site_count), model.settings.select == "closed_loop"
    enough = np.sum(sample.part == TRAIN) >= LEAST_ROWS and np.sum(sample.part == VAL) >= LEAST_VALIDATION
    if model.settings.select == "one_step" or not model.schema.rolls or not (enough or forced):
        return plan
    trials, base = Trials(sample, ENDURANCE), plan if probe is model else _met(probe, model).first_plan(sample)
    linear = _met(create("linear"), model)

    @torch.no_grad()
    def attempt(changes: Plan, kind: Autoregression = probe, start: Plan = base) -> Candidate:
        trial = _met(kind.small(), model)
        trial.plan = trial.amended(start, changes) | {"examples": 2 * TRAINING_ROWS}
        trial.build_seeded()
        fitted, stays = trial.attempt(sample, trials)
        return fitted._replace(choice=changes | fitted.choice, stays=lambda: stays)

    changes = [mode | model.unless_given(one) for one in model.candidates(plan)]
    changes = [one for i, one in enumerate(changes) if one not in changes[:i]]
    if len(changes) == 1 and model.settings.penalty != "auto" and probe is model:  # nothing is left to choose
        return model.amended(plan, changes[0]) if forced or model.settings.penalty < ROUNDING else plan
    usual = attempt({})
    if model.schema.known and not forced and usual.loss > CLEAN * trials.persistence:
        return plan | _least_calendar(plan["harmonics"], usual, attempt)
    if not forced and usual.loss > PREDICTABLE * min(trials.persistence, 0.3):
        return plan
    rooted = model.settings.transform == "auto" and bool((model.target_scaler.power != 1).any())
    if rooted and usual.loss < CLEAN * trials.persistence:  # a root evens out noise, and bends clean dynamics
        model.fit_scalers(data, "none")
        return search(model, model.first_plan(data) | {"transform": "none"}, data, probe, mode)
    tried = [attempt(one) if one else usual for one in changes]
    reference = usual.loss if usual.stays() else min(one.loss for one in tried)
    best, stays = trials.best(tried, reference)
    if model.settings.train_noise == "auto" and data.measured is data.table:
        noises = [one for one in NOISES if not stays or 0.1 < one**2 / best.loss < 30]
        kept = {key: value for key, value in best.choice.items() if key != "penalty"}
        best, _ = trials.best([best, *(attempt(kept | {"train_noise": one}) for one in noises)], reference)
    nonlinear = best.skill > NONLINEAR * attempt({}, linear, linear.first_plan(sample)).skill
    if not (nonlinear or forced) and usual.stays() and best.skill < NONLINEAR * usual.skill:
        return plan
    return model.amended(plan, best.choice) | {"nonlinear": nonlinear}


def _least_calendar(pairs: list[int], usual: Candidate, attempt: Callable[[Plan], Candidate]) -> Plan:
    """Known inputs keep a noisy series' rollouts on course, so the one-step error is guide enough. They also explain
    much of its season, and harmonics that add nothing only crowd them out of a reservoir or a network."""
    best = usual._replace(choice={"harmonics": pairs})
    for cycle, count in enumerate(pairs):
        before = best.choice["harmonics"]
        for fewer in reversed(range(min(count, 2))):
            tried = attempt({"harmonics": [*before[:cycle], fewer, *before[cycle + 1 :]]})
            best = tried if tried.loss < best.loss else best
    return best.choice


def _met(other: Any, model: Autoregression) -> Autoregression:
    """`other`, with the task and the scaling of `model`."""
    other.schema, other.input_scaler, other.target_scaler = model.schema, model.input_scaler, model.target_scaler
    return other


def _sample(data: SeriesData, sites: int) -> SeriesData:
    """The end of the training range and the start of the validation range, of as many series as that takes."""
    keep, left = np.zeros(len(data.table), dtype=bool), max(600, TRAINING_ROWS // sites)
    for start, stop in series_spans(data.table):
        trained, validated = (int(np.sum(data.part[start:stop] == part)) for part in (TRAIN, VAL))
        validated = min(validated, max(500, VALIDATION_ROWS // sites))
        keep[start + max(0, trained - left) : start + trained + validated] = True
        if (left := left - trained) < LEAST_ROWS:
            break
    return data.rows(keep)

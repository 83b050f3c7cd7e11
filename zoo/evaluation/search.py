"""A search over a model's settings with Optuna, whose results do not depend on how it is run."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import optuna
from optuna.distributions import BaseDistribution, CategoricalDistribution, FloatDistribution, IntDistribution
from optuna.trial import FrozenTrial, TrialState, create_trial

from datamodules.errors import UserError, check_choice
from zoo.evaluation.trials import Task, run_trial
from zoo.parallel import Workers

SAMPLERS = {"tpe": optuna.samplers.TPESampler, "gp": optuna.samplers.GPSampler, "random": optuna.samplers.RandomSampler}
Space = dict[str, BaseDistribution]


def read_space(search: Mapping[str, Any]) -> Space:
    """Each setting is a list of choices, or `{low, high, log}`; whole bounds give whole numbers."""
    space: Space = {}
    for key, entry in search.items():
        try:
            if isinstance(entry, list):
                space[key] = CategoricalDistribution(entry)
            elif entry is not None:
                whole = isinstance(entry["low"], int) and isinstance(entry["high"], int)
                space[key] = (IntDistribution if whole else FloatDistribution)(**entry)
        except (LookupError, TypeError, ValueError):
            raise UserError(
                f"model.search.{key}={entry} is not a range. Give choices, [a,b], or {{low:1,high:9,log:true}}."
            ) from None
    return space


def search(
    study: optuna.Study, space: Space, base: Task, trials: int, sampler: str, batch: int, workers: Workers
) -> Iterator[FrozenTrial]:
    """Add trials to `study` until it has `trials`, and yield each. The first one has the settings of `base`.

    Trials are proposed `batch` at a time, from the batches before and a seed of their own, and the study takes only
    finished ones. So a kill leaves none running, and a resumed or parallel search equals an unbroken serial one.
    """
    check_choice("sampler", sampler, SAMPLERS)
    while (done := len(study.get_trials(deepcopy=False))) < trials:
        first = done - done % batch
        before = study.get_trials(deepcopy=False)[:first]
        seed = (base.settings["seed"] * 1_000_003 + first) % 2**32
        memory = optuna.create_study(direction=base.objective.direction, sampler=SAMPLERS[sampler](seed=seed))
        memory.add_trials(_for_sampler(before, space))
        proposals = [memory.ask(space).params if number else {} for number in range(first, min(first + batch, trials))]
        proposals = proposals[done - first :]
        curves = [create_trial(value=0, intermediate_values=one.intermediate_values) for one in _complete(before)]
        tasks = (replace(base, settings=base.settings | params, earlier=curves) for params in proposals)
        for params, outcome in zip(proposals, workers.map(run_trial, tasks), strict=True):
            trial = create_trial(
                state=outcome.state,
                value=outcome.value,
                params=params,
                distributions={key: space[key] for key in params},
                intermediate_values=outcome.curve,
                user_attrs={"cause": outcome.cause} if outcome.cause else {},
            )
            study.add_trial(trial)
            yield trial


def importances(study: optuna.Study) -> dict[str, float]:
    """How much each setting mattered, by PED-ANOVA. Empty with too few finished trials."""
    trials = [one for one in _complete(study.trials) if one.params]
    if len(trials) < 4:
        return {}
    memory = optuna.create_study(direction=study.direction)
    memory.add_trials(trials)
    evaluator = optuna.importance.PedAnovaImportanceEvaluator(target_quantile=0.25)
    return optuna.importance.get_param_importances(memory, evaluator=evaluator)


def _complete(trials: list[FrozenTrial]) -> list[FrozenTrial]:
    return [one for one in trials if one.state == TrialState.COMPLETE]


def _for_sampler(trials: list[FrozenTrial], space: Space) -> list[FrozenTrial]:
    """Samplers ignore failures and would propose them again, so those count as pruned, which ranks them last."""
    return [
        create_trial(
            state=TrialState.PRUNED if one.value is None else TrialState.COMPLETE,
            value=one.value,
            params=one.params,
            distributions=space,
        )
        for one in trials
        if one.params
    ]

"""Choosing among settings by the job that a model will do: rollouts over the validation range.

The best one-step model and the best closed-loop one can differ. Rollouts decide among those whose one-step error is
about the lowest, or negligible. Only to keep a model from diverging is more of that error given up.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from datamodules.module import SeriesData
from datamodules.splits import VAL
from zoo.forecasting.running import Starts
from zoo.training.rollouts import Rollouts

STEPS = 256
FIRST_STEPS = 32
"""Rollouts have at most so many steps, and start with so many."""
SLACK = 1.05
NEGLIGIBLE = 1e-3
"""The squared one-step error may grow by this factor, or up to this share of the last value's."""


class Candidate(NamedTuple):
    """A fitted model, by what it is worth.

    Attributes:
        choice: What tells it from the others.
        skill: `Trials.skill`.
        loss: Its squared one-step error on the validation range.
        stays: Whether its long rollouts stay among the data. It is asked only of the best.
    """

    choice: Any
    skill: float
    loss: float
    stays: Callable[[], bool]


class Trials:
    """A fixed number of rollouts over the validation range, however long the data is.

    Args:
        data: The data.
        endurance: The steps of the rollouts that must stay among the data.
        count: Their number; fewer are needed of many columns.
    """

    def __init__(self, data: SeriesData, endurance: int, count: int = 12) -> None:
        self.rollouts = Rollouts(data, VAL, STEPS, max(4, round(count / max(1, len(data.target) / 8))))
        self.endurance = min(endurance, int(data.table.lengths.max()))
        self._steps = FIRST_STEPS
        steps = np.diff(data.actual[data.part == VAL], axis=0) / self.rollouts.deviation
        self.persistence = float(np.nanmean(steps**2))

    def skill(self, starts: Starts) -> float:
        """The mean over the rollouts of Σ −log(the largest error so far), while that is below one deviation.

        Unlike a valid time, it also ranks models that follow the truth to the end of every rollout.
        """
        while True:
            errors = self.rollouts.errors(starts.roll(min(self._steps, self.rollouts.steps)))
            worst = np.maximum.accumulate(errors, axis=1).clip(1e-15, 1)
            if self._steps >= self.rollouts.steps or np.mean(worst[:, -1] < 0.5) < 0.1:
                return float(-np.log(worst).sum(1).mean())
            self._steps *= 2

    def stays(self, starts: Starts) -> bool:
        return not self.rollouts.lost(starts.roll(self.endurance)).any()

    def best(self, candidates: Sequence[Candidate], reference: float | None = None) -> tuple[Candidate, bool]:
        """The one to use, and whether it stays among the data. `reference` is the one-step error to keep."""
        reference = min(one.loss for one in candidates) if reference is None else reference
        allowed = max(SLACK * reference, NEGLIGIBLE * self.persistence)
        ranked = sorted(candidates, key=lambda one: (one.loss > allowed, -one.skill))
        # A model that forecasts next to nothing is no remedy for one that diverges.
        useful = (one for one in ranked if one.skill >= ranked[0].skill / 4)
        return next(((one, True) for one in useful if one.stays()), (ranked[0], False))

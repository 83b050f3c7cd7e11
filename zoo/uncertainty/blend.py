"""A convex combination of forecasts."""

from collections.abc import Callable, Sequence
from typing import Self

import numpy as np

from zoo.uncertainty.calibration import QuantileCalibration
from zoo.uncertainty.distribution import LOGITS, Distribution
from zoo.uncertainty.forecast import Forecast, Outcomes, Steps


class Blend(Forecast):
    """The weighted mean of the members' point forecasts, and of their quantiles.

    Its steps are joined as those of its leading member are: its paths take the levels of that member's. See Schefzik,
    Thorarinsdottir and Gneiting, "Uncertainty quantification in complex simulation models using ensemble copula
    coupling".

    Args:
        members: Forecasts from the same origins. One may end with the last step at which it has weight.
        weights: [origins, steps, targets, members], on the simplex. The first three axes may have a length of 1.
        leader: The number of the leading member, which reaches the horizon.
        outcomes: What can come.
        calibration: What stretches the quantiles.
    """

    def __init__(
        self,
        members: Sequence[Forecast],
        weights: np.ndarray,
        leader: int,
        outcomes: Outcomes,
        calibration: QuantileCalibration | None = None,
    ) -> None:
        lead = members[leader]
        copula = lead.copula if all(member.copula for member in members) else None
        leads = np.max([member.leads for member in members if member.horizon == lead.horizon], axis=0)
        super().__init__(lead.origins, leads, outcomes, lead.tail, copula, lead.reach)
        self.members = members
        self.weights = np.broadcast_to(weights, (len(self), self.horizon, outcomes.floor.shape[1], len(members)))
        self.leader = leader
        self.calibration = calibration

    def knots(self, steps: Steps = None) -> np.ndarray:
        return self._knots(self._steps(steps))

    def diverged(self) -> np.ndarray:
        diverged = super().diverged()
        for number, member in enumerate(self.members):
            counts = self.weights[:, : member.horizon, :, number].any(2)
            diverged[:, : member.horizon] |= counts & member.diverged()
        return diverged

    def paths(self, places: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        if self.reach == self.horizon:
            return super().paths(places, rng)
        leader = self.members[self.leader]
        paths = leader.paths(places, rng)
        # Of a whole number, any part of the way to its neighbours may have been drawn.
        paths += leader.outcomes.whole[places, None] * rng.uniform(-0.5, 0.5, paths.shape)
        knots = leader.knots()
        logits = np.empty(paths.shape)
        for place in np.unique(places):
            own = paths[places == place]
            marginals = Distribution(knots[place, None], np.array(-np.inf), np.array(False))
            logits[places == place] = marginals.logit_below(own)
        return np.where(np.isnan(paths), np.nan, self.drawn(places, np.nan_to_num(logits).clip(*LOGITS[[0, -1]])))

    def take(self, places: np.ndarray | slice) -> Self:
        other = super().take(places)
        other.members = [member.take(places) for member in self.members]
        other.weights = self.weights[places]
        return other

    def cost(self, steps: np.ndarray) -> int:
        return max(member.cost(np.minimum(steps, member.horizon)) for member in self.members)

    def _point(self, steps: np.ndarray) -> np.ndarray:
        point = self._mean(steps, lambda member, own: member.point(own)[..., None])[..., 0]
        return np.maximum(point, self.outcomes.floor[:, None])

    def _knots(self, steps: np.ndarray) -> np.ndarray:
        knots = self._mean(steps, lambda member, own: member.knots(own))
        return knots if self.calibration is None else self.calibration.stretched(knots, steps)

    def _mean(self, steps: np.ndarray, values: Callable[[Forecast, np.ndarray], np.ndarray]) -> np.ndarray:
        """The weighted mean of `values(member, steps)`. A member is asked only for the steps at which it has weight."""
        total = np.zeros(0)
        for number, member in enumerate(self.members):
            weights = self.weights[..., number, None][:, steps - 1]
            if (used := weights.any((0, 2, 3))).any():
                part = np.where(weights[:, used] > 0, weights[:, used] * values(member, steps[used]), 0)
                if not total.size:
                    total = np.zeros((*weights.shape[:3], part.shape[3]))
                total[:, used] += part
        return total

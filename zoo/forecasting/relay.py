"""The future of a model whose rollouts diverge: its own for the first steps, and then that of its stand-in."""

from functools import cached_property
from typing import Any

import numpy as np

from zoo.forecasting.calibrated import Calibrated
from zoo.forecasting.future import Future, path_count


class Relay(Future):
    """The stand-in's future, in which the trained leads and the steps up to the handover are the model's.

    The arguments are those of `Future`.
    """

    def __init__(
        self, model: Calibrated, features: Any, bounds: Any, actual: Any, spans: Any, horizon: int, *more: Any
    ) -> None:
        assert model.stand_in is not None
        super().__init__(model.stand_in, features, bounds, actual, spans, horizon, *more)
        self._own = np.flatnonzero(~self.rolled | (np.arange(horizon) < model.handover))
        self._first = Future(model, features, bounds, actual, spans, int(self._own[-1]) + 1, *more)

    @cached_property
    def knots(self) -> np.ndarray:
        knots, first = super().knots, self._first
        outlook = first.outlook(None, path_count(len(first), first.horizon * knots.shape[2]))
        knots[:, self._own] = self.units.scaled(outlook.distribution.knots, 2)[:, self._own]
        return knots

    def _forecast(self, steps: int) -> np.ndarray:
        forecast, own = super()._forecast(steps), self._own[self._own < steps]
        forecast[:, own] = self._first.scaled_forecast[:, own]
        return forecast


def future_of(model: Calibrated, *arguments: Any) -> Future:
    """The future that users get, from the arguments of `Future`."""
    return (Future if model.stand_in is None else Relay)(model, *arguments)

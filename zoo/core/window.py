"""The kind of model that maps a window of the past to quantiles of the steps after it."""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from zoo.core.forecaster import Forecaster
from zoo.data.blocks import windows
from zoo.data.context import Context
from zoo.data.inputs import ModelInputs, driven_inputs
from zoo.forecasting.contract import State, Traits
from zoo.uncertainty.distribution import LOGITS, QUANTILES, Distribution, interpolate
from zoo.uncertainty.forecast import Forecast, Outcomes

CHUNK = 1024
"""The windows that are evaluated at once."""


class Past(NamedTuple):
    """The windows of n origins.

    Attributes:
        values: The inputs [n, window, inputs] in the user's units, oldest row first, and 0 before the series' start.
        phases: Those of the calendar at the latest row, [n, cycles]. They are NaN without dates.
        age: The rows since the series' start, [n].
    """

    values: Tensor
    phases: Tensor
    age: Tensor

    def extended(self, features: Tensor) -> "Past":
        """The windows after some more rows [n, rows, features]."""
        _, window, inputs = self.values.shape
        values = torch.cat([self.values, features[..., :inputs]], 1)[:, -window:]
        return Past(values, features[:, -1, inputs:], self.age + features.shape[1])


class WindowModel(Forecaster):
    """A model that is evaluated at the origins alone. It takes series of any name and size as they are.

    A subclass writes `quantiles`, and its `choose` gives the `window` that it reads and the `horizon` that it reaches.
    Past that horizon it reads its own forecasts, a horizon at a time.

    Attributes:
        logits: The log-odds of the levels of its quantiles. The middle one is 0, the median's.
    """

    traits = Traits(rescales=False, scale_free=True, own_quantiles=True)
    logits = QUANTILES

    def quantiles(self, past: Past) -> Tensor:
        """Float64 quantiles [n, horizon, targets, levels] in the user's units, which do not cross."""
        raise NotImplementedError

    def build(self) -> None:
        self.traits = replace(self.traits, memory=self.plan["window"])

    def forward(self, inputs: Tensor, state: State | None = None) -> tuple[Tensor, State]:
        window = self.plan["window"]
        values, phases = inputs.double().tensor_split([len(self.schema.inputs)], dim=2)
        batch, steps, count = values.shape
        if state is None:
            age = values.new_zeros(batch, 1).long()
            state = {"line": values.new_zeros(batch, window - 1, count), "phases": phases[:, :1] + 1, "age": age}
        buffer = torch.cat([state["line"][..., :count], values], 1)
        stretches = buffer.unfold(1, window, 1).mT
        # Without dates every phase is 0, which no two dates in a row have.
        is_undated = ((phases == 0) & (torch.cat([state["phases"], phases[:, :-1]], 1) == 0)).all(2, keepdim=True)
        dates = phases.masked_fill(is_undated, torch.nan)
        ages = state["age"] + torch.arange(1, steps + 1, device=inputs.device)
        medians = []
        for some in torch.arange(batch * steps, device=inputs.device).split(CHUNK):
            at = (some // steps, some % steps)
            quantiles = self.quantiles(Past(stretches[at], dates[at], ages[at]))
            medians.append(quantiles[:, [lead - 1 for lead in self.schema.leads], :, len(self.logits) // 2])
        outputs = torch.cat(medians).unflatten(0, (batch, steps)).maximum(self.target_scaler.floor)
        return outputs, {"line": buffer[:, steps:], "phases": phases[:, -1:], "age": ages[:, -1:]}

    def _forecast(self, context: Context, origins: np.ndarray, horizon: int) -> Forecast:
        return WindowForecast(self, context, origins, horizon)


class WindowForecast(Forecast):
    """The point forecast is the median."""

    def __init__(self, model: WindowModel, context: Context, origins: np.ndarray, horizon: int) -> None:
        self.model = model
        self.inputs = ModelInputs.of(model.schema, context, origins)
        whole = self.inputs.are_whole(origins)
        floor = np.broadcast_to(model.target_scaler.floor.numpy(force=True), whole.shape)
        outcomes = Outcomes(floor, whole, self.inputs.threshold[context.series[origins]])
        copula = model.calibration and model.calibration.copula
        super().__init__(origins, np.arange(1, horizon + 1), outcomes, model.schema.tail, copula, model.plan["horizon"])

    def _point(self, steps: np.ndarray) -> np.ndarray:
        point = self._median(self._quantiles)[:, : self.reach]
        if steps[-1] > self.reach:
            point = np.concatenate([point, self._continued(np.arange(len(self)), point, None)], 1)
        return point[:, steps - 1]

    def _knots(self, steps: np.ndarray) -> np.ndarray:
        return self._knots_of(self._quantiles[:, steps - 1], steps)

    def _continued(self, places: np.ndarray, head: np.ndarray, rng: np.random.Generator | None) -> np.ndarray:
        """Without a generator, by the medians."""
        schema = self.model.schema
        later = np.empty((len(places), self.horizon - self.reach, head.shape[2]))
        for some in np.array_split(np.arange(len(places)), 1 + len(places) // CHUNK):
            origins = self.origins[places[some]]
            floor, whole, _ = self.outcomes.at(places[some])
            past = self._past(origins)
            driven = driven_inputs(schema, self.inputs.features, self.inputs.bounds, origins, self.horizon)
            path = head[some]
            for done in range(0, later.shape[1], self.reach):
                last = torch.cat([past.values[:, -1], past.phases], 1)[:, None]
                phases = schema.future_phases(last[:, 0], self.reach + 1)[:, 1:]
                given = None if driven is None else driven[:, done : done + self.reach]
                past = past.extended(schema.fed_back(last, last.new_tensor(path), phases, given))
                quantiles = self._evaluated(past)
                path = self._median(quantiles)
                if rng is not None:
                    knots = self._knots_of(quantiles, np.arange(1, self.reach + 1))
                    logits = self._joint().logits(len(some), self.reach, rng)[..., None]
                    path = Distribution(knots, floor[:, None], whole[:, None]).draw(logits)[..., 0]
                later[some, done : done + self.reach] = path[:, : later.shape[1] - done]
        return later

    @cached_property
    def _quantiles(self) -> np.ndarray:
        chunks = np.array_split(self.origins, 1 + len(self) // CHUNK)
        return np.concatenate([self._evaluated(self._past(origins)) for origins in chunks])

    def _past(self, origins: np.ndarray) -> Past:
        rows, real = windows(self.inputs.bounds, origins, self.model.plan["window"])
        values, phases = self.inputs.features.tensor_split([len(self.model.schema.inputs)], dim=1)
        dates = phases[origins] if self.inputs.context.table.clock.periods else phases[origins] * torch.nan
        return Past(*(part.to(self.model.device) for part in (values[rows] * real[..., None], dates, real.sum(1))))

    @torch.no_grad()
    def _evaluated(self, past: Past) -> np.ndarray:
        return self.model.quantiles(past).numpy(force=True)

    def _median(self, quantiles: np.ndarray) -> np.ndarray:
        return np.maximum(quantiles[..., len(self.model.logits) // 2], self.outcomes.floor[0])

    def _knots_of(self, quantiles: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """Between the quantiles and beyond them the root is linear in the log-odds, so the tails have every moment."""
        roots = interpolate(np.sign(quantiles) * np.sqrt(np.abs(quantiles)), self.model.logits, LOGITS)
        return self.model.calibration.stretched(roots * np.abs(roots), steps)

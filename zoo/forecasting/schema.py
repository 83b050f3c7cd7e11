"""What a model reads and what it forecasts."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from datamodules.clock import Clock
from datamodules.table import Table
from zoo.forecasting.derived import Derived
from zoo.forecasting.panel import Panel

REMEMBERED = ("time", "id", "resample", "aggregate", "missing", "timezone", "max_gap", "calendar", "as_of")
"""The reader's settings that say what the data means, rather than how one file was saved."""


@dataclass(frozen=True)
class Schema:
    """A fitted model's task, in plain values that a checkpoint stores.

    Attributes:
        inputs: The columns that the model reads: the user's, then the `derived` ones.
        target: The columns that it forecasts.
        leads: The steps ahead that it was trained for, in rising order.
        step: The time step, as `Clock` takes it.
        threshold: The value beyond which each target is extreme.
        tail: `upper` or `lower`.
        base_rate: The share of extremes of each target before the test range.
        reading: The reader's settings in training, such as the time and id columns.
        data: The name of the data.
        fitted_rows: How many of its rows precede the test range.
        ranges: The lowest and the highest value of each target before the test range, in the model's units.
        outliers: The rule for lone, wild values: `drop` or `keep`.
        rule: The threshold as it was given.
        scored: The leads that were asked for, where rollouts reach them.
        derived: The inputs that are made from the user's.
        panel: Where each series has its own size and threshold.
    """

    inputs: list[str]
    target: list[str]
    leads: list[int]
    step: str | float | None
    threshold: list[float]
    tail: str
    base_rate: list[float]
    reading: dict[str, Any]
    data: str
    fitted_rows: int
    ranges: list[list[float]] | None = None
    outliers: str = "keep"
    rule: float | str = "q0.95"
    scored: list[int] | None = None
    derived: Derived = field(default_factory=dict)
    panel: Panel | None = None

    @classmethod
    def from_plain(cls, plain: dict[str, Any]) -> "Schema":
        fields: dict[str, Any] = plain | {"panel": plain.get("panel") and Panel(**plain["panel"])}
        return cls(**fields)

    @property
    def known(self) -> list[str]:
        """The columns whose future is given."""
        return list(dict.fromkeys(source for kind, source, _ in self.derived.values() if kind == "ahead"))

    @property
    def given(self) -> list[str]:
        """The columns that the user's data must have."""
        return list(dict.fromkeys([*(name for name in self.inputs if name not in self.derived), *self.known]))

    @property
    def ahead(self) -> list[int]:
        """Where the known columns' later values stand among the inputs."""
        return [self.inputs.index(name) for name, (kind, *_) in self.derived.items() if kind == "ahead"]

    @property
    def driven(self) -> list[int]:
        """Those, and then the gaps: the inputs that a rollout is given step by step."""
        return self.ahead + [self.inputs.index(name) for name, (kind, *_) in self.derived.items() if kind == "gap"]

    @property
    def reported(self) -> list[int]:
        """The leads that the user asked for."""
        return self.scored or self.leads

    @property
    def clock(self) -> Clock:
        return Clock(self.step)

    @property
    def fed(self) -> list[int] | None:
        """Where each target stands among the inputs, or None unless all of them do."""
        return [self.inputs.index(name) for name in self.target] if {*self.target} <= {*self.inputs} else None

    @property
    def rolls(self) -> bool:
        """Whether forecasts can be fed back as inputs."""
        return self.fed is not None and self.leads[0] == 1

    def features(self, table: Table, names: list[str] | None = None) -> Tensor:
        """What the model is called with, [rows, features]: its inputs, then the phase of each calendar cycle.

        `names` are the table's names for the inputs, where they differ from the model's. Derived ones are then 0.
        """
        phases = np.zeros((len(table), len(self.clock.periods)))
        if phases.size and table.clock.periods:
            phases = table.clock.phases(table.time)
        values = table.values[:, table.locate(names or self.inputs)]
        return torch.from_numpy(
            np.concatenate([values, np.zeros((len(table), len(self.inputs) - values.shape[1])), phases], axis=1)
        )

    def future_phases(self, last: Tensor, steps: int) -> Tensor:
        """The phases [batch, steps, cycles] at the features `last` [batch, features] and the steps after it."""
        ahead = torch.arange(steps).to(last)[:, None] / last.new_tensor(self.clock.periods)
        return (last[:, None, len(self.inputs) :] + ahead) % 1

    def fed_back(self, last: Tensor, values: Tensor, phases: Tensor, known: Tensor | None = None) -> Tensor:
        """The features [batch, steps, features] that follow `last` [batch, 1, features], given the targets' values,
        and those of the first `driven` inputs."""
        held = last[..., : len(self.inputs)].expand(-1, values.shape[1], -1)
        if known is not None:
            held = held.index_copy(2, torch.tensor(self.driven[: known.shape[2]], device=last.device), known.to(held))
        return torch.cat([held.index_copy(2, torch.tensor(self.fed, device=last.device), values), phases], 2)

"""What a model reads and what it forecasts."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from datamodules.clock import Clock
from datamodules.module import SeriesData
from datamodules.splits import TEST
from datamodules.table import Table
from datamodules.threshold import beyond

REMEMBERED = ("time", "id", "resample", "aggregate", "missing", "timezone", "max_gap", "calendar")
"""The reader's settings that say what the data means, rather than how one file was saved."""


@dataclass(frozen=True)
class Schema:
    """A fitted model's task, in plain values that a checkpoint stores.

    Attributes:
        inputs: The columns that the model reads.
        target: The columns that it forecasts.
        leads: The steps ahead that it was trained for, in rising order.
        step: The time step, as `Clock` takes it.
        threshold: The value beyond which each target is extreme.
        tail: `upper` or `lower`.
        base_rate: The share of extremes of each target before the test range.
        reading: The reader's settings in training, such as the time and id columns.
        data: The name of the data.
        fitted_rows: How many of its rows precede the test range.
        ranges: The lowest and the highest value of each target before the test range, where they are known.
        outliers: The rule for lone, wild values: `drop` or `keep`.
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

    @classmethod
    def of(cls, data: SeriesData, inputs: list[str]) -> "Schema":
        """The task that `data` sets a model that reads `inputs`."""
        known = data.actual[data.part < TEST]
        rate = beyond(known, data.threshold, data.tail).sum(0) / np.isfinite(known).sum(0)
        return cls(
            inputs=inputs,
            target=list(data.target),
            leads=list(data.leads),
            step=data.table.clock.step,
            threshold=data.threshold.tolist(),
            tail=data.tail,
            base_rate=rate.tolist(),
            reading={key: value for key, value in data.options.items() if key in REMEMBERED},
            data=data.name,
            fitted_rows=len(known),
            ranges=[np.nanmin(known, 0).tolist(), np.nanmax(known, 0).tolist()],
            outliers=data.outliers,
        )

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

        `names` are the table's names for the inputs, where they differ from the model's.
        """
        phases = np.zeros((len(table), len(self.clock.periods)))
        if phases.size and table.clock.periods:
            phases = table.clock.phases(table.time)
        values = table.values[:, table.locate(names or self.inputs)]
        return torch.from_numpy(np.concatenate([values, phases], axis=1))

    def future_phases(self, last: Tensor, steps: int) -> Tensor:
        """The phases [batch, steps, cycles] at the features `last` [batch, features] and the steps after it."""
        ahead = torch.arange(steps).to(last)[:, None] / last.new_tensor(self.clock.periods)
        return (last[:, None, len(self.inputs) :] + ahead) % 1

    def fed_back(self, last: Tensor, values: Tensor, phases: Tensor) -> Tensor:
        """The features [batch, steps, features] that follow `last` [batch, 1, features], given the targets' values."""
        held = last[..., : len(self.inputs)].expand(-1, values.shape[1], -1)
        return torch.cat([held.index_copy(2, torch.tensor(self.fed, device=last.device), values), phases], 2)

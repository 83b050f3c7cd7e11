"""A feed-forward network on a delay embedding."""

from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from datamodules.errors import check_number
from datamodules.module import SeriesData
from datamodules.splits import TRAIN
from zoo.core.autoregression import embed
from zoo.core.contract import State
from zoo.core.network import Network


class FFNN(Network):
    """A multilayer perceptron on z(t), z(t − s), …, z(t − (m − 1)s) and the calendar.

    After Asch et al., "Model-assisted deep learning of rare extreme events from partial observations".

    Args:
        hidden_size: Units in each hidden layer.
        layers: The number of hidden layers.
        delays: m.
        spacing: s. `auto` takes the lag at which the inputs' autocorrelation has fallen to 0.9.
    """

    name = "ffnn"

    def __init__(
        self,
        hidden_size: int = 128,
        layers: int = 3,
        delays: int = 6,
        spacing: int | str = "auto",
        **shared: Any,
    ) -> None:
        super().__init__(**shared)
        check_number("model.hidden_size", self.settings.hidden_size, 1, 8192, whole=True)
        check_number("model.layers", self.settings.layers, 1, 64, whole=True)
        check_number("model.delays", self.settings.delays, 1, 4096, whole=True)
        if spacing != "auto":
            check_number("model.spacing", self.settings.spacing, 1, 4096, whole=True)

    def choose(self, data: SeriesData) -> dict[str, Any]:
        plan, spacing = super().choose(data), self.settings.spacing
        if spacing == "auto":
            values = data.table.values[data.part == TRAIN][:100_000, data.table.locate(self.schema.inputs)]
            spacing = _spacing(values)
        reach = max(plan["reach"], (self.settings.delays - 1) * spacing)
        return plan | {"spacing": spacing, "reach": reach, "warmup": reach + 1, "pace": self.pace(data, spacing)}

    def body(self) -> tuple[nn.Module, int]:
        first = (2 * self.settings.delays - 1) * len(self.schema.inputs) + self.known
        sizes = [first] + [self.settings.hidden_size] * self.settings.layers
        layers = [part for pair in pairwise(sizes) for part in (nn.Linear(*pair), nn.GELU())]
        return nn.Sequential(*layers), sizes[-1]

    def hidden(self, line: Tensor, known: Tensor, state: State | None) -> tuple[Tensor, State]:
        delayed = embed(line, known.shape[1], self.settings.delays, self.plan["spacing"])
        changes = delayed.unflatten(2, (self.settings.delays, -1)).diff(dim=2) / self.paces
        return self.network["body"](torch.cat([delayed, changes.flatten(2), known], 2)), {}


def _spacing(values: np.ndarray) -> int:
    """The longest lag at which every column still has an autocorrelation of 0.9, within reason."""
    limit, spacing = 0.2 * values.var(0), 1
    while spacing < min(32, len(values) // 500):
        if (np.square(values[spacing + 1 :] - values[: -spacing - 1]).mean(0) > limit).any():
            break
        spacing += 1
    return spacing

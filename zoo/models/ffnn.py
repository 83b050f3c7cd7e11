"""A feed-forward network on a delay embedding."""

from itertools import pairwise
from typing import Any

from torch import Tensor, nn

from datamodules.errors import check_number
from zoo.core.network import NOISY_DELAYS, Network
from zoo.core.smoothness import Smoothness
from zoo.forecasting.contract import State


class FFNN(Network):
    """A multilayer perceptron on z(t), z(t − s), …, z(t − (m − 1)s), their differences and the calendar.

    After Asch et al., "Model-assisted deep learning of rare extreme events from partial observations".

    Args:
        hidden_size: Units in each hidden layer.
        layers: The number of hidden layers.
        delays: m. `auto` takes 4; 6 of a smooth signal; and 32 of one under noise, each the mean over its s steps.
        spacing: s. `auto` takes the lag at which the inputs' autocorrelation has fallen to 0.9.
    """

    name = "ffnn"

    def __init__(
        self,
        hidden_size: int = 128,
        layers: int = 3,
        delays: int | str = "auto",
        spacing: int | str = "auto",
        **shared: Any,
    ) -> None:
        super().__init__(**shared)
        check_number("model.hidden_size", self.settings.hidden_size, 1, 8192, whole=True)
        check_number("model.layers", self.settings.layers, 1, 64, whole=True)
        for key in ("delays", "spacing"):
            if self.settings[key] != "auto":
                check_number(f"model.{key}", self.settings[key], 1, 4096, whole=True)

    def embedding(self, smoothness: Smoothness) -> tuple[int, int]:
        delays = self.settings.delays
        if delays == "auto":
            delays = NOISY_DELAYS if smoothness.noisy else 6 if smoothness.spacing > 1 else 4
        return delays, smoothness.spacing if self.settings.spacing == "auto" else self.settings.spacing

    def body(self, features: int) -> tuple[nn.Module, int]:
        sizes = [features] + [self.settings.hidden_size] * self.settings.layers
        layers = [part for pair in pairwise(sizes) for part in (nn.Linear(*pair), nn.GELU())]
        return nn.Sequential(*layers), sizes[-1]

    def hidden(self, features: Tensor, state: State | None) -> tuple[Tensor, State]:
        return self.network["body"](features), {}

"""A stacked long short-term memory network."""

from typing import Any

from torch import Tensor, nn

from datamodules.errors import check_number
from zoo.core.network import NOISY_DELAYS, Network
from zoo.core.smoothness import Smoothness
from zoo.forecasting.contract import State


class LSTM(Network):
    """Hochreiter and Schmidhuber, "Long short-term memory", on the last two inputs and the calendar.

    A smooth signal under noise needs more memory than windows can teach, so there it sees a delay embedding too.

    Args:
        hidden_size: Cells in each layer.
        layers: The number of layers.
        window: Steps in a training window. The state forms in the first half, and the second half is scored.
        batch_size: Windows in a batch.
    """

    name = "lstm"

    def __init__(
        self,
        hidden_size: int = 48,
        layers: int = 2,
        window: int = 48,
        batch_size: int = 32,
        **shared: Any,
    ) -> None:
        super().__init__(batch_size=batch_size, **shared)
        check_number("model.hidden_size", self.settings.hidden_size, 1, 4096, whole=True)
        check_number("model.layers", self.settings.layers, 1, 16, whole=True)
        check_number("model.window", self.settings.window, 2, 10_000, whole=True)
        self.settle = self.settings.window // 2
        self.span = self.settings.window - self.settle

    def embedding(self, smoothness: Smoothness) -> tuple[int, int]:
        return (NOISY_DELAYS, smoothness.spacing) if smoothness.noisy else (2, 1)

    def body(self, features: int) -> tuple[nn.Module, int]:
        size = self.settings.hidden_size
        return nn.LSTM(features, size, self.settings.layers, batch_first=True), size

    def hidden(self, features: Tensor, state: State | None) -> tuple[Tensor, State]:
        cells = state and tuple(state[key].transpose(0, 1).contiguous() for key in ("hidden", "cells"))
        outputs, (hidden, cells) = self.network["body"](features, cells)
        return outputs, {"hidden": hidden.transpose(0, 1), "cells": cells.transpose(0, 1)}

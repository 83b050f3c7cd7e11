"""A stacked long short-term memory network."""

from typing import Any

from torch import Tensor, nn

from datamodules.errors import check_number
from zoo.core.contract import State
from zoo.core.network import Network


class LSTM(Network):
    """Hochreiter and Schmidhuber, "Long short-term memory", on the present inputs and the calendar.

    Args:
        hidden_size: Cells in each layer.
        layers: The number of layers.
        window: Steps in a training window. The state forms in the first half, and the second half is scored.
        learning_rate: The highest learning rate.
        batch_size: Windows in a batch.
    """

    name = "lstm"

    def __init__(
        self,
        hidden_size: int = 48,
        layers: int = 2,
        window: int = 48,
        learning_rate: float = 0.01,
        batch_size: int = 16,
        **shared: Any,
    ) -> None:
        super().__init__(learning_rate=learning_rate, batch_size=batch_size, **shared)
        check_number("model.hidden_size", self.settings.hidden_size, 1, 4096, whole=True)
        check_number("model.layers", self.settings.layers, 1, 16, whole=True)
        check_number("model.window", self.settings.window, 2, 10_000, whole=True)
        self.settle = self.settings.window // 2
        self.span = self.settings.window - self.settle

    def body(self) -> tuple[nn.Module, int]:
        size, inputs = self.settings.hidden_size, len(self.schema.inputs) + self.known
        return nn.LSTM(inputs, size, self.settings.layers, batch_first=True), size

    def hidden(self, line: Tensor, known: Tensor, state: State | None) -> tuple[Tensor, State]:
        cells = state and tuple(state[key].transpose(0, 1).contiguous() for key in ("hidden", "cells"))
        outputs, (hidden, cells) = self.network["body"](self.drive(line, known), cells)
        return outputs, {"hidden": hidden.transpose(0, 1), "cells": cells.transpose(0, 1)}

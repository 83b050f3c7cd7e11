"""A stacked long short-term memory network."""

from typing import Any

import torch
from torch import Tensor, nn

from datamodules.errors import check_number
from zoo.core.contract import State
from zoo.core.network import Network


class LSTM(Network):
    """Hochreiter and Schmidhuber, "Long short-term memory", on the present inputs, their last change and the calendar.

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

    def body(self) -> tuple[nn.Module, int]:
        size, inputs = self.settings.hidden_size, 2 * len(self.schema.inputs) + self.known
        return nn.LSTM(inputs, size, self.settings.layers, batch_first=True), size

    def hidden(self, line: Tensor, known: Tensor, state: State | None) -> tuple[Tensor, State]:
        cells = state and tuple(state[key].transpose(0, 1).contiguous() for key in ("hidden", "cells"))
        changes = line[:, -known.shape[1] - 1 :].diff(dim=1) / self.paces
        outputs, (hidden, cells) = self.network["body"](torch.cat([self.drive(line, known), changes], 2), cells)
        return outputs, {"hidden": hidden.transpose(0, 1), "cells": cells.transpose(0, 1)}

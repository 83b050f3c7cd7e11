"""How far inputs lie outside all that a model has learned from.

One series of a panel can outgrow its size many times over. A correction is arbitrary there, and gives way.
"""

import torch
from torch import Tensor

from zoo.forecasting.contract import SequenceMap
from zoo.forecasting.view import View

STRANGE = 0.25
"""Most of the correction is gone for inputs so many deviations outside those of the fit."""


def box_of(model: SequenceMap, data: View) -> list[list[float]]:
    """The lowest and the highest of each encoded input before the test range."""
    table = data.before_test().measured
    z = model.input_scaler.encode_array(table.values[:, table.locate(model.schema.inputs)])
    return [z.min(0).tolist(), z.max(0).tolist()]


def strangeness(box: list[list[float]], line: Tensor, steps: int, lags: int) -> Tensor:
    """From 0 to 1, [batch, steps, 1]: at each of the last steps of `line`, that of the `lags` rows up to it."""
    low, high = line.new_tensor(box)
    beyond = torch.maximum(low - line, line - high).amax(2, keepdim=True).clamp(min=0)
    return 1 - torch.exp(-(beyond[:, 1 - lags - steps :].unfold(1, lags, 1).amax(3) / STRANGE).square())

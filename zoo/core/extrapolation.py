"""An out-of-distribution score: how far inputs lie outside all that a model has learned from.

One series of a panel can outgrow its size many times over. A nonlinear correction is arbitrary there, and gives way.
"""

import torch
from torch import Tensor

from zoo.data.scaler import Scaler
from zoo.data.training import TrainingData

WIDTH = 0.25
"""Most of the correction is gone for inputs so many deviations outside those of the fit."""


def box_of(scaler: Scaler, data: TrainingData) -> list[list[float]]:
    """The lowest and the highest of each encoded input."""
    z = scaler.encode_array(data.measured.values[:, data.table.locate(data.inputs)])
    return [z.min(0).tolist(), z.max(0).tolist()]


def out_of_distribution(box: list[list[float]], buffer: Tensor, steps: int, lags: int) -> Tensor:
    """The score [batch, steps, 1], from 0 to 1, of the `lags` rows up to each of a lag buffer's last steps."""
    low, high = buffer.new_tensor(box)
    beyond = torch.maximum(low - buffer, buffer - high).amax(2, keepdim=True).clamp(min=0)
    return 1 - torch.exp(-(beyond[:, 1 - lags - steps :].unfold(1, lags, 1).amax(3) / WIDTH).square())

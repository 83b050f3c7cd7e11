"""Between the user's units and the standardised values that models work on."""

import numpy as np
import torch
from torch import Tensor, nn

from datamodules.errors import UserError

POWERS = {"none": 1.0, "sqrt": 0.5, "log": 0.0}


class Scaler(nn.Module):
    """z = (T(max(x, floor)) − mean) / deviation for each column of [..., columns].

    T is the identity, the signed square root, or log(x + offset). The floor is 0 for a column that cannot
    be negative, so that a revision below zero counts as 0 and no forecast lies under it.
    """

    power: Tensor
    offset: Tensor
    floor: Tensor
    mean: Tensor
    deviation: Tensor

    def __init__(self, columns: int) -> None:
        super().__init__()
        start = {"power": 1.0, "offset": 0.0, "floor": -torch.inf, "mean": 0.0, "deviation": 1.0}
        for name, value in start.items():
            self.register_buffer(name, torch.full((columns,), value, dtype=torch.float64))

    def fit(self, column: int, name: str, values: np.ndarray, transform: str, nonnegative: bool | str) -> None:
        """Learn one column from its training values, in order of time."""
        bounded = _cannot_be_negative(values) if nonnegative == "auto" else bool(nonnegative)
        values = values.clip(0) if bounded else values
        if transform == "auto":
            transform = "sqrt" if _root_helps(values) else "none"
        if transform == "log" and bounded:
            self.offset[column] = float(values[values > 0].min(initial=1))
        elif transform == "log" and values.min() <= 0:
            raise UserError(f"{name!r} goes down to {values.min():g} and has no logarithm. Use model.transform=none.")
        self.power[column], self.floor[column] = POWERS[transform], 0 if bounded else -torch.inf
        shaped = _transform(torch.from_numpy(values)[:, None], self.power[[column]], self.offset[[column]])
        self.mean[column] = shaped.mean()
        self.deviation[column] = shaped.std() if values.min() < values.max() else 1

    def encode(self, values: Tensor) -> Tensor:
        return (_transform(values.double().maximum(self.floor), self.power, self.offset) - self.mean) / self.deviation

    def decode(self, z: Tensor) -> Tensor:
        values = z * self.deviation + self.mean
        if (self.power != 1).any():
            values = torch.where(self.power == 0.5, values * values.abs(), values)
            values = torch.where(self.power == 0, values.exp() - self.offset, values)
        return values.maximum(self.floor)

    @property
    def encoded_floor(self) -> Tensor:
        """The lowest z of each column: −inf where there is none."""
        return torch.where(self.floor == 0, self.encode(self.floor.nan_to_num(neginf=1)), self.floor)


def _transform(values: Tensor, power: Tensor, offset: Tensor) -> Tensor:
    if (power == 1).all():
        return values
    if ((power == 0) & (values + offset <= 0)).any():
        raise UserError("This model takes logarithms, and the data reaches 0. Train with model.transform=sqrt.")
    values = torch.where(power == 0.5, values.sign() * values.abs().sqrt(), values)
    return torch.where(power == 0, (values + offset).log(), values)


def _cannot_be_negative(values: np.ndarray) -> bool:
    """Counts, which may hold a rare negative revision, and amounts that pile up at zero, such as rain."""
    if (values == values.round()).all():
        return bool(np.mean(values < 0) <= 0.01)
    return bool(values.min() == 0 and np.mean(values == 0) >= 0.02)


def _root_helps(values: np.ndarray) -> bool:
    """Whether steps grow with the level, and squaring a forecast of the root would add little bias."""
    steps, level = np.abs(np.diff(values)), values[1:] + values[:-1]
    if values.min() < 0 or len(steps) < 3 or not (np.ptp(steps) and np.ptp(level)):
        return False
    bias = np.mean(np.diff(np.sqrt(values)) ** 2) / 2
    return bool(np.corrcoef(steps, level)[0, 1] > 0.2 and bias**2 < 0.03 * np.mean(steps**2) / 2)

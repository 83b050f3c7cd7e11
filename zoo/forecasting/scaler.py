"""Between the user's units and the standardised values that models work on."""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from datamodules.errors import UserError

POWERS = {"none": 1.0, "sqrt": 0.5, "fourth_root": 0.25, "log": 0.0}


class Scaler(nn.Module):
    """z = (T(max(x, floor)) − mean) / deviation for each column of [..., columns].

    T is the identity, a signed root, or log(x + offset). The floor is 0 for a column that cannot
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
        self._powers = {1.0}  # kept outside the tensors, so that torch.export meets no branch on their values

    def fit(
        self, column: int, name: str, values: np.ndarray, transform: str, nonnegative: bool, panel: bool = False
    ) -> None:
        """Learn one column from its training values, in order of time. A `panel` may get the stronger root."""
        values = values.clip(0) if nonnegative else values
        if transform == "auto":
            transform = "sqrt" if _root_helps(values) else "none"
            if panel and transform == "sqrt" and _grows_by_factors(values):
                transform = "fourth_root"
        if transform == "log" and nonnegative and values.min() <= 0:
            self.offset[column] = float(values[values > 0].min(initial=1))
        elif transform == "log" and nonnegative and (values == values.round()).all():
            self.offset[column] = 1
        elif transform == "log" and values.min() <= 0:
            raise UserError(f"{name!r} goes down to {values.min():g} and has no logarithm. Use model.transform=none.")
        self.power[column], self.floor[column] = POWERS[transform], 0 if nonnegative else -torch.inf
        self._powers.add(POWERS[transform])
        shaped = self._transform(torch.from_numpy(values)[:, None], [column])
        self.mean[column] = shaped.mean()
        self.deviation[column] = shaped.std() if values.min() < values.max() else 1

    def pool(self) -> None:
        """Give all columns the mean and the deviation of all together, and the lowest floor."""
        self.deviation[:] = (self.deviation.square().mean() + self.mean.var(correction=0)).sqrt()
        self.mean[:], self.floor[:], self.offset[:] = self.mean.mean(), self.floor.min(), self.offset.max()

    def encode(self, values: Tensor) -> Tensor:
        return (self._transform(values.double().maximum(self.floor)) - self.mean) / self.deviation

    def decode(self, z: Tensor) -> Tensor:
        return self.unscale(z).maximum(self.floor)

    def unscale(self, z: Tensor) -> Tensor:
        """`decode` without the floor."""
        values = z * self.deviation + self.mean
        for power in self._roots:
            values = torch.where(self.power == power, values * values.abs() ** (1 / power - 1), values)
        if 0 in self._powers:
            values = torch.where(self.power == 0, (values * (self.power == 0)).exp() - self.offset, values)
        return values

    def encode_array(self, values: np.ndarray) -> np.ndarray:
        return self.encode(torch.from_numpy(values).to(self.mean.device)).cpu().numpy()

    @property
    def encoded_floor(self) -> Tensor:
        """The lowest z of each column: −inf where there is none."""
        bounded = (self.floor == 0) & ((self.power != 0) | (self.offset > 0))
        return torch.where(bounded, self.encode((~bounded).double()), -torch.inf)

    @property
    def _roots(self) -> list[float]:
        return [power for power in (0.5, 0.25) if power in self._powers]

    def _transform(self, values: Tensor, columns: Any = slice(None)) -> Tensor:
        """A branch that is not taken gets harmless values: its gradient would otherwise spread NaN."""
        power, offset = self.power[columns], self.offset[columns]
        for one in self._roots:
            root = (power == one) & (values != 0)
            values = torch.where(root, values.sign() * torch.where(root, values.abs(), 1) ** one, values)
        if 0 in self._powers:
            shifted = torch.where(power == 0, values + offset, 1)
            if not torch.compiler.is_compiling() and (shifted <= 0).any():
                raise UserError("This model takes logarithms, and the data reaches 0. Train with model.transform=sqrt.")
            values = torch.where(power == 0, shifted.log(), values)
        return values

    def _load_from_state_dict(self, *args: Any) -> None:
        super()._load_from_state_dict(*args)
        self._powers = set(self.power.tolist())


def _grows_by_factors(values: np.ndarray) -> bool:
    """Whether the values span more than a factor of ten, in waves of many steps, as epidemics do."""
    (low, high), roots = np.quantile(values, [0.05, 0.95]), np.sqrt(values)
    return bool(high > 10 * low and np.abs(np.diff(roots)).mean() < 0.4 * roots.std())


def _root_helps(values: np.ndarray) -> bool:
    """Whether steps grow with the level, and squaring a forecast of the root would add little bias."""
    steps, level = np.abs(np.diff(values)), values[1:] + values[:-1]
    if values.min() < 0 or len(steps) < 3 or not (np.ptp(steps) and np.ptp(level)):
        return False
    bias = np.mean(np.diff(np.sqrt(values)) ** 2) / 2
    return bool(np.corrcoef(steps, level)[0, 1] > 0.2 and bias**2 < 0.03 * np.mean(steps**2) / 2)

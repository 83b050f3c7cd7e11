"""Between the user's units and the standardised values that models work on."""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from datamodules.errors import UserError

POWERS = {"none": 1.0, "sqrt": 0.5, "fourth_root": 0.25, "log": 0.0}
LARGEST_LOGARITHM = 690.0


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

    def fit(self, column: int, name: str, values: np.ndarray, transform: str, nonnegative: bool) -> None:
        """Learn one column from its training values."""
        values = values.clip(0) if nonnegative else values
        if transform == "log" and nonnegative and values.min() <= 0:
            self.offset[column] = float(values[values > 0].min(initial=1))
        elif transform == "log" and nonnegative and (values == values.round()).all():
            self.offset[column] = 1
        elif transform == "log" and values.min() <= 0:
            raise UserError(f"{name!r} goes down to {values.min():g} and has no logarithm. Use model.transform=none.")
        self.power[column] = POWERS[transform]
        self.floor[column] = 0 if nonnegative else -torch.inf
        self._powers = set(self.power.tolist())
        shaped = self._transform(torch.from_numpy(values)[:, None], [column])
        self.mean[column] = shaped.mean()
        self.deviation[column] = shaped.std() if values.min() < values.max() else 1

    def pool(self) -> None:
        """Give all columns the mean and the deviation of all together, and the lowest floor."""
        self.deviation[:] = (self.deviation.square().mean() + self.mean.var(correction=0)).sqrt()
        self.mean[:] = self.mean.mean()
        self.floor[:] = self.floor.min()
        self.offset[:] = self.offset.max()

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

    def unscale_knots(self, knots: np.ndarray) -> np.ndarray:
        """`unscale` for quantiles [..., columns, knots], in place and in a fraction of the time."""
        knots *= self.deviation.numpy(force=True)[:, None]
        knots += self.mean.numpy(force=True)[:, None]
        for column, power in enumerate(self.power.tolist()):
            own = knots[..., column, :]
            if power == 0:
                own[:] = np.exp(own.clip(max=LARGEST_LOGARITHM)) - float(self.offset[column])
            elif power != 1:
                own *= np.abs(own) ** (1 / power - 1)
        return knots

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
        if self._powers == {0.5} and not values.requires_grad:
            return values.abs().sqrt().copysign(values)
        power = self.power[columns]
        for one in self._roots:
            root = (power == one) & (values != 0)
            values = torch.where(root, values.sign() * torch.where(root, values.abs(), 1) ** one, values)
        if 0 in self._powers:
            shifted = torch.where(power == 0, values + self.offset[columns], 1)
            if not torch.compiler.is_compiling() and (shifted <= 0).any():
                raise UserError("This model takes logarithms, and the data reaches 0. Train with model.transform=sqrt.")
            values = torch.where(power == 0, shifted.log(), values)
        return values

    def _load_from_state_dict(self, *args: Any) -> None:
        super()._load_from_state_dict(*args)
        self._powers = set(self.power.tolist())

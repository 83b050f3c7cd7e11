"""Ridge autoregression: the baseline that a nonlinear model has to beat."""

from typing import Any

from torch import Tensor

from zoo.core.readout import LinearReadout
from zoo.reservoir.polynomial import monomials


class Linear(LinearReadout):
    """The linear path alone, with no correction. Its settings are those of `Autoregression`."""

    name = "linear"

    def candidates(self, plan: dict[str, Any]) -> list[dict[str, Any]]:
        return [{}, {"lags": min(4, plan["lags"])}]

    def is_nonlinear(self, loss: float) -> bool:
        return False

    def polynomial(self) -> tuple[Tensor, float]:
        return monomials([], 1), 0.0

    @property
    def memory(self) -> int:
        return super().memory if self.separate else self.plan["lags"]

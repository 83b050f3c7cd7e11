"""Ridge autoregression: the baseline that a nonlinear model has to beat."""

from torch import Tensor

from zoo.core.autoregression import Autoregression
from zoo.forecasting.contract import State


class Linear(Autoregression):
    """The linear path alone, with no correction. Its settings are those of `Autoregression`."""

    name = "linear"

    def design(self, inputs: Tensor, state: State | None = None) -> Tensor:
        return self.regressors(*self.delay(inputs, state)[:2])

    def step_weights(self) -> Tensor:
        return self.linear[self.version, :, : len(self.schema.target)]

    def set_step_weights(self, weights: Tensor) -> None:
        self.step_weights().copy_(weights)

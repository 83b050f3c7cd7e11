"""Ridge autoregression: the baseline that a nonlinear model has to beat."""

from typing import Any

from zoo.core.readout import LinearReadout


class Linear(LinearReadout):
    """The linear path alone, with no correction. Its settings are those of `Autoregression`."""

    name = "linear"
    state_memory = 0

    def candidates(self, plan: dict[str, Any]) -> list[dict[str, Any]]:
        return [{}, {"lags": min(4, plan["lags"])}]

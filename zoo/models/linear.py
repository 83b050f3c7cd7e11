"""Ridge autoregression: the baseline that a nonlinear model has to beat."""

from zoo.core.autoregression import Autoregression


class Linear(Autoregression):
    """The linear path alone, with no correction. Its settings are those of `Autoregression`."""

    name = "linear"

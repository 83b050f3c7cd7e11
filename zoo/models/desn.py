"""A deep echo state network."""

from typing import Any

from zoo.models.esn import ESN


class DESN(ESN):
    """Stacked reservoirs with one readout over all, as in Lim, Giorgini, Moon and Wettlaufer, "Predicting rare
    events in multiscale dynamical systems using machine learning". The settings are those of `ESN`.
    """

    name = "desn"

    def __init__(self, units: int = 600, layers: int = 2, **shared: Any) -> None:
        super().__init__(units=units, layers=layers, **shared)

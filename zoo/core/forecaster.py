"""The base class of every model: what its author writes."""

from typing import Any, ClassVar

from torch import Tensor

from datamodules.errors import check_choice, check_number
from datamodules.module import SeriesData
from zoo.forecasting.contract import State
from zoo.forecasting.scaler import POWERS
from zoo.plain import plain
from zoo.training.lifecycle import Lifecycle


class Forecaster(Lifecycle):
    """A model that takes its columns and its scaling from the data that it is fitted on.

    Write `forward`, and as you need them the other methods here. A fit calls `reads`, `choose`, `build` and `learn`,
    in that order; loading calls `build` alone. Fitting, saving, tables of forecasts and their distribution are
    inherited. To train by gradient, subclass `Network` or `Descent`.

    Args:
        transform: Of the targets: `none`, `sqrt`, `fourth_root`, `log`, or `auto`, which takes the root of a series
            whose steps grow with its level, and the fourth root of a panel that grows by factors.
        nonnegative: Whether forecasts stop at zero; `auto` says so of a series that has never been negative.
        seed: The seed of the weights and of the order of batches.

    Attributes:
        name: The word after `model=`.
        settings: The constructor's arguments, as attributes.
        schema: What the model reads and forecasts.
        plan: What `choose` returned.
        input_scaler, target_scaler: They `encode` the user's units, and `decode` them again.
    """

    name: ClassVar[str]

    def __init__(self, transform: str = "auto", nonnegative: bool | str = "auto", seed: int = 0) -> None:
        super().__init__()
        self.save_hyperparameters()
        self.hparams.update(plain(dict(self.hparams)))
        check_choice("model.transform", transform, ["auto", *POWERS])
        check_choice("model.nonnegative", str(nonnegative).lower(), ["auto", "true", "false"])
        check_number("seed", self.settings.seed, 0, 2**32, whole=True)

    def forward(self, inputs: Tensor, state: State | None = None) -> tuple[Tensor, State]:
        """Features [batch, time, features] to float64 forecasts [batch, time, leads, targets], and the state.

        The features are the inputs in the user's units, then the phase of each calendar cycle. Feeding a series in
        pieces, passing the state on, must give what feeding it whole gives. Leave the state that you are given alone.
        """
        raise NotImplementedError

    def reads(self, data: SeriesData) -> list[str]:
        """The columns that the model will read."""
        return list(data.inputs)

    def choose(self, data: SeriesData) -> dict[str, Any]:
        """The `plan`: sizes and settings that depend on the data, in plain values. Its `warmup` is the rows that a
        state needs to form."""
        return {}

    def build(self) -> None:
        """Create the parameters and buffers, from `schema` and `plan` alone."""

    def learn(self, data: SeriesData) -> None:
        """Fit whatever has a closed form. It runs once, before any gradient step."""

    def diagnostics(self, data: SeriesData) -> dict[str, float]:
        """Figures of the model's own, for `metrics.json`."""
        return {}

"""A model with a distribution: by default the one that its held-out errors give."""

from collections.abc import Callable
from typing import Self

import numpy as np
import torch
from torch import Tensor

from datamodules.errors import UserError
from zoo.forecasting.contract import Noise, SequenceMap
from zoo.forecasting.running import Track
from zoo.forecasting.seen import Fingerprint
from zoo.uncertainty.calibration import Calibration, Recent
from zoo.uncertainty.distribution import Distribution

RECENT = 200
"""The rows before an origin whose errors shape its distribution."""
Knots = Callable[[np.ndarray, int], np.ndarray]
"""From places on a track and the position of a lead to the knots [places, targets, knots] of what follows there."""


class Calibrated(SequenceMap):
    """A model that has a distribution of its own overrides `channels`, `marginals` and perhaps `noise`.

    Attributes:
        calibration: The held-out errors, once the fit has ended.
        calibrates: Set it to False for a fit whose distribution nobody will ask for.
        measured_steps: The most steps past the trained leads for which errors are measured.
        seen: What tells the rows of its own fit, and of those that it builds on.
        stand_in: For a model whose rollouts diverge, the one that forecasts after `handover` steps; see `Relay`.
    """

    calibration: Calibration | None = None
    calibrates: bool = True
    measured_steps: int = 64
    seen: list[Fingerprint]
    stand_in: "Calibrated | None"
    handover: int = 0

    def marginals(self, track: Track) -> Knots:
        """The distributions at the trained leads, in the user's units."""
        calibration, recent, scaler = self.errors(), self.recent(track), self.target_scaler

        def knots(places: np.ndarray, index: int) -> np.ndarray:
            forecast = scaler.encode_array(track.made[places, index, :, 0])
            return self.decoded(calibration.knots(self.schema.leads[index], forecast, recent.at(places)))

        return knots

    def noise(self, paths: int, steps: int, rng: np.random.Generator, scale: np.ndarray | float = 1.0) -> Noise:
        """The one-step errors of sample paths: like the held-out ones, times `scale` [paths, 1, targets]."""
        errors = self.errors().errors[0]
        shocks = self.errors().standard_errors(paths, steps, rng) * scale
        if all(np.ptp(one.sizes) == 0 for one in errors):
            return torch.from_numpy(shocks * [one.sizes[0] for one in errors]).to(self.device)

        def by_level(step: int, now: Tensor, forecast: Tensor) -> Tensor:
            sizes = [one.size(z) for one, z in zip(errors, forecast.cpu().numpy().T, strict=True)]
            return torch.from_numpy(shocks[:, step] * np.stack(sizes, axis=1)).to(self.device)

        return by_level

    def at_every_lead(self) -> Self:
        """The model as it forecasts a future. One that knows more leads than its task has gives them all."""
        return self

    @property
    def freedom(self) -> float:
        """The effective number of fitted parameters, as far as it is known. Each makes the training errors flatter."""
        return 0.0

    def is_nonlinear(self, loss: float) -> bool:
        """Whether a validation loss shows dynamics that a linear model misses. Errors then spread along those."""
        return False

    def errors(self) -> Calibration:
        if self.calibration is None:
            raise UserError("This model's fit did not finish, so its errors are not known. Resume it, or fit again.")
        return self.calibration

    def recent(self, track: Track) -> Recent:
        """What the errors along a track say at each of its rows, if the model will have its truths in use."""
        forecast = self.target_scaler.encode_array(track.due(0, self.schema.leads[0]))
        watched = np.where(np.isin(self.schema.target, self.schema.inputs), track.actual, np.nan)
        return self.errors().recent(forecast, self.target_scaler.encode_array(watched) - forecast, track.first)

    def decoded(self, knots: np.ndarray) -> np.ndarray:
        """Knots [..., targets, knots] from the scaler's units to the user's. The floor is left to the distribution."""
        z = torch.from_numpy(knots).to(self.device).transpose(-1, -2)
        return self.target_scaler.unscale(z).transpose(-1, -2).clamp(max=1e300).cpu().numpy()

    def distribution(self, knots: np.ndarray, whole: np.ndarray | bool) -> Distribution:
        """`whole` says where the data at hand is whole numbers. Outcomes are if the training data was too."""
        return Distribution(knots, self.target_scaler.floor.cpu().numpy(), self.errors().whole & whole)

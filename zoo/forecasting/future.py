"""The future after some origins, as one joint distribution for each.

Up to the calibration's horizon each step has the distribution that held-out errors or the model itself give, and a
copula joins the steps. Beyond it the model continues each of those paths, with a random error at every step.
"""

import logging
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from datamodules.threshold import beyond
from zoo.forecasting.calibrated import RECENT, Calibrated
from zoo.forecasting.contract import Noise
from zoo.forecasting.panel import Units
from zoo.forecasting.running import Recorder, Starts, Track, chunks, rows_up_to
from zoo.uncertainty.calibration import Recent
from zoo.uncertainty.copula import bounded_within
from zoo.uncertainty.distribution import LOGITS, Distribution, knots_of

log = logging.getLogger(__name__)

MOST_PATHS, LEAST_PATHS, PATH_VALUES = 2000, 50, 2**20
"""The paths from each origin that stand for its distribution, and the values that all of them together should hold."""
UNEVEN, ROUGH, GAIN_PATHS = 2.0, 5.0, 256
"""Up to the first `Calibration.roughness`, one-step errors explain the later ones. Up to the second, a model can read
the paths that the copula draws."""


class Outlook(NamedTuple):
    """For origins, steps and targets: the distribution, and the chance of an extreme at each step and up to it."""

    distribution: Distribution
    extreme: np.ndarray
    within: np.ndarray


class Future:
    """A model that has read the past of several origins, and forecasts the `horizon` steps after each.

    A trained lead is used where there is one, and else a rollout. A model that cannot roll out forecasts a step short
    of its lead from an earlier origin.

    Args:
        model: The model.
        features: What it is called with, [rows, features].
        bounds: The segments of those rows.
        actual: The targets [rows, targets], NaN where unknown.
        spans: As for `Starts`, with rising ends.
        horizon: The number of steps.
        least: As for `Starts`.
        units: Of those rows, to answer in the user's units rather than in the model's.

    Attributes:
        leads: For each step, how far ahead of its origin it is forecast.
        units: Those at the origins.
    """

    def __init__(
        self,
        model: Calibrated,
        features: Tensor,
        bounds: np.ndarray,
        actual: np.ndarray,
        spans: np.ndarray,
        horizon: int,
        least: int = 1,
        units: Units | None = None,
    ) -> None:
        model = model.at_every_lead()
        self.model, self.horizon, origins = model, horizon, spans[:, 1] - 1
        trained, ahead = np.array(model.schema.leads), np.arange(1, horizon + 1)
        if horizon > trained[-1]:
            model.check_rollout(horizon)
        self.rolled = ~np.isin(ahead, trained) & model.schema.rolls
        self._index = np.where(self.rolled, 0, np.searchsorted(trained, ahead))
        self.leads = np.where(self.rolled, ahead, trained[self._index])
        rows = rows_up_to(bounds, origins, RECENT + trained[-1])
        recorder = Recorder(rows, len(features))
        settled = spans[:, 0] + model.memory * ~np.isin(spans[:, 0], bounds)
        self.starts = Starts(model, features, spans, least, recorder, settled)
        self.track = Track.of(rows, bounds, recorder.made, actual)
        units = units or Units.alike(actual, model.schema.threshold)
        self.places, self.units = recorder.places[origins], units.at(origins)
        self._truths = np.where(np.isnan(self.track.actual), np.nan, units.values[rows])
        self._sources = self.track.before(self.places[:, None], (self.leads - ahead)[: trained[-1]])

    def __len__(self) -> int:
        return len(self.places)

    @cached_property
    def forecast(self) -> np.ndarray:
        """[origins, steps, targets]. NaN where the past is shorter than the lead, and where a rollout is lost."""
        return self.units.restored(self.scaled_forecast)

    @cached_property
    def scaled_forecast(self) -> np.ndarray:
        """The same in the model's units."""
        return self._forecast(self.horizon)

    @cached_property
    def measured(self) -> Distribution:
        """Of [origins, steps, targets], for the steps up to the calibration's horizon."""
        return self.model.distribution(self.units.restored(self.knots, 2), self._whole[:, None])

    @cached_property
    def knots(self) -> np.ndarray:
        """Its knots in the model's units."""
        model, calibration = self.model, self.model.errors()
        steps = min(self.horizon, calibration.horizon)
        forecast = self.scaled_forecast[:, :steps] if "scaled_forecast" in vars(self) else self._forecast(steps)
        knots, trained = np.empty((*forecast.shape, len(LOGITS))), model.marginals(self.track)
        encoded = model.target_scaler.encode_array(forecast)
        for step in range(steps):
            if self.rolled[step]:
                knots[:, step] = model.decoded(calibration.knots(step + 1, encoded[:, step], self._recent))
            else:
                knots[:, step] = trained(self._sources[:, step], self._index[step])
        knots[np.isnan(forecast)] = np.nan
        return knots

    def paths(self, origins: np.ndarray, rng: np.random.Generator, shown: bool = False) -> np.ndarray:
        """One draw [origins, steps, targets] of what follows each of these origins, NaN from where it is lost."""
        measured, model = self.measured, self.model
        made, head = np.empty((len(origins), self.horizon, len(model.schema.target))), measured.knots.shape[1]
        for some in chunks(len(origins), made[0].size + made[0, :head].size * len(LOGITS), shown):
            own = origins[some]
            logits = np.moveaxis(model.errors().copula.logits(len(some), head, rng), 2, 0)[..., None]
            made[some, :head] = Distribution(measured.knots[own], measured.floor, measured.whole[own]).draw(logits)[
                ..., 0
            ]
            if rest := self.horizon - head:
                noise = self._noise(own, rest, rng)
                units = self.units.at(own)
                read = self._readable(own, units.scaled(made[some, :head]), rng)
                later = units.restored(self.starts.continued(own, rest, noise, read))
                made[some, head:] = np.where(measured.whole[own], later.round(), later)
        return made

    def ensemble(self, origins: np.ndarray, count: int) -> np.ndarray:
        """`count` paths from each of these origins, the same at every call: [origins, count, steps, targets]."""
        made = self.paths(origins.repeat(count), np.random.default_rng(0))
        return made.reshape(len(origins), count, *made.shape[1:])

    def outlook(self, threshold: np.ndarray | None, count: int) -> Outlook:
        """Past the calibration's horizon, `count` paths from each origin stand for the distribution.

        Without a threshold, each series has its own.
        """
        measured, tail = self.measured, self.model.schema.tail
        threshold = self.thresholds(threshold)[:, None]
        extreme, head = measured.beyond(threshold, tail), measured.knots.shape[1]
        within = self.model.errors().copula.within(extreme, tail)
        if head == self.horizon:
            return Outlook(measured, extreme, within)
        knots, later, lost = [], [], 0.0
        for some in chunks(len(self), count * self.horizon * extreme.shape[2]):
            paths = self.ensemble(some, count)
            hit = np.logical_or.accumulate(beyond(paths, threshold[some, None], tail), axis=2).mean(1)
            knots.append(knots_of(np.moveaxis(paths[:, :, head:], 1, 3)))
            later.append(hit[:, head:] - hit[:, head - 1, None])
            lost = max(lost, float(np.isnan(paths[:, :, -1, 0]).mean(1).max()))
        if lost > 0.05:
            log.warning(
                "%.0f %% of the sample paths diverged and are left out, so the far steps are less sure than they look.",
                100 * lost,
            )
        distribution = Distribution(
            np.concatenate([measured.knots, np.concatenate(knots)], 1), measured.floor, measured.whole
        )
        extreme = distribution.beyond(threshold, tail)
        within = np.concatenate([within, within[:, -1:] + np.concatenate(later)], 1)
        return Outlook(distribution, extreme, bounded_within(within, extreme))

    def thresholds(self, given: np.ndarray | None) -> np.ndarray:
        """[origins, targets]."""
        return self.units.threshold if given is None else np.broadcast_to(given, self.units.threshold.shape)

    @cached_property
    def _recent(self) -> Recent:
        return self.model.recent(self.track).at(self.places)

    @cached_property
    def _whole(self) -> np.ndarray:
        """[origins, targets]: whether the rows that lead up to each origin are whole numbers, or not known."""
        track = self.track
        broken = np.cumsum(np.abs(self._truths - self._truths.round()) > 0, axis=0)
        starts = np.flatnonzero(track.first)[np.cumsum(track.first)[self.places] - 1]
        return broken[self.places] == np.where(starts[:, None] > 0, broken[starts - 1], 0)

    def _noise(self, origins: np.ndarray, steps: int, rng: np.random.Generator) -> Noise:
        return self.model.noise(len(origins), steps, rng, self._gain * self._recent.excess[origins, None])

    @cached_property
    def _gain(self) -> np.ndarray | float:
        """The factor on the one-step errors by which the model's own paths spread as far as the last measured step.

        A damped model errs in the same way for many steps, and independent errors of that size would not add up so.
        """
        calibration, encode = self.model.errors(), self.model.target_scaler.encode_array
        if calibration.roughness <= UNEVEN:
            return 1.0
        origins, steps = np.arange(GAIN_PATHS) % len(self), calibration.horizon
        plain = encode(self.starts.continued(origins, steps)[:, -1])
        measured = np.stack([one.size(z) for one, z in zip(calibration.errors[-1], plain.T, strict=True)], 1).mean(0)
        low, high = np.ones(len(measured)), np.full(len(measured), calibration.roughness)
        for _ in range(5):  # by halves, since errors that follow the level do not spread in proportion to the factor
            noise = self.model.noise(GAIN_PATHS, steps, np.random.default_rng(0), middle := np.sqrt(low * high))
            narrow = np.abs(encode(self.starts.continued(origins, steps, noise)[:, -1]) - plain).mean(0) < measured
            low, high = np.where(narrow, middle, low), np.where(narrow, high, middle)
        return low

    def _readable(self, origins: np.ndarray, heads: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """What the model reads in place of the drawn `heads` [origins, steps, targets], to go on from their ends.

        A model of a very smooth series would take the copula's roughness for violent motion. It reads paths of its
        own, which are tilted to end where the drawn ones do.
        """
        if self.model.errors().roughness <= ROUGH:
            return heads
        scaler, steps = self.model.target_scaler, heads.shape[1]
        noise = self._noise(origins, steps, rng)
        own = scaler.encode_array(self.starts.continued(origins, steps, noise))
        own += (scaler.encode_array(heads[:, -1:]) - own[:, -1:]) * np.arange(1, steps + 1)[:, None] / steps
        return scaler.decode(torch.from_numpy(own).to(self.model.device)).numpy(force=True)

    def _forecast(self, steps: int) -> np.ndarray:
        if self.rolled[:steps].any():
            forecast = self.starts.roll(len(self), steps, strict=False)
        else:
            forecast = np.empty((len(self), steps, len(self.model.schema.target)))
        direct = np.flatnonzero(~self.rolled[:steps])
        sources = self._sources[:, direct]
        forecast[:, direct] = np.where(
            sources[..., None] >= 0, self.track.made[sources, self._index[direct], :, 0], np.nan
        )
        return forecast


def path_count(origins: int, values: int) -> int:
    """How many paths of so many values to draw from each of so many origins."""
    return int(np.clip(PATH_VALUES // (origins * values), LEAST_PATHS if origins > 1 else 4 * LEAST_PATHS, MOST_PATHS))

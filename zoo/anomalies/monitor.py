"""Following one series as it arrives: forecasts, their errors, and the score. Any cut into blocks gives the same."""

import copy
from collections.abc import Callable, Iterable
from contextlib import nullcontext
from typing import NamedTuple

import numpy as np
import torch

from zoo.anomalies.normality import Normality
from zoo.anomalies.origins import forecasts_from
from zoo.anomalies.settings import Settings
from zoo.anomalies.sliding import SlidingRidge
from zoo.core.forecaster import Forecaster
from zoo.forecasting.contract import State

ROWS, VALUES = 1024, 2**20
"""A block has at most so many origins, and forecast values."""
FLOOR = 0.02
"""The least spread of errors, as a share of the series' mean step, for each step of lead."""


class Trace(NamedTuple):
    """What a monitor says of each row and column. It is NaN where there is no score.

    Attributes:
        forecast: At the shortest and at the longest lead, in the user's units: [rows, 2, columns].
        error: The mean over the leads of the absolute error, in standardised units: [rows, columns].
        normality: [rows, columns].
    """

    forecast: np.ndarray
    error: np.ndarray
    normality: np.ndarray

    @classmethod
    def joined(cls, traces: Iterable["Trace"]) -> "Trace":
        return cls(*map(np.concatenate, zip(*traces, strict=True)))

    def summary(self) -> tuple[np.ndarray, np.ndarray]:
        """Each row's mean error and lowest normality, over the columns that have one."""
        with np.errstate(invalid="ignore"):
            return np.nansum(self.error, 1) / np.isfinite(self.error).sum(1), np.fmin.reduce(self.normality, 1)


class Scorer:
    """Keeps forecasts until their time comes, and scores each row against all that were made for it.

    The normality is the lower of two: that of the mean error over the leads, in the short window, and that of the
    shortest lead's error alone, which keeps a spike from being averaged away.
    """

    def __init__(
        self, columns: int, leads: np.ndarray, settings: Settings, encode: Callable[[np.ndarray], np.ndarray]
    ) -> None:
        self.leads, self.encode = leads, encode
        self.joint = settings.joint
        self.lasting, self.sudden = (
            Normality(1 if self.joint else columns, short, settings.long, settings.alarm)
            for short in (settings.short, 1)
        )
        self.pending = np.full((leads[-1], len(leads), columns), np.nan)
        self.last, self.missed = np.full(columns, np.nan), np.zeros(columns, dtype=np.int64)

    def __call__(self, paths: np.ndarray, actual: np.ndarray, fresh: bool, normal: bool) -> Trace:
        """Score `actual` [rows, columns], at which `paths` [rows, leads, columns] were forecast.

        The rows are `fresh` after a break, and `normal` during the warm-up.
        """
        if fresh:
            self.pending[:], self.last[:], self.missed[:] = np.nan, np.nan, 0
        rows, reach = np.arange(len(actual))[:, None], len(self.pending)
        paths = np.concatenate([self.pending, paths])
        due, self.pending = paths[reach + rows - self.leads, np.arange(len(self.leads))], paths[-reach:].copy()
        z = self.encode(actual)
        # After k missing values a forecast reaches k steps further, and errs more, as a random walk's would.
        latest = np.maximum.accumulate(np.vstack([-1 - self.missed, np.where(np.isnan(z), -np.inf, rows)]))
        errors = np.abs(self.encode(due) - z[:, None]) / np.sqrt(rows - latest[:-1])[:, None]
        error, floors = errors.mean(1), FLOOR * np.nan_to_num(np.abs(np.diff(z, axis=0, prepend=self.last[None])))
        self.last, self.missed = z[-1], (len(z) - 1 - latest[-1]).astype(np.int64)
        if self.joint:
            errors, floors = errors.mean(2, keepdims=True), floors.mean(1, keepdims=True)
        lasting = self.lasting(errors.mean(1), floors * self.leads.mean(), normal)
        scores = np.fmin(lasting, self.sudden(errors[:, 0], floors * self.leads[0], normal))
        blank = np.where(np.isnan(scores + error) | normal, np.nan, 0)
        return Trace(due[:, [0, -1]] + blank[:, None], error + blank, scores + blank)


class Monitor:
    """A model at work on one series.

    Args:
        model: A fitted model, or None if it would have no column to forecast.
        modelled: A mask of the columns that the model forecasts. The others are forecast to stay as they are, and
            so is any column in a rollout that diverges.
        settings: The horizon and the windows.
        settle: The rows after a start or a break in which the model's state forms.
        first: The first row whose error the model has not been fitted on.
    """

    def __init__(
        self, model: Forecaster | None, modelled: np.ndarray, settings: Settings, settle: int, first: int
    ) -> None:
        self.modelled, self.settings, self.settle, self.first = modelled, settings, settle, first
        self.model, self.sliding = model, None
        if model is not None and settings.window:
            self.model = copy.deepcopy(model)
            self.sliding = SlidingRidge(self.model, settings.window, settings.refit, min(settings.window, first) // 2)
        self.leads = np.array(
            range(1, settings.horizon + 1) if model is None or model.schema.rolls else model.schema.leads
        )
        self.scorer = Scorer(len(modelled), self.leads, settings, self.encode)
        self.state: State | None = None
        self.row = self.age = 0
        self.expected = np.full(len(modelled), np.nan)

    def feed(self, features: torch.Tensor, actual: np.ndarray, fresh: bool = False) -> Trace:
        """Take the next rows: the model's features, and `actual` [rows, columns], which is NaN where unobserved."""
        if fresh:
            self.state, self.age = None, 0
        gaps, traces, start = np.flatnonzero(np.isnan(actual).any(1)), [], 0
        while start < len(actual):
            # A block ends where the warm-up changes, a refit is due, or a missing value needs the last forecast.
            rooms = [len(actual) - start, ROWS, max(1, VALUES // self.scorer.pending[0].size)]
            rooms += [mark - self.row for mark in (self.first_origin, self.settings.normal) if mark > self.row]
            rooms += [*(gaps[np.searchsorted(gaps, start, side="right") :][:1] - start)]
            stop = start + int(min(rooms + ([self.sliding.room] if self.sliding else [])))
            traces.append(self._block(features[start:stop], actual[start:stop]))
            start = stop
        return Trace.joined(traces)

    def encode(self, values: np.ndarray) -> np.ndarray:
        """Values [..., columns] in the model's standardised units, which go on below a floor of zero."""
        z = values.copy()
        if self.model is not None:
            scaler, own = self.model.target_scaler, torch.from_numpy(values[..., self.modelled])
            z[..., self.modelled] = (scaler.encode(own) - (scaler.floor - own).clamp(min=0) / scaler.deviation).numpy()
        return z

    @property
    def first_origin(self) -> int:
        return self.first - int(self.leads[-1])

    def _block(self, features: torch.Tensor, actual: np.ndarray) -> Trace:
        normal, needed = self.row < self.settings.normal, self.row >= self.first_origin
        values = actual.copy()
        values[0] = np.where(np.isnan(actual[0]), self.expected, actual[0])
        paths = values[:, None].repeat(len(self.leads), 1)
        if (model := self.model) is not None:
            before = self.state
            if model.schema.rolls and before is not None and np.isnan(actual[0]).any():
                features, guess = features.clone(), torch.from_numpy(values[0, self.modelled])
                features[0, model.schema.fed] = guess.where(guess.isfinite(), features[0, model.schema.fed])
            with model.held_out() if normal and self.sliding is None else nullcontext():
                made, self.state = forecasts_from(model, features, before, len(self.leads) if needed else 1)
            paths[..., self.modelled] = np.where(made.isfinite(), made, paths[..., self.modelled])
            if self.sliding is not None:
                settled = (self.age + np.arange(len(actual)) >= self.settle)[:, None]
                self.sliding.add(features, before, np.where(settled, actual, np.nan)[:, self.modelled])
        self.expected = paths[-1, 0].copy()
        paths[: max(0, self.settle - 1 - self.age) if needed else None] = np.nan
        trace = self.scorer(paths, actual, not self.age, normal)
        self.row, self.age = self.row + len(actual), self.age + len(actual)
        return trace

"""Forecasts from every row of one series as it arrives, and their errors. Any cut into blocks gives the same."""

import copy
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
import torch

from datamodules.panel import observed_values
from datamodules.table import Table
from zoo.anomalies.learning import Fit
from zoo.anomalies.origins import forecasts_from
from zoo.anomalies.settings import Settings
from zoo.anomalies.sliding import SlidingRidge
from zoo.forecasting.contract import State, held_out

ROWS, VALUES = 1024, 2**20
"""A block has at most so many origins, and forecast values."""
FLOOR = 0.02
"""The least spread of errors, as a share of the series' mean step, for each step of lead."""
MEAN_OF = 10
Encode = Callable[[np.ndarray], np.ndarray]


class Errors(NamedTuple):
    """Each row against the forecasts that were made for it. NaN where there is no value, or no forecast.

    Attributes:
        forecast: At the shortest and at the longest lead, in the user's units: [rows, 2, columns].
        by_lead: The absolute errors in standardised units, [rows, leads, columns].
        encoded: The values in those units, [rows, columns].
        steps: How far they moved from the row before, or 0.
    """

    forecast: np.ndarray
    by_lead: np.ndarray
    encoded: np.ndarray
    steps: np.ndarray

    @classmethod
    def joined(cls, parts: Iterable["Errors"]) -> "Errors":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))


class Pending:
    """Keeps forecasts until their time comes."""

    STORED = ("paths", "last", "missed")

    def __init__(self, columns: int, leads: np.ndarray, encode: Encode) -> None:
        self.leads, self.encode = leads, encode
        self.paths = np.full((leads[-1], len(leads), columns), np.nan)
        self.last, self.missed = np.full(columns, np.nan), np.zeros(columns, dtype=np.int64)

    def __call__(self, paths: np.ndarray, actual: np.ndarray, fresh: bool) -> Errors:
        """Take `actual` [rows, columns], at which `paths` [rows, leads, columns] were forecast."""
        if fresh:
            self.paths[:], self.last[:], self.missed[:] = np.nan, np.nan, 0
        rows, reach = np.arange(len(actual))[:, None], len(self.paths)
        paths = np.concatenate([self.paths, paths])
        due, self.paths = paths[reach + rows - self.leads, np.arange(len(self.leads))], paths[-reach:].copy()
        z = self.encode(actual)
        # After k missing values a forecast reaches k steps further, and errs more, as a random walk's would.
        latest = np.maximum.accumulate(np.vstack([-1 - self.missed, np.where(np.isnan(z), -np.inf, rows)]))
        errors = np.abs(self.encode(due) - z[:, None]) / np.sqrt(rows - latest[:-1])[:, None]
        steps = np.nan_to_num(np.abs(np.diff(z, axis=0, prepend=self.last[None])))
        self.last, self.missed = z[-1].copy(), (len(z) - 1 - latest[-1]).astype(np.int64)
        return Errors(due[:, [0, -1]], errors, z, steps)


class Rollouts:
    """A model at work on one series.

    Columns that it does not forecast are forecast to stay as they are, and so is any in a rollout that diverges.

    Args:
        fit: The model.
        settings: The horizon and the sliding window.
        encode: To the units of the errors.
        unseen: The rows that are forecast without what the model learned from its validation range.
    """

    STORED = ("pending", "sliding", "state", "row", "age", "expected", "unseen")

    def __init__(self, fit: Fit, settings: Settings, encode: Encode, unseen: int) -> None:
        self.fit, self.model, self.sliding, self.unseen = fit, fit.model, None, unseen
        if fit.model is not None and settings.window:
            self.model = copy.deepcopy(fit.model)
            least = min(settings.window, fit.first) // 2
            self.sliding = SlidingRidge(self.model, settings.window, settings.refit, least)
        self.leads = fit.leads(settings.horizon)
        self.first_origin = first_origin(fit, settings)
        self.pending = Pending(len(fit.target), self.leads, encode)
        self.state: State | None = None
        self.row = self.age = 0
        self.expected = np.full(len(fit.target), np.nan)

    def __call__(self, table: Table, fresh: bool) -> Errors:
        """Take the next rows, which are `fresh` after a break."""
        if fresh:
            self.state, self.age = None, 0
        features, actual = self.fit.features(table), observed_values(table, self.fit.target)
        gaps, parts, start = np.flatnonzero(np.isnan(actual).any(1)), [], 0
        while start < len(actual):
            # A block ends where the warm-up changes, a refit is due, or a missing value needs the last forecast.
            rooms = [len(actual) - start, ROWS, max(1, VALUES // self.pending.paths[0].size)]
            rooms += [mark - self.row for mark in (self.first_origin, self.unseen) if mark > self.row]
            rooms += [*(gaps[np.searchsorted(gaps, start, side="right") :][:1] - start)]
            stop = start + int(min(rooms + ([self.sliding.room] if self.sliding else [])))
            parts.append(self._block(features[start:stop], actual[start:stop]))
            start = stop
        return Errors.joined(parts)

    def _block(self, features: torch.Tensor, actual: np.ndarray) -> Errors:
        modelled, needed = self.fit.modelled, self.row >= self.first_origin
        values = actual.copy()
        values[0] = np.where(np.isnan(actual[0]), self.expected, actual[0])
        paths = values[:, None].repeat(len(self.leads), 1)
        if (model := self.model) is not None:
            before = self.state
            if model.schema.rolls and before is not None and np.isnan(actual[0]).any():
                features, guess = features.clone(), torch.from_numpy(values[0, modelled])
                features[0, model.schema.fed] = guess.where(guess.isfinite(), features[0, model.schema.fed])
            version = held_out(model) if self.row < self.unseen and self.sliding is None else model
            made, self.state = forecasts_from(version, features, before, len(self.leads) if needed else 1)
            paths[..., modelled] = np.where(made.isfinite(), made, paths[..., modelled])
            if self.sliding is not None:
                settled = (self.age + np.arange(len(actual)) >= self.fit.settle)[:, None]
                self.sliding.add(features, before, np.where(settled, actual, np.nan)[:, modelled])
        self.expected = paths[-1, 0].copy()
        paths[: max(0, self.fit.settle - 1 - self.age) if needed else None] = np.nan
        errors = self.pending(paths, actual, not self.age)
        self.row, self.age = self.row + len(actual), self.age + len(actual)
        return errors


class MovingMean:
    """The baseline: the mean of the last 10 values as the forecast at every lead."""

    def __init__(self, fit: Fit, settings: Settings) -> None:
        self.fit, self.leads, self.wait = fit, fit.leads(settings.horizon), first_origin(fit, settings)
        self.pending = Pending(len(fit.target), self.leads, fit.encode)
        self.last = np.full((MEAN_OF - 1, len(fit.target)), np.nan)

    def __call__(self, table: Table, fresh: bool) -> Errors:
        values = np.vstack([self.last * (np.nan if fresh else 1), table.values[:, table.locate(self.fit.target)]])
        means = np.lib.stride_tricks.sliding_window_view(values, MEAN_OF, axis=0).mean(2)
        means[: max(0, self.wait)] = np.nan
        self.last, self.wait = values[len(table) :], self.wait - len(table)
        return self.pending(means[:, None].repeat(len(self.leads), 1), observed_values(table, self.fit.target), fresh)


def first_origin(fit: Fit, settings: Settings) -> int:
    """The thesis's score starts from held-out errors. The calibrated one also needs the spikes before them."""
    return fit.first - int(fit.leads(settings.horizon)[-1]) if settings.score == "thesis" else 0

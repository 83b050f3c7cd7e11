"""A field as overlapping tiles, each of which is a table of cells with a model of its own."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise, product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch

from datamodules.clock import Clock
from datamodules.dataset import Dataset
from datamodules.table import Table
from zoo.anomalies.learning import learn
from zoo.anomalies.monitor import Reference
from zoo.anomalies.normality import Thesis
from zoo.anomalies.rollouts import Pending
from zoo.anomalies.settings import Settings
from zoo.core.forecaster import Forecaster
from zoo.forecasting.contract import held_out
from zoo.models.linear import Linear
from zoo.storage.records import changed

AUTO = {"lags": 2, "transform": "none"}
"""What `auto` means here: one frame does not show which way things move, and all cells have the same units."""
HARMONICS = 3
Area = tuple[slice, slice]


class Tile(NamedTuple):
    """The cells that a model reads, and the `core` that it answers for: in the field, and `inside` the tile."""

    area: Area
    core: Area
    inside: Area


def tiles(shape: tuple[int, int], size: int, overlap: int) -> list[Tile]:
    """Cores of nearly equal sides, up to `size`, that cover the grid once, each with a margin of `overlap`."""

    def along(cells: int) -> Iterator[tuple[slice, slice, slice]]:
        count = math.ceil(cells / size)
        for start, stop in pairwise(cells * i // count for i in range(count + 1)):
            first = max(0, start - overlap)
            yield slice(first, min(cells, stop + overlap)), slice(start, stop), slice(start - first, stop - first)

    return [Tile(*zip(y, x, strict=True)) for y, x in product(*map(along, shape))]


@dataclass(frozen=True, eq=False)
class Task:
    """All that a worker needs for one tile. `values` are [time, y, x], and `baseline` asks for the moving mean."""

    tile: Tile
    values: np.ndarray
    time: pd.Index
    clock: Clock
    year: float | None
    model: Forecaster
    trainer: dict[str, Any] | None
    settings: Settings
    baseline: bool


class Outcome(NamedTuple):
    """Of one tile's core.

    Attributes:
        core: Where it lies.
        arrays: By name, each [time, y, x].
        squares: By the key of an RMSE, the sum of squared errors and their number.
    """

    core: Area
    arrays: dict[str, np.ndarray]
    squares: dict[str, np.ndarray]


def sea(normal: np.ndarray) -> np.ndarray:
    """The cells that have a value in half of the frames [time, y, x] or more."""
    return np.isfinite(normal).mean(0) >= 0.5


def score_tile(task: Task) -> Outcome:
    """Fit on the tile's normal stretch, and score its core."""
    settings, inside = task.settings, np.zeros(task.values.shape[1:], dtype=bool)
    inside[task.tile.inside] = True
    cells = sea(task.values[: settings.normal])
    if not (cells & inside).any():
        return Outcome(task.tile.core, {}, {})
    actual = task.values[:, cells]
    names = tuple(map(str, range(actual.shape[1])))
    filled = pd.DataFrame(actual).ffill().bfill().to_numpy(copy=True)
    table = Table(filled, np.isfinite(actual), names, task.time, task.clock, np.array([0, len(actual)]))
    chosen = {key: value for key, value in AUTO.items() if task.model.settings.get(key) == "auto"}
    # With gaps such as clouds no frame is complete, so the fit has to take filled values as they are.
    complete = Dataset(replace(table, observed=np.ones_like(table.observed)), names)
    fit = learn(changed(task.model, **chosen), complete, settings.normal, task.trainer)
    reference = Reference(fit, settings, task.clock, list(names))
    trace, _ = reference.follow(table)
    normality = np.maximum(trace.normality, univariate_normality(filled, actual, settings))
    columns = {"forecast": trace.forecast[:, 1], "error": trace.error, "normality": normality}
    if task.baseline:
        naive, _ = reference.follow(table, baseline=True)
        columns |= {"naive_error": naive.error, "naive_normality": naive.normality}

    def gridded(values: np.ndarray) -> np.ndarray:
        grid = np.full(task.values.shape, np.nan, dtype=np.float32)
        grid[:, cells] = values.clip(max=np.finfo(np.float32).max)
        return grid[:, *task.tile.inside].copy()

    forecasts = {
        "detect/rmse_step": trace.forecast[:, 0],
        "detect/rmse_horizon": trace.forecast[:, 1],
        "persistence/rmse_step": np.roll(filled, 1, 0),
        "persistence/rmse_horizon": np.roll(filled, settings.horizon, 0),
    }
    if task.year is not None and settings.normal >= task.year:
        forecasts["annual_cycle/rmse"] = annual_cycle(filled, settings.normal, task.year)
    scored = np.isfinite(trace.normality) & inside[cells]
    squares = {key: np.array([np.square(one - actual)[scored].sum(), scored.sum()]) for key, one in forecasts.items()}
    return Outcome(task.tile.core, {name: gridded(values) for name, values in columns.items()}, squares)


def univariate_normality(filled: np.ndarray, actual: np.ndarray, settings: Settings) -> np.ndarray:
    """The lowest score [time, cells] that each cell's own past supports, or 0 where it has no opinion.

    A model that reads a whole tile spreads a local surprise over all of it, and the map should show the source. So
    `linear` also forecasts each cell as a series by itself, which nothing can spread to. It need only be mildly
    surprised: its normality counts to the fourth power.
    """
    early = filled[: settings.normal]
    z = ((filled - early.mean(0)) / np.where(np.ptp(early, axis=0) > 0, early.std(0), 1)).T
    cells = Dataset(Table.from_array(z[:, : settings.normal, None], ["cell"]), ("cell",))
    fit = learn(Linear(transform="none", nonnegative=False), cells, settings.normal)
    paths = z.copy()
    if fit.model is not None:
        model = held_out(fit.model)
        with torch.no_grad():
            paths = np.concatenate([model(part)[0][..., 0, 0] for part in torch.from_numpy(z[..., None]).split(16)])
    paths[:, : fit.first - 1] = np.nan
    leads, truth = np.ones(1, dtype=int), np.where(np.isnan(actual), np.nan, z.T)
    pending, score = (
        Pending(len(z), leads, np.copy),
        Thesis(len(z), leads, replace(settings, alarm=settings.alarm**0.25)),
    )
    parts = [
        score(pending(paths.T[rows, None], truth[rows], False), rows, rows[0] == 0).normality
        for rows in np.split(np.arange(len(truth)), [settings.normal])
    ]
    return np.nan_to_num(np.concatenate(parts)) ** 4


def annual_cycle(values: np.ndarray, normal: int, year: float) -> np.ndarray:
    """Each column's mean and first three harmonics of the year, fitted on the `normal` rows: [rows, columns]."""
    angles = 2 * np.pi / year * np.outer(np.arange(len(values)), np.arange(HARMONICS + 1))
    waves = np.hstack([np.cos(angles), np.sin(angles[:, 1:])])
    return waves @ np.linalg.lstsq(waves[:normal], values[:normal], rcond=1e-8)[0]

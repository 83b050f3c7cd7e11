"""Sample paths: draws from the distribution of what follows each series."""

from typing import NamedTuple

import numpy as np
import torch

from datamodules.errors import UserError, check_number
from datamodules.splits import Size, check_size, count, series_bounds
from datamodules.table import Table
from zoo.forecasting.calibrated import Calibrated
from zoo.forecasting.floor import floor_unless_refuted
from zoo.forecasting.history import History
from zoo.forecasting.prediction import futures, warn_of_held_inputs
from zoo.forecasting.running import LEAST_PAST
from zoo.plain import plain
from zoo.reservoir import Diverged

HORIZON, PATHS = 100, 100
MOST_VALUES = 2**31


class Samples(NamedTuple):
    """Paths [path, time, target], the data, and for each series the rows that were read before them."""

    paths: np.ndarray
    history: History
    spans: list[tuple[int, int]]


def sample(
    model: Calibrated, history: History, horizon: int | None, paths: int | None, seed: int, test_size: Size | None
) -> Samples:
    """`Predictor.sample`, with where the paths start."""
    if test_size is None:
        test_size = history.dataset.test_size if history.dataset.continuations else 0
    horizon, paths, seed, test_size = plain([horizon, paths, seed, test_size])
    check_size("data.test_size", test_size)
    spans = pasts(history.table, test_size, history.ends)
    if horizon is None:
        given = model.schema.known and int(history.rows_after(history.ends).min())
        horizon = count(test_size, int(history.ends[0])) or given or HORIZON
        horizon = horizon if model.schema.rolls else model.schema.leads[-1]
    if paths is None:
        paths = len(spans) if len(spans) > 1 else PATHS
    check_number("horizon", horizon, 1, whole=True)
    check_number("paths", paths, 1, whole=True)
    check_number("seed", seed, 0, whole=True)
    if (values := paths * horizon * len(model.schema.target)) > MOST_VALUES:
        raise UserError(
            f"{paths:,} paths of {horizon:,} steps would need {8 * values / 1e9:,.0f} GB. Ask for fewer at a time, "
            "each time with another seed."
        )
    warn_of_held_inputs(model, horizon)
    history.check_future(model.schema, np.array(spans)[:, 1], horizon)
    rng, spans, done = np.random.default_rng(seed), spans[:paths], 0
    made, series = np.empty((paths, horizon, len(model.schema.target))), np.arange(paths) % len(spans)
    with floor_unless_refuted(model, history.actual):
        for future in futures(model, history, np.array(spans), horizon, LEAST_PAST):
            own = (series >= done) & (series < done + len(future))
            made[own], done = future.paths(series[own] - done, rng, shown=True), done + len(future)
    if model.schema.rolls:
        Diverged.check(torch.from_numpy(made))
    return Samples(made, history, spans)


def pasts(table: Table, test_size: Size, ends: np.ndarray | None = None) -> list[tuple[int, int]]:
    """For each series, the unbroken stretch of rows that ends where its test range starts, counted back from `ends`."""
    spans, bounds = [], series_bounds(table)
    for start, stop in zip(bounds[:-1].tolist(), (bounds[1:] if ends is None else ends).tolist(), strict=True):
        end = stop - count(test_size, stop - start)
        if end == start:
            raise UserError(
                f"data.test_size={test_size} leaves no past to start from in a series of {stop - start:,} rows. "
                "Lower it."
            )
        spans.append((int(table.bounds[np.searchsorted(table.bounds, end) - 1]), end))
    return spans

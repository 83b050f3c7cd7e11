"""Sample paths: rollouts with random errors, for any model that can feed its forecasts back."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from datamodules.errors import UserError, check_number
from datamodules.loading import Data
from datamodules.splits import Size, check_size, count, series_spans
from datamodules.table import Table
from zoo.forecasting.blocks import BATCH, ROWS
from zoo.forecasting.contract import Noise, SequenceMap, State
from zoo.forecasting.history import History
from zoo.forecasting.prediction import warn_of_held_inputs
from zoo.storage.checkpoint import plain

if TYPE_CHECKING:
    from zoo.core.forecaster import Forecaster

HORIZON, PATHS = 100, 100
LEAST_PAST = 20
"""A shorter past is led by repeats of its first row, so that a state can form."""
MOST_VALUES = 2**31
CHUNK_PATHS, CHUNK_VALUES = 2048, 2**22
"""What one rollout takes on at most."""


class Starts:
    """A model that has read the past of several series, ready to continue each any number of times.

    Args:
        model: The model.
        features: What it is called with, [rows, features].
        spans: The first row, and the row after the last, of each past.
    """

    @torch.no_grad()
    def __init__(self, model: SequenceMap, features: Tensor, spans: Sequence[tuple[int, int]]) -> None:
        self.model = model
        self.last = features[[stop - 1 for _, stop in spans]][:, None].to(model.device)
        by_length = defaultdict(list)
        for series, (start, stop) in enumerate(spans):
            by_length[stop - start].append(series)
        states, order = [], []
        for length, alike in by_length.items():
            for batch in torch.tensor(alike).split(BATCH):
                first = torch.tensor([spans[series][0] for series in batch])[:, None]
                state: Any = None
                for times in (
                    torch.arange(min(0, length - LEAST_PAST), length - 1).clamp(min=0).split(ROWS // len(batch))
                ):
                    _, state = model(features[first + times].to(model.device), state)
                states.append(state)
                order.append(batch)
        back = torch.cat(order).argsort()
        self.state: State = {key: torch.cat([state[key] for state in states])[back] for key in states[0]}

    def roll(
        self, paths: int, steps: int, noise: Callable[[int, int], Noise] | None = None, shown: bool = False
    ) -> np.ndarray:
        """Paths [paths, steps, targets], of which the i-th continues series i modulo their number.

        `noise(paths, steps)` draws the errors for some of them. `shown` asks for a progress bar.
        """
        made = np.empty((paths, steps, len(self.model.schema.target)))
        chunk = max(1, min(CHUNK_PATHS, CHUNK_VALUES // made[0].size))
        with tqdm(total=paths, desc="Sampling", unit=" paths", leave=False, disable=None if shown else True) as bar:
            for done in range(0, paths, chunk):
                series = torch.arange(done, min(done + chunk, paths)) % len(self.last)
                state = {key: part[series] for key, part in self.state.items()}
                errors = noise and noise(len(series), steps)
                made[done : done + chunk] = self.model.rollout(self.last[series], steps, state, errors).cpu().numpy()
                bar.update(len(series))
        return made


class Samples(NamedTuple):
    """Paths [path, time, target], the data, and for each series the rows that were read before them."""

    paths: np.ndarray
    history: History
    spans: list[tuple[int, int]]


def sample(
    model: "Forecaster",
    data: Data,
    horizon: int | None,
    paths: int | None,
    seed: int,
    /,
    test_size: Size | None = None,
    **options: Any,
) -> Samples:
    """`Forecaster.sample`, with where the paths start. `options` may hold the data's own `paths` and `seed`."""
    history = model.read(data, **options)
    if not model.schema.rolls:
        raise UserError(
            "This model cannot feed its forecasts back, so it has no sample paths. Train with 1 among data.leads "
            "and the targets among data.inputs."
        )
    if test_size is None:
        test_size = history.dataset.test_size if history.dataset.continuations else 0
    horizon, paths, seed, test_size = plain([horizon, paths, seed, test_size])
    check_size("data.test_size", test_size)
    spans = pasts(history.table, test_size)
    if horizon is None:
        horizon = count(test_size, next(series_spans(history.table))[1]) or HORIZON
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
    if horizon > 1:
        warn_of_held_inputs(model)
    rng, spans = np.random.default_rng(seed), spans[:paths]
    starts = Starts(model, history.features, spans)
    return Samples(starts.roll(paths, horizon, partial(model.noise, rng=rng), shown=True), history, spans)


def pasts(table: Table, test_size: Size) -> list[tuple[int, int]]:
    """For each series, the unbroken stretch of rows that ends where its test range starts."""
    spans = []
    for start, stop in series_spans(table):
        end = stop - count(test_size, stop - start)
        if end == start:
            raise UserError(
                f"data.test_size={test_size} leaves no past to start from in a series of {stop - start:,} rows. "
                "Lower it."
            )
        spans.append((int(table.bounds[np.searchsorted(table.bounds, end) - 1]), end))
    return spans

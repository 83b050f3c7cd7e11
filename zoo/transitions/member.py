"""One member of a committee: a task that fits a model and returns its forecasts, wherever it runs."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from threadpoolctl import threadpool_limits

from datamodules.dataset import Dataset
from datamodules.module import SeriesData
from datamodules.splits import VAL
from datamodules.table import Table
from zoo.core.forecaster import Forecaster
from zoo.forecasting.contract import Noise
from zoo.forecasting.running import Starts
from zoo.storage.registry import create
from zoo.training.trainer import train

VAL_SHARE = 0.2
Rollouts = tuple[np.ndarray, int]
"""What to read first, [origins, rows], and how many steps to go on from each."""


@dataclass(frozen=True, eq=False)
class Member:
    """A model, the series that it learns, and what it is asked.

    Attributes:
        model: The model's name.
        settings: Its constructor's arguments.
        seed: The seed of its weights and of all its noise.
        noise: Noise on the inputs of the fit, as a share of their deviation. It teaches the model to return to
            the attractor after an error, without which a closed loop soon leaves it.
        series: What it learns. The last `VAL_SHARE` is the validation range.
        windows: Rollouts within that range, made without having learned it.
        questions: Rollouts with all of `series` learned.
        paths: How many of those from each origin, with the model's own random errors; 0 for one plain forecast.
    """

    model: str
    settings: dict[str, Any]
    seed: int
    noise: float
    series: np.ndarray
    windows: Rollouts | None = None
    questions: Sequence[Rollouts] = ()
    paths: int = 0


def fit_and_forecast(member: Member) -> list[np.ndarray]:
    """The forecasts [origins, paths, steps] for the windows, with one plain path each, then for each question."""
    assert member.windows is not None
    with _one_thread():
        model, _ = _fit(member)
        with model.held_out():
            held_out = roll(model, *member.windows)
        noise = partial(model.noise, rng=np.random.default_rng([member.seed, 1])) if member.paths else None
        return [held_out, *(roll(model, *asked, member.paths or 1, noise) for asked in member.questions)]


def held_out_errors(member: Member) -> np.ndarray:
    """The one-step errors on the validation range, which is the end of the series."""
    with _one_thread():
        model, data = _fit(member)
        with torch.no_grad(), model.held_out():
            forecasts = model(torch.tensor(member.series)[None, :-1, None])[0][0, :, 0, 0].numpy()
    return (member.series[1:] - forecasts)[data.part[1:] == VAL]


def _fit(member: Member) -> tuple[Forecaster, SeriesData]:
    dataset = Dataset(Table.from_array(member.series[:, None], ["signal"]), ("signal",))
    data = SeriesData(
        dataset, test_size=0, val_size=VAL_SHARE, train_noise=member.noise, seed=member.seed, outliers="keep"
    )
    # x may be on its way through zero, and a forcing has no floor.
    unbounded = {"nonnegative": False} if member.settings.get("nonnegative", "auto") == "auto" else {}
    model = create(member.model, **member.settings | unbounded, seed=member.seed)
    model.calibrates, model.measured_steps = member.paths > 0, 1
    train(model, data)
    return model.eval(), data


def roll(
    model: Forecaster,
    contexts: np.ndarray,
    steps: int,
    paths: int = 1,
    noise: Callable[[int, int], Noise] | None = None,
) -> np.ndarray:
    """Paths [origins, paths, steps] after `contexts` [origins, rows], each NaN from where it diverges."""
    origins, rows = contexts.shape
    spans = [(start, start + rows) for start in range(0, contexts.size, rows)]
    starts = Starts(model, torch.tensor(contexts).reshape(-1, 1), spans)
    return starts.roll(origins * paths, steps, noise, strict=False).reshape(paths, origins, steps).swapaxes(0, 1)


@contextmanager
def _one_thread() -> Iterator[None]:
    """Threads change how sums are rounded, and chaos would turn that into another answer for other `jobs`."""
    before = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        with threadpool_limits(1):
            yield
    finally:
        torch.set_num_threads(before)

"""One member of a committee: a task that fits a model and returns its forecasts, wherever it runs."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from threadpoolctl import threadpool_limits

from datamodules.dataset import Dataset
from datamodules.module import SeriesData
from datamodules.splits import VAL
from datamodules.table import Table
from zoo.core.forecaster import Forecaster
from zoo.data.context import Context
from zoo.forecasting.contract import held_out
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
        rng = np.random.default_rng([member.seed, 1])
        answers = [roll(model, *asked, member.paths, rng) for asked in member.questions]
        return [roll(held_out(model), *member.windows), *answers]


def held_out_errors(member: Member) -> np.ndarray:
    """The one-step errors on the validation range, which is the end of the series."""
    with _one_thread():
        model, data = _fit(member)
        with torch.no_grad():
            forecasts = held_out(model)(torch.tensor(member.series)[None, :-1, None])[0][0, :, 0, 0].numpy()
    return (member.series[1:] - forecasts)[data.part[1:] == VAL]


def _fit(member: Member) -> tuple[Forecaster, SeriesData]:
    dataset = Dataset(Table.from_array(member.series[:, None], ["signal"]), ("signal",))
    data = SeriesData(
        dataset, test_size=0, val_size=VAL_SHARE, train_noise=member.noise, seed=member.seed, outliers="keep"
    )
    # x may be on its way through zero, and a forcing has no floor.
    unbounded = {"nonnegative": False} if member.settings.get("nonnegative", "auto") == "auto" else {}
    model = create(member.model, **member.settings | unbounded, seed=member.seed)
    model.cross_validates = False
    model.calibrates = member.paths > 0
    model.measured_steps = 1
    train(model, data)
    return model.eval(), data


def roll(model: Forecaster, pasts: np.ndarray, steps: int, paths: int = 0, rng: Any = None) -> np.ndarray:
    """Paths [origins, paths, steps] after `pasts` [origins, rows], each NaN from where it diverges.

    With 0 `paths`, each origin has one plain forecast.
    """
    table = Table.from_array(pasts[..., None], ["signal"])
    context = Context(Dataset(table, ("signal",)), {"signal": "signal"}, (), table.bounds[1:] - 1)
    forecast = model.forecast(context, context.last, steps)
    if not paths:
        return forecast.point()[:, None, :, 0]
    return forecast.paths(np.arange(len(pasts)).repeat(paths), rng).reshape(len(pasts), paths, steps)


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

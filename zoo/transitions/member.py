"""One member of a committee: a task that fits a model and returns its forecasts, wherever it runs."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from threadpoolctl import threadpool_limits
from torch import Tensor

from datamodules.dataset import Dataset
from datamodules.module import SeriesData
from datamodules.splits import VAL
from datamodules.table import Table
from zoo.core.forecaster import Forecaster
from zoo.forecasting.contract import State
from zoo.reservoir import Diverged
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
        paths: How many noisy ones from each origin.
    """

    model: str
    settings: dict[str, Any]
    seed: int
    noise: float
    series: np.ndarray
    windows: Rollouts
    questions: Sequence[Rollouts]
    paths: int


def consult(member: Member) -> list[np.ndarray]:
    """The forecasts [origins, paths, steps] for the windows, then for each question. NaN once one diverges.

    The first path is the plain forecast. For a question `paths` more follow, to each step of which one of the
    member's own held-out one-step errors is added.
    """
    dataset = Dataset(Table.from_array(member.series[:, None], ["signal"]), ("signal",))
    data = SeriesData(dataset, test_size=0, val_size=VAL_SHARE, train_noise=member.noise, seed=member.seed)
    model = create(member.model, **member.settings, seed=member.seed)
    model.calibrates = False
    with _one_thread():
        train(model, data)
        with torch.no_grad():
            with model.eval().held_out():
                answers = [_forecast(model, *member.windows, 1, None)]
                errors = _errors(model, member.series, data.part[1:] == VAL)
            rng = np.random.default_rng([member.seed, 1])
            for contexts, steps in member.questions:
                noise = rng.choice(errors, (len(contexts), 1 + member.paths, steps, 1))
                noise[:, 0] = 0
                answers.append(_forecast(model, contexts, steps, 1 + member.paths, torch.tensor(noise).flatten(0, 1)))
    return answers


def _errors(model: Forecaster, series: np.ndarray, scored: np.ndarray) -> np.ndarray:
    """The centred one-step errors at the rows `scored` of `series[1:]`, in the model's own units."""
    values, encode = torch.tensor(series)[None, :, None], model.target_scaler.encode
    errors = (encode(values[0, 1:]) - encode(model(values[:, :-1])[0][0, :, 0])).numpy()[scored, 0]
    return errors - errors.mean()


def _forecast(model: Forecaster, contexts: np.ndarray, steps: int, paths: int, noise: Tensor | None) -> np.ndarray:
    inputs = torch.tensor(contexts)[..., None]
    state = {key: value.repeat_interleave(paths, 0) for key, value in model(inputs[:, :-1])[1].items()}
    made = _rollout(model, inputs[:, -1:].repeat_interleave(paths, 0), steps, state, noise)
    return made.reshape(len(contexts), paths, steps)


def _rollout(model: Forecaster, last: Tensor, steps: int, state: State, noise: Tensor | None) -> np.ndarray:
    """[paths, steps]. One diverging path stops a whole rollout, so the others are saved by halving it."""
    try:
        return model.rollout(last, steps, state, noise)[..., 0].numpy()
    except Diverged as diverged:
        if diverged.paths == len(last):
            made, sound = np.full((len(last), steps), np.nan), diverged.step - 1
            if sound:
                made[:, :sound] = _rollout(model, last, sound, state, None if noise is None else noise[:, :sound])
            return made
    halves = []
    for half in (slice(len(last) // 2), slice(len(last) // 2, None)):
        part = {key: value[half] for key, value in state.items()}
        halves.append(_rollout(model, last[half], steps, part, None if noise is None else noise[half]))
    return np.concatenate(halves)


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

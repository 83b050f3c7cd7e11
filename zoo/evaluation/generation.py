"""Scores of a model's sample paths against a stochastic system whose true continuations can be drawn."""

import logging
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import numpy as np
import torch
from tqdm import tqdm

from datamodules.module import SeriesData
from datamodules.splits import TEST
from zoo.core.forecaster import Forecaster
from zoo.data.context import Context
from zoo.evaluation.scores import Scores
from zoo.metrics.distributions import crps, kl_divergence, wasserstein
from zoo.metrics.dynamics import close_returns, correlations, lyapunov_exponent, mean_period, transition_rate
from zoo.reservoir import Diverged

log = logging.getLogger(__name__)

DRAWS = 10
"""Continuations of every trajectory, by the model and by the true system."""
TIMES, DYNAMICS_PATHS, FAN_PATHS = 100, 500, 500
LEAST_STEPS, MOST_LAGS = 40, 900
"""The shortest test range that gives statistics of the dynamics, and their longest lag."""
RATE_START, RATE_END = 5 / 19, 25 / 19
"""The span of a rate's slope, in test ranges: for the double well, the times 5 to 25 of Fang et al."""
MODEL, FLOOR, NO_FLOW, DATA = "", "_floor", "_no_flow", "_true"
"""Where paths come from, as the ends of the metrics' names."""


@dataclass
class Generation:
    """Attributes:
    time: That of the test range, [steps].
    target: The targets' names.
    paths: One continuation of each trajectory [series, steps, targets], by source; DATA is the test range itself.
    fan: Many of the model's continuations of the first trajectory.
    curves: For each statistic and source, its values over time or lag.
    metrics: Flat, under `test/`.
    """

    time: np.ndarray
    target: list[str]
    paths: dict[str, np.ndarray]
    fan: np.ndarray | None = None
    curves: dict[str, dict[str, np.ndarray]] = field(default_factory=lambda: defaultdict(dict))
    metrics: Scores = field(default_factory=dict)

    @property
    def times(self) -> np.ndarray:
        """The steps, evenly spread, at which distributions are compared."""
        return np.unique(np.linspace(0, len(self.time) - 1, TIMES).round().astype(int))


def score_paths(model: Forecaster, data: SeriesData) -> Generation | None:
    """Continue each trajectory from the start of its test range, and compare with what it did there.

    The model and the true system are treated alike: each continues every trajectory `DRAWS` times, each draw is
    compared with the test range, and the scores are averaged. The true system's score is the floor. Gives None
    unless the data has true continuations and a test range, and the model can roll out.
    """
    table, continuations, level = data.table, data.dataset.continuations, data.dataset.level
    tested = np.flatnonzero(data.part[: table.bounds[1]] == TEST)
    if continuations is None or not len(tested) or not model.schema.rolls:
        return None
    count, steps, row = len(table.lengths), len(tested), int(tested[0])
    actual = data.actual.reshape(count, row + steps, -1)
    result = Generation(table.time[tested].to_numpy(), list(data.target), {DATA: actual[:, row:]})
    crosses = level is not None and steps >= LEAST_STEPS
    horizon = round(RATE_END * steps) if crosses else steps
    forecast = model.forecast(Context.of(model.schema, data), table.bounds[:-1] + row - 1, horizon)
    rng = np.random.default_rng(model.settings.seed)
    sources: dict[str, tuple[int, Callable[[int], np.ndarray]]] = {
        MODEL: (DRAWS, lambda draw: _finite(forecast.paths(np.arange(count), rng))),
        FLOOR: (DRAWS, lambda draw: continuations(row, horizon, draw)[..., table.locate(data.target)]),
        NO_FLOW: (1, lambda draw: _finite(forecast.point())),
    }
    for source, (draws, make) in sources.items():
        try:
            with tqdm(range(draws), f"Sampling for w2{source}", unit="draw", leave=False, disable=None) as bar:
                _score_draws(result, source, map(make, bar), actual[:, row - 1, 0], level if crosses else None)
            if source == MODEL:
                result.fan = _finite(forecast.paths(np.zeros(FAN_PATHS, dtype=int), rng))[:, :steps]
        except Diverged as error:
            log.warning("test/w2%s is not defined. %s", source, error)
            result.metrics[f"test/w2{source}"] = None
    held, truth = np.broadcast_arrays(actual[:, row - 1 : row], result.paths[DATA][:, result.times])
    result.metrics["test/w2_persistence"] = float(wasserstein(truth, held).mean())
    result.metrics["test/crps_persistence"] = float(crps(held[None], truth).mean())
    if steps >= LEAST_STEPS:
        _score_dynamics(result)
    result.metrics = {key: x if x is not None and np.isfinite(x) else None for key, x in result.metrics.items()}
    return result


def _finite(paths: np.ndarray) -> np.ndarray:
    Diverged.check(torch.from_numpy(paths))
    return paths


def _score_draws(
    result: Generation, source: str, draws: Iterator[np.ndarray], last: np.ndarray, level: float | None
) -> None:
    """Distances to the test range, and with a `level`, the rates at which paths leave the side of their `last`."""
    truth, kept, crossed = result.paths[DATA][:, result.times], [], []
    sides = {} if level is None else {"up": last <= level, "down": last > level}
    for paths in draws:
        result.paths.setdefault(source, paths[:, : len(result.time)])
        kept.append(paths[:, result.times])
        crossed.append([np.sum((paths[side, :, 0] > level) == (way == "up"), axis=0) for way, side in sides.items()])
    result.curves["w2"][source] = np.mean([wasserstein(truth, paths) for paths in kept], axis=0)
    marginals = [x.reshape(len(truth), -1).T for x in (truth, *kept)]
    scores = {
        "w2": result.curves["w2"][source].mean(),
        "kl": np.mean([kl_divergence(*pair) for one in marginals[1:] for pair in zip(marginals[0], one, strict=True)]),
        "crps": crps(np.stack(kept), truth).mean(),
    }
    result.metrics |= {f"test/{name}{source}": float(value) for name, value in scores.items()}
    for (way, side), counts in zip(sides.items(), np.mean(crossed, axis=0), strict=True):
        if side.any():
            result.curves[f"rate_{way}"][source] = shares = counts / side.sum()
            rate = transition_rate(shares, round(RATE_START * len(result.time))) / (result.time[1] - result.time[0])
            result.metrics[f"test/rate_{way}{DATA if source == FLOOR else source}"] = float(rate)


def _score_dynamics(result: Generation) -> None:
    """Statistics along the paths. Their settings come from the data, and are the same for every source."""
    data, curves = result.paths[DATA][:DYNAMICS_PATHS], result.curves
    steps, step = len(result.time), result.time[1] - result.time[0]
    period, lags = round(min(mean_period(data), steps // 8)), min(MOST_LAGS, steps // 2)
    radius = 0.01 * float(np.linalg.norm(np.ptp(data, axis=(0, 1))))
    for source, every in result.paths.items():
        paths = every[:DYNAMICS_PATHS]
        curves["correlation"][source] = correlations(every, lags)
        curves["close_returns"][source] = close_returns(paths, lags, radius)
        if source != FLOOR:
            exponents = np.array([lyapunov_exponent(path, period, period, max(1, period // 4)) for path in paths])
            known = exponents[np.isfinite(exponents)]
            result.metrics[f"test/lyapunov{source}"] = float(np.median(known) / step) if len(known) else None
    own = np.eye(len(result.target), dtype=bool)
    for source in [source for source in result.paths if source != DATA]:
        wrong, returns = (curves[name][source] - curves[name][DATA] for name in ("correlation", "close_returns"))
        errors = {"acf": wrong[:, own], "ccf": wrong[:, ~own], "close_returns": returns}
        for name, error in errors.items():
            if error.size:
                result.metrics[f"test/{name}_error{source}"] = float(np.sqrt(np.mean(error**2)))

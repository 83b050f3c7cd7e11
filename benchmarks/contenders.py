"""One echo state network, as each library's user would write it, for benchmarks/reservoir.py.

`fit` takes [series, steps + TEST] and leaves the last TEST steps unread. `forecast` gives the forecast of the
next value at each step of a series. `rollout` reads a warm-up, and returns the call to time: [paths, steps].
"""

from collections.abc import Callable
from importlib import import_module

import numpy as np
import pandas as pd
import torch

from datamodules.module import SeriesData
from zoo.models.esn import ESN
from zoo.reservoir import Reservoir, Ridge, Sums
from zoo.training.trainer import train

TEST, WASHOUT = 500, 100
RADIUS, LEAK, PENALTY = 0.9, 0.5, 1e-7
SETTINGS: dict = {"spectral_radius": RADIUS, "leak": LEAK, "input_scale": 1.0, "bias_scale": 1.0}

Rollout = Callable[[], np.ndarray]


class Zoo:
    """All that a user's fit does: reading the table, scaling, the Trainer, two readouts and the intervals."""

    name = "model=esn"

    def __init__(self, units: int, degree: int, seed: int) -> None:
        self.units, self.degree, self.seed = units, degree, seed

    def fit(self, data: np.ndarray) -> None:
        frame = pd.DataFrame({"x": data.ravel(), "id": np.arange(len(data)).repeat(data.shape[1])})
        given = SETTINGS | {"lags": 1, "penalty": PENALTY, "select": "one_step"}  # neither side searches
        self.model = ESN(self.units, degree=self.degree, washout=WASHOUT, seed=self.seed, **given)
        train(self.model, SeriesData(frame, target="x", id="id" if len(data) > 1 else None, test_size=TEST))

    def forecast(self, series: np.ndarray) -> np.ndarray:
        return self.model(torch.from_numpy(series)[None, :, None])[0].flatten().numpy()

    def rollout(self, warm: np.ndarray, paths: int, steps: int) -> Rollout:
        inputs = torch.from_numpy(warm)[None, :, None].expand(paths, -1, -1)
        _, state = self.model(inputs[:, :-1])
        return lambda: self.model.rollout(inputs[:, -1:], steps, state)[..., 0].numpy()


class Engine:
    """The work that reservoirpy's fit does, and no more: drive the reservoir, and solve one readout."""

    name = "zoo.reservoir alone"

    def __init__(self, units: int, degree: int, seed: int) -> None:
        self.units, self.degree, self.seed = units, degree, seed

    def fit(self, data: np.ndarray) -> None:
        series = torch.from_numpy(data)[:, :-TEST, None]
        x, y = series[:, :-1], series[:, 1:]
        weights = (torch.arange(x.shape[1]) >= WASHOUT).expand(len(x), -1)
        self.reservoir, sums = (
            Reservoir(1, self.units, degree=self.degree, seed=self.seed, **SETTINGS),
            Sums(1 + self.units, 1),
        )
        self.reservoir.accumulate(sums, x, torch.ones_like(x), y, weights)
        self.weight = Ridge(sums).solve(PENALTY)

    def forecast(self, series: np.ndarray) -> np.ndarray:
        outputs, _ = self.reservoir.read(torch.from_numpy(series)[None, :, None], None, self.weight[1:])
        return (self.weight[0] + outputs).flatten().numpy()


class Reservoirpy:
    """Built once and fitted again, which spares it the drawing of weights, and JAX some tracing."""

    def __init__(self, units: int, degree: int, seed: int, jax: bool) -> None:
        package = "reservoirpy.jax" if jax else "reservoirpy"
        nodes, uniform = import_module(f"{package}.nodes"), import_module(f"{package}.mat_gen").uniform
        self.name = f"reservoirpy, {'JAX' if jax else 'NumPy'}"
        matrices = {"W": uniform, "Win": uniform, "bias": uniform}
        self.reservoir = nodes.Reservoir(
            units,
            lr=LEAK,
            sr=RADIUS,
            rc_connectivity=degree / units,
            input_connectivity=1.0,
            seed=seed,
            **matrices,
        )
        self.readout = nodes.Ridge()
        self.model = self.reservoir >> self.readout

    def fit(self, data: np.ndarray) -> None:
        x, y = data[:, : -TEST - 1, None], data[:, 1:-TEST, None]
        self.readout.ridge = PENALTY * x[:, WASHOUT:].size  # its loss is a sum, not a mean
        self.model.fit(*((x, y) if len(data) > 1 else (x[0], y[0])), warmup=WASHOUT)

    def forecast(self, series: np.ndarray) -> np.ndarray:
        return np.asarray(self.model.run(series[:, None])).ravel()

    def rollout(self, warm: np.ndarray, paths: int, steps: int) -> Rollout:
        loop = (self.reservoir >> self.readout) & (self.reservoir << self.readout)
        loop.run(iters=1)
        self.forecast(warm[:-1])
        state, empty = self.reservoir.state, np.empty((paths, steps, 0))

        def run() -> np.ndarray:
            self.reservoir.state = state
            loop.feedback_buffers = {edge: warm[-1:, None].copy() for edge in loop.feedback_buffers}
            return np.asarray(loop.run(empty if paths > 1 else empty[0])).reshape(paths, steps)

        return run

    def batched_rollout(self, warm: np.ndarray, paths: int, steps: int) -> Rollout:
        """All paths in one JAX call, which reservoirpy does not offer, but its private steps allow."""
        import jax

        def step(state: dict, _: None) -> tuple[dict, jax.Array]:
            output = self.readout._step({}, state["out"])["out"]
            return self.reservoir._step(state, output), output[0]

        self.forecast(warm)
        states = {"out": np.tile(self.reservoir.state["out"], (paths, 1))}
        batched = jax.jit(jax.vmap(lambda state: jax.lax.scan(step, state, length=steps)[1]))
        return lambda: np.asarray(batched(states))

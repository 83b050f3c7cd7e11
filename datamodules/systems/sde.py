"""Stochastic and delay equations: one compiled integrator, and many trajectories as a data set.

dx = f(t, x, x(t − τ)) dt + g(t, x, x(t − τ)) dW in Itô's sense, with one noise for each variable. The methods are
Euler–Maruyama and its predictor–corrector form: Kloeden and Platen, "Numerical solution of stochastic
differential equations" (1992).
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from tqdm import tqdm

from datamodules.cache import cached
from datamodules.dataset import Dataset
from datamodules.errors import UserError, check_number
from datamodules.jit import jit
from datamodules.table import Table

Field = Callable[[float, np.ndarray, np.ndarray, np.ndarray, np.ndarray], None]
"""`field(t, state, delayed, parameters, out)` writes f into `out[0]` and g into `out[1]`, which start as zeros."""

STEP = 0.01
MOST_ROWS = 200_000_000
_DATA, _CONTINUATION = 0, 1


def _advance(
    field: Field, path: np.ndarray, parameters: np.ndarray, shocks: np.ndarray, start: float, step: float, heun: bool
) -> None:
    """Fill the last `len(shocks)` rows of `path`. The rows before them span the delay."""
    steps, size = shocks.shape
    lag, root = len(path) - steps - 1, np.sqrt(step)
    x, delayed, first, second = path[lag].copy(), np.empty(size), np.zeros((2, size)), np.zeros((2, size))
    for n in range(steps):
        for i in range(size):
            delayed[i] = path[n, i]
        field(start + n * step, x, delayed, parameters, first)
        for i in range(size):
            x[i] += first[0, i] * step + first[1, i] * root * shocks[n, i]
            path[lag + n + 1, i] = x[i]
        if heun:
            for i in range(size):
                delayed[i] = path[n + 1, i]
            field(start + (n + 1) * step, x, delayed, parameters, second)
            for i in range(size):
                x[i] += (second[0, i] - first[0, i]) * step / 2
                path[lag + n + 1, i] = x[i]


@functools.cache
def _compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """`_advance` or a field, compiled on first use and kept on disk. The field is passed as a typed pointer."""
    import numba

    real, vector, matrix = numba.float64, numba.float64[::1], numba.float64[:, ::1]
    signature: Any = numba.void(real, vector, vector, vector, matrix)
    if function is _advance:
        signature = (numba.types.FunctionType(signature), matrix, vector, matrix, real, real, numba.boolean)
    return jit(function, signature, error_model="numpy")


def integrate(
    field: Field,
    past: np.ndarray,
    parameters: Sequence[float],
    shocks: np.ndarray,
    *,
    step: float,
    start: float = 0.0,
    heun: bool = False,
) -> np.ndarray:
    """The states [steps, variables] at the times `start` + `step`, `start` + 2 × `step`, …

    Args:
        field: A plain function at the top of a module.
        past: The states [τ / step + 1, variables] up to the time `start`: one row where there is no delay.
        parameters: Passed to `field`.
        shocks: The noise of each step at unit variance, [steps, variables]; zeros for an equation without noise.
        step: The integrator's step.
        start: The time of the last row of `past`.
        heun: Average the drift over both ends of a step, which makes it of second order.
    """
    path, shocks = np.concatenate([past, shocks], dtype=np.float64), np.ascontiguousarray(shocks, np.float64)
    _compiled(_advance)(_compiled(field), path, np.array(parameters, dtype=np.float64), shocks, start, step, heun)
    if (lost := ~np.isfinite(path[len(past) :]).all(1)).any():
        raise UserError(
            f"The solution blows up at t = {start + step * (lost.argmax() + 1):g}: it changes too fast for a step "
            f"of {step:g}. Check the system's settings, and lower its noise."
        )
    return path[len(past) :]


@dataclass(frozen=True)
class System:
    """A stochastic system with a row every 0.01 time units.

    Attributes:
        field: Its equations. Their first parameter is the strength of the noise.
        columns: The variables' names.
        past: From a generator to the rows up to t = 0, as many as span the delay.
        substeps: Heun steps for each row, for a system without delay. With 1 the method is Euler–Maruyama.
        freedom: The degrees of freedom of shocks that follow Student's t rather than the normal law.
        val_share: The share of each trajectory that is the validation range.
        level: The value that separates two metastable states.
    """

    field: Field
    columns: tuple[str, ...]
    past: Callable[[np.random.Generator], ArrayLike]
    substeps: int = 1
    freedom: float | None = None
    val_share: float = 0.025
    level: float | None = None

    def dataset(self, name: str, paths: int, length: int, seed: int, noise: float) -> Dataset:
        """`paths` trajectories of `length` rows: the first half to train on, then validation, then the test range.

        Each trajectory has its own stream of random numbers, so a smaller data set is a corner of a larger one.
        """
        check_number("data.paths", paths, 1, MOST_ROWS // 1000, whole=True)
        check_number("data.length", length, 2, MOST_ROWS // paths, whole=True)
        check_number("data.seed", seed, 0, whole=True)
        check_number("data.noise", noise, 0)

        def begin(path: int) -> tuple[np.ndarray, np.random.Generator]:
            rng = np.random.default_rng([_DATA, seed, path])
            return np.array(self.past(rng), dtype=np.float64).reshape(-1, len(self.columns)), rng

        def simulate() -> np.ndarray:
            rows = np.empty((paths, length, len(self.columns)))
            for path in tqdm(range(paths), f"Simulating {name}", unit=" paths", disable=None, leave=False):
                past, rng = begin(path)
                rows[path, 0], rows[path, 1:] = past[-1], self._run(past, 0, length - 1, noise, rng)
            return rows

        def continuations(row: int, steps: int, draw: int) -> np.ndarray:
            check_number("row", row, 1, length, whole=True)
            rows = np.empty((paths, steps, len(self.columns)))
            for path in range(paths):
                first, rng = begin(path)[0], np.random.default_rng([_CONTINUATION, seed, path, draw])
                past = np.concatenate([first, values[path, 1:row]])[-len(first) :]
                rows[path] = self._run(past, row - 1, steps, noise, rng)
            return rows

        settings = {"paths": paths, "length": length, "seed": seed, "noise": noise, "freedom": self.freedom}
        values, val_size = cached(name, settings, simulate), max(4, round(self.val_share * length))
        return Dataset(
            Table.from_array(values, self.columns, STEP),
            target=self.columns,
            test_size=max(0, length // 2 - val_size),
            val_size=val_size,
            continuations=continuations,
            level=self.level,
        )

    def _run(self, past: np.ndarray, row: int, rows: int, noise: float, rng: np.random.Generator) -> np.ndarray:
        """The `rows` rows that follow `past`, which ends at `row`."""
        shape, count = (rows * self.substeps, len(self.columns)), self.substeps
        if self.freedom is None:
            shocks = rng.standard_normal(shape)
        else:
            shocks = rng.standard_t(self.freedom, shape) * np.sqrt(1 - 2 / self.freedom)
        fine = integrate(self.field, past, [noise], shocks, step=STEP / count, start=row * STEP, heun=count > 1)
        return fine[count - 1 :: count]

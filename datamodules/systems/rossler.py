"""Rössler, "An equation for continuous chaos" (1976), observed as by Asch et al. (2022)."""

import numpy as np

from datamodules.dataset import Dataset
from datamodules.errors import check_number
from datamodules.sources import source
from datamodules.systems.ode import trajectory
from datamodules.systems.recording import record, seeded
from datamodules.table import Table


def field(t: float, state: np.ndarray, parameters: np.ndarray, rate: np.ndarray) -> None:
    x1, x2, x3 = state[0], state[1], state[2]
    a, b, c = parameters[0], parameters[1], parameters[2]
    rate[0] = -x2 - x3
    rate[1] = x1 + a * x2
    rate[2] = b + x3 * (x1 - c)


@source
def rossler(
    length: int = 100_001, seed: int = 0, step: float = 0.05, a: float = 0.2, b: float = 0.2, c: float = 5.7
) -> Dataset:
    """Rössler attractor: bursts of x3, from x1 and x2, 60 steps ahead.

    x₁' = −x₂ − x₃, x₂' = x₁ + ax₂, x₃' = b + x₃(x₁ − c), from (0, 1, 0.1), with a row every `step`.
    """
    check_number("data.step", step, 0, above=True)
    for key, value in {"a": a, "b": b, "c": c}.items():
        check_number(f"data.{key}", value)
    blocks = trajectory(field, seeded([0, 1, 0.1], seed), [a, b, c], step=step)
    values = record("rossler", {"seed": seed, "step": step, "parameters": [a, b, c]}, blocks, length)
    table = Table.from_array(values, ["x1", "x2", "x3"], step)
    return Dataset(table, target=("x3",), inputs=("x1", "x2"), leads=(60,), test_size=0.25, threshold=10.0)

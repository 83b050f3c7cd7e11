"""The forced Liénard oscillator of Ray, Chakraborty and Ghosh (2021), as a series of its maxima."""

import math
from collections.abc import Iterable, Iterator

import numpy as np

from datamodules.dataset import Dataset
from datamodules.errors import check_number
from datamodules.sources import source
from datamodules.systems.ode import trajectory
from datamodules.systems.recording import record, seeded
from datamodules.table import Table


def field(t: float, state: np.ndarray, parameters: np.ndarray, rate: np.ndarray) -> None:
    x, y, omega = state[0], state[1], parameters[0]
    rate[0] = y
    rate[1] = -0.45 * x * y + 0.5 * x - 0.5 * x**3 + 0.2 * math.sin(omega * t)


def maxima(blocks: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
    """The local maxima of a smooth signal in blocks: each the top of a polynomial through seven samples."""
    near = np.arange(-3, 4)
    interpolate = np.vander(np.linspace(-1, 1, 401), 7) @ np.linalg.inv(np.vander(near))
    y = np.empty(0)
    for block in blocks:
        y = np.concatenate([y[-6:], block])
        peaks = 3 + np.flatnonzero((y[3:-3] > y[2:-4]) & (y[3:-3] >= y[4:-2]))
        yield (y[peaks[:, None] + near] @ interpolate.T).max(axis=1)


@source
def lienard(length: int = 50_000, seed: int = 0, omega: float = 0.6423) -> Dataset:
    """Liénard oscillator with intermittent extremes: one row for each maximum of its velocity.

    x' = y, y' = −0.45xy + 0.5x − 0.5x³ + 0.2 sin ωt, from (0.1, 0.1). The rows are the successive maxima of y
    after t = 10⁴.
    """
    check_number("data.omega", omega, 0.05, 5)
    states = trajectory(field, seeded([0.1, 0.1], seed), [omega], step=0.125, transient=10_000, tolerance=1e-8)
    values = record("lienard", {"seed": seed, "omega": omega}, maxima(x[:, 1] for x in states), length)
    table = Table.from_array(values[:, None], ["y_max"])
    return Dataset(table, target=("y_max",), test_size=0.1, threshold="mean+8sd")


@source
def lienard_crisis(length: int = 50_000, seed: int = 0) -> Dataset:
    """Liénard oscillator whose extremes come from an interior crisis: `lienard` at ω = 0.7315."""
    return lienard(length, seed, omega=0.7315)

"""A slow variable in a potential with several wells, kicked between them by fast chaos: x' = F(x, t) + f(t).

The three examples of Lim, Giorgini, Moon and Wettlaufer, "Predicting rare events in multiscale dynamical systems
using machine learning", with ε = 0.5 and a row every 0.01.
"""

import numpy as np
from numpy.typing import ArrayLike

from datamodules.dataset import Dataset
from datamodules.errors import check_number
from datamodules.sources import source
from datamodules.systems.ode import Field, trajectory
from datamodules.systems.recording import record, seeded
from datamodules.table import Table

STEP = 0.01
SITES = 36
_WELLS = "x*(1 - x)*(1 + x)*(x - 2)*(x + 2)"
KNOWN = {
    "bistable": ("x - x**3", 0.0),
    "tristable": (f"{_WELLS} + 0.5*cos(2*pi*t)", 1.0),
    "tristable96": (f"{_WELLS} + 0.1*cos(12*pi*t)", 1.0),
}
"""Each system's drift F, and the ridge whose crossing is a transition."""


def bistable_field(t: float, state: np.ndarray, parameters: np.ndarray, rate: np.ndarray) -> None:
    x, y1, y2, y3 = state[0], state[1], state[2], state[3]
    rate[0] = x - x**3 + parameters[0] * y2
    rate[1] = 4 * 10 * (y2 - y1)
    rate[2] = 4 * (28 * y1 - y2 - y1 * y3)
    rate[3] = 4 * (y1 * y2 - 8 / 3 * y3)


def tristable_field(t: float, state: np.ndarray, parameters: np.ndarray, rate: np.ndarray) -> None:
    x, z, y1, y2, y3 = state[0], state[1], state[2], state[3], state[4]
    rate[0] = x * (1 - x**2) * (x**2 - 4) + 0.5 * np.cos(2 * np.pi * t) + parameters[0] * z
    rate[1] = 1000 * (y2 - z)
    rate[2] = 4 * 10 * (y2 - y1)
    rate[3] = 4 * (28 * y1 - y2 - y1 * y3)
    rate[4] = 4 * (y1 * y2 - 8 / 3 * y3)


def tristable96_field(t: float, state: np.ndarray, parameters: np.ndarray, rate: np.ndarray) -> None:
    x, xi = state[0], state[1:]
    rate[0] = x * (1 - x**2) * (x**2 - 4) + 0.1 * np.cos(12 * np.pi * t) + parameters[0] * xi[0]
    # The first site is slower than the others, as in the paper's equation 32 and in its published run.
    rate[1] = 2 * (xi[1] - xi[-2]) * xi[-1] - xi[0] + 8
    for n in range(1, SITES):
        rate[1 + n] = 4 * ((xi[(n + 1) % SITES] - xi[n - 2]) * xi[n - 1] - xi[n] + 8)


@source
def bistable(length: int = 10_001, seed: int = 0, strength: float = 0.16) -> Dataset:
    """A double well kicked by fast Lorenz-63 chaos: x crosses 0.

    x' = x − x³ + `strength` y₂, with y from Lorenz-63 run four times faster. x starts at −1.5, y within ±10.
    """
    return _simulated("bistable", bistable_field, [-1.5, *_uniform(3, seed)], length, seed, strength)


@source
def tristable(length: int = 10_001, seed: int = 0, strength: float = 0.2) -> Dataset:
    """A periodically forced triple well kicked by filtered Lorenz-63 chaos: x crosses 1.

    x' = x(1 − x²)(x² − 4) + 0.5 cos 2πt + `strength` z and z' = 1000(y₂ − z), with y as for `bistable`. x starts
    at 0.1, z and y within ±10.
    """
    return _simulated("tristable", tristable_field, [0.1, *_uniform(4, seed)], length, seed, strength)


@source
def tristable96(length: int = 10_001, seed: int = 0, strength: float = 0.4) -> Dataset:
    """A periodically forced triple well kicked by one of 36 Lorenz-96 sites: x crosses 1.

    x' = x(1 − x²)(x² − 4) + 0.1 cos 12πt + `strength` ξ₁. x starts at 0, and every site at 8 but ξ₂₀, at 8.01.
    """
    sites = seeded(8 + 0.01 * (np.arange(SITES) == 19), seed)
    return _simulated("tristable96", tristable96_field, [0, *sites], length, seed, strength)


def slow_series(name: str, x: np.ndarray) -> Dataset:
    """The rows `x` of the system `name`, with what is known of it."""
    drift, level = KNOWN[name]
    return Dataset(Table.from_array(x[:, None], ["x"], STEP), ("x",), drift=drift, level=level)


def _uniform(count: int, seed: int) -> np.ndarray:
    check_number("data.seed", seed, 0, whole=True)
    return np.random.default_rng(seed).uniform(-10, 10, count)


def _simulated(name: str, field: Field, start: ArrayLike, length: int, seed: int, strength: float) -> Dataset:
    check_number("data.strength", strength, -100, 100)
    blocks = (rows[:, 0] for rows in trajectory(field, start, [strength], step=STEP))
    return slow_series(name, record(name, {"seed": seed, "strength": strength}, blocks, length))

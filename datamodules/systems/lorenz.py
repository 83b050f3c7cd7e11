"""Lorenz, "Deterministic nonperiodic flow" (1963) and "Predictability: a problem partly solved" (1996)."""

import numpy as np

from datamodules.dataset import Dataset
from datamodules.errors import check_number
from datamodules.sources import source
from datamodules.systems.ode import trajectory
from datamodules.systems.recording import record, seeded
from datamodules.table import Table

TOLERANCE = 1e-13
"""A good model follows these systems for as long as the rows' own error allows."""


def convection(t: float, state: np.ndarray, parameters: np.ndarray, rate: np.ndarray) -> None:
    x, y, z = state[0], state[1], state[2]
    rate[0] = 10 * (y - x)
    rate[1] = x * (parameters[0] - z) - y
    rate[2] = x * y - 8 / 3 * z


def ring(t: float, state: np.ndarray, parameters: np.ndarray, rate: np.ndarray) -> None:
    for i in range(len(state)):
        rate[i] = (state[(i + 1) % len(state)] - state[i - 2]) * state[i - 1] - state[i] + parameters[0]


@source
def lorenz(length: int = 15_000, seed: int = 0, step: float = 0.02, rho: float = 28.0) -> Dataset:
    """Lorenz-63: three variables, for forecasts in closed loop.

    x' = 10(y − x), y' = x(ρ − z) − y, z' = xy − 8z/3, with a row every `step`.
    """
    check_number("data.step", step, 0, above=True)
    check_number("data.rho", rho)
    blocks = trajectory(convection, seeded([1, 1, 1], seed), [rho], step=step, transient=50, tolerance=TOLERANCE)
    table = Table.from_array(
        record("lorenz", {"seed": seed, "step": step, "rho": rho}, blocks, length), list("xyz"), step
    )
    return Dataset(table, table.columns, test_size=1 / 3, exponent=0.9056 if rho == 28 else None)


@source
def lorenz96(length: int = 25_000, seed: int = 0, step: float = 0.05, sites: int = 40, forcing: float = 8.0) -> Dataset:
    """Lorenz-96: a ring of 40 sites; try model.neighbours=4.

    xᵢ' = (xᵢ₊₁ − xᵢ₋₂)xᵢ₋₁ − xᵢ + F, with a row every `step`.
    """
    check_number("data.step", step, 0, above=True)
    check_number("data.sites", sites, 4, 10_000, whole=True)
    check_number("data.forcing", forcing)
    start = seeded(forcing + np.eye(1, sites)[0], seed)
    blocks = trajectory(ring, start, [forcing], step=step, transient=50)
    values = record("lorenz96", {"seed": seed, "step": step, "sites": sites, "forcing": forcing}, blocks, length)
    table = Table.from_array(values, [f"x{site}" for site in range(sites)], step)
    return Dataset(table, table.columns, exponent=1.68 if (sites, forcing) == (40, 8) else None)

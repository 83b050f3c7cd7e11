"""Coupled FitzHugh–Nagumo units that now and then fire together.

The setting is that of Asch et al., "Model-assisted deep learning of rare extreme events from partial
observations" (2022).
"""

import numpy as np

from datamodules.dataset import Dataset
from datamodules.errors import check_number
from datamodules.sources import source
from datamodules.systems.ode import trajectory
from datamodules.systems.recording import record, seeded
from datamodules.table import Table

UNITS = 101


def field(t: float, state: np.ndarray, parameters: np.ndarray, rate: np.ndarray) -> None:
    a, c, k = -0.02651, 0.02, parameters[0]
    total = state[:UNITS].sum()
    for i in range(UNITS):
        v, w, b = state[i], state[UNITS + i], 0.006 + 0.008 / (UNITS - 1) * i
        rate[i] = v * (a - v) * (v - 1) - w + k * (total - UNITS * v)
        rate[UNITS + i] = b * v - c * w


@source
def fitzhugh_nagumo(length: int = 1_000_000, seed: int = 0, coupling: float = 0.00128) -> Dataset:
    """101 FitzHugh–Nagumo units: rare bursts of their mean voltage, from one unit, 10 steps ahead.

    vᵢ' = vᵢ(a − vᵢ)(vᵢ − 1) − wᵢ + kΣⱼ(vⱼ − vᵢ), wᵢ' = bᵢvᵢ − 0.02wᵢ, with a = −0.02651, k = `coupling`
    and bᵢ evenly from 0.006 to 0.014. All start from 0.1. There is a row every time unit from t = 100.
    """
    check_number("data.coupling", coupling, 0, 1)
    start = seeded(np.full(2 * UNITS, 0.1), seed)
    states = trajectory(field, start, [coupling], step=1, transient=100, tolerance=1e-7)
    blocks = (np.column_stack([x[:, 0], x[:, UNITS], x[:, :UNITS].mean(axis=1)]) for x in states)
    values = record("fitzhugh_nagumo", {"seed": seed, "coupling": coupling}, blocks, length)
    table = Table.from_array(values, ["v1", "w1", "mean_v"], step=1.0, start=100)
    return Dataset(table, target=("mean_v",), inputs=("v1", "w1"), leads=(10,), test_size=0.25, threshold=0.3)

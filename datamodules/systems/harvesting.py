"""A population that collapses at a fold as its harvest slowly rises: May, "Thresholds and breakpoints in ecosystems
with a multiplicity of stable states" (1977)."""

import numpy as np

from datamodules.dataset import Dataset
from datamodules.errors import check_number
from datamodules.sources import source
from datamodules.systems.sde import integrate
from datamodules.table import Table

SUBSTEPS, MOST_ROWS = 20, 1_000_000


def _may(t: float, state: np.ndarray, delayed: np.ndarray, parameters: np.ndarray, out: np.ndarray) -> None:
    x = abs(state[0])  # what noise pushes below zero grows back
    h = parameters[0] + (parameters[1] - parameters[0]) * min(t / parameters[2], 1.0)
    out[0, 0], out[1, 0] = x * (1 - x) - h * x**2 / (0.01 + x**2), parameters[3]


@source
def may(
    length: int = 601, seed: int = 0, start: float = 0.15, end: float = 0.27, ramp: int = 500, noise: float = 0.01
) -> Dataset:
    """May's harvesting model: the harvest h rises past a fold, and x collapses below 0.3.

    dx = (x(1 − x) − h x² / (0.01 + x²)) dt + `noise` dW, with a row for each unit of time. h goes from `start` to
    `end` over `ramp` rows, and then stays; the fold is at 0.2604. As with a measured record, no drift is given.
    """
    check_number("data.length", length, 2, MOST_ROWS, whole=True)
    check_number("data.seed", seed, 0, whole=True)
    check_number("data.ramp", ramp, 1, whole=True)
    for key, value in {"start": start, "end": end, "noise": noise}.items():
        check_number(f"data.{key}", value, 0, 1)
    first = np.roots([-1, 1, -0.01 - start, 0.01])
    first = first[first.imag == 0].real.max()
    shocks = np.random.default_rng(seed).standard_normal(((length - 1) * SUBSTEPS, 1))
    x = integrate(_may, np.array([[first]]), [start, end, ramp, noise], shocks, step=1 / SUBSTEPS, heun=True)
    h = np.interp(np.arange(length), [0, ramp], [start, end])
    values = np.column_stack([np.r_[first, x[SUBSTEPS - 1 :: SUBSTEPS, 0]], h])
    return Dataset(Table.from_array(values, ["x", "h"], 1.0), ("x",), level=0.3)

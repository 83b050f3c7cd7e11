"""The slow series, as plain arrays with a time step."""

import logging
from dataclasses import dataclass

import numpy as np
import pandas as pd

from datamodules.dataset import Dataset
from datamodules.errors import UserError

log = logging.getLogger(__name__)

LEAST_ROWS = 100


@dataclass(frozen=True, eq=False)
class Record:
    """Unbroken stretches of the slow variable: `x` and its times `t`, both [..., rows]."""

    x: np.ndarray
    t: np.ndarray

    def __len__(self) -> int:
        return self.x.shape[-1]

    def __getitem__(self, rows: slice | np.ndarray) -> "Record":
        return Record(self.x[..., rows], self.t[..., rows])

    @property
    def step(self) -> float:
        """The time between rows."""
        return float(np.mean(self.t[..., -1] - self.t[..., 0])) / (len(self) - 1)

    def before(self, origins: np.ndarray, rows: int) -> "Record":
        """Of one stretch, the `rows` rows up to and with each origin: [origins, rows]."""
        return self[origins[:, None] + np.arange(1 - rows, 1)]


def slow_column(dataset: Dataset) -> int:
    """Where the one target stands in the table."""
    if len(dataset.target) != 1 or (dataset.inputs or dataset.target) != dataset.target:
        columns = ", ".join(dict.fromkeys([*dataset.target, *(dataset.inputs or ())]))
        raise UserError(
            f"A transition is forecast from one column alone, and this data gives {columns}. "
            "Name the slow variable with data.target, and give no other data.inputs."
        )
    return dataset.table.locate(dataset.target)[0]


def record_of(dataset: Dataset, start: int, stop: int) -> Record:
    """The rows from `start` to before `stop`, within one segment.

    t is the data's own time where that is a number. For dates it counts steps from the data's first row.
    """
    table, column = dataset.table, slow_column(dataset)
    time = table.time[start:stop]
    if isinstance(time, pd.DatetimeIndex):
        first, second = table.clock.position(table.time[[0, start]], table.time[0])
        t = round(second - first) + np.arange(len(time), dtype=float)
    else:
        t = np.linspace(float(time[0]), float(time[-1]), len(time))
    if missing := int(np.sum(~table.observed[start:stop, column])):
        log.warning(
            "%s of the %s rows used are missing and hold the value before them. The forcing is wrong around "
            "each, which shortens the forecast's reach.",
            f"{missing:,}",
            f"{stop - start:,}",
        )
    return Record(table.values[start:stop, column].copy(), t)


def first_crossing(paths: np.ndarray, start: np.ndarray | float, level: float) -> np.ndarray:
    """The step, from 1, at which each path [..., steps] from `start` first reaches `level`; NaN if it never does.

    >>> first_crossing(np.array([[0.5, -0.1, 0.2], [0.5, 0.4, 0.3]]), 1.0, level=0)
    array([ 2., nan])
    """
    beyond = (paths - level) * np.sign(level - np.asarray(start))[..., None] >= 0
    return np.where(beyond.any(-1), beyond.argmax(-1) + 1, np.nan)

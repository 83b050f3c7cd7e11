"""The slow series, as plain arrays with a time step."""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from datamodules.dataset import Dataset
from datamodules.errors import UserError
from datamodules.loading import Data, as_names, is_named

log = logging.getLogger(__name__)

LEAST_ROWS = 100


@dataclass(frozen=True, eq=False)
class Record:
    """Unbroken stretches of the slow variable: `x`, its times `t` and any measured `driver`, all [..., rows]."""

    x: np.ndarray
    t: np.ndarray
    driver: np.ndarray | None = None

    def __len__(self) -> int:
        return self.x.shape[-1]

    def __getitem__(self, rows: slice | np.ndarray) -> "Record":
        return Record(self.x[..., rows], self.t[..., rows], None if self.driver is None else self.driver[..., rows])

    @property
    def step(self) -> float:
        """The time between rows."""
        return float(np.mean(self.t[..., -1] - self.t[..., 0])) / (len(self) - 1)

    @classmethod
    def stack(cls, records: Sequence["Record"]) -> "Record":
        """Single stretches of one length, as [stretches, rows]."""
        drivers = [one.driver for one in records if one.driver is not None]
        x, t = np.stack([one.x for one in records]), np.stack([one.t for one in records])
        return cls(x, t, np.stack(drivers) if drivers else None)

    def stretches(self) -> Iterator["Record"]:
        """The reverse of `stack`."""
        for i in range(len(self.x)):
            yield Record(self.x[i], self.t[i], None if self.driver is None else self.driver[i])

    def before(self, origins: np.ndarray, rows: int) -> "Record":
        """Of one stretch, the `rows` rows up to and with each origin: [origins, rows]."""
        return self[origins[:, None] + np.arange(1 - rows, 1)]


def with_driver(options: dict[str, Any], driver: str | None, data: Data) -> dict[str, Any]:
    """The options of `load`, so that it reads the `driver` too."""
    if driver is None:
        return options
    if options.get("inputs") is not None:
        raise UserError("driver names the one other column that is read. Leave out data.inputs.")
    target = as_names(options.get("target"))
    if str(driver) in (target or ()) or not (target or is_named(data) or isinstance(data, Dataset)):
        raise UserError(f"driver={driver} must be another column than the slow variable. Name that with data.target.")
    return options | {"inputs": [driver]}


def driver_of(dataset: Dataset) -> str | None:
    """The column that is read beside the target."""
    return next((name for name in dataset.inputs or () if name not in dataset.target), None)


def slow_column(dataset: Dataset) -> int:
    """Where the one target stands in the table."""
    columns = dict.fromkeys([*dataset.target, *(dataset.inputs or ())])
    if len(dataset.target) != 1 or len(columns) > 2:
        raise UserError(
            f"A transition is forecast from one column alone, and this data gives {', '.join(columns)}. Name the "
            "slow variable with data.target, and give no other data.inputs; driver may name one more column."
        )
    return dataset.table.locate(dataset.target)[0]


def record_of(dataset: Dataset, start: int, stop: int) -> Record:
    """The rows from `start` to before `stop`, within one segment.

    t is the data's own time where that is a number. For dates it counts steps from the data's first row.
    """
    table, column = dataset.table, slow_column(dataset)
    time = table.time[start:stop]
    if isinstance(table.clock.step, str):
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
    driver = table.values[start:stop, table.locate([name])[0]].copy() if (name := driver_of(dataset)) else None
    return Record(table.values[start:stop, column].copy(), t, driver)


def first_crossing(paths: np.ndarray, start: np.ndarray | float, level: float) -> np.ndarray:
    """The step, from 1, at which each path [..., steps] from `start` first reaches `level`; NaN if it never does.

    >>> first_crossing(np.array([[0.5, -0.1, 0.2], [0.5, 0.4, 0.3]]), 1.0, level=0)
    array([ 2., nan])
    """
    beyond = (paths - level) * np.sign(level - np.asarray(start))[..., None] >= 0
    return np.where(beyond.any(-1), beyond.argmax(-1) + 1, np.nan)

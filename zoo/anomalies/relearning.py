"""Fitting the model again as a series grows, on its rows outside events."""

import logging
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from datamodules.clock import Clock
from datamodules.dataset import Dataset
from datamodules.errors import UserError, silenced
from datamodules.table import Table
from zoo.anomalies.learning import HELD_OUT, Fit, learn, rows_of
from zoo.anomalies.recent import Recent
from zoo.anomalies.rollouts import Encode, Errors, Rollouts
from zoo.anomalies.settings import Settings
from zoo.anomalies.statistics import foreseen
from zoo.anomalies.surprise import Surprise
from zoo.core.forecaster import Forecaster
from zoo.storage.records import changed

log = logging.getLogger(__name__)

GROWTH, KEPT, TESTED, WARM_UP = 3, 20_000, 2000, 300
"""A fit is due when the rows have grown so many times, or by as many as are kept. It is tested on the last ones."""
BETTER, WORSE = 0.8, 1.25
"""Below this share of the old error, the old errors no longer say what is normal. Above that, the old model stays."""


class Relearning:
    """The latest rows of one series, and when the next fit on them is due.

    Args:
        first: The fit on the normal stretch.
        model: One that is not fitted, whose class and settings each fit takes.
        columns: The targets, then any further inputs.
        settings: The horizon and the normal stretch.
        trainer: Arguments of Lightning's Trainer.
    """

    STORED = ("history", "rows", "due")

    def __init__(
        self, first: Fit, model: Forecaster, columns: list[str], settings: Settings, trainer: dict[str, Any] | None
    ) -> None:
        self.first, self.model, self.columns, self.settings, self.trainer = first, model, columns, settings, trainer
        self.history = Recent(max(KEPT, settings.normal))
        self.rows, self.due = 0, max(min(GROWTH * first.rows, KEPT), settings.normal + min(first.rows, KEPT))

    def add(self, table: Table, fresh: bool, error: np.ndarray, seasonal: np.ndarray, alarms: np.ndarray) -> None:
        """Keep rows, with the model's and the seasonal error and the alarms of each target."""
        at, starts = table.locate(self.columns), (np.arange(len(table)) == 0) & fresh
        parts = [table.values[:, at], table.observed[:, at], error, seasonal, alarms, starts[:, None]]
        self.history.add(table.time, np.hstack(parts))
        self.rows += len(table)

    def restart(self, rows: int, columns: list[int]) -> None:
        """The last `rows` are normal in these columns after all, and the rows before them are out of date."""
        self._parts(self.history.read()[1])[4][-rows:, columns] = 0
        self.rows, self.due = rows, max(rows, self.settings.normal)

    def refit(self, clock: Clock, encode: Encode, surprise: Surprise) -> Rollouts | None:
        """A new model that has read up to the last row, unless the old one should stay."""
        self.due = self.rows + min((GROWTH - 1) * self.rows, KEPT)
        time, kept = (part[-self.rows :] for part in self.history.read())
        values, seen, old, seasonal, alarms, starts = self._parts(kept)
        usable, starts = alarms.sum(1) == 0, starts[:, 0] > 0
        if usable.mean() < 0.5:
            return None
        table = _table(values, seen > 0, self.columns, time, clock, starts)
        cut = starts | np.append(True, ~usable[:-1])
        normal = _table(values[usable], seen[usable] > 0, self.columns, time[usable], clock, cut[usable])
        try:
            with silenced():  # its notes would concern a fit that the user did not ask for
                dataset = Dataset(normal, tuple(self.first.target), tuple(self.columns))
                fit = learn(changed(self.model), dataset, len(normal), self.trainer)
        except UserError as error:
            log.warning("The model stays as it was at %s, because a new fit failed: %s", time[-1], error)
            return None

        tested = min(TESTED, round(HELD_OUT * len(normal)))
        begin = max(0, len(table) - tested - WARM_UP)
        rollouts = Rollouts(fit, self.settings, encode, len(table) - begin)
        cuts = [begin, *table.bounds[table.bounds > begin]]
        new = Errors.joined(rollouts(rows_of(table, slice(*rows)), True) for rows in pairwise(cuts)).by_lead[-tested:]
        old, seasonal, mean = old[-tested:], seasonal[-tested:], new.mean(1)
        counted = usable[-tested:, None] & np.isfinite(old + mean)
        before, after = (np.where(counted, one, 0).sum(0) + 1e-300 for one in (old, mean))
        if np.log(after / before).mean() > np.log(WORSE):
            return None
        for column in np.flatnonzero((after < BETTER * before) & (counted.sum(0) >= 150)):
            rows = counted[:, column]
            errors = (
                np.array([*map(foreseen, one[rows, column], seasonal[rows, column])]) for one in (new[:, 0], mean)
            )
            surprise.restart_errors(int(column), *errors)
        return rollouts

    def _parts(self, kept: np.ndarray) -> list[np.ndarray]:
        return np.split(kept, np.cumsum([len(self.columns)] * 2 + [len(self.first.target)] * 3), axis=1)


def _table(
    values: np.ndarray, seen: np.ndarray, columns: list[str], time: pd.Index, clock: Clock, starts: np.ndarray
) -> Table:
    bounds = np.r_[0, np.flatnonzero(starts[1:]) + 1, len(values)]
    return Table(values.copy(), seen, tuple(columns), time, clock, bounds)

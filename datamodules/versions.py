"""Revised data: which rows stood in which version."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from datamodules.errors import silenced
from datamodules.rows import Rows
from datamodules.table import Table


@dataclass(frozen=True, eq=False)
class Versions:
    """Every row of every version. A row stands until a later version gives the same series and time again, so whole
    snapshots and files of revised rows alone mean the same.

    Attributes:
        labels: The versions' dates or numbers, rising.
        rows: In order of series and time.
        since, until: The number of the version that gave each row, and of the one that replaced it.
        tables: From a version's rows to its table, and to that of its known future.
    """

    labels: pd.Index
    rows: Rows
    since: np.ndarray
    until: np.ndarray
    tables: Callable[[Rows], tuple[Table, Table | None]] | None = None

    def standing(self, number: int) -> Rows:
        return self.rows.take((self.since <= number) & (number < self.until))

    def at(self, number: int) -> tuple[Table, Table | None]:
        """The data as it stood in a version, and its known future."""
        assert self.tables is not None
        with silenced():
            return self.tables(self.standing(number))

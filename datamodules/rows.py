"""Rows of numbers as a source gives them, before they are put on a regular step and their gaps are filled."""

from dataclasses import dataclass

import numpy as np
import pandas as pd


@dataclass(frozen=True, eq=False)
class Rows:
    """Values [rows, columns] with NaN for missing, and each row's time, series and line in the source."""

    values: np.ndarray
    time: pd.Index
    series: np.ndarray
    lines: np.ndarray

    def take(self, rows: np.ndarray) -> "Rows":
        """The rows at these positions, or where this mask holds."""
        return Rows(self.values[rows], self.time[rows], self.series[rows], self.lines[rows])

    @property
    def follows(self) -> np.ndarray:
        """Whether each row but the first is of the same series as the row before."""
        return self.series[1:] == self.series[:-1]

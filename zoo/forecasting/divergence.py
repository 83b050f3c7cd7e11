"""The one check of whether a path has diverged."""

from typing import NamedTuple

import numpy as np

TRIAL_WIDTHS = 1.0
ATTRACTOR_WIDTHS = 2.0
FORECAST_WIDTHS = 10.0
"""By how many times its own width a path may leave the data's range: in a trial, on an attractor, and otherwise."""


class Range(NamedTuple):
    """The lowest and the highest values of the data. They broadcast to paths [..., steps, targets]."""

    low: np.ndarray
    high: np.ndarray

    def is_left(self, paths: np.ndarray, widths: float = TRIAL_WIDTHS) -> np.ndarray:
        """Where paths have overflowed, or lie outside by more than so many widths: [..., steps]."""
        margin = widths * (self.high - self.low)
        return ~((paths >= self.low - margin) & (paths <= self.high + margin)).all(-1)

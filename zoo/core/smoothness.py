"""How smooth and how noisy a model's inputs are, which decides how far back it should look."""

from typing import NamedTuple

import numpy as np

from datamodules.module import SeriesData
from datamodules.splits import TRAIN

ROWS = 100_000


class Smoothness(NamedTuple):
    """Of the inputs over the training range.

    Attributes:
        spacing: The longest lag at which each still has an autocorrelation of 0.9, apart from white noise. It is 1
            for a short series, which could not fill a longer memory.
        noisy: Whether they are smooth signals under white noise, which a long memory averages away.
    """

    spacing: int
    noisy: bool

    @classmethod
    def of(cls, data: SeriesData, inputs: list[str]) -> "Smoothness":
        rows = np.flatnonzero(data.part == TRAIN)[:ROWS]
        values = data.measured.values[rows[:, None], data.table.locate(inputs)]
        longest = min(32, len(values) // 500)

        def variogram(lag: int) -> np.ndarray:
            return np.square(values[lag:] - values[:-lag]).mean(0) / (2 * values.var(0) + 1e-300)

        if longest < 2 or (variogram(1) > 0.5).any():
            return cls(1, False)
        # White noise is the part of the variogram that is there at lag 0.
        noise = (2 * variogram(1) - variogram(2)).clip(0)
        spacing = 1
        while spacing < longest and (variogram(spacing + 1) - noise <= 0.1 * (1 - noise)).all():
            spacing += 1
        return cls(spacing, spacing > 2 and bool((noise > 0.5 * variogram(1)).all()))

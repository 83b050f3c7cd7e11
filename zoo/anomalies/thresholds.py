"""A statistic's whole past in bounded memory, and the value that it passes only once in so many rows."""

from typing import NamedTuple

import numpy as np
from scipy.special import boxcox

from datamodules.jit import jit
from zoo.uncertainty.tails import Tail

BLOCKS, LONGEST_BLOCK = 512, 128
FILLED, BLOCK, WAITING = range(3)
MARGIN = 1.1
"""A threshold lies at least so many times as far from the median as the values that were hardly ever passed."""


class Maxima(NamedTuple):
    """Samples [...] as the maxima of blocks of rows, in order of time.

    When a sample is full its blocks double. From `LONGEST_BLOCK` on every other one is dropped instead, so that the
    far past thins out.

    Attributes:
        values: [..., BLOCKS]. The one after those that are filled is the block in the making.
        counts: The blocks that are `FILLED`, the rows in a `BLOCK`, and those `WAITING` for the next: [..., 3].
    """

    values: np.ndarray
    counts: np.ndarray

    @classmethod
    def empty(cls, *shape: int) -> "Maxima":
        return cls(np.zeros((*shape, BLOCKS), dtype=np.float32), np.zeros((*shape, 3), dtype=np.int64))


@jit
def add(values: np.ndarray, counts: np.ndarray, value: float) -> None:
    """Add a value to one sample of `Maxima`, unless it is NaN. Counts of zero are an empty sample."""
    if np.isnan(value):
        return
    at, value = counts[FILLED] % BLOCKS, min(max(value, -1e38), 1e38)
    values[at] = max(values[at], value) if counts[WAITING] else value
    counts[BLOCK] = max(1, counts[BLOCK])
    counts[WAITING] += 1
    if counts[WAITING] >= counts[BLOCK]:
        counts[FILLED], counts[WAITING] = at + 1, 0
    if counts[FILLED] == BLOCKS:
        doubles = counts[BLOCK] < LONGEST_BLOCK
        for i in range(BLOCKS // 2):
            values[i] = max(values[2 * i], values[2 * i + 1]) if doubles else values[2 * i + 1]
        counts[FILLED], counts[BLOCK] = BLOCKS // 2, counts[BLOCK] * (1 + doubles)


class Limits(NamedTuple):
    """A statistic's median, the start of its tail, and the threshold above which it alarms."""

    median: float
    start: float
    threshold: float


def _without_glitch(maxima: np.ndarray, reach: int) -> np.ndarray:
    """One brief excursion that dwarfs all the others, as a glitch in the normal stretch does, would hide anomalies."""
    rest, median = maxima[np.abs(np.arange(len(maxima)) - maxima.argmax()) > reach], np.median(maxima)
    if 2 * len(rest) < len(maxima) or (maxima > rest.max()).sum() > reach:
        return maxima
    return rest if maxima.max() - median > 20 * (rest.max() - median) > 0 else maxima


def is_heavy(maxima: np.ndarray) -> bool:
    """Whether a sample's tail is longer than an exponential one."""
    return len(maxima) > 0 and Tail.fit(np.sort(maxima.astype(np.float64))).shape > 0


def limits(
    maxima: np.ndarray, block: int, window: int, every: float, wanders: bool = False, doubt: float = 0.0
) -> Limits:
    """The threshold that a statistic over `window` rows passes once in `every` rows, from the maxima of its blocks.

    Excursions into the tail count once, however long they last. The fewer there were, the less is known, and the longer
    the tail is taken to be. `doubt` adds to its shape. A statistic that `wanders` is allowed twice the way that it has
    come.
    """
    maxima = _without_glitch(maxima.astype(np.float64), 2 + (window + 30) // block)
    ordered, rows = np.sort(maxima), len(maxima) * block
    median = float(ordered[len(ordered) // 2])

    def excursions(start: float) -> tuple[int, int]:
        above = np.flatnonzero(maxima > start)
        return len(above), 1 + int((np.diff(above) > max(1, window // block)).sum())

    above, count = excursions(ordered[-1 - int(min(len(ordered) / 5, 3 * np.sqrt(len(ordered))))])
    tail = Tail.fit(ordered, max(1.0, above / count))
    above, count = excursions(tail.start)
    # Counts tie with the tail's start, which shrinks its scale; a few excursions may all have been small by chance.
    excess = (ordered[-above:] - tail.start).mean() if above else 0.0
    scale = max(tail.scale, excess / 2, (tail.start - median) / np.sqrt(count) / 2)
    rarer = max(1.0, every * count / rows, 20 / count)
    shape = tail.shape + 0.5 / count + doubt
    threshold = tail.start + scale * boxcox(rarer, shape)
    seen = ordered[max(len(ordered) // 2, len(ordered) - 1 - int(rows / every))]
    drift = 2 * wanders * abs(np.subtract(*map(np.median, np.array_split(maxima, 2))))
    return Limits(median, tail.start, float(max(threshold, median + MARGIN * (seen - median) + drift)))

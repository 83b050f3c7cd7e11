"""Walking through stacked series in batches of bounded size."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from zoo.data.origins import first_rows

BATCH = 256
ROWS = 2**16
VALUES = 2**22
"""A block holds at most so many series, rows and values."""


class Block(NamedTuple):
    """The next steps of a batch of series.

    Attributes:
        rows: Row numbers [batch, time]. A series that has ended repeats its last row.
        real: False on those repeats.
        fresh: Whether these series start here. Otherwise they go on from the block before.
    """

    rows: Tensor
    real: Tensor
    fresh: bool


def blocks(bounds: np.ndarray, needed: np.ndarray, width: int, lead_in: int | None = None) -> Iterator[Block]:
    """Cover the `needed` rows, and all that precedes them in their segment, or the last `lead_in` rows of it.

    `width` is the number of values that a row costs.
    """
    rows = np.flatnonzero(needed)
    segments = np.searchsorted(rows, bounds)
    used = np.flatnonzero(np.diff(segments))
    firsts = bounds[used] if lead_in is None else np.maximum(rows[segments[used]] - lead_in, bounds[used])
    spans = np.stack([firsts, rows[segments[used + 1] - 1] + 1], axis=1)
    spans = spans[np.argsort(spans[:, 0] - spans[:, 1], kind="stable")]
    while len(spans):
        lengths = spans[:BATCH, 1] - spans[:BATCH, 0]
        longest = int(lengths[0])
        batch, spans = np.split(spans, [np.sum(2 * lengths >= longest)])
        starts, stops = torch.from_numpy(batch).T[:, :, None]
        steps = max(1, min(ROWS, VALUES // width) // len(batch))
        for done in range(0, longest, steps):
            block = starts + torch.arange(done, min(done + steps, longest))
            yield Block(block.minimum(stops - 1), block < stops, done == 0)


def windows(bounds: np.ndarray, ends: np.ndarray, length: int) -> tuple[Tensor, Tensor]:
    """The `length` rows up to each row of `ends`, [ends, length], and where they are real.

    Before its segment starts, a window repeats the segment's first row.
    """
    starts = torch.from_numpy(first_rows(bounds, ends))[:, None]
    rows = torch.from_numpy(ends)[:, None] + torch.arange(1 - length, 1)
    return rows.maximum(starts), rows >= starts

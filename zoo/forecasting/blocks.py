"""Walking through stacked series in batches of bounded size."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

BATCH = 256
ROWS = 2**16
VALUES = 2**22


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


def blocks(bounds: np.ndarray, needed: np.ndarray, width: int, context: int | None = None) -> Iterator[Block]:
    """Cover the `needed` rows, and all that precedes them in their segment, or the last `context` rows of it.

    `width` is the number of values that a row costs.
    """
    spans = []
    for start, stop in zip(bounds[:-1].tolist(), bounds[1:].tolist(), strict=True):
        if (here := needed[start:stop]).any():
            first = start if context is None else start + max(0, int(here.argmax()) - context)
            spans.append((first, stop - int(here[::-1].argmax())))
    spans.sort(key=lambda span: span[0] - span[1])
    while spans:
        longest = spans[0][1] - spans[0][0]
        batch = [(start, stop) for start, stop in spans[:BATCH] if 2 * (stop - start) >= longest]
        del spans[: len(batch)]
        starts, stops = torch.tensor(batch).T[:, :, None]
        steps = max(1, min(ROWS, VALUES // width) // len(batch))
        for done in range(0, longest, steps):
            rows = starts + torch.arange(done, min(done + steps, longest))
            yield Block(rows.minimum(stops - 1), rows < stops, done == 0)


def windows(bounds: np.ndarray, ends: np.ndarray, length: int) -> tuple[Tensor, Tensor]:
    """The `length` rows up to each row of `ends`, [ends, length], and where they are real.

    Before its segment starts, a window repeats the segment's first row.
    """
    starts = torch.from_numpy(bounds[np.searchsorted(bounds, ends, side="right") - 1])[:, None]
    rows = torch.from_numpy(ends)[:, None] + torch.arange(1 - length, 1)
    return rows.maximum(starts), rows >= starts

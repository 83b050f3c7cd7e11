"""The latest rows of a table that grows for ever."""

from typing import Any

import numpy as np
import pandas as pd

PIECES = 256


class Recent:
    """Keeps the last `limit` rows of numbers with their times, at a constant cost for each row."""

    STORED = ("content",)

    def __init__(self, limit: int) -> None:
        self.limit, self._added = limit, 0
        self._pieces: list[tuple[pd.Index, np.ndarray]] = []

    def add(self, time: pd.Index, values: np.ndarray) -> None:
        self._pieces.append((time, values))
        self._added += len(values)
        if len(self._pieces) > PIECES or self._added > self.limit:
            self.read()

    @property
    def content(self) -> list[Any]:
        return list(self.read()) if self._pieces else []

    @content.setter
    def content(self, content: list[Any]) -> None:
        self._pieces = [(content[0], content[1])] if content else []

    def read(self) -> tuple[pd.Index, np.ndarray]:
        """The times, and the values [rows, columns], which may be changed in place."""
        if len(self._pieces) > 1 or self._added:
            times, values = zip(*self._pieces, strict=True)
            time = times[0].append(list(times[1:]))[-self.limit :].copy(deep=True)
            self._pieces, self._added = [(time, np.concatenate(values)[-self.limit :].copy())], 0
        return self._pieces[0]

"""Regularly sampled series, as every reader and simulator returns them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from datamodules.clock import Clock
from datamodules.errors import unknown


@dataclass(frozen=True, eq=False)
class Table:
    """One or many series, stacked row after row in unbroken segments.

    A segment is one series, or a part of one between long gaps. Within it time rises by one step a row.

    Attributes:
        values: Finite float64 numbers, [rows, columns]. Short gaps are filled from the past.
        observed: False where a value was filled, [rows, columns].
        columns: The columns' names.
        time: Each row's time: dates or numbers.
        clock: The time step.
        bounds: Segment i is rows `bounds[i]` to `bounds[i + 1]`.
        ids: The series that each segment belongs to, or None for a single series. The segments of one
            series are adjacent and in order of time.
    """

    values: np.ndarray
    observed: np.ndarray
    columns: tuple[str, ...]
    time: pd.Index
    clock: Clock
    bounds: np.ndarray
    ids: tuple[str, ...] | None = None

    @classmethod
    def from_array(
        cls, values: np.ndarray, columns: Sequence[str], step: float | None = None, start: float = 0
    ) -> "Table":
        """Wrap complete values, [time, columns] or [series, time, columns], sampled every `step`."""
        paths = np.asarray(values, dtype=np.float64).reshape(-1, *np.shape(values)[-2:])
        count, length, width = paths.shape
        time = np.arange(length) if step is None else np.round(start + step * np.arange(length), 10)
        return cls(
            values=paths.reshape(-1, width),
            observed=np.ones((count * length, width), dtype=bool),
            columns=tuple(columns),
            time=pd.Index(np.tile(time, count), copy=False),
            clock=Clock(step),
            bounds=np.arange(count + 1) * length,
            ids=tuple(map(str, range(count))) if np.ndim(values) == 3 else None,
        )

    def __len__(self) -> int:
        return len(self.values)

    @property
    def lengths(self) -> np.ndarray:
        """The rows in each segment."""
        return np.diff(self.bounds)

    def counts(self, rows: np.ndarray) -> np.ndarray:
        """In how many rows of each segment the mask `rows` holds."""
        return np.add.reduceat(rows, self.bounds[:-1], dtype=np.int64)

    def segment_of(self, rows: np.ndarray) -> np.ndarray:
        """The segment that holds each row."""
        return np.searchsorted(self.bounds, rows, side="right") - 1

    def locate(self, names: Sequence[str]) -> list[int]:
        """The positions of columns. Case and surrounding spaces matter only where they tell two apart."""
        positions, exact = [], {column: i for i, column in enumerate(self.columns)}
        for name in names:
            if name in exact:
                positions.append(exact[name])
                continue
            key = name.strip().casefold()
            alike = [i for i, column in enumerate(self.columns) if column.strip().casefold() == key]
            if len(alike) != 1:
                raise unknown("column", name, self.columns)
            positions.append(alike[0])
        return positions

    def select(self, names: Sequence[str], called: Sequence[str] | None = None) -> "Table":
        """A copy of these columns, under these names or the ones that they are to be `called`."""
        at = self.locate(names)
        return replace(self, values=self.values[:, at], observed=self.observed[:, at], columns=tuple(called or names))

    def take(self, keep: np.ndarray) -> "Table":
        """The rows where the mask `keep` holds, which must be one unbroken stretch of each segment."""
        counts = np.add.reduceat(keep.astype(np.int64), self.bounds[:-1])
        return replace(
            self,
            values=self.values[keep],
            observed=self.observed[keep],
            time=self.time[keep],
            bounds=np.concatenate([[0], np.cumsum(counts[counts > 0])]),
            ids=self.ids and tuple(name for name, count in zip(self.ids, counts, strict=True) if count),
        )

    def to_frame(self) -> pd.DataFrame:
        """The columns `id` (for many series), `time` and the values, with filled values as NaN."""
        frame = pd.DataFrame(np.where(self.observed, self.values, np.nan), columns=list(self.columns))
        frame.insert(0, "time", self.time)
        if self.ids is not None:
            frame.insert(0, "id", pd.Categorical(self.ids).repeat(self.lengths))
        return frame

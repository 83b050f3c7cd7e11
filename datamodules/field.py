"""A quantity on a grid, frame after frame."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from datamodules.clock import Clock
from datamodules.errors import UserError, check_number

ALL = slice(None)
VALUES = 2**23
"""Values that are read at a time to resample them."""


@dataclass(frozen=True, eq=False)
class Field:
    """A gridded field, of which only the parts that are asked for are read.

    Attributes:
        values: Anything that three slices turn into an array [time, y, x]. NaN marks land and missing values.
        time: Each frame's time.
        y: The coordinate of each row of cells. Its name is that of the axis.
        x: That of each column.
        name: What is measured.
        clock: The time step.
        year: The frames in a year, where that is known.
        anomalies: The first and last frame of each known anomaly, [events, 2].
        region: The cells that those anomalies cover, [y, x].
    """

    values: Any
    time: pd.Index
    y: pd.Index
    x: pd.Index
    name: str
    clock: Clock
    year: float | None = None
    anomalies: np.ndarray | None = None
    region: np.ndarray | None = None

    @classmethod
    def from_array(cls, values: np.ndarray, name: str = "value", **known: Any) -> "Field":
        """Wrap an array [time, y, x], with all three axes counted from 0."""
        axes = (pd.RangeIndex(size, name=axis) for size, axis in zip(values.shape, ("time", "y", "x"), strict=True))
        time, y, x = axes
        return cls(values, time, y, x, name, Clock(), **known)

    @property
    def shape(self) -> tuple[int, int, int]:
        return len(self.time), len(self.y), len(self.x)

    def read(self, frames: slice = ALL, y: slice = ALL, x: slice = ALL) -> np.ndarray:
        """A part as float64, with NaN for all that is masked or not finite."""
        part = np.ma.filled(np.ma.asanyarray(self.values[frames, y, x]).astype(np.float64), np.nan)
        return np.where(np.isfinite(part), part, np.nan)

    def resampled(self, size: int | list[int]) -> "Field":
        """Means over blocks of `size` × `size` cells, or on a grid of [rows, columns]. Land is left out of a mean.

        >>> Field.from_array(np.arange(8.0).reshape(1, 2, 4)).resampled(2).read().tolist()
        [[[2.5, 4.5]]]
        """
        if isinstance(size, list | tuple):
            if len(size) != 2:
                raise UserError(f"data.resample={size} is not possible: give a factor, or [rows, columns].")
            for cells, most in zip(size, self.shape[1:], strict=True):
                check_number("data.resample", cells, 1, most, whole=True)
            rows, columns = (np.arange(new + 1) * old // new for new, old in zip(size, self.shape[1:], strict=True))
        else:
            check_number("data.resample", size, 1, whole=True)
            rows, columns = (np.r_[0:old:size, old] for old in self.shape[1:])

        def coarse(frames: slice, y: slice, x: slice) -> np.ndarray:
            down, across = _edges(rows, y), _edges(columns, x)
            start, stop, _ = frames.indices(len(self.time))
            step = max(1, VALUES // int(np.ptp(down) * np.ptp(across)))
            cells = slice(down[0], down[-1]), slice(across[0], across[-1])
            pieces = (self.read(slice(at, min(at + step, stop)), *cells) for at in range(start, stop, step))
            return np.concatenate([_block_means(piece, down, across) for piece in pieces])

        region = None if self.region is None else _block_means(self.region[None], rows, columns)[0] >= 0.5
        return replace(self, values=Lazy(coarse), y=_centres(self.y, rows), x=_centres(self.x, columns), region=region)


@dataclass(frozen=True)
class Lazy:
    """Values that a function of three slices gives."""

    part: Callable[[slice, slice, slice], np.ndarray]

    def __getitem__(self, slices: tuple[slice, slice, slice]) -> np.ndarray:
        return self.part(*slices)


def _edges(edges: np.ndarray, blocks: slice) -> np.ndarray:
    start, stop, _ = blocks.indices(len(edges) - 1)
    return edges[start : stop + 1]


def _block_means(values: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    def total(array: np.ndarray) -> np.ndarray:
        down = np.add.reduceat(array, rows[:-1] - rows[0], axis=1, dtype=np.float64)
        return np.add.reduceat(down, columns[:-1] - columns[0], axis=2)

    with np.errstate(invalid="ignore"):
        return total(np.nan_to_num(values)) / total(~np.isnan(values))


def _centres(axis: pd.Index, edges: np.ndarray) -> pd.Index:
    return pd.Index([axis[start:stop].to_numpy().mean() for start, stop in pairwise(edges)], name=axis.name)

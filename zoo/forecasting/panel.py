"""What a model knows of many series: how each is brought to a typical size, and what is extreme in it."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from datamodules.panel import is_numbered, observed_values, series_index, series_means, series_names, step_sizes
from datamodules.table import Table
from datamodules.threshold import resolve_threshold

TARGET_TOLERANCE, INPUT_TOLERANCE = 1.5, 4.0
"""Where all series lie within this factor of the typical size, they are left as they are."""
FAR = 3.0
"""So is a signed series whose mean lies within so many deviations of the typical one."""


class Units(NamedTuple):
    """Of some rows, each [rows, targets]: the user's value is the model's times `factor`, plus `shift`.

    Attributes:
        threshold: What is extreme there, in the user's units.
        values: The targets in the user's units, with their gaps filled.
    """

    factor: np.ndarray
    shift: np.ndarray
    threshold: np.ndarray
    values: np.ndarray

    @classmethod
    def alike(cls, values: np.ndarray, threshold: Any) -> "Units":
        """For rows that are in the user's units already."""
        return cls(*(np.broadcast_to(part, values.shape) for part in (1.0, 0.0, threshold)), values)  # type: ignore[call-arg]

    def at(self, rows: Any) -> "Units":
        return Units(*(part[rows] for part in self))

    def restored(self, values: np.ndarray, axis: int = -1) -> np.ndarray:
        """From the model's units to the user's. The rows are the first axis of `values`, and the targets `axis`."""
        factor, shift = self._aligned(values, axis)
        return values * factor + shift

    def scaled(self, values: np.ndarray, axis: int = -1) -> np.ndarray:
        """The inverse of `restored`."""
        factor, shift = self._aligned(values, axis)
        return (values - shift) / factor

    def _aligned(self, values: np.ndarray, axis: int) -> tuple[np.ndarray, np.ndarray]:
        shape = [len(self.factor), *[1] * (values.ndim - 1)]
        shape[axis] = self.factor.shape[1]
        return self.factor.reshape(shape), self.shift.reshape(shape)


class Measures(NamedTuple):
    """Of each series and column, [series, columns].

    Attributes:
        size: The mean, or for a signed column the mean absolute step.
        mean: The mean.
        high: The largest absolute value.
        threshold: Of the targets, which are the first columns.
    """

    size: np.ndarray
    mean: np.ndarray
    high: np.ndarray
    threshold: np.ndarray


@dataclass(frozen=True)
class Panel:
    """In plain values that a checkpoint stores. Each list but the last two has one entry for each column.

    A column that stops at zero is divided by its series' mean, and a signed one is centred and divided by its step.

    Attributes:
        columns: The targets, then the other columns that the model reads.
        signed: Which of them can be negative.
        size, mean, deviation: Those of a typical series.
        tolerance: A series within this factor of the typical size is left as it is. Infinity leaves all.
        names: The series of the fit, if their names identify them.
        measures: Their `Measures`.
    """

    columns: list[str]
    signed: list[bool]
    size: list[float]
    mean: list[float]
    deviation: list[float]
    tolerance: list[float]
    names: list[str]
    measures: list[Any]

    @classmethod
    def of(
        cls,
        table: Table,
        columns: list[str],
        signed: list[bool],
        rule: float | str,
        targets: int,
        scales: bool,
        remembers: bool,
    ) -> "Panel":
        """From the rows before the test range. Unless it `scales`, it only gives each series its threshold.

        Unless it `remembers`, every series is new to it.
        """
        values = observed_values(table, columns)
        own = _measure(table, values, signed, rule, targets)
        with np.errstate(divide="ignore"):
            logs = pd.DataFrame(np.log(own.size)).where(own.size > 0)
        size = np.exp(logs.mean().fillna(0).to_numpy())
        tolerance = np.where(np.arange(len(columns)) < targets, TARGET_TOLERANCE, INPUT_TOLERANCE)
        tolerance[(logs - np.log(size)).abs().max().to_numpy() > np.log(tolerance)] = 1
        tolerance[~(np.abs(values - 0.5) != 0.5).any(0, where=np.isfinite(values)) | (not scales)] = np.inf  # flags
        deviation = np.sqrt(np.nanmean(np.square(values - own.mean[series_index(table)]), axis=0))
        named = remembers and not is_numbered(table)
        lists = (part.tolist() for part in (size, np.nanmean(own.mean, 0), deviation, tolerance))
        names, measures = (series_names(table), [part.tolist() for part in own]) if named else ([], [])
        return cls(columns, signed, *lists, names, measures)  # type: ignore[call-arg]

    def measure(self, table: Table, values: np.ndarray, rule: float | str, targets: int) -> Measures:
        """Of the series of a table, from their `values` [rows, columns] that may be used.

        A series of the fit keeps its measures, unless it now lies far above all that it was.
        """
        place = pd.Index(self.names).get_indexer(pd.Index(series_names(table)))
        if not (known := place >= 0).any():
            return _measure(table, values, self.signed, rule, targets)
        stored = Measures(*(np.array(part, dtype=float)[place] for part in self.measures))
        known &= ~(np.abs(series_means(table, values)) > FAR * stored.high)[:, :targets].any(1)
        if known.all():
            return stored
        fresh = _measure(table, values, self.signed, rule, targets)
        return Measures(*(np.where(known[:, None], *pair) for pair in zip(stored, fresh, strict=True)))

    def scaling(self, size: np.ndarray, mean: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The factor and the shift that take the model's units to those of series with these measures."""
        ratio, mean = np.where(size > 0, size / self.size, 1), np.where(np.isfinite(mean), mean, self.mean)
        near = ~np.array(self.signed) | (np.abs(mean - self.mean) <= FAR * np.array(self.deviation))
        kept = ((np.abs(np.log(ratio)) <= np.log(self.tolerance)) & near) | np.isinf(self.tolerance)
        return np.where(kept, 1, ratio), np.where(kept | ~np.array(self.signed), 0, mean - ratio * self.mean)

    def of_columns(self, columns: list[int]) -> "Panel":
        """For some of the columns, and with no series of its own."""
        keys = ("columns", "signed", "size", "mean", "deviation", "tolerance")
        parts = {key: [getattr(self, key)[i] for i in columns] for key in keys}
        return replace(self, **parts, names=[], measures=[])


def _measure(table: Table, values: np.ndarray, signed: list[bool], rule: float | str, targets: int) -> Measures:
    index, mean = series_index(table), series_means(table, values)
    size = np.where(signed, step_sizes(table, values), mean) if any(signed) else mean
    high = pd.DataFrame(np.abs(values), copy=False).groupby(index).max().to_numpy()
    return Measures(size, mean, high, resolve_threshold(rule, None, values[:, :targets], index)[0])

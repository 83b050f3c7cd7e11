"""The LightningDataModule: series, their split, and the forecasting task."""

import copy
import hashlib
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from pytorch_lightning import LightningDataModule

from datamodules.errors import UserError, check_choice, check_number
from datamodules.loading import Data, Names, check_options, is_named, load
from datamodules.outliers import DROPPED, RULES, as_missing, find_outliers, report
from datamodules.splits import (
    LEAST_TRAIN,
    LEAST_VAL,
    TEST,
    TRAIN,
    VAL,
    Size,
    check_size,
    count,
    range_lengths,
    series_bounds,
    series_spans,
    split,
)
from datamodules.threshold import resolve_threshold

LARGEST = 1e100


class SeriesData(LightningDataModule):
    """Series with a training, a validation and a test range at the end of each.

    Settings left at None take the data set's default.

    Args:
        data: A name from `zoo list`, a path, a DataFrame, Series or array, or a `Dataset`.
        target: The columns to forecast.
        inputs: The columns that a model reads; by default the targets.
        leads: The steps ahead to forecast.
        test_size: Rows, or a fraction, of each series.
        val_size: Rows, or a fraction of what precedes the test range.
        train_size: Keep only the last so many rows, or this fraction, of the training range.
        threshold: A value, `mean+2sd` or `q0.95`. Statistics come from before the test range.
        tail: Whether extremes lie above (`upper`) or below (`lower`) the threshold.
        train_noise: Gaussian noise on the inputs before the test range, as a share of their deviation.
        test_noise: The same in the test range.
        seed: The seed of a simulation and of the noise.
        outliers: `drop` treats a lone, wild value before the test range as missing, and `keep` learns from it.
            By default `drop`, and `keep` for a named data set.
        options: Settings of the named source, or of the file reader.

    Attributes:
        table: The true series.
        measured: What models read: `table` with the noise.
        part: TRAIN, VAL or TEST for every row.
        actual: The targets [rows, targets], NaN where unobserved.
    """

    def __init__(
        self,
        data: Data = "lienard",
        target: Names = None,
        inputs: Names = None,
        leads: int | Sequence[int] | None = None,
        test_size: Size | None = None,
        val_size: Size | None = None,
        train_size: Size | None = None,
        threshold: float | str | None = None,
        tail: str | None = None,
        train_noise: float = 0.0,
        test_noise: float = 0.0,
        seed: int = 0,
        outliers: str | None = None,
        **options: Any,
    ) -> None:
        super().__init__()
        for key, size in {"test_size": test_size, "val_size": val_size, "train_size": train_size}.items():
            if size is not None:
                check_size(f"data.{key}", size)
        check_number("data.train_noise", train_noise, 0)
        check_number("data.test_noise", test_noise, 0)
        check_number("data.seed", seed, 0, whole=True)
        check_options(data, options)
        self.dataset = dataset = load(data, target, inputs, seed, **options)
        self.name: str = Path(data).stem if isinstance(data, str | Path) else "data"
        self.options = {key: value for key, value in options.items() if value is not None}
        self.target, self.inputs = dataset.target, dataset.inputs or dataset.target
        self.leads = _checked_leads(dataset.leads if leads is None else leads)
        self.val_size = dataset.val_size if val_size is None else val_size
        self.test_size = dataset.test_size if test_size is None else test_size
        self.test_noise = test_noise

        self.table = self.measured = dataset.table
        self.part = split(self.table, self.val_size, self.test_size)
        self.outliers = outliers or ("keep" if is_named(data) else "drop")
        check_choice("data.outliers", self.outliers, RULES)
        if self.outliers == "drop" and (self.part < TEST).any():
            self._drop_outliers()
        positions = self.table.locate(self.target)
        self.actual = np.where(self.table.observed[:, positions], self.table.values[:, positions], np.nan)
        if train_size is not None:
            self._shorten(train_size)
        self._check()
        rule = dataset.threshold if threshold is None else threshold
        rule = "q0.05" if threshold is None and tail == "lower" else rule
        self.threshold, self.tail = resolve_threshold(rule, tail, self.actual[self.part < TEST])
        if train_noise or test_noise:
            self._add_noise(train_noise, test_noise, seed)

    def train_dataloader(self) -> Any:
        """The model's own: what a batch holds depends on it, and it slices its batches from tensors."""
        assert self.trainer is not None
        return self.trainer.lightning_module.train_dataloader()

    def val_dataloader(self) -> Any:
        """One batch, the module itself: a forecast reads whole series."""
        return _OneBatch(self)

    def test_dataloader(self) -> Any:
        return _OneBatch(self)

    def predict_dataloader(self) -> Any:
        return _OneBatch(self)

    @property
    def is_short(self) -> bool:
        """Whether the validation range alone is too small to choose by, so that folds are worth their time."""
        return bool(np.sum(self.part == VAL) < 1000)

    def before_test(self) -> "SeriesData":
        """The same training and validation ranges, with the test range removed."""
        return self._copy(self.part < TEST)

    def rows(self, keep: np.ndarray) -> "SeriesData":
        """The rows of the mask `keep`, which must be one unbroken stretch of each segment, in the ranges they have."""
        return self._copy(keep)

    def without_truths(self, rows: np.ndarray) -> "SeriesData":
        """The same data, in which the rows of the mask `rows` are read by models but not scored."""
        other = self._copy(np.ones(len(rows), dtype=bool))
        other.actual = np.where(rows[:, None], np.nan, self.actual)
        return other

    def first_series(self, rows: int, part: int) -> "SeriesData":
        """The first whole series, at least one, that hold no more than `rows` rows of a part."""
        stops = series_bounds(self.table)[1:]
        held = np.cumsum(np.add.reduceat(self.part == part, np.r_[0, stops[:-1]], dtype=np.int64))
        last = max(np.searchsorted(held, rows, side="right") - 1, np.argmax(held > 0))
        return self._copy(np.arange(len(self.table)) < stops[last])

    def folds(self, number: int, share: float = 0.12) -> list["SeriesData"]:
        """Rolling folds inside the rows before the test range, earliest first.

        Their test ranges, each `share` of those rows, follow one another up to the real test range. A fold
        that would be too short to train on is left out.
        """
        known, folds = self.before_test(), []
        spans = list(series_spans(known.table))
        val_share = float(np.mean(known.part == VAL))
        blocks = [max(1, round(share * (stop - start))) for start, stop in spans]
        for back in reversed(range(number)):
            part = np.full(len(known.table), -1, dtype=np.int8)
            for (start, stop), block in zip(spans, blocks, strict=True):
                lengths = range_lengths(max(0, stop - start - back * block), val_share, block)
                part[start : start + sum(lengths)] = np.repeat([TRAIN, VAL, TEST], lengths)
            fold = known._copy(part >= 0)
            fold.part = part[part >= 0]
            if fold._long_enough():
                folds.append(fold)
        return folds

    def origins(self) -> np.ndarray:
        """For every row, the part that holds the last time forecast from it, or −1 where a truth is missing."""
        known = ~np.isnan(self.actual).any(1)
        usable = np.logical_and.reduce([np.roll(known, -lead) for lead in self.leads])
        for start, stop in zip(self.table.bounds[:-1], self.table.bounds[1:], strict=True):
            usable[max(start, stop - self.leads[-1]) : stop] = False
        return np.where(usable, np.roll(self.part, -self.leads[-1]), np.int8(-1))

    def fingerprint(self) -> str:
        """Equal where scores may be compared: the same truths, split, leads, extremes and test noise."""
        digest = hashlib.sha256(repr((self.leads, self.tail, float(self.test_noise))).encode())
        for array in (self.actual, self.part == TEST, self.table.bounds, self.threshold):
            digest.update(np.ascontiguousarray(array).data)
        return digest.hexdigest()[:16]

    def _copy(self, keep: np.ndarray) -> "SeriesData":
        other = copy.copy(self)
        other.trainer = None
        if not keep.all():
            other._keep(keep)
        return other

    def _keep(self, keep: np.ndarray) -> None:
        table = self.table.take(keep)
        self.measured = table if self.measured is self.table else self.measured.take(keep)
        self.table, self.part, self.actual = table, self.part[keep], self.actual[keep]
        self.dataset = replace(self.dataset, table=table, continuations=None, anomalies=None)

    def _drop_outliers(self) -> None:
        """The test range neither helps to find them nor loses any: its scores count every row."""
        table, known = self.table, self.part < TEST
        columns = table.locate(list(dict.fromkeys(self.target + self.inputs)))
        dropped = np.zeros(table.values.shape, dtype=bool)
        dropped[known] = find_outliers(table if known.all() else table.take(known), columns)
        if dropped.any():
            report(table, dropped, DROPPED)
            self.table = self.measured = as_missing(table, dropped)
        if not known.all():
            tested = find_outliers(self.table, columns) & ~known[:, None]
            report(table, tested, "It lies in the test range, and is scored as it is.")

    def _shorten(self, train_size: Size) -> None:
        keep = np.ones(len(self.table), dtype=bool)
        for start, stop in series_spans(self.table):
            rows = int(np.sum(self.part[start:stop] == TRAIN))
            keep[start : start + rows - count(train_size, rows)] = False
        if not keep.all():
            self._keep(keep)

    def _long_enough(self) -> bool:
        origins = self.origins()
        return bool(np.sum(origins == TRAIN) >= LEAST_TRAIN and np.sum(origins == VAL) >= LEAST_VAL)

    def _check(self) -> None:
        if not self._long_enough():
            raise UserError(self._too_short())
        if (largest := np.abs(self.table.values[:, self.table.locate(self.target + self.inputs)]).max()) > LARGEST:
            raise UserError(f"The data reaches {largest:.3g}, whose square overflows. Give it in larger units.")
        train = self.actual[self.part == TRAIN]
        for k, (low, high) in enumerate(zip(np.nanmin(train, 0), np.nanmax(train, 0), strict=True)):
            if low == high:
                raise UserError(self._constant(self.target[k], low, np.abs(self.actual[:, k] - low) > 0))

    def _constant(self, name: str, value: float, differs: np.ndarray) -> str:
        if not differs.any():
            return (
                f"{name!r} is constant ({value:g}), so there is nothing to learn. Choose another data.target, or give "
                "data that varies."
            )
        rows = max(
            stop - start - int(differs[start:stop].argmax())
            for start, stop in series_spans(self.table)
            if differs[start:stop].any()
        )
        remedy = f"Set data.test_size=0 data.val_size={LEAST_VAL} to train on some of them, or wait for more rows."
        if rows <= LEAST_VAL:
            remedy = f"The least data.val_size is {LEAST_VAL}, so wait for more rows."
        return (
            f"{name!r} varies only in its last {rows:,} rows, which are held out for validation and testing, and is "
            f"{value:g} in all that a model would learn from. {remedy}"
        )

    def _too_short(self) -> str:
        def enough(rows: int) -> bool:
            train, val, _ = range_lengths(rows, self.val_size, self.test_size)
            return train >= LEAST_TRAIN + self.leads[-1] and val >= LEAST_VAL

        settings = f"data.test_size={self.test_size}, data.val_size={self.val_size} and lead {self.leads[-1]}"
        if not enough(2**40):
            return f"{settings} leave fewer than {LEAST_VAL} rows for validation. Raise data.val_size."
        low, high = 0, 2**40
        while high - low > 1:
            middle = (low + high) // 2
            low, high = (low, middle) if enough(middle) else (middle, high)
        return (
            f"The series is too short: it needs at least {high:,} unbroken, observed rows with {settings}, and "
            f"its longest stretch has {self.table.lengths.max():,}. Give more rows, or lower those settings."
        )

    def _add_noise(self, train_noise: float, test_noise: float, seed: int) -> None:
        values = self.table.values.copy()
        share = np.where(self.part == TEST, test_noise, train_noise)
        for column in self.table.locate(self.inputs):
            noise = np.random.default_rng([seed, column]).standard_normal(len(values))
            values[:, column] += share * values[self.part == TRAIN, column].std() * noise
        self.measured = replace(self.table, values=values)


class _OneBatch:
    """Lightning would take a list for several loaders."""

    def __init__(self, batch: Any) -> None:
        self.batch = batch

    def __iter__(self) -> Iterator[Any]:
        yield self.batch

    def __len__(self) -> int:
        return 1


def _checked_leads(leads: int | Sequence[int]) -> tuple[int, ...]:
    listed = list(leads) if isinstance(leads, Sequence) and not isinstance(leads, str) else [leads]
    if not listed:
        raise UserError("data.leads is empty. Give the steps ahead to forecast, such as [1,4].")
    for lead in listed:
        check_number("data.leads", lead, 1, whole=True)
    return tuple(sorted(set(listed)))

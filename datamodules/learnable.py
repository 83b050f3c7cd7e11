"""Refusing data that nothing can be learned from, with the remedy."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from datamodules.errors import UserError
from datamodules.splits import LEAST_TRAIN, LEAST_VAL, TRAIN, VAL, range_lengths, series_spans

if TYPE_CHECKING:
    from datamodules.module import SeriesData

LARGEST = 1e100


def long_enough(data: SeriesData) -> bool:
    origins = data.origins()
    return bool(np.sum(origins == TRAIN) >= LEAST_TRAIN and np.sum(origins == VAL) >= LEAST_VAL)


def check_learnable(data: SeriesData) -> None:
    if not long_enough(data):
        raise UserError(_too_short(data))
    if (largest := np.abs(data.table.values[:, data.table.locate(data.target + data.inputs)]).max()) > LARGEST:
        raise UserError(f"The data reaches {largest:.3g}, whose square overflows. Give it in larger units.")
    train = data.actual[data.part == TRAIN]
    for k, (low, high) in enumerate(zip(np.nanmin(train, 0), np.nanmax(train, 0), strict=True)):
        if low == high:
            raise UserError(_constant(data, data.target[k], low, np.abs(data.actual[:, k] - low) > 0))


def _constant(data: SeriesData, name: str, value: float, differs: np.ndarray) -> str:
    if not differs.any():
        return (
            f"{name!r} is constant ({value:g}), so there is nothing to learn. Choose another data.target, or give "
            "data that varies."
        )
    rows = max(
        stop - start - int(differs[start:stop].argmax())
        for start, stop in series_spans(data.table)
        if differs[start:stop].any()
    )
    remedy = f"Set data.test_size=0 data.val_size={LEAST_VAL} to train on some of them, or wait for more rows."
    if rows <= LEAST_VAL:
        remedy = f"The least data.val_size is {LEAST_VAL}, so wait for more rows."
    return (
        f"{name!r} varies only in its last {rows:,} rows, which are held out for validation and testing, and is "
        f"{value:g} in all that a model would learn from. {remedy}"
    )


def _too_short(data: SeriesData) -> str:
    def enough(rows: int) -> bool:
        train, val, _ = range_lengths(rows, data.val_size, data.test_size)
        return train >= LEAST_TRAIN + data.leads[-1] and val >= LEAST_VAL

    settings = f"data.test_size={data.test_size}, data.val_size={data.val_size} and lead {data.leads[-1]}"
    if not enough(2**40):
        return f"{settings} leave fewer than {LEAST_VAL} rows for validation. Raise data.val_size."
    low, high = 0, 2**40
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (low, middle) if enough(middle) else (middle, high)
    return (
        f"The series is too short: it needs at least {high:,} unbroken, observed rows with {settings}, and "
        f"its longest stretch has {data.table.lengths.max():,}. Give more rows, or lower those settings."
    )

"""Writing a table as CSV that is safe to open in a spreadsheet."""

import re
from datetime import datetime
from pathlib import Path
from typing import TextIO

import cftime
import numpy as np
import pandas as pd

from datamodules.storage import atomic

# A spreadsheet that expects semicolons or tabs starts a new cell after one.
_FORMULA = re.compile(r"(^|[;\t\r\n])(?=[\s\"]*[=+\-@＝＋－＠])")
_NUMBER = re.compile(r"[-+]?\d+(\.\d+)?")


def write_csv(frame: pd.DataFrame, destination: Path | TextIO) -> None:
    """Write the columns of `frame` in UTF-8; a path is replaced atomically.

    Numbers keep every digit, times are ISO 8601, and text that would start a formula gets a leading '.
    """
    safe = pd.DataFrame({i: _column(column) for i, (_, column) in enumerate(frame.reset_index(drop=True).items())})
    header = [_cell(str(name)) for name in frame.columns]
    if isinstance(destination, str | Path):
        with atomic(destination) as scratch:
            safe.to_csv(scratch, header=header, index=False, lineterminator="\n")
    else:
        safe.to_csv(destination, header=header, index=False, lineterminator="\n")


def _column(column: pd.Series) -> pd.Series:
    if column.dtype.kind in "biufc":
        return column
    codes, unique = pd.factorize(column)
    cells = _iso(pd.DatetimeIndex(unique)) if column.dtype.kind == "M" else [_cell(value) for value in unique]
    return pd.Series(np.array([*cells, ""], dtype=object)[codes], dtype=object)


def _iso(times: pd.DatetimeIndex) -> list[str]:
    """Dates alone if all are at midnight without a zone, and otherwise no finer than is needed."""
    if times.tz is not None:
        return [time.isoformat() for time in times]
    exact = times.to_numpy()
    units = (exact.astype(f"M8[{unit}]") for unit in ("D", "s", "ms", "us", "ns"))
    return np.datetime_as_string(next(coarse for coarse in units if (coarse == exact).all())).tolist()


def _cell(value: object) -> object:
    if isinstance(value, datetime | cftime.datetime):
        return value.isoformat().removesuffix("T00:00:00")
    if isinstance(value, int | float | np.number) or _NUMBER.fullmatch(str(value)):
        return value
    return _FORMULA.sub(r"\1'", re.sub(r"\r\n?", "\n", str(value)))

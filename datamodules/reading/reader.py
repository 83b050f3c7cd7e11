"""From a file, frame or array to a data set."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from datamodules.clock import Clock
from datamodules.dataset import Dataset
from datamodules.errors import UserError, unknown
from datamodules.table import Table


def read(
    source: str | Path | pd.DataFrame | pd.Series | np.ndarray,
    target: Sequence[str] | None = None,
    inputs: Sequence[str] | None = None,
    time: str | Sequence[str] | None = None,
    id: str | None = None,
    *,
    every_column: bool = False,
    resample: str | float | None = None,
    aggregate: str | None = None,
    max_gap: int | None = None,
    dayfirst: bool | None = None,
    timezone: str | None = None,
    decimal: str | None = None,
    missing: str | float | Sequence[str | float] | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
    header: bool | None = None,
) -> Dataset:
    """Read the user's data. Each keyword but `every_column` is the user's `data.KEY`."""
    frame = pd.read_csv(source) if isinstance(source, str | Path) else pd.DataFrame(source)
    if isinstance(frame.index, pd.DatetimeIndex):
        frame = frame.reset_index(names="time")
    frame = frame.rename(columns=str)
    names = {name.casefold(): name for name in frame}
    time = time or names.get("time") or names.get("date") or names.get("t")
    id = id or names.get("id")
    for name in [*(target or ()), *(inputs or ())]:
        if name.casefold() not in names:
            raise unknown("column", name, frame.columns)
    given = tuple(names[name.casefold()] for name in inputs or ())
    wanted = tuple(names[name.casefold()] for name in target or ()) or given
    if not wanted:
        wanted = tuple(name for name in frame.select_dtypes("number") if name not in (time, id))
        if len(wanted) != 1 and not every_column:
            raise UserError(f"Choose data.target among {', '.join(wanted)}.")
    columns = tuple(dict.fromkeys(wanted + given))
    if time is None:
        index, clock = pd.RangeIndex(len(frame)), Clock()
    elif frame[time].dtype.kind in "if":
        index = pd.Index(frame[time])
        clock = Clock(round(float(index[1] - index[0]), 10))
    else:
        index = pd.DatetimeIndex(frame[time])
        clock = Clock(pd.infer_freq(index[:10]))
    starts = np.flatnonzero(frame[id] != frame[id].shift()) if id else np.array([0])
    ids = tuple(map(str, frame[id].iloc[starts])) if id else None
    values = frame[list(columns)].to_numpy(np.float64)
    table = Table(values, np.isfinite(values), columns, index, clock, np.append(starts, len(frame)), ids)
    return Dataset(table, wanted, given or None)

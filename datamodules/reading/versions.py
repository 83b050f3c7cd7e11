"""Revised data: which rows stood in which version."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from datamodules.errors import UserError, silenced
from datamodules.reading.cells import Cells, Options, setting, varies, words
from datamodules.reading.rows import Rows, in_order
from datamodules.reading.time import parse_time
from datamodules.reading.time.dates import holds_dates
from datamodules.table import Table

_NAME = re.compile(r"\b(as ?of|version|vintage|issued?|release[d]?|revision|published|snapshot|realtime start)\b")


@dataclass(frozen=True, eq=False)
class Versions:
    """Every row of every version. A row stands until a later version gives the same series and time again, so whole
    snapshots and files of revised rows alone mean the same.

    Attributes:
        labels: The versions' dates or numbers, rising.
        rows: In order of series and time.
        since, until: The number of the version that gave each row, and of the one that replaced it.
        tables: From a version's rows to its table, and to that of its known future.
    """

    labels: pd.Index
    rows: Rows
    since: np.ndarray
    until: np.ndarray
    tables: Callable[[Rows], tuple[Table, Table | None]] | None = None

    @classmethod
    def of(cls, rows: Rows, labels: pd.Index) -> "Versions":
        """From ordered rows that are numbered by series and version together, as `series * len(labels) + version`."""
        series, since = np.divmod(rows.series, len(labels))
        with silenced():
            order = in_order(replace(rows, series=series, lines=np.arange(len(series)))).lines
        rows, since = replace(rows, series=series).take(order), since[order]
        same = rows.follows & (rows.time[1:] == rows.time[:-1])
        first = np.append(True, ~same | (np.diff(since) != 0))
        until = np.append(np.where(same, since[1:], len(labels))[first[1:]], len(labels))
        return cls(labels, rows, since, until[first.cumsum() - 1])

    def standing(self, number: int) -> Rows:
        return self.rows.take((self.since <= number) & (number < self.until))

    def at(self, number: int) -> tuple[Table, Table | None]:
        """The data as it stood in a version, and its known future."""
        assert self.tables is not None
        with silenced():
            return self.tables(self.standing(number))


def parse_versions(cells: Cells, name: str, options: Options) -> tuple[np.ndarray, pd.Index]:
    """Each row's version, numbered from the earliest, and the versions' dates or numbers."""
    remedy = "Give every row the date or the number of its version."
    if (empty := cells.frame[name].isna()).any():
        raise cells.fault(cells.frame[name], empty, "names no version", remedy)
    try:
        stamps = parse_time(cells, [name], replace(options, missing=None, calendar=None))
    except UserError as error:
        raise UserError(f"{str(error).rpartition('. ')[0]}. {remedy}") from None
    numbers, labels = pd.factorize(stamps, sort=True)
    return numbers, pd.Index(labels).rename(None)


def advise_versions(error: UserError, cells: Cells, explaining: Sequence[Sequence[str]]) -> UserError:
    """The error for repeated times, and a word on `data.as_of` if a column looks like one of versions."""
    named = [name for name in cells.frame if _NAME.search(words(name)) and varies(cells.frame[name])]
    columns = [cells.frame[name] for names in explaining for name in names]
    dated = [str(column.name) for column in columns if column.dtype.kind == "M" or holds_dates(column)]
    if not (found := named or dated):
        return error
    return UserError(
        f"{error} If {found[0]!r} tells versions of revised data apart, set {setting('as_of', found[:1])}."
    )

"""From a file, frame or array to a data set."""

import logging
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from datamodules.clock import Clock
from datamodules.dataset import Dataset
from datamodules.errors import UserError, check_choice, check_number, counted, listed, shown, silenced
from datamodules.model_calendars import YEARS, calendar_of, let_matplotlib_draw
from datamodules.reading.cells import Cells, Options, as_text, setting
from datamodules.reading.columns import choose_values, infer_ids, series_of
from datamodules.reading.formats import cells_of
from datamodules.reading.formats.layout import HEAD
from datamodules.reading.gaps import MAX_GAP, to_table
from datamodules.reading.numbers import parse_numbers, parse_values
from datamodules.reading.reshape import reshape
from datamodules.reading.rows import (
    explaining,
    in_order,
    refuse_repeats,
    regular,
    repeats,
    resampled,
    tables_in,
    without_repeats,
)
from datamodules.reading.time import localize, parse_time
from datamodules.reading.time.columns import infer_time
from datamodules.reading.versions import advise_versions, parse_versions, versions_of
from datamodules.rows import Rows
from datamodules.static import check_no_target, constants_of, with_constants
from datamodules.table import Table

log = logging.getLogger(__name__)

_DECIMALS = {"point": ".", "comma": ",", ".": ".", ",": ","}


def read(
    source: Any,
    target: Sequence[str] | None = None,
    inputs: Sequence[str] | None = None,
    time: str | Sequence[str] | None = None,
    id: str | Sequence[str] | None = None,
    *,
    every_column: bool = False,
    uneven: str = "refuse",
    ahead: Sequence[str] = (),
    static: Sequence[str] = (),
    resample: str | float | None = None,
    aggregate: str | None = None,
    max_gap: int | None = None,
    dayfirst: bool | None = None,
    timezone: str | None = None,
    decimal: str | None = None,
    missing: str | float | Sequence[str | float] | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
    header: int | None = None,
    calendar: str | None = None,
    as_of: str | None = None,
) -> Dataset:
    """Read the user's data. Each keyword from `resample` on is the user's `data.KEY`; None infers it.

    Args:
        source: A file; a frame of pandas, polars or Arrow; an xarray object; or an array of [time], [time, columns]
            or [series, time, columns].
        target: The columns to forecast; by default the inputs, or else the only column of numbers,
            or all columns of an array.
        inputs: The columns that a model reads.
        time: The column or columns that give the time, or "none" to count rows.
        id: The column or columns that tell many series apart.
        every_column: Without a target or inputs, take all columns of numbers.
        uneven: What becomes of repeated and uneven times: `refuse` them, or `take` them with a warning. `leave` is
            for rows that continue a series whose step is known: none is added or filled, and the clock only says
            whether there was a time.
        ahead: Those of the inputs whose rows after the last target are kept, as `Dataset.future`.
        static: Columns that are constant within each series. They become the table's last columns and are added to
            the inputs. Their blank cells lose no rows, and resampling leaves their values as they are.
        resample: The step to put the rows on: a pandas frequency, or a number for numeric time.
        aggregate: How the rows within one such step are combined; by default their mean.
        max_gap: The most steps in a row that are filled; a longer gap splits the series. By default 10.
        dayfirst: Whether 01/02/2024 is in February.
        timezone: The zone of the times, such as Europe/Berlin.
        decimal: The decimal mark: "point" or "comma".
        missing: Further words or numbers that mean missing.
        encoding: A text file's encoding.
        sheet: Which of a file's tables: a sheet or a zipped file by name, or any counted from 1.
        header: The line of the column names, counted from 1, or 0 if there is none.
        calendar: A climate model's calendar, for dates that do not say so: noleap, 360_day, all_leap or julian.
        as_of: The column that tells the versions of revised data apart. The result is the latest version.

    >>> frame = pd.DataFrame({"Month": ["Jan 2024", "Feb 2024", "Mar 2024"], "Sales": ["1,5", "n/a", "2,5"]})
    >>> table = read(frame).table
    >>> str(table.clock), table.values.ravel().tolist(), table.observed.ravel().tolist()
    ('1 month', [1.5, 1.5, 2.5], [True, False, True])
    """
    targets, given, times = _names(target) or _names(inputs), _names(inputs), _names(time)
    _check(resample, aggregate, max_gap, dayfirst, decimal, header)
    if calendar is not None:
        check_choice("data.calendar", calendar, YEARS)
    options = Options(
        wanted=targets + given + times + _names(id) + _names(as_of) + _names(static),
        dayfirst=dayfirst,
        decimal=_DECIMALS.get(decimal or ""),
        missing=None if missing is None else _names(missing),
        encoding=None if encoding is None else str(encoding),
        sheet=sheet,
        header=None if header is None else int(header),
        calendar=calendar,
    )

    cells = cells_of(source, options)
    if counts_rows := len(times) == 1 and times[0].lower() in ("none", "false") and cells.find(times[0]) is None:
        times = ()
    constant = tuple(dict.fromkeys(cells.column(name) for name in _names(static)))
    check_no_target(constant, [cells.find(name) or name for name in _names(target)])
    targets = tuple(name for name in targets if cells.find(name) not in constant)
    varying = targets + tuple(name for name in given if cells.find(name) not in constant)
    cells = reshape(cells, varying, times + _names(id) + _names(as_of) + constant, options)
    ids = [cells.column(name) for name in _names(id)]
    stamped = [] if as_of is None else [cells.column(str(as_of))]
    taken = [cells.find(name) or name for name in targets] + (ids or list(cells.ids)) + stamped + list(constant)
    timed = [cells.column(name) for name in times] if times or counts_rows else infer_time(cells, taken)
    if stamped and (not timed or stamped[0] in (*timed, *ids)):
        raise UserError("data.as_of needs a column of its own, beside that of the time. Name the latter as data.time.")
    sources = choose_values(cells, varying, timed, [*ids, *stamped, *constant], every_column)
    resolved = {name: column if cells.find(name) else name for name, column in sources.items()}
    chosen = tuple(dict.fromkeys(resolved[name] for name in targets or sources))
    columns = {resolved[name]: column for name, column in sources.items()}

    cells = _with_times(cells, timed, [*columns.values(), *constant])
    values = np.column_stack([_values(cells, column, options, uneven == "leave") for column in columns.values()])
    index = parse_time(cells, timed, replace(options, missing=None)).rename(None) if timed else None
    used, moments = [*timed, *columns.values(), *stamped, *constant], index
    if stamped:
        version, stamps = parse_versions(cells, stamped[0], options)
        moments = pd.Index(pd.factorize(pd.Index(index))[0] * len(stamps) + version)
    ids = ids or infer_ids(cells, used, moments)
    series, labels = series_of(cells, ids)
    if index is None:
        if resample is not None or timezone is not None:
            raise UserError("data.resample and data.timezone need a time column. Name it as data.time.")
        index = pd.Index(pd.Series(series).groupby(series).cumcount().to_numpy())
    elif timezone is not None:
        index = localize(cells, timed[0], index, series, str(timezone))

    lines = cells.frame.index.to_numpy()
    series_of_line = series
    if stamped:
        series = series * len(stamps) + version  # a time may repeat from one version to the next
    if repeats(rows := in_order(Rows(values, index, series, lines))).any():
        more = explaining(cells, used + ids, index, series)
        if not more and not ids and (parts := tables_in(cells, index)) and (resample is None or sheet is not None):
            rows = in_order(Rows(values, index, series, lines).take(_table(cells, parts, sheet)))
        elif resample is None and (uneven == "leave" or (uneven == "take" and not more and _mostly_distinct(rows))):
            rows = without_repeats(rows, cells)
        elif resample is None:
            error = refuse_repeats(rows, cells, timed, ids, more)
            raise error if stamped else advise_versions(error, cells, more)
        elif more and not ids:
            log.warning(f"Rows of the same time are combined. To keep them apart, set {setting('id', more[0])}.")
    constants = _constants(cells, constant, series_of_line, labels, options)
    if versions := versions_of(rows, stamps) if stamped else None:
        rows = versions.standing(len(stamps) - 1)
        log.info(f"{counted(len(stamps), 'version')} by {stamped[0]}; the latest is {shown(stamps[-1])}.")
    if resample is not None:
        rows, clock = resampled(rows, resample, aggregate or "mean")
    if uneven == "leave":
        table = _as_given(rows, list(columns), labels, Clock(1 if timed else None))
        return Dataset(table if constants is None else with_constants(table, constants), chosen)
    if resample is None:
        rows, clock = regular(rows, cells, strict=uneven == "refuse")
    if not timed:
        clock = Clock()
    max_gap, known = MAX_GAP if max_gap is None else max_gap, [resolved[name] for name in ahead]
    tables = partial(_tables, clock, list(columns), len(chosen), labels, max_gap, known, constants)
    table, future = tables(rows)
    if versions:
        if isinstance(rows.time, pd.DatetimeIndex) and rows.time.tz is None:
            versions = replace(versions, rows=replace(versions.rows, time=versions.rows.time.tz_localize(None)))
        versions = replace(versions, tables=partial(tables, resample=resample, aggregate=aggregate))

    if calendar := calendar_of(table.time):
        log.info(f"Dates are in the {calendar} calendar.")
        let_matplotlib_draw()
    count = f" in {len(set(table.ids)):,} series by {listed(ids)}" if table.ids else ""
    span = f"from {shown(table.time.min())} to {shown(table.time.max())} in steps of {clock}"
    timing = f"time: {listed(timed)}, {span}" if timed else "no time column, so rows are counted from 0"
    log.info(f"{cells.origin}: {counted(len(table), 'row')}{count}; {timing}.")
    read_by_models = [resolved[name] if name in resolved else cells.column(name) for name in given]
    if constant:
        read_by_models = [*(read_by_models or chosen), *constant]
    return Dataset(table, chosen, tuple(dict.fromkeys(read_by_models)) or None, future=future, versions=versions)


def _constants(
    cells: Cells, names: Sequence[str], series: np.ndarray, ids: Sequence[str] | None, options: Options
) -> pd.DataFrame | None:
    """Each series' value in the static columns `names`, if there are any. `series` is that of each row of `cells`."""
    if not names:
        return None
    values = np.column_stack([_values(cells, name, options, may_be_empty=True) for name in names])
    return constants_of(values, names, series, ids or [""])


def _tables(
    clock: Clock,
    columns: list[str],
    targets: int,
    ids: Sequence[str] | None,
    max_gap: int,
    known: list[str],
    constants: pd.DataFrame | None,
    rows: Rows,
    resample: str | float | None = None,
    aggregate: str | None = None,
) -> tuple[Table, Table | None]:
    """The table of the rows, and that of the known columns alone, which may reach further."""
    if resample is not None:
        rows = resampled(rows, resample, aggregate or "mean")[0]
    table = to_table(rows, clock, columns, targets, ids, max_gap, bool(known))
    if constants is not None:
        table = with_constants(table, constants)
    if not known:
        return table, None
    with silenced():
        own = replace(rows, values=rows.values[:, [columns.index(name) for name in known]])
        return table, to_table(own, clock, known, len(known), ids, max_gap)


def _values(cells: Cells, column: str, options: Options, may_be_empty: bool) -> np.ndarray:
    """In a few new rows, a sensor may have sent nothing."""
    empty = may_be_empty and np.isnan(parse_numbers(cells, cells.frame[column], options)).all()
    return np.full(len(cells.frame), np.nan) if empty else parse_values(cells, column, options)


def _mostly_distinct(rows: Rows) -> bool:
    """Where most times repeat, the rows are rather several series, or a time that lacks its finer part."""
    return bool(repeats(rows).mean() < 1 / 3)


def _as_given(rows: Rows, columns: list[str], ids: Sequence[str] | None, clock: Clock) -> Table:
    first = np.flatnonzero(np.append(True, ~rows.follows))
    labels = None if ids is None else tuple(ids[i] for i in rows.series[first].tolist())
    seen, bounds = ~np.isnan(rows.values), np.append(first, len(rows.values))
    return Table(np.nan_to_num(rows.values), seen, tuple(columns), rows.time, clock, bounds, labels)


def _names(value: Any) -> tuple[str, ...]:
    """One name or many, as text."""
    if value is None:
        return ()
    return tuple(map(str, value)) if isinstance(value, Iterable) and not isinstance(value, str) else (str(value),)


def _check(resample: Any, aggregate: Any, max_gap: Any, dayfirst: Any, decimal: Any, header: Any) -> None:
    if aggregate is not None and resample is None:
        raise UserError(f"data.aggregate={aggregate} needs a step to combine rows over. Set data.resample too.")
    if max_gap is not None:
        check_number("data.max_gap", max_gap, 0, whole=True)
    if dayfirst not in (None, True, False):
        raise UserError(f"data.dayfirst={dayfirst} is not possible: it must be true or false.")
    if decimal not in (None, ".", ","):
        check_choice("data.decimal", decimal, ("point", "comma"))
    if header is not None and not isinstance(header, bool):
        check_number("data.header", header, 0, HEAD, whole=True)


def _table(cells: Cells, tables: list[np.ndarray], sheet: str | int | None) -> np.ndarray:
    numbered = {str(i): rows for i, rows in enumerate(tables, 1)}
    if str(sheet) not in numbered:
        raise UserError(
            f"{cells.origin} holds {len(tables)} tables of the same times, from lines "
            f"{listed([cells.frame.index[rows[0]] for rows in tables])}. Choose data.sheet among {listed([*numbered])}."
        )
    return numbered[str(sheet)]


def _with_times(cells: Cells, timed: Sequence[str], valued: Sequence[str]) -> Cells:
    """Without the rows that have neither a time nor values. One with values must have a time."""
    for name in timed:
        column = cells.frame[name]
        timeless = (
            (as_text(column) if column.dtype.kind == "O" and not calendar_of(column) else column).isna().to_numpy()
        )
        if timeless.any():
            bad = timeless.copy()
            bad[timeless] = cells.frame.loc[timeless, list(valued)].apply(as_text).notna().any(axis=1) | timeless.all()
            if bad.any():
                raise cells.fault(column, bad, "gives no time", "Add the time, or remove the row.")
            cells = replace(cells, frame=cells.frame[~timeless])
    return cells

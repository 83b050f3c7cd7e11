"""Static columns: those that are constant within each series of a panel, such as a basin's area."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from datamodules.errors import UserError, listed
from datamodules.panel import observed_values, series_index, series_names
from datamodules.table import Table


def constants_of(values: np.ndarray, names: Sequence[str], series: np.ndarray, ids: Sequence[str]) -> pd.DataFrame:
    """The one value that each series has in each static column. A column that varies within a series is refused.

    Args:
        values: [rows, names], with NaN where a cell is blank.
        names: The static columns.
        series: Each row's series, as a position in `ids`.
        ids: The series' names. A single series has the empty name.

    Returns:
        A row for each of `ids` and a column for each of `names`, with NaN where a series has no value.
    """
    groups = pd.DataFrame(values, columns=list(names)).groupby(series)
    lowest = groups.min().reindex(range(len(ids))).set_axis(list(ids))
    highest = groups.max().reindex(range(len(ids))).set_axis(list(ids))
    for name in names:
        varying = lowest.index[lowest[name] < highest[name]]
        if len(varying):
            first = varying[0]
            raise UserError(
                f"The static column {name!r} varies within {_called([first])}: it has both {lowest[name][first]} and "
                f"{highest[name][first]}. Give each series one value, or move it from data.static to data.inputs."
            )
    return lowest


def with_constants(table: Table, constants: pd.DataFrame) -> Table:
    """The table with each series' `constants` in all of its rows. Columns that it lacks are added at the end."""
    own = constants.loc[series_names(table)]
    for name in own.columns:
        lacking = own.index[own[name].isna()].tolist()
        if lacking:
            raise UserError(
                f"The static column {name!r} has no value for {_called(lacking)}. Give it in at least one row of each "
                "series, or leave it out of data.static."
            )
    added = [name for name in own.columns if name not in table.columns]
    padding = ((0, 0), (0, len(added)))
    table = replace(
        table,
        values=np.pad(table.values, padding),
        observed=np.pad(table.observed, padding),
        columns=(*table.columns, *added),
    )
    positions = table.locate(own.columns.tolist())
    table.values[:, positions] = own.to_numpy()[series_index(table)]
    table.observed[:, positions] = True
    return table


def held_constant(table: Table, names: Sequence[str]) -> Table:
    """The table with its static columns `names` checked, and observed in every row."""
    constants = constants_of(observed_values(table, names), names, series_index(table), series_names(table))
    return with_constants(table, constants)


def check_no_target(static: Sequence[str], target: Sequence[str]) -> None:
    """Refuse a static column that is to be forecast."""
    for name in static:
        if name in target:
            raise UserError(
                f"{name!r} is a target, so it cannot be static. Leave it out of data.static, or choose another "
                "data.target."
            )


def _called(ids: Sequence[str]) -> str:
    """Series, for a message."""
    if ids == [""]:
        return "the series"
    return f"the series {listed([repr(name) for name in ids], 5)}"

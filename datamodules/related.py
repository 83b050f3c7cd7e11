"""Reading related series: those that are learned from, and never forecast or scored."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from datamodules.dataset import Dataset
from datamodules.errors import UnknownName, UserError
from datamodules.loading import as_names, is_named, load, option_keys
from datamodules.static import held_constant
from datamodules.table import Table

LAYOUT = ("time", "id", "resample", "aggregate")
"""The keys of the main data that a related file is first read with."""


def load_related(
    related: Any, main: Dataset, inputs: Sequence[str], options: Mapping[str, Any], static: Sequence[str] = ()
) -> Table:
    """The related series, with the columns that the main data has as targets and as `inputs`, under those names.

    `related` is data as `load` takes it, or a dict of that data as `path` and its own keys, such as `target`.
    `static` are the last of the `inputs`, which must be constant within each related series too.
    """
    names = list(dict.fromkeys([*main.target, *inputs]))
    try:
        dataset = _read(related, main, names, static, options)
    except UserError as error:
        keys = "|".join(["path", "target", "inputs", *option_keys(pd.DataFrame())])
        advice = re.sub(rf"\bdata\.(?=({keys})\b)", "data.related.", str(error))
        raise UserError(f"In data.related: {advice}") from None
    table, others = dataset.table, names[len(main.target) :]
    own = [*dataset.target, *(name for name in dataset.inputs or others if name not in dataset.target)][: len(names)]
    have = {name.casefold() for name in table.columns}
    if len(dataset.target) != len(main.target) or len(own) < len(names) or any(n.casefold() not in have for n in own):
        raise UserError(
            f"data.related needs a column for each of {', '.join(names)}, and gives {', '.join(dataset.target)}. "
            "Name them with data.related.target and data.related.inputs, or read fewer data.inputs."
        )
    clocks = main.table.clock, table.clock
    if not clocks[0].agrees(clocks[1]) or (clocks[0].periods and not clocks[1].periods):
        raise UserError(
            f"data.related has a step of {clocks[1]}, and the data of {clocks[0]}. Give it dates of that step, or set "
            "data.related.resample."
        )
    table = table.select(own, names)
    if static:
        try:
            table = held_constant(table, static)
        except UserError as error:
            raise UserError(f"In data.related: {error}") from None
    return _on_weekday(table, main.table)


def up_to(related: Table, main: Table, last: Any) -> Table | None:
    """The related rows that are no later than the time `last` of the main data. Without times, all of them."""
    if main.clock.step is None or related.clock.step is None:
        return related
    time = related.time
    if isinstance(time, pd.DatetimeIndex) and (time.tz is None) != (last.tz is None):
        time, last = time.tz_localize(None), last.tz_localize(None)
    return related.take(keep) if (keep := np.asarray(time <= last)).any() else None


def _on_weekday(related: Table, main: Table) -> Table:
    """Weeks move on to the main data's weekday: one source dates a week by its first day, and another by its last."""
    if not all(str(one.clock.step).startswith("W-") for one in (related, main)):
        return related
    days = (main.time[0].weekday() - related.time[0].weekday()) % 7
    return replace(related, time=related.time + pd.DateOffset(days=days), clock=main.clock)


def _read(related: Any, main: Dataset, names: list[str], static: Sequence[str], options: Mapping[str, Any]) -> Dataset:
    if isinstance(related, Mapping):
        keys = dict(related)
        if (data := keys.pop("path", None)) is None:
            raise UserError("The path is missing. Give data.path.")
        own = list(dict.fromkeys([*(as_names(keys.get("target")) or ()), *(as_names(keys.get("inputs")) or ())]))
        if len(own) >= len(names):  # Its columns stand for the main data's by their position.
            keys.setdefault("static", own[len(names) - len(static) : len(names)])
        return load(data, **keys)
    if isinstance(related, Dataset) or is_named(related):
        return load(related)
    try:
        return load(
            related, main.target, names, static=static, **{key: options[key] for key in LAYOUT if key in options}
        )
    except UnknownName:
        return load(related)

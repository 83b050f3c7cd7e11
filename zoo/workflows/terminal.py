"""Forecasts for the eye. Files and pipes get every digit instead."""

import io

import numpy as np
import pandas as pd

from datamodules.reading import write_csv
from zoo.workflows.summary import aligned

LEAST, MOST_DECIMALS = 0.001, 8


def readable(table: pd.DataFrame) -> str:
    """Aligned columns. Values have the digits that give their series' usual interval three.

    >>> print(readable(pd.DataFrame({"forecast": [1013.2567], "lower": 1012.1, "upper": 1014.5, "p_extreme": 1e-9})))
    forecast    lower    upper  p_extreme
    1013.26   1012.10  1014.50     <0.001
    """
    write_csv(table, text := io.StringIO())
    cells = pd.read_csv(io.StringIO(text.getvalue()), dtype=str, keep_default_na=False)
    low, high = ("peak_lower", "peak_upper") if "peak" in table else ("lower", "upper")
    size = table["peak" if "peak" in table else "forecast"].abs()
    spread = (table[high] - table[low]).where(lambda width: width > 0, size) if low in table else size
    if keys := [table[key] for key in ("id", "target") if key in table]:
        spread = spread.groupby(keys).transform("median")
    decimals = (2 - np.floor(np.log10(spread.where(spread > 0, 1).to_numpy()))).clip(0).astype(int)
    for name, column in table.select_dtypes("floating").items():
        if str(name).startswith("p_"):
            cells[name] = [_chance(value) for value in column]
        elif not str(name).startswith("time"):
            places = decimals * (column.dropna() % 1 != 0).any()
            cells[name] = [_value(value, count) for value, count in zip(column, places, strict=True)]
    return aligned([list(cells), *cells.to_numpy().tolist()])


def _chance(value: float) -> str:
    return f"<{LEAST}" if value < LEAST else f">{1 - LEAST}" if value > 1 - LEAST else _value(value, 3)


def _value(value: float, decimals: int) -> str:
    if np.isnan(value):
        return "–"
    return f"{value:z.{decimals}f}" if decimals <= MOST_DECIMALS and abs(value) < 1e12 else f"{value:.6g}"

"""Whether a series stops at zero: a guess from the training data, which later data can refute."""

import numpy as np

from zoo.data.context import Context


def stops_at_zero(values: np.ndarray, threshold: float, tail: str) -> bool:
    """Whether `values`, in order of time, are never negative, or are counts whose few negative ones are revisions.

    A revision stands alone, and apart from the lowest values. Frost is just the low end of the temperatures.

    >>> stops_at_zero(np.r_[[0, 3, 0, 7] * 50, -40, 2], 5, "upper"), stops_at_zero(np.arange(-1.0, 200), 5, "upper")
    (True, False)
    """
    negative = values < 0
    if threshold < 0 or (threshold == 0 and tail == "lower" and np.mean(values == 0) < 0.02):
        return False  # whoever asks for the chance of a negative value expects some
    if not negative.any():
        return True
    if negative.mean() > 0.01 or (values != values.round()).any() or 4 * _lasting(values).sum() > negative.sum():
        return False
    lowest = np.sort(values[~negative])[: 8 * negative.sum() + 8]
    return bool(lowest[0] - values[negative].max() > np.ptp(lowest) or np.mean(values == 0) > 10 * negative.mean())


def has_stayed_negative(context: Context, origins: np.ndarray, name: str) -> np.ndarray:
    """For each origin, whether some series had been negative in this column twice in a row by its time."""
    table = context.table
    lasting = np.r_[False, _lasting(context.values([name], filled=False)[:, 0])]
    lasting[table.bounds[:-1]] = False
    if not lasting.any():
        return np.zeros(len(origins), dtype=bool)
    return np.asarray(table.time[origins] >= table.time[lasting].min())


def _lasting(values: np.ndarray) -> np.ndarray:
    """Where a negative value follows another."""
    return (values[1:] < 0) & (values[:-1] < 0)

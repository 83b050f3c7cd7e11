"""The settings of a detector, and how they follow from the data."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from datamodules.errors import UserError, check_choice, check_number
from datamodules.splits import check_size, count

LEAST_NORMAL = 30
NORMAL_ROWS = (LEAST_NORMAL, 50, 100, 200, 300, 500, 1000, 2000, 3000, 5000)
"""The default is one of few sizes, so that a file keeps its old scores while it grows."""
WARM_UP = 300
"""The longest default for a model that is already fitted."""
SHORTEST_HORIZON, LONGEST_HORIZON = 5, 50


@dataclass(frozen=True)
class Settings:
    """All lengths are in rows.

    Attributes:
        normal: The start of each series that is fitted on, and not scored.
        horizon: The length of each rollout.
        short: The window of errors that is judged.
        long: The window before it, that it is judged against.
        alarm: A normality below this is an alarm.
        gap: Alarms that are up to this far apart are one event.
        joint: Score the mean error of all columns, rather than each column by itself.
        window: The readout is refitted on the last so many rows; 0 fits once.
        refit: The rows between two refits.
        tolerance: How far from a labelled anomaly an alarm may lie and still find it.
    """

    normal: int
    horizon: int
    short: int
    long: int
    alarm: float
    gap: int
    joint: bool
    window: int
    refit: int
    tolerance: int

    @classmethod
    def of(cls, given: Mapping[str, Any], normal: int, values: np.ndarray) -> "Settings":
        """The user's settings, with those that are left out taken from the normal `values` [rows, columns]."""
        least = {"horizon": 1, "short": 1, "long": 10, "gap": 1, "window": 0, "refit": 1, "tolerance": 0}
        for key in least.keys() & given.keys():
            check_number(key, given[key], least[key], 100_000, whole=True)
        check_number("alarm", alarm := given.get("alarm", 0.01), 0, 1, above=True)
        check_choice("joint", str(given.get("joint", False)).lower(), ["true", "false"])
        window, horizon = (
            given.get("window", 0),
            given.get("horizon") or max(SHORTEST_HORIZON, momentum(values, min(LONGEST_HORIZON, normal // 20))),
        )
        if window:
            check_number("window", window, LEAST_NORMAL)
            check_number("refit", given.get("refit", 1), 1, window)
        if 2 * horizon > normal:
            raise UserError(f"horizon={horizon} needs a normal stretch of {2 * horizon} rows, and it has {normal}.")
        short = given.get("short", 5)
        chosen: dict[str, Any] = {
            "horizon": horizon,
            "short": short,
            "long": max(100, 10 * horizon, 10 * short),
            "gap": 4 * horizon,
            "joint": False,
            "refit": max(1, window // 10),
            "tolerance": 0,
        }
        chosen.update(given, normal=normal, alarm=alarm, window=window)
        return cls(**chosen)


KEYS = tuple(field.name for field in fields(Settings))


def normal_rows(given: int | float | None, rows: int, fitted: bool) -> int:
    """The length of the normal stretch in a series of `rows`: by default up to a third.

    >>> normal_rows(None, 1000, False), normal_rows(0.25, 1000, False), normal_rows(None, 9000, True)
    (300, 250, 300)
    """
    if given is None:
        if rows < LEAST_NORMAL + 10:
            raise UserError(f"Finding anomalies needs {LEAST_NORMAL + 10} rows or more, and the data has {rows}.")
        most = min(rows // 3, WARM_UP) if fitted else rows // 3
        return max(size for size in NORMAL_ROWS if size <= max(most, LEAST_NORMAL))
    check_size("normal", given)
    if given > rows or (normal := count(given, rows)) < LEAST_NORMAL:
        raise UserError(f"normal={given} is not possible: it must be from {LEAST_NORMAL} to the data's {rows:,} rows.")
    return normal


def momentum(values: np.ndarray, longest: int = LONGEST_HORIZON) -> int:
    """The lag at which the steps of `values` [rows, columns] stop being alike: how far a forecast says something new.

    It is 1 for noise and for a random walk, and about a quarter of the period for a smooth oscillation.

    >>> momentum(np.sin(np.arange(1000) / 42 * 2 * np.pi)[:, None])
    10
    """
    steps = np.diff(values, axis=0)
    steps = np.nan_to_num(steps - np.nansum(steps, 0) / np.isfinite(steps).sum(0).clip(1))
    power = np.square(steps).sum(0)
    steps = steps[:, power > 0] / np.sqrt(power[power > 0])
    faded = (lag for lag in range(1, longest) if (steps[lag:] * steps[:-lag]).sum() <= 0.1 * steps.shape[1])
    return next(faded, longest)

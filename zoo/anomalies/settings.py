"""The settings of a detector, and how they follow from the data."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, fields
from typing import Any

import numpy as np

from datamodules.errors import UserError, check_choice, check_number
from datamodules.splits import check_size, count

LEAST_NORMAL = 30
NORMAL_ROWS = (LEAST_NORMAL, 50, 100, 200, 300, 500, 1000, 2000, 3000, 5000)
"""The default is one of few sizes, so that a file keeps its old scores while it grows."""
WARM_UP = 300
"""The longest default for a model that is already fitted or goes on learning, unless a day is longer."""
SCORES, THESIS_KEYS = ("calibrated", "thesis"), ("short", "long", "joint")
ALARM, BUDGET = 0.01, 5000
"""The defaults. The two keys are one setting: their product is constant."""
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
        score: `calibrated`, or `thesis`, to which alone `short`, `long` and `joint` apply.
        budget: The calibrated score raises one false event in so many rows, at most.
        relearn: Whether the model is fitted again as the series grows.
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
    score: str
    budget: float
    relearn: bool

    @classmethod
    def of(cls, given: Mapping[str, Any], normal: int, values: np.ndarray) -> "Settings":
        """The user's settings, with those that are left out taken from the normal `values` [rows, columns]."""
        least = {"horizon": 1, "short": 1, "long": 10, "gap": 1, "window": 0, "refit": 1, "tolerance": 0}
        for key in least.keys() & given.keys():
            check_number(key, given[key], least[key], 100_000, whole=True)
        score, (alarm, budget) = score_of(given), _alarm_and_budget(given)
        for key in given.keys() & {"joint", "relearn"}:
            check_choice(key, str(given[key]).lower(), ["true", "false"])
        if given.get("relearn") and (score == "thesis" or given.get("window")):
            raise UserError("relearn=true goes with neither window= nor the thesis's score. Leave one of them out.")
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
            "relearn": score == "calibrated" and "window" not in given,
        }
        chosen.update(given, normal=normal, alarm=alarm, window=window, score=score, budget=budget)
        return cls(**chosen)

    def as_config(self) -> dict[str, Any]:
        """The keys that give these settings again. Those that have no effect are null."""
        unused = ["budget"] if self.score == "thesis" else ["alarm", *THESIS_KEYS]
        return asdict(self) | dict.fromkeys(unused + ["refit"] * (not self.window))


KEYS = tuple(field.name for field in fields(Settings))


def score_of(given: Mapping[str, Any]) -> str:
    """The score that is asked for, by name or by one of its own keys."""
    thesis = [key for key in THESIS_KEYS if key in given and given[key] is not False]
    check_choice("score", score := given.get("score", "thesis" if thesis else "calibrated"), SCORES)
    if other := ["budget"] * ("budget" in given) if score == "thesis" else thesis:
        raise UserError(
            f"{other[0]}= is no setting of score={score}. short, long and joint belong to score=thesis, and budget to "
            "score=calibrated: leave out those of one."
        )
    return str(score)


def _alarm_and_budget(given: Mapping[str, Any]) -> tuple[float, float]:
    if "alarm" in given:
        check_number("alarm", given["alarm"], 0, 1, above=True)
        if "budget" in given:
            raise UserError("alarm= and budget= set the same threshold. Give only one.")
        return given["alarm"], ALARM * BUDGET / given["alarm"]
    check_number("budget", budget := given.get("budget", BUDGET), ALARM * BUDGET)
    return ALARM * BUDGET / budget, budget


def normal_rows(given: int | float | None, rows: int, most: int = NORMAL_ROWS[-1]) -> int:
    """The length of the normal stretch in a series of `rows`: by default up to a third, and up to `most`.

    >>> normal_rows(None, 1000), normal_rows(0.25, 1000), normal_rows(None, 9000, WARM_UP)
    (300, 250, 300)
    """
    if given is None:
        if rows < LEAST_NORMAL + 10:
            raise UserError(f"Finding anomalies needs {LEAST_NORMAL + 10} rows or more, and the data has {rows}.")
        return max(size for size in (*NORMAL_ROWS, most) if size <= max(min(rows // 3, most), LEAST_NORMAL))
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

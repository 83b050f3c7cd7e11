"""What a record cannot speak for, and the base rate to which a probability then falls back."""

from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view


def extrapolated(x: np.ndarray, level: float, horizon: int, facts: dict[str, Any]) -> np.ndarray:
    """Whether records `x` [..., rows] never reached the level, and yet gave the drift, or a forcing to replay."""
    borrowed = facts.get("drift_estimated", True) or horizon > _foreseen(facts)
    return borrowed & ((level < x.min(-1)) | (level > x.max(-1)))


def unforeseen(rows: int, steps: np.ndarray | int, facts: dict[str, Any]) -> np.ndarray:
    """The chance that something which `rows` rows never showed happens within `steps`, where the paths could not.

    That is a Poisson process with Jeffreys's prior on its rate, given no event so far.

    >>> unforeseen(300, np.array([10, 110]), {"reach": 10}).round(3)
    array([0.   , 0.134])
    """
    return 1 - np.sqrt(rows / (rows + np.maximum(steps - _foreseen(facts), 0)))


def _foreseen(facts: dict[str, Any]) -> float:
    """The steps for which the paths do more than repeat the record."""
    if facts.get("drift_estimated", True):
        return facts.get("reach", 0)
    return facts.get("resampled_after") or np.inf


def base_rate(x: np.ndarray, level: float, horizon: int) -> float | None:
    """Of the rows of `x` on the last one's side of the level, the share that reached it within `horizon` rows.

    >>> base_rate(np.array([1, 1, -1, 1, 1, 1]), level=0, horizon=1)
    0.25
    """
    beyond = x >= level if x[-1] < level else x <= level
    if horizon >= len(x) or beyond[:-horizon].all():
        return None
    return float(np.mean(sliding_window_view(beyond[1:], horizon).any(1), where=~beyond[:-horizon]))

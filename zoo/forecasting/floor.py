"""Whether a series stops at zero: a guess from the training data, which later data can refute."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch

from zoo.forecasting.contract import SequenceMap

log = logging.getLogger(__name__)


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


@contextmanager
def floor_unless_refuted(model: SequenceMap, actual: np.ndarray, quietly: bool = False) -> Iterator[None]:
    """Lift the floor, for a while, of the targets [rows, targets] that stay below zero, unless the user set it."""
    bounded = ((model.target_scaler.floor == 0) & (model.target_scaler.power != 0)).cpu().numpy()
    refuted = np.flatnonzero(bounded & _lasting(actual).any(0))
    if not len(refuted) or model.hparams.get("nonnegative") != "auto":
        yield
        return
    names = [model.schema.target[k] for k in refuted]
    log.log(
        logging.DEBUG if quietly else logging.WARNING,
        "%s was not negative in training, but here it is, so forecasts may be too. If those values are revisions, "
        "fit with model.nonnegative=true.",
        ", ".join(names),
    )
    floors = [
        (scaler.floor, i, float(scaler.floor[i]))
        for one in model.modules()
        if isinstance(one, SequenceMap)
        for scaler, columns in ((one.input_scaler, one.schema.inputs), (one.target_scaler, one.schema.target))
        for i, name in enumerate(columns)
        if name in names and scaler.power[i] != 0
    ]
    try:
        for floor, i, _ in floors:
            floor[i] = -torch.inf
        yield
    finally:
        for floor, i, before in floors:
            floor[i] = before


def _lasting(values: np.ndarray) -> np.ndarray:
    """Where a negative value follows another."""
    return (values[1:] < 0) & (values[:-1] < 0)

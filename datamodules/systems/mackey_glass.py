"""Mackey and Glass, "Oscillation and chaos in physiological control systems" (1977), with the anomalies of
Heim, "Automated anomaly detection in chaotic time series"."""

import math
from collections import deque
from collections.abc import Iterator
from itertools import count

import numpy as np

from datamodules.dataset import Dataset
from datamodules.errors import check_number
from datamodules.sources import source
from datamodules.systems.recording import record, seeded
from datamodules.table import Table

DELAY, DECAY = 17, 0.1
NORMAL, PERIOD, DURATION = 3000, 400, 50
"""After the normal rows, the last `DURATION` rows of every `PERIOD` are anomalous."""
SUBSTEPS, TRANSIENT = 10, 2000


def run(start: float, anomaly: float, transient: int = TRANSIENT) -> Iterator[np.ndarray]:
    """Rows [1, 1], a unit of time apart, from a constant past.

    The decay is integrated exactly and the delayed term by the trapezoidal rule, which is of second order.
    """
    x, h = start, 1 / SUBSTEPS
    gains = deque([0.2 * x / (1 + x**10)] * (DELAY * SUBSTEPS + 1))
    for row in count(-transient):
        anomalous = row >= NORMAL and (row - NORMAL) % PERIOD >= PERIOD - DURATION
        kept = math.exp(-h * (DECAY - anomaly * anomalous))
        for _ in range(SUBSTEPS):
            x = kept * x + h / 2 * (kept * gains.popleft() + gains[0])
            gains.append(0.2 * x / (1 + x**10))
        if row >= 0:
            yield np.array([[x]])


@source
def mackey_glass(length: int = 12_000, seed: int = 0, anomaly: float = 0.0) -> Dataset:
    """Mackey–Glass delay equation; data.anomaly=0.05 injects labelled anomalies.

    x' = 0.2x(t − 17) / (1 + x(t − 17)¹⁰) − 0.1x. After the first 3,000 rows, the decay rate is lower by `anomaly`
    for the last 50 of every 400.
    """
    check_number("data.anomaly", anomaly, -DECAY, DECAY)
    blocks = run(float(seeded(1.2, seed)), anomaly)
    values = record("mackey_glass", {"seed": seed, "anomaly": anomaly}, blocks, length)
    starts = np.arange(NORMAL + PERIOD - DURATION, length if anomaly else 0, PERIOD)
    labels = np.column_stack([starts, (starts + DURATION).clip(max=length) - 1])
    # To the calibrated score, what comes every 400 rows is soon normal.
    detection: dict[str, float | str] = {"score": "thesis"}
    if length > NORMAL:
        detection["normal"] = NORMAL
    return Dataset(
        Table.from_array(values, ["x"], step=1), ("x",), anomalies=labels, detection=detection, exponent=0.006
    )

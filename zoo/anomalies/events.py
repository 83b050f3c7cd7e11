"""From alarms to events, and events against labels."""

import numpy as np
import pandas as pd

Figures = dict[str, float | None]


def merge_alarms(normality: np.ndarray, position: np.ndarray, alarm: float, gap: int) -> list[np.ndarray]:
    """The alarming rows of each event, in one series whose rows lie at `position`, in steps.

    >>> merge_alarms(np.array([0, 1, 0, 1, 1, 0]), np.arange(6), alarm=0.01, gap=2)
    [array([0, 2]), array([5])]
    """
    rows = np.flatnonzero(normality < alarm)
    return np.split(rows, np.flatnonzero(np.diff(position[rows]) > gap + 0.5) + 1) if len(rows) else []


def event_table(events: list[np.ndarray], time: pd.Index, normality: np.ndarray) -> pd.DataFrame:
    """The start, end and lowest normality of each event."""
    start, end = (time[[rows[edge] for rows in events]] for edge in (0, -1))
    return pd.DataFrame({"start": start, "end": end, "normality": np.array([normality[rows].min() for rows in events])})


def measure(
    prefix: str, events: list[np.ndarray], error: np.ndarray, labels: np.ndarray | None, tolerance: int
) -> Figures:
    """The figures of one forecaster, whose `error` is NaN in rows without a score, under keys `prefix/…`."""
    scored = ~np.isnan(error)
    mean = float(error[scored].mean()) if scored.any() else None
    figures = {"rows": int(scored.sum()), "error": mean, "events": len(events)}
    if labels is not None:
        figures |= against_labels(events, labels, scored, tolerance)
    return {f"{prefix}/{key}": value for key, value in figures.items()}


def against_labels(events: list[np.ndarray], labels: np.ndarray, scored: np.ndarray, tolerance: int) -> Figures:
    """Precision, recall and delay by event.

    A label [first row, last row] counts if a row in it, or up to `tolerance` before it, is `scored`. It is found
    if an alarm falls within `tolerance` rows of it, and its delay runs from its first row to the first such alarm.
    An event that meets no label is a false alarm.
    """
    hit, delays, counted = np.zeros(len(events), dtype=bool), [], 0
    alarms = np.concatenate([np.empty(0, dtype=np.int64), *events])
    event = np.arange(len(events)).repeat([len(rows) for rows in events])
    for first, last in labels:
        near = slice(*np.searchsorted(alarms, [first - tolerance, last + tolerance + 1]))
        hit[event[near]] = True
        if scored[max(0, first - tolerance) : last + 1].any():
            counted += 1
            delays += [*(alarms[near][:1] - first)]
    return {
        "labelled": counted,
        "found": len(delays),
        "false_alarms": int((~hit).sum()),
        "precision": float(hit.mean()) if events else None,
        "recall": len(delays) / counted if counted else None,
        "delay": float(np.mean(delays)) if delays else None,
    }

"""Figures of a search for anomalies: truth, forecast, error and score."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure

from datamodules.field import ALL
from zoo.anomalies.fields import FieldDetection
from zoo.anomalies.learning import observed
from zoo.anomalies.series import Detector
from zoo.plots.style import BASELINE, EXTREME, MODEL, TRUTH, literal, panels, time_axis

LOWEST = 1e-6
"""Lower scores are drawn as this."""
COLUMNS, POINTS, EVENTS = 3, 4000, 300
"""The most columns, points of a line, and events that are drawn."""
LAND = "#cccccc"


def series_figures(found: Detector, title: str) -> dict[str, Figure]:
    """The series with the worst event: its whole record, and that event from close by."""
    error, normality = found.trace.summary()
    worst = int(np.lexsort([-np.nan_to_num(error), np.nan_to_num(normality, nan=2)])[0])
    name, rows = next((name, rows) for name, rows in found.spans.items() if rows.start <= worst < rows.stop)
    events, title = found.anomalies, title if name is None else f"{title}, series {name}"
    events = events if name is None else events[events["id"] == name]
    figures = {"scores": _series(found, rows, events, title)}
    if len(events):
        reach = max(100, 10 * found.settings.horizon)
        near = slice(max(rows.start, worst - reach), min(rows.stop, worst + reach))
        figures["event"] = _series(found, near, events, f"{title}: the least normal event")
    return figures


def field_figures(found: FieldDetection, title: str) -> dict[str, Figure]:
    """The map of counts, the frames' scores, the least normal frame, and a row of cells over time."""
    field, time = found.field, found.field.time
    time = time if time.dtype.kind in "Miuf" else pd.RangeIndex(len(time))
    counts, (axis,) = panels(size=(7, 5.5))
    _mesh(
        axis,
        field.x,
        field.y,
        found.counts.to_numpy(),
        "alarms",
        "Oranges",
        Normalize(0, max(1, found.counts.max(axis=None))),
    )
    if field.region is not None and min(field.region.shape) > 1:
        axis.contour(field.x, field.y, field.region, [0.5], colors=MODEL)
    counts.suptitle(literal(f"{title}: alarms in each cell" + (", and the true region" * (field.region is not None))))

    scores, axes = panels(2, size=(11, 2.4), sharex=True)
    frames, events = field.time.get_indexer(found.scores["time"]), found.anomalies
    _scores(
        axes, time[frames], found.scores["error"].to_numpy(), found.scores["normality"].to_numpy(), found.settings.alarm
    )
    _shade(axes, *(time[field.time.get_indexer(events[edge])] for edge in ("start", "end")))
    scores.suptitle(literal(title))

    frame = frames[found.scores["normality"].argmin()]
    event = _quartet(found, field.read(slice(frame, frame + 1))[0], frame, field.x, field.y)
    event.suptitle(literal(f"{title} at {field.time[frame]}"))
    row = int(found.counts.sum(axis=1).to_numpy().argmax())
    section = _quartet(found, field.read(ALL, slice(row, row + 1))[:, 0], (ALL, row), time.rename("time"), field.x)
    section.suptitle(literal(f"{title} along {field.y.name} = {field.y[row]:.6g}"))
    return {"map": counts, "scores": scores, "event": event, "section": section}


def _series(found: Detector, rows: slice, events: pd.DataFrame, title: str) -> Figure:
    reference, trace = found.reference, found.trace
    time, actual = reference.table.time[rows], observed(reference.table, reference.target)[rows]
    shown = np.sort(np.argsort(np.fmin.reduce(trace.normality[rows]), kind="stable")[:COLUMNS])
    figure, axes = panels(len(shown) + 2, size=(11, 2.1), sharex=True)
    for axis, column in zip(axes, shown, strict=False):
        _line(axis, time, actual[:, column], color=TRUTH, label="truth")
        limits = axis.get_ylim()
        label = f"forecast, {found.settings.horizon} steps before"
        _line(axis, time, trace.forecast[rows, 1, column], color=MODEL, label=label)
        axis.set(ylabel=literal(reference.target[column]), ylim=limits)
    error, normality = trace.summary()
    _scores(axes[-2:], time, error[rows], normality[rows], found.settings.alarm)
    events = events[(events["end"] >= time[0]) & (events["start"] <= time[-1])].nsmallest(EVENTS, "normality")
    _shade(axes, events["start"], events["end"])
    if found.labels is not None:
        starts = found.labels[(rows.start <= found.labels[:, 0]) & (found.labels[:, 0] < rows.stop), 0]
        marks = reference.table.time[starts], np.full(len(starts), 0.97)
        label = "labelled start" if len(starts) else ""
        axes[0].plot(*marks, "v", color=BASELINE, transform=axes[0].get_xaxis_transform(), label=label)
    axes[0].set_xlim(time[0], time[-1])
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False)
    figure.suptitle(literal(title))
    return figure


def _scores(axes: Any, time: pd.Index, error: np.ndarray, normality: np.ndarray, alarm: float) -> None:
    _line(axes[0], time, error, color=MODEL)
    wide = np.nanmax(error, initial=0) > 100 * np.nanmedian(error) > 0
    axes[0].set(ylabel="error", yscale="log" if wide else "linear")
    _line(axes[1], time, normality.clip(min(LOWEST, alarm / 10)), color=TRUTH)
    axes[1].axhline(alarm, color=EXTREME, linestyle="--", linewidth=0.8)
    axes[1].set(ylabel="normality", yscale="log")
    time_axis(axes[1], time)


def _line(axis: Any, time: pd.Index, values: np.ndarray, **style: Any) -> None:
    """A long line is drawn through the lowest and highest value of each stretch, so that no spike is lost."""
    if (step := len(values) // POINTS) > 1:
        starts = np.arange(0, len(values), step)
        ends = [extreme.reduceat(values, starts) for extreme in (np.fmin, np.fmax)]
        time, values = time[starts.repeat(2)], np.column_stack(ends).ravel()
    axis.plot(time, values, linewidth=0.7, **style)


def _shade(axes: Any, starts: Any, ends: Any) -> None:
    for axis in axes:
        for number, (start, end) in enumerate(zip(starts, ends, strict=True)):
            axis.axvspan(start, end, color=EXTREME, alpha=0.25, linewidth=1.5, label=None if number else "anomaly")


def _quartet(found: FieldDetection, truth: np.ndarray, where: Any, across: pd.Index, up: pd.Index) -> Figure:
    """Truth, forecast, error and score, in a frame or in a section whose horizontal axis is time."""
    section = isinstance(where, tuple)
    figure, axes = panels(4, 1, (11, 2.1), sharex=True) if section else panels(2, 2, (5.5, 4.2))
    same = Normalize(np.nanmin(truth), np.nanmax(truth))
    error = found.error[where]
    parts = [
        (truth, found.field.name, "viridis", same),
        (found.forecast[where], f"forecast, {found.settings.horizon} steps before", "viridis", same),
        (error, "error", "Blues", Normalize(0, np.nanquantile(error, 0.995))),
        (found.normality[where].clip(LOWEST), "normality", "Oranges_r", LogNorm(LOWEST, 1)),
    ]
    for axis, (values, label, colours, norm) in zip(axes, parts, strict=True):
        _mesh(axis, across, up, values.T if section else values, label, colours, norm)
        if section:
            time_axis(axis, across)
            axis.label_outer()
    return figure


def _mesh(axis: Any, x: pd.Index, y: pd.Index, values: np.ndarray, label: str, colours: str, norm: Normalize) -> None:
    mesh = axis.pcolormesh(x, y, values, cmap=colormaps[colours].with_extremes(bad=LAND), norm=norm, shading="nearest")
    axis.figure.colorbar(mesh, ax=axis, label=literal(label))
    axis.set(xlabel=literal(x.name), ylabel=literal(y.name))

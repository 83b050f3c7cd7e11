"""Figures of a search for anomalies: truth, forecast, error and score."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure

from datamodules.field import ALL
from zoo.anomalies.fields import FieldDetection
from zoo.anomalies.monitor import Trace
from zoo.anomalies.series import Detector, Run
from zoo.plots.style import BASELINE, EXTREME, MODEL, TRUTH, literal, panels, time_axis

LOWEST = 1e-6
"""Lower scores are drawn as this."""
COLUMNS, POINTS, EVENTS, NAMED = 3, 1500, 300, 12
"""The most columns, points of a line, events that are drawn, and events that are named."""
STRETCHES = 400
LAND = "#cccccc"
PLATE = {"facecolor": "white", "edgecolor": "none", "alpha": 0.8, "pad": 1}


def series_figures(found: Detector, title: str) -> dict[str, Figure]:
    """Of the rows that were scored last, the series with the worst event: all of it, and that event from close by."""
    lowest = {name: np.nan_to_num(run.trace.summary()[1], nan=2) for name, run in found.latest.items()}
    if not lowest or min(map(len, lowest.values())) < 2 or min(map(np.min, lowest.values())) > 1:
        return {}
    name = min(lowest, key=lambda name: lowest[name].min())
    run, worst = found.latest[name], int(lowest[name].argmin())
    events, title = found.anomalies, title if name is None else f"{title}, series {name}"
    events = events if name is None else events[events["id"] == name]
    figures = {"scores": _series(found, run, slice(0, len(run.time)), events, title)}
    if lowest[name][worst] < found.settings.alarm:
        reach = max(100, 10 * found.settings.horizon)
        near = slice(max(0, worst - reach), min(len(run.time), worst + reach))
        figures["event"] = _series(found, run, near, events, f"{title}: the least normal event")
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


def _series(found: Detector, run: Run, rows: slice, events: pd.DataFrame, title: str) -> Figure:
    time, trace, names = run.time[rows], Trace(*(part[rows] for part in run.trace)), found.reference.fit.target
    events = events[(events["end"] >= time[0]) & (events["start"] <= time[-1])].nsmallest(EVENTS, "normality")
    unnamed = ~np.isin(names, events["column"][:NAMED])
    shown = np.sort(np.lexsort([np.fmin.reduce(trace.normality), unnamed])[:COLUMNS])
    figure, axes = panels(len(shown) + 2, size=(11, 2.1), sharex=True)
    for axis, column in zip(axes, shown, strict=False):
        _line(axis, time, run.actual[rows, column], color=TRUTH, label="truth")
        limits = axis.get_ylim()
        if len(time) <= POINTS:  # further out it would only cover the truth
            label = f"forecast, {found.settings.horizon} steps before"
            _line(axis, time, trace.forecast[:, 1, column], color=MODEL, label=label)
        axis.set(ylabel=literal(names[column]), ylim=limits)
        _shade([axis], *(events[edge][events["column"] == names[column]] for edge in ("start", "end")))
    _scores(axes[-2:], time, *trace.summary(), found.settings.alarm)
    _shade(axes[-2:], events["start"], events["end"])
    _name(axes[-1], events[:NAMED].sort_values("start"), time, len(names) > 1)
    if len(starts := run.labels[(rows.start <= run.labels) & (run.labels < rows.stop)]):
        marks = run.time[starts], np.full(len(starts), 0.97)
        axes[0].plot(*marks, "v", color=BASELINE, transform=axes[0].get_xaxis_transform(), label="labelled start")
    axes[0].set_xlim(time[0], time[-1])
    keys = {label: handle for axis in axes for handle, label in zip(*axis.get_legend_handles_labels(), strict=True)}
    figure.legend(keys.values(), keys.keys(), loc="outside lower center", ncols=5, frameon=False)
    figure.suptitle(literal(title))
    return figure


def _name(axis: Any, events: pd.DataFrame, time: pd.Index, many: bool) -> None:
    """Each event's kind beside its start, on lines that take turns."""
    for number, event in enumerate(events.to_dict("records")):
        start = max(event["start"], time[0])
        text = event["kind"] + f" in {event['column']}" * many + " (open)" * event["open"]
        side = -1 if time.searchsorted(start) > 0.85 * len(time) else 1
        place = {"xycoords": axis.get_xaxis_transform(), "textcoords": "offset points", "xytext": (3 * side, 0)}
        style = {"color": EXTREME, "fontsize": 8, "ha": "left" if side > 0 else "right", "bbox": PLATE}
        axis.annotate(literal(text), (float(axis.convert_xunits(start)), 0.1 + 0.12 * (number % 4)), **place, **style)


def _scores(axes: Any, time: pd.Index, error: np.ndarray, normality: np.ndarray, alarm: float) -> None:
    _line(axes[0], time, error, color=MODEL)
    wide = np.isfinite(error).any() and np.nanmax(error) > 100 * np.nanmedian(error) > 0
    axes[0].set(ylabel="error", yscale="log" if wide else "linear")
    _line(axes[1], time, normality.clip(min(LOWEST, alarm / 10)), color=TRUTH)
    axes[1].axhline(alarm, color=EXTREME, linestyle="--", linewidth=0.8)
    axes[1].set(ylabel="normality", yscale="log")
    time_axis(axes[1], time)


def _line(axis: Any, time: pd.Index, values: np.ndarray, color: str, label: str = "") -> None:
    """A long line becomes the median of each stretch, in a pale band from its lowest to its highest value."""
    if len(values) <= POINTS:
        axis.plot(time, values, linewidth=0.7, color=color, label=label)
        return
    step = -(-len(values) // STRETCHES)
    stretches = pd.Series(values).groupby(np.arange(len(values)) // step)
    time, band = time[::step], label and f"{label}: lowest to highest"
    axis.fill_between(time, stretches.min(), stretches.max(), color=color, alpha=0.25, step="mid", lw=0.6, label=band)
    axis.plot(time, stretches.median(), linewidth=0.7, color=color, label=label and f"median of {step:,} rows")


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

"""Figures of a rolling backtest."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from zoo.evaluation.backtest import Backtest
from zoo.plots.style import BASELINE, EXTREME, MODEL, TRUTH, literal, panels, time_axis

MOST_SERIES, FANS, STEPS_A_FAN = 4, 30, 8
WORST = 5
"""A baseline whose relative WIS lies above this is out of view."""
COLOURS = (MODEL, "#009e73", "#cc79a7", "#e69f00", "#56b4e9", EXTREME)
DASHES = ("-", "--", ":", "-.")


def forecasts_figure(result: Backtest, name: str = "") -> Figure:
    """The first model's forecasts from origins a horizon apart, over the truth; of many series, some of each size."""
    label = result.models[0]
    frame, truth = result.forecasts[result.forecasts["model"] == label], result.truth.table.to_frame()
    keys = [key for key in ("id", "target") if key in frame]
    sizes = frame["actual"].abs().groupby([frame[key] for key in keys]).mean().dropna().sort_values(ascending=False)
    shown = sizes.index[np.linspace(0, len(sizes) - 1, min(len(sizes), MOST_SERIES)).round().astype(int)]
    figure, axes = panels(len(shown), size=(10, 3.6 if len(shown) == 1 else 2.3))
    for axis, (_, key) in zip(axes, shown.to_frame().iterrows(), strict=True):
        rows = frame[(frame[keys] == key).all(axis=1)]
        own = truth[truth["id"] == key["id"]] if "id" in key else truth
        _fans(axis, rows, own.set_index("time")[key["target"]], result)
        axis.set_ylabel(literal(key["target"]))
        axis.set_title(literal(key.get("id", "")), loc="left", fontsize="medium")
    some = f", {len(shown)} of {len(sizes):,} series" * (len(shown) < len(sizes))
    figure.suptitle(literal(f"{label}{f' on {name}' * bool(name)}: forecasts from some of the origins{some}"))
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False)
    return figure


def scores_figure(result: Backtest, name: str = "") -> Figure:
    """Relative WIS and coverage by lead, and the WIS of each origin."""
    figure, (relative, coverage, course, merged) = panels(2, 2, (5, 3))
    merged.remove()
    course.set_subplotspec(course.get_gridspec()[1, :])
    scored = result.forecasts[result.forecasts["scored"]]
    for label, rows in result.by_lead.groupby("model", sort=False):
        style: dict[str, Any] = {"color": BASELINE, "linewidth": 1.1}
        if label in result.baselines:
            style["linestyle"] = DASHES[result.baselines.index(str(label)) % len(DASHES)]
        else:
            style = {"color": COLOURS[result.models.index(str(label)) % len(COLOURS)], "zorder": 3}
        dots = {"marker": "o" * (len(rows) <= 16), "markersize": 3.5}
        relative.plot(rows["lead"], rows["relative_wis"], label=literal(label), **style, **dots)
        coverage.plot(rows["lead"], rows["coverage"], **style, **dots)
        each = scored[scored["model"] == label].groupby("origin")["wis"].mean()
        course.plot(each.index, each, marker="." * (len(each) <= 40), **style | {"linewidth": 1})
    coverage.axhline(result.level, color=TRUTH, linewidth=0.8)
    coverage.yaxis.set_major_formatter(PercentFormatter(1, 0))
    relative.set(xlabel="lead (steps)", ylabel="WIS over that of persistence")
    own = result.by_lead["relative_wis"][result.by_lead["model"].isin(result.models)]
    relative.set_ylim(0, min(1.05 * relative.get_ylim()[1], max(WORST, 1.1 * own.max())))
    coverage.set(xlabel="lead (steps)", ylabel=f"coverage of the {result.level:.0%} interval")
    for axis in (relative, coverage):
        axis.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    course.set(ylabel="WIS from each origin", ylim=(0, None))
    time_axis(course, pd.Index(scored["origin"]))
    figure.suptitle(literal(f"Rolling backtest{f' on {name}' * bool(name)}; baselines in grey"))
    figure.legend(loc="outside lower center", ncols=5, frameon=False)
    return figure


def _fans(axis: Any, rows: pd.DataFrame, truth: pd.Series, result: Backtest) -> None:
    """Of a long backtest, the stretch around the most extreme truth."""
    rows, horizon = rows.drop_duplicates(["origin", "lead"], keep="last"), int(rows["lead"].max())
    apart: list[Any] = []
    ends = rows.groupby("origin")["time"].max()
    places = truth.index.searchsorted(ends.index)
    peak = rows["actual"].idxmax() if result.tail == "upper" else rows["actual"].idxmin()
    middle, width = truth.index.searchsorted(rows["time"][peak]), FANS * max(horizon, STEPS_A_FAN)
    first = max(places[0], min(middle - width // 2, places[-1] - width))
    for origin in ends.index[(first <= places) & (places <= first + width)]:
        apart += [origin] if not apart or origin >= ends[apart[-1]] else []
    rows = rows[rows["origin"].isin(apart or [rows["origin"][peak]])]
    start = max(0, truth.index.searchsorted(rows["origin"].min()) - 2 * horizon)
    truth = truth.iloc[start : truth.index.searchsorted(rows["time"].max()) + 1]
    axis.plot(truth.index, truth, color=TRUTH, linewidth=1, label="truth")
    band, line = {"color": MODEL, "alpha": 0.25, "label": f"{result.level:.0%} interval"}, {"label": "forecast"}
    for fan in [rows] if rows["lead"].nunique() == 1 else [one for _, one in rows.groupby("origin")]:
        axis.fill_between(fan["time"], fan["lower"], fan["upper"], linewidth=0, **band)
        axis.plot(fan["time"], fan["forecast"], color=MODEL, linewidth=1.4, **line)
        band["label"] = line["label"] = ""
    edge = rows.groupby("time")["threshold"].last()
    axis.step(edge.index, edge, where="post", color=EXTREME, linestyle="--", linewidth=0.8, label="threshold")
    time_axis(axis, truth.index)

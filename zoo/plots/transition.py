"""The fan chart of a transition, and the scores of its warning against lead time."""

from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from zoo.plots.style import BASELINE, EXTREME, MODEL, TRUTH, literal, panels, save, time_axis
from zoo.transitions.evaluation import HALF
from zoo.transitions.forecast import Transition

SHOWN_PATHS = 40
STYLES = {"forcing": (MODEL, "o"), "direct": (EXTREME, "s"), "resampled": (BASELINE, "^")}
SCORES = {
    "brier": "Brier score, ± one standard error",
    "timing_error": "median timing error of the hits (steps)",
    "hit_rate": "hit rate",
    "false_alarm_rate": "false-alarm rate",
}


def fan_figure(result: Transition, title: str) -> Figure:
    """The recent past, the paths with their mean and band, and the chance to have crossed.

    Beside them stands the whole record, with its early-warning indicators.
    """
    frame, summary = result.forecast, result.summary
    past, time = result.past.iloc[-max(len(frame), 50) :], pd.Index(frame["time"])
    figure, (whole, fan, variance, merged, correlation, chance) = panels(
        3, 2, size=(6.5, 2.1), sharex="col", width_ratios=(2, 3)
    )
    merged.remove()
    fan.set_subplotspec(fan.get_gridspec()[:2, 1])
    _plot_record(result, whole, variance, correlation)
    fan.fill_between(time, frame["lower"], frame["upper"], color=MODEL, alpha=0.2, linewidth=0, label="90 % band")
    fan.plot(time, frame["mean"], color=MODEL, linewidth=2.4, marker="o" * (len(frame) == 1), label="mean path")
    fan.plot(past.index, past, color=TRUTH, linewidth=1, label="observed")
    if "actual" in frame:
        fan.plot(time, frame["actual"], color=TRUTH, linewidth=1, linestyle="--", label="truth")
    fan.axhline(summary["level"], color=EXTREME, linewidth=1, label="level")
    ends, counts = np.unique(result.paths[:, -1], return_counts=True)
    if summary.get("paths_from") == "langevin" and counts.max() > max(1, len(result.paths) / 20):
        fan.axhline(ends[counts.argmax()], color=BASELINE, linestyle=":", label="paths are stopped here, x may go on")
    # Paths that run away must not squash the rest.
    known = pd.Series([summary["level"], *past, *frame.get("actual", [])])
    margin = 3 * (known.max() - known.min())
    fan.set_ylim(np.clip(fan.get_ylim(), known.min() - margin, known.max() + margin))
    shown = result.paths[:: -(-len(result.paths) // SHOWN_PATHS)]
    fan.plot(time, shown.T, color=MODEL, alpha=0.15, linewidth=0.6, zorder=1)
    when = f", median at row {result.crossing_median}" if result.crossing_median is not None else ""
    truth = f" (truth: {summary['crossing_actual']})" if summary["crossing_actual"] is not None else ""
    doubt = "cannot tell; " * summary["cannot_tell"]
    figure.suptitle(
        literal(f"{title}, from row {summary['origin']}: {doubt}probability {result.probability:.2f}{when}{truth}")
    )
    fan.set(ylabel=literal(past.name))
    chance.fill_between(time, frame["p_crossed"], color=MODEL, alpha=0.5, linewidth=0, step="post")
    chance.set(ylabel="P(crossed)", ylim=(0, 1.02))
    for axis in (fan, chance):
        axis.axvline(past.index[-1], color=BASELINE, linewidth=0.8)
    time_axis(chance, time)
    figure.legend(loc="outside lower center", ncols=6, frameon=False)
    return figure


def _plot_record(result: Transition, whole: Axes, *axes: Axes) -> None:
    whole.plot(result.past.index, result.past, color=TRUTH, linewidth=0.6)
    whole.axhline(result.summary["level"], color=EXTREME, linewidth=1)
    whole.set(ylabel=literal(result.past.name))
    for axis, (name, values) in zip(axes, result.indicators.items(), strict=True):
        axis.plot(values.index, values, color=MODEL, linewidth=1)
        trend, chance = result.summary[f"{name}_trend"], result.summary[f"{name}_p_value"]
        tested = "" if trend is None else f": τ = {trend:.2f}, p = {chance:.2g}"
        axis.set_title(f"rolling {name}{tested}", fontsize="medium")
    time_axis(axes[-1], result.past.index)


def plot_scores(scores: pd.DataFrame, title: str, path: Path) -> None:
    """The table of `evaluation.score`, one panel a score and one line a method."""
    figure, axes = panels(2, 2, size=(5, 3.2), sharex=True)
    leads = sorted(set(scores["lead"]))
    for axis, (key, label) in zip(axes, SCORES.items(), strict=True):
        for method, rows in scores.groupby("method", sort=False):
            (colour, marker), errors = STYLES[str(method)], rows["brier_error"] if key == "brier" else None
            axis.errorbar(rows["lead"], rows[key], errors, color=colour, marker=marker, markersize=4, label=method)
        axis.set_title(label, fontsize="medium")
        axis.set_xscale("function", functions=(lambda lead: abs(lead) ** 0.5, lambda root: root**2))
        axis.set_xlim(0.7 * leads[0], 1.08 * leads[-1])
        axis.set_xticks(leads)
    axes[0].axhline(HALF, color=TRUTH, linewidth=0.8, linestyle=":", label="always one half")
    for axis in axes[2:]:
        axis.set(xlabel="lead (steps)", ylim=(-0.03, 1.03))
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False)
    figure.suptitle(literal(title))
    save(figure, path)

"""Figures of a backtest, at its longest lead."""

import numpy as np
import torch
from matplotlib.figure import Figure
from torchmetrics.functional.classification import binary_precision_recall_curve

from datamodules.threshold import beyond
from zoo.forecasting.forecasts import Forecasts
from zoo.plots.style import BASELINE, EXTREME, MODEL, TRUTH, literal, panels, time_axis

MOST_TARGETS, SHOWN_STEPS, SHOWN_POINTS = 4, 400, 20_000


def backtest_figures(test: Forecasts, title: str) -> dict[str, Figure]:
    """The figures by name. Those of probabilities need an extreme in the test range."""
    title = f"{literal(title)}, {test.leads[0, -1]} step{'s' * int(test.leads[0, -1] > 1)} ahead"
    extreme = beyond(test.actual, test.threshold, test.tail)
    figures = {"forecast": _series(test, extreme), "scatter": _scatter(test, extreme)}
    if test.bands is not None:
        known = np.isfinite(test.bands[2, :, -1] + test.actual)
        if extreme[known].any():
            probability, happened = test.bands[2, :, -1][known], extreme[known]
            figures["precision_recall"] = _precision_recall(probability, happened)
            figures["reliability"] = _reliability(probability, happened)
    for figure in figures.values():
        figure.suptitle(title)
    return figures


def _shown(test: Forecasts, k: int) -> slice:
    """An unbroken stretch that is short enough to read, around the most extreme truth."""
    starts = np.r_[np.flatnonzero(test.first), len(test.first)]
    peak = int(np.nan_to_num(test.actual[:, k] * (1 if test.tail == "upper" else -1), nan=-np.inf).argmax())
    segment, steps = np.searchsorted(starts, peak, side="right"), max(SHOWN_STEPS, 15 * test.leads[0, -1])
    start = max(starts[segment - 1], min(peak - steps // 2, starts[segment] - steps))
    return slice(start, min(starts[segment], start + steps))


def _series(test: Forecasts, extreme: np.ndarray) -> Figure:
    figure, axes = panels(min(len(test.target), MOST_TARGETS))
    for k, axis in enumerate(axes):
        rows = _shown(test, k)
        time, actual, marked = test.time[rows], test.actual[rows, k], extreme[rows, k]
        axis.plot(time, actual, color=TRUTH, linewidth=1, label="truth")
        axis.plot(time, test.forecast[rows, -1, k], color=MODEL, linewidth=1, label="forecast")
        if test.bands is not None:
            lower, upper = test.bands[:2, rows, -1, k]
            label = f"{test.level:.0%} interval"
            axis.fill_between(time, lower, upper, color=MODEL, alpha=0.2, linewidth=0, label=label)
        axis.axhline(test.threshold[rows.start, k], color=EXTREME, linestyle="--", linewidth=0.8, label="threshold")
        axis.plot(time[marked], actual[marked], ".", color=EXTREME, label="extreme")
        axis.set_ylabel(literal(test.target[k]))
        time_axis(axis, time)
        if len(time) < len(test.time):
            series = "" if test.ids is None else f", in series {literal(test.ids[rows.start])}"
            axis.set_title(f"{len(time):,} of {len(test.time):,} test rows{series}", loc="right", fontsize=8)
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=5, frameon=False)
    return figure


def _scatter(test: Forecasts, extreme: np.ndarray) -> Figure:
    figure, axes = panels(1, min(len(test.target), MOST_TARGETS), (4.8, 4.6))
    for k, axis in enumerate(axes):
        for rows, colour, label in ((~extreme[:, k], MODEL, "ordinary"), (extreme[:, k], EXTREME, "extreme")):
            shown = np.flatnonzero(rows)[:: 1 + rows.sum() // SHOWN_POINTS]
            axis.plot(test.actual[shown, k], test.forecast[shown, -1, k], ".", color=colour, alpha=0.5, label=label)
        axis.axline((test.threshold[0, k],) * 2, slope=1, color=BASELINE, linewidth=0.8)
        for line in () if np.ptp(test.threshold[:, k]) else (axis.axhline, axis.axvline):
            line(test.threshold[0, k], color=EXTREME, linestyle="--", linewidth=0.8)
        axis.set(xlabel=f"true {literal(test.target[k])}", ylabel="forecast")
    axes[0].legend(frameon=False, loc="upper left")
    return figure


def _precision_recall(probability: np.ndarray, happened: np.ndarray) -> Figure:
    figure, (axis,) = panels(size=(4.8, 4.4))
    precision, recall, _ = binary_precision_recall_curve(
        torch.from_numpy(probability), torch.from_numpy(happened).int()
    )
    axis.step(recall, precision, where="post", color=MODEL, label="model")
    axis.axhline(happened.mean(), color=BASELINE, linestyle="--", label="no skill")
    axis.set(xlabel="recall", ylabel="precision", xlim=(0, 1.02), ylim=(0, 1.02))
    axis.legend(frameon=False, loc="center left")
    return figure


def _reliability(probability: np.ndarray, happened: np.ndarray) -> Figure:
    figure, (axis,) = panels(size=(4.8, 4.4))
    bins = np.digitize(probability, [0.05, 0.2, 0.4, 0.6, 0.8, 0.95])
    points = [(probability[bins == b].mean(), happened[bins == b].mean(), np.sum(bins == b)) for b in np.unique(bins)]
    axis.plot([0, 1], [0, 1], color=BASELINE, linestyle="--")
    axis.plot(*np.array(points).T[:2], "o-", color=MODEL)
    for x, y, count in points:
        axis.annotate(f"n={count:,}", (x, y), (4, -11), textcoords="offset points", fontsize=8)
    axis.set(
        xlabel="forecast probability of an extreme",
        ylabel="observed share",
        xlim=(-0.03, 1.15),
        ylim=(-0.08, 1.04),
    )
    return figure

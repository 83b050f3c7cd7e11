"""Figures of a leaderboard."""

import textwrap

import pandas as pd
from matplotlib.figure import Figure

from zoo.plots.style import BASELINE, MODEL, literal, panels

MOST_TASKS = 12


def ranking_figure(board: pd.DataFrame) -> Figure:
    """Each task's mean test RMSE, with one standard deviation over the seeds."""
    tasks = list(board.groupby("data", sort=False))[:MOST_TASKS]
    figure, axes = panels(len(tasks), size=(8, 1.2 + 0.4 * max(len(rows) for _, rows in tasks)))
    for axis, (data, rows) in zip(axes, tasks, strict=True):
        colours = [BASELINE if naive else MODEL for naive in rows.seeds.isna()]
        bars = axis.barh(range(len(rows)), rows.rmse, xerr=rows.rmse_sd.fillna(0), color=colours)
        axis.bar_label(bars, [f"{value:.5g}" for value in rows.rmse], padding=4, fontsize=9)
        axis.set_yticks(range(len(rows)), [literal(textwrap.shorten(name, 50)) for name in rows.model])
        axis.set(title=literal(data), xlabel="test RMSE: mean ± deviation over seeds; baselines in grey")
        axis.invert_yaxis()
        axis.margins(x=0.12)
    return figure


def sweep_figure(board: pd.DataFrame, key: str) -> Figure:
    """Scores against the swept setting, in the column `key`; against the training events for their number."""
    figure, axes = panels(1, 2, (5, 4))
    across = "train_events" if key == "data.train_size" else key
    board = board.assign(train_events=board.groupby(key).train_events.transform("max"))
    for model, rows in board.groupby("model", sort=False):
        style = {"linestyle": "--", "linewidth": 1} if rows.seeds.isna().all() else {"marker": "o"}
        for axis, score in zip(axes, ("nrmse", "auc_pr"), strict=True):
            axis.plot(rows[across], rows[score], label=literal(model), **style)
    label = "extreme events in the training range" if across != key else key
    axes[0].set(xlabel=label, ylabel="test NRMSE", yscale="log")
    axes[1].set(xlabel=label, ylabel="test AUC-PR")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=6, frameon=False)
    return figure

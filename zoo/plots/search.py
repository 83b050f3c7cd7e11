"""Figures of a search."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from zoo.plots.style import BASELINE, EXTREME, MODEL, panels


def history_figure(values: np.ndarray, objective: str, maximise: bool) -> Figure:
    """Each trial's value, NaN where it was pruned or failed, and the best so far."""
    figure, (axis,) = panels(size=(7.5, 4))
    # A few wild trials would flatten all others, so they are only marked.
    losses = -values if maximise else values
    least, median = np.nanmin(losses), np.nanmedian(losses)
    shown = losses <= np.fmax(least + 10 * (median - least), losses[0])
    axis.plot(np.where(shown, values, np.nan), ".", color=MODEL, label="trial")
    best = (np.fmax if maximise else np.fmin).accumulate(values)
    axis.step(np.arange(len(values)), best, where="post", color=EXTREME, label="best so far")
    axis.axhline(values[0], color=BASELINE, linestyle="--", label="default settings")
    if (lost := np.flatnonzero(~shown)).size:
        top = axis.get_xaxis_transform()
        axis.plot(
            lost, np.full(len(lost), 0.98), "x", color=BASELINE, transform=top, label="far worse, pruned or failed"
        )
    axis.margins(y=0.1)
    axis.set(xlabel="trial", ylabel=f"held-out {objective}")
    axis.xaxis.set_major_locator(MaxNLocator(integer=True))
    figure.legend(loc="outside lower center", ncols=4, frameon=False)
    return figure


def importance_figure(importances: dict[str, float]) -> Figure:
    figure, (axis,) = panels(size=(6, 1.2 + 0.35 * len(importances)))
    axis.barh(list(importances)[::-1], list(importances.values())[::-1], color=MODEL)
    axis.set_xlabel("importance" if importances else "too few finished trials to tell")
    return figure

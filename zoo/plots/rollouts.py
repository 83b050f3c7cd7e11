"""The figure of the error against the horizon."""

import numpy as np
from matplotlib.figure import Figure

from zoo.evaluation.rollouts import Rollouts
from zoo.plots.style import BASELINE, EXTREME, MODEL, literal, panels
from zoo.training.rollouts import VALID


def horizon_figure(rollouts: Rollouts, name: str, title: str) -> Figure:
    """The median over the origins, and for the model the band that holds half of them."""
    figure, (axis,) = panels(size=(9, 4.2))
    styles = iter(("--", ":", "-.", "-"))
    for prefix, errors in rollouts.errors.items():
        ahead = np.arange(1, errors.shape[1] + 1) * (rollouts.pace or 1)
        low, middle, high = np.quantile(errors.clip(1e-16, 100), [0.25, 0.5, 0.75], axis=0)
        if prefix == "test":
            axis.fill_between(ahead, low, high, color=MODEL, alpha=0.2, linewidth=0)
            axis.plot(ahead, middle, color=MODEL, label=name, zorder=3)
        else:
            label = f"{prefix.removeprefix('baseline/')} (baseline)"
            axis.plot(ahead, middle, color=BASELINE, linestyle=next(styles), linewidth=1, label=label)
    axis.axhline(VALID, color=EXTREME, linestyle="--", linewidth=0.8, label="end of the valid time")
    logarithmic = np.median(rollouts.errors["test"][:, 0]) < VALID / 20
    axis.set(yscale="log" if logarithmic else "linear", ylabel="error / deviation")
    axis.set_xlabel("Lyapunov times ahead" if rollouts.pace else "steps ahead")
    if not logarithmic:
        axis.set_ylim(0, min(3, axis.get_ylim()[1]))
    figure.legend(loc="outside lower center", ncols=6, frameon=False, fontsize=9)
    figure.suptitle(f"{literal(title)}: {len(rollouts.errors['test'])} rollouts")
    return figure

"""The figure of warnings over a horizon."""

import numpy as np
from matplotlib.figure import Figure

from zoo.data.schema import Schema
from zoo.evaluation.warnings import ALARM, Warnings
from zoo.plots.style import BASELINE, EXTREME, MODEL, TRUTH, literal, panels, time_axis

SHOWN_STEPS = 400


def warnings_figure(warnings: Warnings, schema: Schema, title: str) -> Figure:
    """The first target around its most extreme value, above the chance of an extreme within each horizon."""
    figure, (top, *axes) = panels(1 + len(warnings.horizons), size=(9, 1.9))
    actual, breaks = warnings.actual[:, 0], np.flatnonzero(np.diff(warnings.rows, prepend=-2, append=-1) != 1)
    peak = int(np.nan_to_num(actual * (1 if schema.tail == "upper" else -1), nan=-np.inf).argmax())
    first, last = breaks[np.searchsorted(breaks, peak, side="right") - 1 :][:2]
    steps = max(SHOWN_STEPS, 10 * warnings.horizons[-1])
    start = max(first, min(peak - steps // 2, last - steps))
    rows = slice(start, min(last, start + steps))
    time = warnings.time[rows]
    top.plot(time, actual[rows], color=TRUTH, linewidth=1)
    top.axhline(warnings.threshold[peak, 0], color=EXTREME, linestyle="--", linewidth=0.8)
    top.set_ylabel(literal(schema.target[0]))
    for i, (axis, horizon) in enumerate(zip(axes, warnings.horizons, strict=True)):
        chance = warnings.chance[rows, i, 0]
        due = np.isfinite(chance) & (warnings.wait[rows, 0] <= horizon)
        axis.fill_between(time, 0, due, step="mid", color=EXTREME, alpha=0.15, linewidth=0, label="an extreme followed")
        axis.plot(
            time,
            chance,
            color=MODEL,
            linewidth=1.2,
            label="p_within, while below the threshold"
            if schema.tail == "upper"
            else "p_within, while above the threshold",
        )
        axis.plot(time, warnings.base_rate[rows, i, 0], color=BASELINE, linewidth=1, label="base rate")
        axis.axhline(ALARM, color=TRUTH, linestyle=":", linewidth=0.8, label="warning")
        axis.set(ylabel=f"within {horizon} step{'s' * (horizon > 1)}", ylim=(0, 1.02))
        axis.sharex(top)
    for axis in (top, *axes):
        time_axis(axis, time)
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False)
    figure.suptitle(f"{literal(title)}: the chance of an extreme")
    return figure

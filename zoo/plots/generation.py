"""Figures of a model's sample paths beside the true system's."""

from typing import Any

import numpy as np
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure

from zoo.evaluation.generation import DATA, FLOOR, MODEL, NO_FLOW, Generation
from zoo.plots import style
from zoo.plots.style import literal, panels

LOOKS = {
    DATA: {"label": "truth", "color": style.TRUTH},
    FLOOR: {"label": "true system, run again", "color": style.BASELINE},
    MODEL: {"label": "with random errors", "color": style.MODEL},
    NO_FLOW: {"label": "without random errors", "color": style.EXTREME},
}
QUANTILES = (0.05, 0.25, 0.5, 0.75, 0.95)
SHOWN_PATHS = 12


def generation_figures(result: Generation, title: str) -> dict[str, Figure]:
    """The figures by name. A test range of a single step has none."""
    if len(result.time) < 2:
        return {}
    figures = {"density": _density(result), "fan": _fan(result), "phase": _phase(result), "dynamics": _curves(result)}
    title += "" if MODEL in result.paths else "\nits paths diverged, and are not shown"
    for figure in figures.values():
        figure.suptitle(literal(title))
    return figures


def _sources(result: Generation) -> list[str]:
    return [source for source in (DATA, MODEL, NO_FLOW) if source in result.paths]


def _limits(values: np.ndarray) -> tuple[float, float]:
    low, high = np.quantile(values, [0.001, 0.999])
    return low - 0.15 * (high - low) - 1e-9, high + 0.15 * (high - low) + 1e-9


def _density(result: Generation) -> Figure:
    """The share of trajectories at each value and time, on one colour scale for each target."""
    sources, times = _sources(result), result.times
    figure, axes = panels(len(result.target), len(sources), (4.2, 3), sharex=True, sharey="row")
    for k, row in enumerate(axes.reshape(-1, len(sources))):
        edges = np.linspace(*_limits(result.paths[DATA][:, times, k]), 51)
        counts = [np.array([np.histogram(x, edges)[0] for x in result.paths[s][:, times, k].T]).T for s in sources]
        densities = np.array(counts) / (len(result.paths[DATA]) * (edges[1] - edges[0]))
        norm, extent = PowerNorm(0.6, 0, densities[0].max()), (*result.time[[0, -1]], *edges[[0, -1]])
        for axis, source, density in zip(row, sources, densities, strict=True):
            image = axis.imshow(density, "Blues", norm, aspect="auto", origin="lower", extent=extent)
            axis.set(title="" if k else LOOKS[source]["label"], xlabel="time" * (k + 1 == len(result.target)))
        row[0].set_ylabel(literal(result.target[k]))
        figure.colorbar(image, ax=row, label="density", extend="max")
    return figure


def _fan(result: Generation) -> Figure:
    """Quantiles over all trajectories, with and without errors, then the futures of a single trajectory."""
    figure, axes = panels(len(result.target), 3, (4.2, 3), sharex=True, sharey="row")
    for k, (*pooled, single) in enumerate(axes.reshape(-1, 3)):
        truth = result.paths[DATA][..., k]
        quantiles = np.quantile(truth, QUANTILES, axis=0).T
        for axis, source in zip(pooled, (MODEL, NO_FLOW), strict=True):
            axis.plot(result.time, quantiles, color=style.TRUTH, linewidth=0.6)
            axis.set_title("" if k else f"all trajectories, {LOOKS[source]['label']}", fontsize=10)
            if source in result.paths:
                _bands(axis, result.time, result.paths[source][..., k], source)
        if result.fan is not None:
            _bands(single, result.time, result.fan[..., k], MODEL)
        for source in [source for source in _sources(result) if source != MODEL]:
            single.plot(result.time, result.paths[source][0, :, k], linewidth=0.9, **LOOKS[source])
        single.set_title("" if k else "the first trajectory", fontsize=10)
        pooled[0].set_ylabel(literal(result.target[k]))
    for axis in axes[-3:]:
        axis.set_xlabel("time")
    _legend(figure, axes[2], "median, 50 % and 90 % of paths")
    return figure


def _bands(axis: Any, time: np.ndarray, paths: np.ndarray, source: str) -> None:
    lowest, low, median, high, highest = np.quantile(paths, QUANTILES, axis=0)
    for ends in ((lowest, highest), (low, high)):
        axis.fill_between(time, *ends, color=LOOKS[source]["color"], alpha=0.22, linewidth=0)
    axis.plot(time, median, linewidth=1.2, **LOOKS[source])


def _phase(result: Generation) -> Figure:
    """The first target against the last, or against its own past where there is only one."""
    sources, names = _sources(result), [literal(name) for name in result.target]
    lag = max(1, min(50, len(result.time) // 4)) if len(names) == 1 else 0
    figure, axes = panels(1, len(sources), (4.2, 4), sharex=True, sharey=True)
    for axis, source in zip(axes, sources, strict=True):
        paths, look = result.paths[source][:SHOWN_PATHS], LOOKS[source]
        x, y = paths[:, : len(result.time) - lag, 0], paths[:, lag:, -1]
        axis.plot(x.T, y.T, color=look["color"], linewidth=0.4, alpha=0.6)
        axis.plot(x[:, -1], y[:, -1], ".", color=look["color"])
        axis.set(title=look["label"], xlabel=names[0])
    axes[0].set_ylabel(f"{names[-1]}, {lag} steps later" if lag else names[-1])
    return figure


def _curves(result: Generation) -> Figure:
    """W₂ over time, and the statistics of the dynamics over the lag."""
    curves, names, step = result.curves, [literal(name) for name in result.target], result.time[1] - result.time[0]
    shown: list[tuple[str, dict[str, np.ndarray], int | None]] = [("W₂ to the test range", curves["w2"], None)]
    if "correlation" in curves:
        for j in range(min(2, len(names))):
            label = f"correlation of {names[0]} with later {names[j]}"
            shown.append((label, {source: x[:, 0, j] for source, x in curves["correlation"].items()}, 0))
        shown.append(("share of close returns", curves["close_returns"], 1))
    shown += [
        (f"share crossed {way}wards", curves[f"rate_{way}"], 1) for way in ("up", "down") if f"rate_{way}" in curves
    ]
    figure, axes = panels(1, len(shown), (3.6, 3.4))
    for axis, (label, lines, first) in zip(axes, shown, strict=True):
        for source, y in lines.items():
            x = result.time[result.times] if first is None else step * (first + np.arange(len(y)))
            axis.plot(x, y, linewidth=1, **LOOKS[source])
        axis.set(ylabel=label, xlabel="time" if first is None else "lag")
        if lines is curves["w2"] or lines is curves.get("close_returns"):
            axis.set_yscale("log" if any(y.any() for y in lines.values()) else "linear")
    _legend(figure, axes[min(1, len(axes) - 1)])
    return figure


def _legend(figure: Figure, axis: Any, title: str | None = None) -> None:
    figure.legend(*axis.get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False, title=title)

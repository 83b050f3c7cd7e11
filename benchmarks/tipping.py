"""Transition warnings on records like measured ones: python benchmarks/tipping.py FOLDER [PART ...] [--seed N]

The parts are folds, noise, reliability, ngrip (public data) and ewstools (`pip install ewstools`). Each prints its
table, and leaves its forecasts in FOLDER. All settings are the defaults. Seeds under 100 served in development.
"""

import argparse
import logging
import subprocess
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.signal import lfilter
from scipy.stats import binomtest, mannwhitneyu

import zoo
from datamodules import load
from zoo.plots.style import BASELINE, panels, save
from zoo.transitions import evaluation
from zoo.transitions.committee import Committee, Question, member_settings
from zoo.transitions.methods import answer
from zoo.transitions.record import Record, first_crossing

CASES, ORIGIN, HORIZON, SUBSTEPS = 40, 440, 100, 10
ROWS = np.arange(ORIGIN + HORIZON + 1)
BINS = (0, 0.03, 0.12, 0.3, 0.5, 0.7, 0.9, 1)


class Fold(NamedTuple):
    """dx = rate(x, p) dt + noise dW, from near x = `start` at p = `safe`. That state vanishes at p = `fold`."""

    rate: Callable[[np.ndarray, np.ndarray], np.ndarray]
    start: float
    safe: float
    fold: float
    noise: float
    level: float

    def runs(self, progress: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """x [runs, rows], where p has gone the share `progress` [runs, rows] of the way to the fold."""
        x, made = np.full(len(progress), self.start), []
        for p in self.safe + (self.fold - self.safe) * np.pad(progress, ((0, 0), (50, 0)), "edge").T:
            made.append(x)
            for shock in rng.normal(0, self.noise / SUBSTEPS**0.5, (SUBSTEPS, len(x))):
                x = x + self.rate(x, p) / SUBSTEPS + shock
        return np.transpose(made[50:])


FOLDS = {
    "may": Fold(lambda x, h: x * (1 - x) - h * x**2 / (0.01 + x**2), 0.8, 0.15, 0.2604, 0.01, 0.3),
    "tilted well": Fold(lambda x, tilt: (x - x**3 + tilt) / 2, -1.0, -0.3, 0.3849, 0.03, 0.0),
    "allee": Fold(lambda x, loss: x * (1 - x) * (x - 0.2) - loss * x, 1.0, 0.02, 0.16, 0.01, 0.3),
    "lake": Fold(lambda x, load: load - x + x**8 / (1 + x**8), 0.3, 0.3, 0.6565, 0.02, 1.2),
}
KINDS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "tipping": lambda u: ROWS / (450 + 50 * u),
    "constant": lambda u: 0 * ROWS * u,
    "slower": lambda u: ROWS / (600 + 300 * u),
    "halted": lambda u: np.minimum(ROWS / 460, 0.6 + 0.25 * u),
}
"""The progress towards the fold, from uniform draws [runs, 1]."""


def regression(x: np.ndarray, level: float, rng: np.random.Generator, paths: int = 500) -> float:
    """The simple rival: the step on 1, x, x² and t, simulated with its coefficients' uncertainty."""
    design, steps = np.column_stack([np.vander(x[:-1], 3), np.arange(len(x) - 1)]), np.diff(x)
    fitted = np.linalg.lstsq(design, steps)[0]
    spread = np.std(steps - design @ fitted)
    a, b, c, d = (fitted + spread * rng.normal(size=(paths, 4)) @ np.linalg.inv(np.linalg.qr(design)[1]).T).T
    made = [np.full(paths, x[-1])]
    for t in len(x) - 1 + np.arange(HORIZON):
        z = made[-1]
        made.append((z + a * z**2 + b * z + c + d * t + rng.normal(0, spread, paths)).clip(-50, 50))
    return float(np.isfinite(first_crossing(np.transpose(made[1:]), x[-1], level)).mean())


def ask(runs: Any, level: float, rng: np.random.Generator, noise: float = 0, **labels: str) -> Iterator[dict[str, Any]]:
    """A forecast for each run that has not reached the level by the origin, from measurements with `noise`."""
    for x in runs:
        crossing = first_crossing(x[1:], x[0], level)
        if not crossing <= ORIGIN:
            seen = x[: ORIGIN + 1] + rng.normal(0, noise, ORIGIN + 1)
            summary = zoo.transition(seen, level=level, horizon=HORIZON).summary
            keys = ("probability", "cannot_tell", "paths_from", "variance_trend", "variance_p_value")
            rival = {"crosses": bool(crossing <= ORIGIN + HORIZON), "regression": regression(seen, level, rng)}
            yield labels | {key: summary[key] for key in keys} | rival


def red_noise(memory: float, runs: int, rng: np.random.Generator) -> np.ndarray:
    """Stationary, with unit variance."""
    return lfilter([(1 - memory**2) ** 0.5], [1, -memory], rng.normal(size=(runs, 1000 + len(ROWS))))[:, 1000:]


def auc(scores: pd.Series, positive: pd.Series) -> float:
    return mannwhitneyu(scores[positive], scores[~positive]).statistic / (positive.sum() * (~positive).sum())


def folds(out: Path, seed: int) -> pd.DataFrame:
    rng, rows = np.random.default_rng(seed), []
    for kind, end, first in (("tipping", 0.27, 0), ("constant", 0.15, CASES)):
        runs = [load("may", end=end, seed=1000 * seed + first + i).table.values[:, 0] for i in range(CASES)]
        rows += ask(runs, 0.3, rng, system="data=may", kind=kind)
        rows += ask(runs, 0.3, rng, 0.02, system="data=may, measured with noise 0.02", kind=kind)
    for name, fold in FOLDS.items():
        for kind, progress in KINDS.items():
            rows += ask(fold.runs(progress(rng.random((CASES, 1))), rng), fold.level, rng, system=name, kind=kind)
    for memory in (0.7, 0.95, 0.99):
        rows += ask(red_noise(memory, CASES, rng), -4, rng, system="red noise", kind=str(memory))
    cases = pd.DataFrame(rows)
    cases.to_csv(out / "folds.csv", index=False)
    scored = cases.assign(
        brier=(cases.probability - cases.crosses) ** 2,
        rival_brier=(cases.regression - cases.crosses) ** 2,
        alarms=cases.probability > 0.5,
        rival_alarms=cases.regression > 0.5,
        variance_alarms=cases.variance_p_value <= 0.05,
    )
    shown = ["crosses", "brier", "rival_brier", "alarms", "rival_alarms", "variance_alarms", "cannot_tell"]
    groups = scored.groupby(["system", "kind"], sort=False)
    print(groups[shown].mean().assign(runs=groups.size()).round(3).to_string())
    balanced = scored[scored.kind.isin(["tipping", "constant"])].groupby("system", sort=False)
    ranks = {
        f"{key}_auc": balanced.apply(lambda one, key=key: auc(one[key], one.crosses))
        for key in ("probability", "regression", "variance_trend")
    }
    return balanced[["brier", "rival_brier"]].mean().assign(**ranks)


def measured_wells(seed: int, runs: int) -> np.ndarray:
    """Runs of `bistable` [runs, rows], with noise of 1 % of each one's deviation."""
    x = np.array([load("bistable", seed=1000 * seed + i).table.values[:, 0] for i in range(runs)])
    return x + 0.01 * x.std(1, keepdims=True) * np.random.default_rng(seed).normal(size=x.shape)


def noise(out: Path, seed: int) -> pd.DataFrame:
    runs = [
        pd.DataFrame({"id": i, "t": np.arange(len(x)) / 100, "x": x}) for i, x in enumerate(measured_wells(seed, 20))
    ]
    pd.concat(runs).to_csv(out / "wells.csv", index=False)
    words = [f"data={out}/wells.csv", "data.id=id", "drift=x - x**3", "level=0", "evaluate=true", "leads=[25,50]"]
    command = [sys.executable, "-m", "zoo", "transition", *words, f"out={out}/noise", "overwrite=true"]
    subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
    return pd.read_csv(out / "noise/scores.csv")


def reliability(out: Path, seed: int) -> pd.DataFrame:
    """Runs and origins are drawn without regard to what follows, so transitions come at their true rate."""
    rng, rows = np.random.default_rng([seed, 1]), []
    for name, fold in FOLDS.items():
        runs = fold.runs(ROWS / 450 * rng.random((2 * CASES, 1)) ** 0.5, rng)
        rows += ask(runs, fold.level, rng, system="lake" if name == "lake" else "three folds")
    rows += ask(red_noise(0.95, 2 * CASES, rng), -3, rng, system="red noise")
    # One committee, as in an evaluation, answers at all origins of the other runs.
    first, *others = (Record(x, np.arange(len(x)) / 100) for x in measured_wells(seed + 1, 11))
    spans = Record.stack([run[start : start + 400] for run in others for start in range(500, 9500, 200)])
    sizes = {key: evaluation.DEFAULTS[key] for key in ("members", "paths")}
    committee, question = Committee("esn", member_settings("esn"), **sizes), Question(spans[:300], HORIZON)
    (paths,), _ = answer("forcing", committee, "x - x**3", 0, first[: evaluation.DEFAULTS["history"]], [question])
    chances = np.isfinite(first_crossing(paths, spans.x[:, 299:300], 0)).sum(1) / np.isfinite(paths[..., 0]).sum(1)
    crosses = np.isfinite(first_crossing(spans.x[:, 300:], spans.x[:, 299], 0))
    wells = pd.DataFrame({"system": "noisy bistable", "probability": chances, "crosses": crosses})
    cases = pd.concat([pd.DataFrame(rows), wells], ignore_index=True)
    cases.to_csv(out / "reliability.csv", index=False)
    plot_reliability(cases, out / "reliability.png")
    squared = {
        "brier": (cases.probability - cases.crosses) ** 2,
        "rival_brier": (cases.regression - cases.crosses) ** 2,
    }
    groups = cases.assign(**squared).groupby("system", sort=False)
    table = groups[["crosses", "probability", *squared]].mean()
    return table.assign(base_rate_brier=table.crosses * (1 - table.crosses), cases=groups.size())


def plot_reliability(cases: pd.DataFrame, path: Path) -> None:
    groups = {"all": cases} | dict(iter(cases.groupby("system", sort=False)))
    figure, axes = panels(1, len(groups), size=(2.7, 3.1), sharey=True)
    for axis, (name, own) in zip(axes, groups.items(), strict=True):
        axis.plot([0, 1], [0, 1], color=BASELINE, linewidth=0.8)
        for _, alike in own.groupby(pd.cut(own.probability, BINS, include_lowest=True), observed=True):
            said, seen = alike.probability.mean(), alike.crosses.mean()
            low, high = binomtest(int(alike.crosses.sum()), len(alike)).proportion_ci(0.9)
            axis.errorbar(said, seen, [[seen - low], [high - seen]], color="C0", marker="o", markersize=4)
            axis.annotate(str(len(alike)), (said, high), (0, 2), textcoords="offset points", ha="center", size=7)
        axis.set_title(f"{name}: base rate {own.crosses.mean():.2f}", fontsize="medium")
        axis.set(xlabel="probability given", ylim=(-0.03, 1.08))
    axes[0].set(ylabel="share that crossed (90 % interval)")
    save(figure, path)


def ngrip(out: Path, seed: int) -> pd.DataFrame:
    """Will calcium fall by a factor of e within 200 years? Asked 100 years before each onset, and 350 before."""
    data, rows = load("ngrip", target="log_Ca"), []
    x = data.table.values[:, 1]
    for onset in data.anomalies[data.anomalies[:, 0] >= 135, 0]:
        for origin in (onset - 10, onset - 35):
            level = np.median(x[origin - 19 : origin + 1]) - 1
            summary = zoo.transition(data, level=level, origin=origin, horizon=20).summary
            rows.append(summary | {"onset": origin == onset - 10, "crosses": summary["crossing_actual"] is not None})
    cases = pd.DataFrame(rows)
    cases.to_csv(out / "ngrip.csv", index=False)
    print(cases.groupby("onset")[["crosses", "probability", "cannot_tell"]].agg(["count", "mean", "min"]).round(3))
    keys = ("probability", "base_rate", "variance_trend", "autocorrelation_trend")
    briers = {key: np.mean((cases[key] - cases.crosses) ** 2) for key in keys[:2]}
    return pd.DataFrame({"auc": {key: auc(cases[key], cases.onset) for key in keys}, "brier": briers})


def ewstools(out: Path, seed: int) -> pd.DataFrame:
    """The largest differences from `ewstools`, relative to the largest values."""
    from ewstools import TimeSeries

    x = load("may", seed=seed).table.values[: ORIGIN + 1, 0]
    ours, theirs, rows = zoo.transition(x, level=0.3), TimeSeries(x), {}
    theirs.detrend()
    theirs.compute_var()
    theirs.compute_auto()
    theirs.compute_ktau()
    for name, key in {"variance": "variance", "autocorrelation": "ac1"}.items():
        miss = np.nanmax(np.abs(ours.indicators[name].to_numpy() - theirs.ews[key])) / theirs.ews[key].max()
        rows[name] = {"difference": f"{miss:.1e}", "tau": ours.summary[f"{name}_trend"], "theirs": theirs.ktau[key]}
    return pd.DataFrame(rows).T


PARTS = {part.__name__: part for part in (folds, noise, reliability, ngrip, ewstools)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("parts", nargs="*", default=list(PARTS))
    parser.add_argument("--seed", type=int, default=100)
    arguments = parser.parse_args()
    arguments.folder.mkdir(parents=True, exist_ok=True)
    logging.disable(logging.WARNING)
    for name in arguments.parts:
        print(f"\n{name}\n{PARTS[name](arguments.folder, arguments.seed).round(3).to_string()}", flush=True)

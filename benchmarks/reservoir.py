"""The ESN beside reservoirpy's NumPy and JAX back ends, on the same data, size, density and settings.

    python benchmarks/reservoir.py [CASE ...]

Needs the extra `benchmark`. Contenders take turns, each one's shortest time counts, and a table gives the means
of three seeds. Compilation is left out on both sides: numba and JAX both read theirs from a cache on disk.
"""

import argparse
import os
import re
import tempfile
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from multiprocessing import get_context
from pathlib import Path
from threading import current_thread, main_thread
from typing import Any
from unittest.mock import patch

import numpy as np
import pandas as pd
import torch
from contenders import TEST, Engine, Reservoirpy, Zoo

from zoo.reservoir import Reservoir, Sums, sums

ROUNDS, SEEDS = 2, range(3)
SCORED_STEPS = 100
# reservoirpy runs paths one after another, so it is timed on this many, and its time is scaled up.
SAMPLED_PATHS = 20

Figures = dict[str, float]


@cache
def trajectories(count: int, steps: int) -> np.ndarray:
    """Consecutive stretches of a standardised Mackey–Glass series: [count, steps + TEST]."""
    from reservoirpy.datasets import mackey_glass

    series = mackey_glass(1000 + count * (steps + TEST), seed=0)[1000:, 0]
    return ((series - series.mean()) / series.std()).reshape(count, -1)


def race(runs: dict[str, Callable[[], Any]], rounds: int = ROUNDS) -> Figures:
    """The shortest time of each run."""
    times = dict.fromkeys(runs, np.inf)
    for _ in range(rounds):
        for name, run in runs.items():
            time.sleep(0.2)  # lets the last contender's threads go to sleep
            start = time.perf_counter()
            run()
            times[name] = min(times[name], time.perf_counter() - start)
    return times


def report(title: str, seeds: list[tuple[Figures, Figures]], naive: float) -> None:
    """A Markdown table, from each seed's times and errors. Speeds are relative to reservoirpy's fastest way."""
    times, errors = (pd.DataFrame(list(figures)).mean() for figures in zip(*seeds, strict=True))
    rival = min(seconds for name, seconds in times.items() if name.startswith("reservoirpy"))
    print(f"\n{title} (NRMSE of persistence: {naive:.2g})\n\n| | Seconds | Speed | NRMSE |\n|---|---|---|---|")
    for name, seconds in times.items():
        print(f"| {name} | {seconds:.3g} | {rival / seconds:.3g}× | {errors[name]:.2g} |", flush=True)


def nrmse(forecast: np.ndarray, truth: np.ndarray) -> float:
    return float(np.sqrt(np.mean((forecast - truth) ** 2)))  # the series has unit variance


def fit(count: int, steps: int, units: int, degree: int) -> None:
    data, seeds = trajectories(count, steps), []
    series, truth = data[0, -2 * TEST : -1], data[0, -TEST:]
    for seed in SEEDS:
        models: list[Any] = [Zoo(units, degree, seed), Engine(units, degree, seed)]
        models += [Reservoirpy(units, degree, seed, jax) for jax in (False, True)]
        times = race({model.name: partial(model.fit, data) for model in models})
        seeds.append((times, {model.name: nrmse(model.forecast(series)[-TEST:], truth) for model in models}))
    title = f"Fit, {count} × {steps:,} steps, {units:,} units of degree {degree}"
    report(title, seeds, nrmse(series[-TEST:], truth))
    shares = (f"{rank_update_share(model, data):.0%} of {model.name}" for model in models[:2])
    print(f"\nThe rank-k update takes {' and '.join(shares)}.")


def rank_update_share(model: Zoo | Engine, data: np.ndarray) -> float:
    """The time that the calling thread spends in the update, while the others do the same, over the fit's."""
    update, spent, fits = sums._rank_update, [0.0], []

    def timed(*args: Any) -> None:
        start = time.perf_counter()
        update(*args)
        spent[0] += (time.perf_counter() - start) * (current_thread() is main_thread())

    with patch.object(sums, "_rank_update", timed):
        for _ in range(ROUNDS):
            spent[0], start = 0.0, time.perf_counter()
            model.fit(data)
            fits.append((time.perf_counter() - start, spent[0]))
    whole, part = min(fits)
    return part / whole


def loop(paths: int, steps: int) -> None:
    data = trajectories(1, 45_000)
    warm, truth = data[0, -2 * TEST : -TEST], data[0, -TEST:][:SCORED_STEPS]
    seeds = [loop_once(data, warm, truth, paths, steps, seed) for seed in SEEDS]
    report(f"Closed loop, {paths:,} × {steps:,} steps, 500 units", seeds, nrmse(warm[-1], truth))


def loop_once(
    data: np.ndarray, warm: np.ndarray, truth: np.ndarray, paths: int, steps: int, seed: int
) -> tuple[Figures, Figures]:
    ours, sampled = Zoo(500, 3, seed), min(paths, SAMPLED_PATHS)
    rivals = [Reservoirpy(500, 3, seed, jax) for jax in (False, True)]
    for model in (ours, *rivals):
        model.fit(data)
    runs = {ours.name: ours.rollout(warm, paths, steps)}
    runs |= {rival.name: rival.rollout(warm, sampled, steps) for rival in rivals}
    if paths > 1:
        runs["reservoirpy, its JAX nodes under a hand-written vmap"] = rivals[1].batched_rollout(warm, paths, steps)
    errors = {name: nrmse(run()[0, :SCORED_STEPS], truth) for name, run in runs.items()}
    times = race(runs, rounds=ROUNDS if paths > 1 else 3 * ROUNDS)
    for rival in rivals:
        times[rival.name] *= paths / sampled
    return times, errors


def in_new_process(function: Callable[..., Any], *args: Any) -> Any:
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(function, *args).result()


def long_fit(data: np.ndarray) -> tuple[Figures, float]:
    """The times of fits on a tenth of the data and on all, and the process's peak memory in GB (Linux)."""
    model, tenth = Zoo(500, 3, seed=0), data[:, : (data.shape[1] - TEST) // 10 + TEST]
    times = race({"tenth": lambda: model.fit(tenth), "all": lambda: model.fit(data)}, rounds=2)
    peak = re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())
    assert peak
    return times, int(peak[1]) * 1024 / 1e9


def memory() -> None:
    times, peak = in_new_process(long_fit, trajectories(1, 1_000_000))
    print(
        f"\nFit, 1,000,000 steps, 500 units: {times['all']:.2f} s, {times['all'] / times['tenth']:.1f}× the "
        f"{times['tenth']:.2f} s of 100,000 steps; the process peaks at {peak:.2f} GB."
    )


def first_calls() -> Figures:
    net, ones = Reservoir(1, 500), torch.ones(1, 1, 1)
    runs: dict[str, Callable[[], Any]] = {
        "fit": lambda: net.accumulate(Sums(501, 1), ones, ones, ones, ones[0]),
        "closed loop": lambda: net.closed_loop(torch.ones(1, 500), ones, ones[..., :0], torch.ones(502, 1), [0], 1),
    }
    return race(runs, rounds=1)


def first_call() -> None:
    with tempfile.TemporaryDirectory() as folder, patch.dict(os.environ, NUMBA_CACHE_DIR=folder):
        for label in ("compiling", "from the cache"):
            times = ", ".join(f"{name} {seconds:.2f} s" for name, seconds in in_new_process(first_calls).items())
            print(f"\nFirst call, {label}: {times}.")


def build() -> None:
    """Once for each seed, since weights that were drawn before come from a cache."""
    seconds = np.mean([race({"": partial(Reservoir, 1, 20_000, seed=seed)}, rounds=1)[""] for seed in SEEDS])
    print(f"\nBuilding 20,000 units of degree 3, with their spectral radius: {seconds:.2f} s.")


CASES: dict[str, Callable[[], None]] = {
    "fit500": lambda: fit(1, 45_000, 500, 3),
    "fit1000": lambda: fit(1, 45_000, 1000, 10),
    "trajectories": lambda: fit(200, 2000, 500, 3),
    "path": lambda: loop(1, 20_000),
    "paths": lambda: loop(1000, 1000),
    "memory": memory,
    "compile": first_call,
    "build": build,
}


def main() -> None:
    import jax

    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"{', '.join(CASES)}; by default all")
    cases = parser.parse_args().cases or CASES
    if unknown := set(cases) - set(CASES):
        parser.error(f"unknown case {', '.join(unknown)}: choose from {', '.join(CASES)}")
    warnings.filterwarnings("ignore", module="reservoirpy")
    print(f"{torch.get_num_threads()} threads")
    with tempfile.TemporaryDirectory() as folder:
        jax.config.update("jax_compilation_cache_dir", folder)
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
        for case in cases:
            CASES[case]()


if __name__ == "__main__":
    main()

"""A default fit, which searches, beside a search with reservoirpy: the time to reach a valid time.

    python benchmarks/searches.py [FOLDER] [--system lorenz] [--seeds 3]

Needs the extra `benchmark`. The data and the measure are those of chaos.py. reservoirpy tries 16 settings of 1,000
units on NumPy, with every core, and keeps the one with the longest valid time on the last fifth of the training rows.
Its seconds run to the first trial after which the kept one reaches the mark; judging that is not timed.
"""

import argparse
import time
import warnings
from collections.abc import Iterator
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from chaos import WARM_UP, judge, measure, system, windows
from reservoirpy.mat_gen import uniform
from reservoirpy.nodes import Reservoir, Ridge

MARKS = (5, 10, 20)
SETTINGS = list(product((0.4, 0.9), (0.2, 1.0), (1.0, 0.5), (1e-6, 1e-10)))
"""The spectral radius, the input scaling, the leak and the penalty."""
VALIDATED, SETTLE = 4, 100


def roll(reservoir: Reservoir, readout: Ridge, past: np.ndarray, steps: int) -> np.ndarray:
    path = [readout.step(reservoir.run(past)[-1])]
    for _ in range(steps - 1):
        path.append(readout.step(reservoir.step(path[-1])))
    return np.array(path)


def search(x: np.ndarray, train: int, pace: float, seed: int) -> Iterator[tuple[float, float]]:
    """After each trial, the seconds so far and the test valid time of the best so far."""
    z, fitted = (x - x[:train].mean(0)) / x[:train].std(0), train * 4 // 5
    length = min(int(15 / pace), (train - fitted) // 2)
    starts, (origins, steps) = np.linspace(fitted, train - length, VALIDATED).astype(int), windows(x, train, pace)
    spent, best, tested = 0.0, -1.0, 0.0
    for radius, scale, leak, penalty in SETTINGS:
        began = time.perf_counter()
        matrices = {"W": uniform, "Win": uniform, "bias": uniform, "rc_connectivity": 0.003, "input_connectivity": 1.0}
        nodes = Reservoir(1000, lr=leak, sr=radius, input_scaling=scale, seed=seed, **matrices), Ridge(penalty)
        nodes[1].fit(nodes[0].run(z[: fitted - 1]), z[1:fitted], warmup=SETTLE)
        paths = np.array([roll(*nodes, z[start - SETTLE : start], length) for start in starts])
        valid = judge(paths, z, train, starts, pace)[0]
        spent += time.perf_counter() - began
        if valid > best:
            paths = np.array([roll(*nodes, z[origin - WARM_UP : origin], steps) for origin in origins])
            best, tested = valid, judge(paths, z, train, origins, pace)[0]
        yield spent, tested


def summary(progress: list[tuple[float, float]]) -> dict[str, float]:
    reached = {f"seconds to {mark}": next((s for s, valid in progress if valid >= mark), np.nan) for mark in MARKS}
    return {"seconds": progress[-1][0], "valid_time": progress[-1][1]} | reached


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", nargs="?", type=Path)
    parser.add_argument("--system", default="lorenz")
    parser.add_argument("--seeds", type=int, default=3)
    options = parser.parse_args()
    warnings.filterwarnings("ignore", module="reservoirpy")
    data, rows = system(options.folder, options.system), {}
    measure("esn", *data, 0.0, 0, {})  # loads the compiled code
    for seed in range(options.seeds):
        ours = measure("esn", *data, 0.0, seed, {})
        rows["model=esn", seed] = summary([(ours["seconds"], ours["valid_time"])])
        rows["reservoirpy", seed] = summary(list(search(*data, seed)))
    print(f"{torch.get_num_threads()} threads\n{pd.DataFrame(rows).T.sort_index().round(2).to_string()}")


if __name__ == "__main__":
    main()

"""Forecasts of whole panels of weekly series, with intervals, beside mlforecast's ridge with conformal intervals.

    python benchmarks/panels.py [--series 3000 30000] [--whole esn]

Needs the extra `benchmark`. Each model is fitted once, and then forecasts 8 weeks of every series of 156 rows from a
long DataFrame. mlforecast is timed from that frame too, and from the state that its fit keeps. So is our reader alone.

With --whole, that model is instead fitted on each whole panel and then forecasts it, and the peak memory is given.
Our times are means of three seeds.
"""

import argparse
import resource
import time
from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

import zoo

ROWS, HORIZON, SEEDS = 156, 8, range(3)


def panel(series: int) -> pd.DataFrame:
    """Seasonal counts, each with a size and a phase of its own."""
    rng, weeks = np.random.default_rng(0), np.arange(ROWS)
    rates = rng.uniform(20, 80, (series, 1)) * (1.3 + np.sin(2 * np.pi * weeks / 52 + rng.uniform(0, 1, (series, 1))))
    dates = pd.date_range("2020-01-05", periods=ROWS, freq="W-SUN")
    ids = np.repeat([f"s{number:05}" for number in range(series)], ROWS)
    return pd.DataFrame({"unique_id": ids, "ds": np.tile(dates, series), "y": rng.poisson(rates).ravel() * 1.0})


def shortest(call: Callable[[], object], rounds: int = 3) -> float:
    times = []
    for _ in range(rounds):
        start = time.perf_counter()
        call()
        times.append(time.perf_counter() - start)
    return min(times)


def rival(frame: pd.DataFrame) -> dict[str, float]:
    from mlforecast import MLForecast
    from mlforecast.utils import PredictionIntervals
    from sklearn.linear_model import Ridge

    model = MLForecast([Ridge()], freq="W-SUN", lags=range(1, 17))
    model.fit(frame, prediction_intervals=PredictionIntervals(n_windows=2, h=HORIZON))
    return {
        "mlforecast, from its fit": shortest(lambda: model.predict(HORIZON, level=[90])),
        "mlforecast, from the frame, no intervals": shortest(lambda: model.predict(HORIZON, new_df=frame)),
    }


def fit_and_forecast(name: str, frame: pd.DataFrame, seed: int) -> tuple[float, float]:
    """The CPU seconds until the end of each."""
    start = time.process_time()
    model, fitted = zoo.fit(name, frame, id="unique_id", time="ds", seed=seed), time.process_time()
    model.predict(frame, HORIZON)
    return fitted - start, time.process_time() - start


def whole(name: str, sizes: list[int]) -> None:
    zoo.fit(name, frame := panel(50), id="unique_id", time="ds").predict(frame, HORIZON)  # compiles
    for series in sorted(sizes):
        frame = panel(series)
        fit, total = np.mean([fit_and_forecast(name, frame, seed) for seed in SEEDS], 0)
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
        print(f"{series:,} series: {total:.1f} CPU s, {fit:.1f} of them to fit; {peak:.2f} GB", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--series", type=int, nargs="+", default=[3000, 30_000])
    parser.add_argument("--whole", metavar="MODEL")
    if (options := parser.parse_args()).whole:
        whole(options.whole, options.series)
        return
    fit = partial(zoo.fit, data=panel(300), id="unique_id", time="ds")
    models = {name: [fit(name, seed=seed) for seed in SEEDS] for name in ("linear", "esn")}
    for series in options.series:
        frame, rounds = panel(series), 3 if series < 10_000 else 1
        times = {
            name: np.mean([shortest(partial(one.predict, frame, HORIZON), rounds) for one in seeds])
            for name, seeds in models.items()
        }
        times["reading the frame"] = shortest(partial(models["linear"][0].read, frame), rounds)
        print(f"\n{series:,} series, seconds\n{pd.Series(times | rival(frame)).round(3).to_string()}", flush=True)


if __name__ == "__main__":
    main()

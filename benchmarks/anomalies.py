"""`zoo.detect` with its defaults on NAB, SKAB, MGAB and noise, beside itself without the reservoir and simple rules.

    python benchmarks/anomalies.py FOLDER [nab skab mgab noise stream] [--part even|odd] [--methods esn linear …]

FOLDER holds clones of numenta/NAB, waico/SKAB and MarkusThill/MGAB as nab/, skab/ and mgab/. `--part` takes every
other file, in order of their paths; the defaults were chosen on the even ones, counted from 0. `stream` times
`update` over a long series, and needs no data.
"""

import argparse
import json
import logging
import resource
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import zoo

SEEDS, QUIET = 2, 100
"""The simple rules raise no new event within so many rows of an alarm."""


class Alarms(NamedTuple):
    """The rows at which events start, and a mask of the rows within events."""

    starts: np.ndarray
    rows: np.ndarray


Method = Callable[[pd.DataFrame, int | None], Alarms]
"""From the sensors, with their times as the index, and the rows that are known to be normal."""


def detector(**settings: Any) -> Method:
    def alarms(frame: pd.DataFrame, normal: int | None) -> Alarms:
        events, rows = zoo.detect(frame, normal=normal, **settings).anomalies, np.zeros(len(frame), dtype=bool)
        for start, end in zip(events["start"], events["end"], strict=True):
            rows |= (frame.index >= start) & (frame.index <= end)
        return Alarms(np.array([(frame.index >= start).argmax() for start in events["start"]], dtype=int), rows)

    return alarms


def rule(flags: Callable[[pd.DataFrame, int], pd.DataFrame]) -> Method:
    def alarms(frame: pd.DataFrame, normal: int | None) -> Alarms:
        normal = normal or min(300, len(frame) // 3)
        rows = flags(frame.reset_index(drop=True), normal).any(axis=1).to_numpy() & (np.arange(len(frame)) >= normal)
        at = np.flatnonzero(rows)
        return Alarms(at[np.diff(at, prepend=-QUIET - 1) > QUIET], rows)

    return alarms


METHODS: dict[str, Method] = {
    "esn": detector(),
    "linear": detector(model="linear"),
    "thesis": detector(score="thesis"),
    "record": rule(lambda x, normal: (x > x.cummax().shift()) | (x < x.cummin().shift())),
    "sigma": rule(lambda x, normal: (x - x[:normal].mean()).abs() > 4 * x[:normal].std()),
    "always": rule(lambda x, normal: x.notna()),
}
"""`record` alarms at a new maximum or minimum, and `sigma` beyond four deviations of the normal stretch."""


def nab_sum(starts: np.ndarray, windows: list[tuple[int, int]], rows: int) -> float:
    """One file's sum under NAB's standard profile."""

    def s(x: float) -> float:
        return float(2 / (1 + np.exp(min(5 * x, 50))) - 1)

    starts, total = starts[starts >= min(750, int(0.15 * rows))], 0.0
    for a, b in windows:
        inside = starts[(a <= starts) & (starts <= b)]
        total += s(-(b - inside.min() + 1) / (b - a + 1)) / s(-1) if len(inside) else -1
    for row in starts:
        if not any(a <= row <= b for a, b in windows):
            earlier = [(a, b) for a, b in windows if b < row]
            total += 0.11 * (s((row - earlier[-1][1]) / (earlier[-1][1] - earlier[-1][0])) if earlier else -1)
    return total


def nab(folder: Path, part: slice, method: Method) -> str:
    labels = json.loads((folder / "nab/labels/combined_windows.json").read_text())
    totals = []
    for path in sorted(folder.glob("nab/data/*/*.csv"))[part]:
        frame = pd.read_csv(path, index_col="timestamp", parse_dates=True)
        spans = (
            np.flatnonzero((frame.index >= a) & (frame.index <= b))
            for a, b in labels[f"{path.parent.name}/{path.name}"]
        )
        windows, starts = [(rows[0], rows[-1]) for rows in spans], method(frame, None).starts
        totals.append([nab_sum(starts, windows, len(frame)), len(windows), len(starts)])
    return _by_part(
        totals, part, lambda total, windows, events: f"{50 * (total + windows) / windows:.1f}, {events:.0f} events"
    )


def skab(folder: Path, part: slice, method: Method) -> str:
    counts = []
    for path in [path for path in sorted(folder.glob("skab/data/*/*.csv")) if "anomaly-free" not in path.name][part]:
        frame = pd.read_csv(path, sep=";", index_col="datetime", parse_dates=True)
        truth, rows = frame["anomaly"].to_numpy()[400:] > 0, method(frame.iloc[:, :8], 400).rows[400:]
        counts.append([(truth & rows).sum(), (~truth & rows).sum(), (truth & ~rows).sum()])
    return _by_part(counts, part, lambda *n: f"F1 {_f1(*n):.3f}, precision {n[0] / max(1, n[0] + n[1]):.2f}")


def mgab(folder: Path, part: slice, method: Method) -> str:
    counts = []
    for path in sorted(folder.glob("mgab/*.csv"))[part]:
        frame = pd.read_csv(path, index_col=0)
        truth, starts = frame["is_anomaly"].to_numpy() > 0, method(frame[["value"]], None).starts
        window = np.cumsum(np.diff(truth.astype(int), prepend=0) > 0)
        found = len(set(window[starts[truth[starts]]]))
        counts.append([found, (~truth[starts]).sum(), window[-1] - found])
    return _by_part(counts, part, lambda *n: f"F1 {_f1(*n):.2f}, {n[0]} found, {n[1]} false")


def noise(folder: Path, part: slice, method: Method) -> str:
    """Events in 20,000 rows, for each seed."""
    rows, steps = 20_000, np.arange(20_000)
    office = 20 + 60 * ((steps % 288 >= 108) & (steps % 288 < 204) & (steps // 288 % 7 < 5))
    cases: dict[str, Callable[[np.random.Generator], Any]] = {
        "Gaussian": lambda rng: rng.standard_normal(rows),
        "Student, 3": lambda rng: rng.standard_t(3, rows),
        "lognormal": lambda rng: rng.lognormal(size=rows),
        "Poisson, 0.05": lambda rng: rng.poisson(0.05, rows),
        "8 columns of Student, 4": lambda rng: rng.standard_t(4, (rows, 8)),
        "office": lambda rng: pd.Series(office + rng.standard_normal(rows), pd.date_range("2024", None, rows, "5min")),
    }
    events = {
        name: [len(method(pd.DataFrame(draw(np.random.default_rng(seed))), None).starts) for seed in range(SEEDS)]
        for name, draw in cases.items()
    }
    return "; ".join(f"{name} {counts}" for name, counts in events.items())


def stream(model: str, rows: int) -> None:
    """CPU time for each row, and the process's peak memory, as a detector runs on."""
    rng, block = np.random.default_rng(0), 10_000
    found, before = zoo.detect(rng.standard_normal(1000), model), time.process_time()
    for done in range(block, rows + 1, block):
        found.update(rng.standard_normal(block))
        if done % (rows // 5) == 0:
            micro, before = (time.process_time() - before) / (rows // 5) * 1e6, time.process_time()
            peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
            print(
                f"stream {model:7} {done:>10,} rows: {micro:.0f} µs a row, {peak:.0f} MB, {len(found.anomalies)} events"
            )


def _f1(found: float, false: float, missed: float) -> float:
    return 2 * found / (2 * found + false + missed)


def _by_part(counts: list[list[Any]], part: slice, figure: Callable[..., str]) -> str:
    if not counts:
        raise SystemExit("No file was found. FOLDER must hold nab/, skab/ and mgab/.")
    parts = {"all": counts} | ({} if part.step or len(counts) < 2 else {"even": counts[::2], "odd": counts[1::2]})
    return " | ".join(f"{name}: {figure(*np.sum(rows, 0))}" for name, rows in parts.items())


def main() -> None:
    suites = {"nab": nab, "skab": skab, "mgab": mgab, "noise": noise}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("suites", nargs="*", default=list(suites))
    parser.add_argument("--part", choices=["even", "odd"])
    parser.add_argument("--methods", nargs="+", choices=list(METHODS), default=list(METHODS))
    parser.add_argument("--rows", type=int, default=10_000_000, help="of the stream; a multiple of 50,000")
    arguments = parser.parse_args()
    logging.disable(logging.WARNING)
    part = slice(None) if arguments.part is None else slice(int(arguments.part == "odd"), None, 2)
    for suite in arguments.suites:
        for name in arguments.methods:
            if suite != "stream":
                start, figure = time.process_time(), suites[suite](arguments.folder, part, METHODS[name])
                print(f"{suite:6} {name:7} {figure} ({time.process_time() - start:.0f} s)", flush=True)
            elif name in ("esn", "linear"):
                stream(name, arguments.rows)


if __name__ == "__main__":
    main()

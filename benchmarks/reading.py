"""The reader's time and memory as the rows grow tenfold, beside pandas on the same file.

Run `python benchmarks/reading.py [ROWS]` on Linux. Each read has a process of its own.
"""

import logging
import multiprocessing
import re
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from datamodules.reading import read

KINDS = ("clean CSV", "European CSV with gaps", "100 series", "whitespace", "Parquet")


def write(kind: str, rows: int, path: Path) -> dict[str, Any] | None:
    """Write a time and three columns, and return the arguments that `pandas.read_csv` needs for them."""
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(rows, 3)).round(6), columns=["x", "y", "z"])
    frame.insert(0, "time", pd.date_range("2020-01-01", periods=rows, freq="min"))
    if kind == "Parquet":
        frame.to_parquet(path)
        return None
    if kind == "whitespace":
        frame.assign(time=np.arange(rows) / 100).to_csv(path, sep=" ", index=False)
        return {"sep": r"\s+"}
    if kind == "European CSV with gaps":
        form = {"sep": ";", "decimal": ",", "date_format": "%d.%m.%Y %H:%M"}
        frame[rng.random(rows) > 0.01][::-1].to_csv(path, index=False, **form)
        return form | {"parse_dates": ["time"]}
    if kind == "100 series":
        frame = frame.assign(id=np.arange(rows) % 100, time=frame["time"].to_numpy()[np.arange(rows) // 100])
    frame.to_csv(path, index=False)
    return {"parse_dates": ["time"]}


def megabytes(field: str) -> float:
    """This process's resident memory: VmRSS now, or VmHWM at its peak."""
    return int(re.findall(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[0]) / 1e3


def measure(path: Path, ours: bool, arguments: dict[str, Any] | None) -> tuple[float, float]:
    """The processor's seconds, and the megabytes of memory above those in use before."""
    logging.disable()
    before, start = megabytes("VmRSS"), time.process_time()
    if ours:
        read(path, ["x", "y", "z"])
    elif arguments is None:
        pd.read_parquet(path)
    else:
        pd.read_csv(path, **arguments)
    return time.process_time() - start, megabytes("VmHWM") - before


def main(rows: int) -> None:
    print(f"{rows:,} rows, and a tenth of them")
    print("| File | MB | Seconds, a tenth | Seconds | Ratio | Peak MB, a tenth | Peak MB | pandas: seconds, MB |")
    print("|---" * 8 + "|")
    context = multiprocessing.get_context("spawn")
    with tempfile.TemporaryDirectory() as folder, context.Pool(1, maxtasksperchild=1) as pool:
        path = Path(folder, "data")
        for kind in KINDS:
            small, small_peak = pool.apply(measure, (path, True, write(kind, rows // 10, path)))
            arguments = write(kind, rows, path)
            large, peak = pool.apply(measure, (path, True, arguments))
            plain, plain_peak = pool.apply(measure, (path, False, arguments))
            print(
                f"| {kind} | {path.stat().st_size / 1e6:.0f} | {small:.2f} | {large:.2f} | {large / small:.1f} "
                f"| {small_peak:.0f} | {peak:.0f} | {plain:.2f}, {plain_peak:.0f} |"
            )


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 1_000_000)

"""Wall time and peak memory of whole commands, each in a new process: python benchmarks/commands.py [CASE ...]

Compiled kernels come from their cache on disk, and simulations are made afresh. Most cases need the public data.
Each runs three times, with three seeds unless it counts its own. The table gives the mean time, and the peak memory of
the largest process, on Linux.
"""

import os
import subprocess
import sys
import tempfile
import time
from statistics import mean

CASES = {
    "lstm": ["train model=lstm data=dengue"],
    "ensemble": ["train model=ensemble data=dengue"],
    "rcnf": ["train model=rcnf data=double_well"],
    "transition": ["transition data=bistable_published origin=3690 horizon=400"],
    "kuroshio": ["detect data=kuroshio model.units=10000"],
    "tune": ["tune model=esn data=dengue trials=50", "tune model=esn data=dengue trials=200"],
    "jobs": [f"compare data=dengue models=[ensemble] seeds=4 jobs={jobs}" for jobs in (1, 2)],
    "rows": [f"train model=esn model.units=200 data=rossler data.length={rows}" for rows in (200_000, 2_000_000)],
}


def measure(words: str) -> tuple[float, float]:
    """Seconds, and GB."""
    with tempfile.TemporaryDirectory() as folder, tempfile.TemporaryFile("w+") as messages:
        command = [sys.executable, "-m", "zoo", *words.split(), f"out={folder}/out"]
        start = time.perf_counter()
        process = subprocess.Popen(
            command, env=os.environ | {"ZOO_CACHE_DIR": folder}, stdout=messages, stderr=messages
        )
        _, status, usage = os.wait4(process.pid, 0)
        if status:
            messages.seek(0)
            sys.exit(messages.read()[-2000:])
        return time.perf_counter() - start, usage.ru_maxrss * 1024 / 1e9


if __name__ == "__main__":
    print("| `zoo …` | Seconds | Peak GB |\n|---|---|---|")
    for case in sys.argv[1:] or CASES:
        for words in CASES[case]:
            runs = [measure(words if "seeds=" in words else f"{words} seed={seed}") for seed in range(3)]
            seconds, peaks = zip(*runs, strict=True)
            print(f"| `{words}` | {mean(seconds):.0f} | {max(peaks):.2f} |", flush=True)

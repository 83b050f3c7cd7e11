"""The CDC's FluSight task, from the data as it stood on each date, beside the hub's own models.

    python benchmarks/flusight.py FOLDER [--model esn] [--related ilinet] [--seeds 3] [--refit 4] [--season 2023]

FOLDER is a clone of cdcepi/FluSight-forecast-hub. From each archived version of the admissions, the 52 locations other
than US are forecast 1 to 4 weeks ahead, and scored against the version of 2025-07-19. The hub's teams forecast in real
time; this is retrospective. Its figures hold for its tasks alone, so the script says where the number differs.
"""

import argparse
import time
from pathlib import Path
from typing import NamedTuple

import pandas as pd

import zoo

TRUTH = "2025-07-19"


class Season(NamedTuple):
    """Its origins, and the hub's figures: the flat baseline's mean WIS, and the relative WIS of two models."""

    origins: list[str]
    tasks: int
    baseline: float
    ensemble: float
    flusion: float


def saturdays(first: str, last: str, but: str = "") -> list[str]:
    return [day for day in pd.date_range(first, last, freq="W-SAT").strftime("%F") if day[5:] not in but.split()]


SEASONS = {
    2023: Season(saturdays("2023-10-07", "2024-04-20"), 6030, 48.22, 0.741, 0.602),
    2024: Season(saturdays("2024-11-16", "2025-04-12", but="11-23 12-07 01-04 01-18"), 3744, 176.23, 0.646, 0.632),
}


def versions(folder: Path, dates: list[str]) -> pd.DataFrame:
    archive = folder / "auxiliary-data/target-data-archive"
    files = {date: archive / f"target-hospital-admissions_{date}.csv" for date in dates}
    options = {"usecols": ["date", "location", "value"], "dtype": {"location": str}}
    frame = pd.concat(pd.read_csv(path, **options).assign(as_of=date) for date, path in files.items())
    return frame[frame.location != "US"].reset_index(drop=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--model", default="esn", help="names or pretrained models, with commas between")
    parser.add_argument("--related", help="such as ilinet")
    parser.add_argument("--seeds", type=int, default=1)
    parser.add_argument("--refit", type=int)
    parser.add_argument("--season", type=int, nargs="+", choices=SEASONS, default=list(SEASONS))
    given = parser.parse_args()
    for year in given.season:
        season = SEASONS[year]
        frame = versions(given.folder, [*season.origins, TRUTH])
        print(f"\n{year}/{year % 100 + 1}: the hub's ensemble has {season.ensemble}, and Flusion {season.flusion}")
        for seed in range(given.seeds):
            start = time.perf_counter()
            keys = {"target": "value", "time": "date", "id": "location", "as_of": "as_of", "related": given.related}
            scores = zoo.backtest(given.model, frame, 4, refit=given.refit, seed=seed, **keys).scores
            print(f"seed {seed}, {time.perf_counter() - start:.0f} s with the baselines")
            for row in scores.itertuples():
                other = f", not the hub's {season.tasks:,}" * (row.forecasts != season.tasks)
                print(
                    f"  {row.model:<16} relative WIS {row.wis / season.baseline:.3f}, 90 % coverage "
                    f"{row.coverage:.3f}, {row.forecasts:,} tasks{other}",
                    flush=True,
                )


if __name__ == "__main__":
    main()

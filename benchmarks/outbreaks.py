"""The pretrained weekly models on real series, with no fit, beside models that are fitted on each.

    python benchmarks/outbreaks.py FOLDER [--sets ilinet-early covid ...] [--models outbreak-weekly esn ...] [--seeds 3]

FOLDER holds the JHU file of COVID-19 cases, which `data=covid` downloads. The simulator was developed on the sets
`ilinet-early`, `dengue-early` and `covid`; `ilinet` and `dengue` are the test ranges of those data sets.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd

import zoo
from datamodules import SeriesData, load

SETS = ("ilinet-early", "dengue-early", "covid", "ilinet", "dengue")
PRETRAINED, SEEDED = ("outbreak-weekly", "flu-weekly"), ("esn", "ensemble", "ensemble-of-four")
WEEKS, MONTHS = [1, 2, 3, 4], [4, 8, 12]


def task(name: str, folder: Path) -> SeriesData:
    if name == "dengue":
        return SeriesData("dengue", leads=MONTHS)
    if name == "ilinet":
        return SeriesData("ilinet", week_end=True)
    if name == "dengue-early":  # 1999 to 2008
        return SeriesData(load("dengue").table.to_frame()[:-240], "Cases", leads=MONTHS, test_size=480, outliers="keep")
    if name == "ilinet-early":  # five seasons, to February 2020
        frame = load("ilinet", week_end=True).table.to_frame().query("time < '2020-03'").dropna()
        frame = frame[frame.groupby("id").time.transform("size") >= 480]
        return SeriesData(frame, "unweighted_ili", id="id", leads=WEEKS, test_size=230, outliers="keep")
    totals = pd.read_csv(folder / "time_series_covid19_confirmed_global.csv")
    totals = totals.groupby(totals.columns[1]).sum(numeric_only=True).iloc[:, 2:].T.drop(columns="Brazil")
    weeks = totals.set_axis(pd.to_datetime(totals.index, format="mixed")).diff().resample("W-SAT").sum().clip(lower=0)
    weeks = weeks.loc["2020-02":"2022-09", weeks[:"2020"].sum() > 5000]  # the test range starts in March 2021
    frame = weeks.rename_axis(index="time", columns="id").stack().rename("cases").reset_index()
    return SeriesData(frame, "cases", id="id", leads=WEEKS, test_size=82, outliers="keep")


def scores(name: str, data: SeriesData, seed: int) -> pd.DataFrame:
    """By lead. In a panel each series' errors are divided by its mean."""
    if name == "ensemble-of-four":
        model = zoo.fit("ensemble", data, members=["ffnn", "lstm", "esn", "linear"], seed=seed)
    else:
        model = zoo.load(name) if name in PRETRAINED else zoo.fit(name, data, seed=seed)
    made = model.backtest(data)
    leads, actual = np.isin(made.leads[0], data.leads), made.actual
    sizes = 1.0 if made.ids is None else pd.DataFrame(actual).groupby(made.ids).transform("mean").to_numpy() + 1e-9
    forecast, lower, upper, wis = (x[:, leads, 0] for x in (made.forecast, *made.bands[:2], made.losses["wis"]))
    inside = np.where(np.isfinite(actual + forecast), (lower <= actual) & (actual <= upper), np.nan)
    columns = {"WIS": wis / sizes, "RMSE": np.square((forecast - actual) / sizes), "coverage": inside}
    table = pd.DataFrame({key: pd.DataFrame(x, columns=data.leads).mean() for key, x in columns.items()})
    return table.assign(RMSE=table.RMSE**0.5)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--sets", nargs="+", default=SETS, choices=SETS)
    parser.add_argument("--models", nargs="+", default=["persistence", "linear", "esn", *PRETRAINED])
    parser.add_argument("--seeds", type=int, default=3)
    arguments = parser.parse_args()
    for name in arguments.sets:
        data = task(name, arguments.folder)
        print(f"\n{name}, leads {list(data.leads)}")
        for model in arguments.models:
            if (name, model) == ("ilinet-early", "flu-weekly"):  # it has learned from these rows
                continue
            runs = np.array([scores(model, data, seed) for seed in range(arguments.seeds if model in SEEDED else 1)])
            wis, rmse, coverage = (" ".join(f"{value:.3g}" for value in row) for row in runs.mean(0).T)
            means = runs[..., 0].mean(1)
            overall = f"{means.mean():.4g} ({means.min():.4g} to {means.max():.4g}), {runs[..., 2].mean():.3f} covered"
            print(f"{model:<17} WIS {wis} | RMSE {rmse} | coverage {coverage} | mean WIS {overall}", flush=True)


if __name__ == "__main__":
    main()

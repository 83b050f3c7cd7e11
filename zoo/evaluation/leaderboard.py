"""Finished runs, ranked."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import pandas as pd

SCORES = ("mae", "nrmse", "skill", "auc_pr", "extreme_rmse", "brier", "coverage")
COLUMNS = (
    "model",
    "rmse",
    "rmse_sd",
    "seeds",
    *SCORES,
    "gain",
    "dm_p",
    "seconds",
    "train_events",
    "rank",
    "data",
    "wis",
    "crps",
)


class Run(NamedTuple):
    """A finished run.

    Attributes:
        task: Equal for runs whose scores may be ranked together.
        data: The data's name.
        model: The model's name.
        settings: All else that defines the run but its seed, under dotted keys.
        metrics: Its `metrics.json`.
    """

    task: str
    data: str
    model: str
    settings: Mapping[str, Any]
    metrics: Mapping[str, Any]


def leaderboard(runs: Sequence[Run]) -> pd.DataFrame:
    """One row for each model and its settings, with the mean over seeds, and one for each baseline.

    Each task is ranked by itself. `gain` is 1 − RMSE / the best baseline's, and `dm_p` the median over the seeds
    of the Diebold–Mariano p-value against that baseline.
    """
    tasks: dict[str, list[Run]] = defaultdict(list)
    for run in runs:
        tasks[run.task].append(run)
    names = [group[0].data for group in tasks.values()]
    boards = []
    for name, (task, group) in zip(names, tasks.items(), strict=True):
        boards.append(_ranked(group).assign(data=name if names.count(name) == 1 else f"{name} ({task[:6]})"))
    return pd.concat(boards, ignore_index=True)


def _ranked(runs: list[Run]) -> pd.DataFrame:
    rows = pd.DataFrame([run.metrics for run in runs], index=[_label(run, runs) for run in runs], dtype=float)
    seeds = rows.groupby(level=0, sort=False)
    means = seeds.mean()
    board = means.filter(regex="^test/").rename(columns=lambda key: key.removeprefix("test/"))
    if "crps_persistence" in board:  # `crps` is that of whole paths, and the baselines' is of steps
        board["crps"] = board.get("crps_step")
    board = board.assign(rmse_sd=seeds["test/rmse"].std(), seeds=seeds.size(), dm_p=seeds["test/dm_p"].median())
    board = board.assign(seconds=means["train/seconds"], train_events=means["train/events"])
    baselines: dict[str, dict[str, Any]] = defaultdict(dict)
    for key, value in runs[0].metrics.items():
        if key.startswith("baseline/"):
            _, name, score = key.split("/")
            baselines[name][score] = value
    naive = pd.DataFrame.from_dict(baselines, orient="index", dtype=float)
    board = pd.concat([board, naive.drop(board.index, errors="ignore")]).sort_values("rmse", kind="stable")
    board = board.assign(gain=1 - board.rmse / naive.rmse.min(), rank=range(1, len(board) + 1))
    return board.rename_axis("model").reset_index().reindex(columns=COLUMNS).astype({"seeds": "Int64"})


def _label(run: Run, runs: list[Run]) -> str:
    """The model's name, and the settings in which its runs differ."""
    others = [other for other in runs if other.model == run.model]
    keys = dict.fromkeys(key for other in others for key in other.settings)
    varied = [key for key in keys if any(other.settings.get(key) != run.settings.get(key) for other in others)]
    return " ".join([run.model, *(f"{key.removeprefix('model.')}={run.settings.get(key)}" for key in varied)])

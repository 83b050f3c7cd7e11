"""Recognising what release 0.1 wrote, which kept no record. Later commands and files need no entry here."""

import sqlite3
from contextlib import closing
from pathlib import Path
from typing import Any

from datamodules.errors import UserError
from zoo.workflows.files import CONFIG, read_json, read_yaml

COLUMNS = {
    "test_forecast.csv": {"lead", "forecast", "actual", "p_extreme"},
    "scores.csv": {"normality"},
    "anomalies.csv": {"normality"},
    "cases.csv": {"method", "lead", "probability"},
    "trials.csv": {"trial", "state", "value", "cause"},
    "leaderboard.csv": {"model", "rmse_sd", "dm_p"},
    "results.csv": {"paper", "ours_sd", "cpu_seconds"},
}
"""Some of the columns of the tables whose name a user's own table may have."""


def files(folder: Path, part: str) -> list[Path]:
    """The files of `part`, if the folder holds one. A name alone proves nothing."""
    names: list[str] = []
    if part == "run":
        names = _run(folder)
    elif part == "study" and is_study(folder / "study.db"):
        names = ["study.db", *(["trials.csv", "history.png", "importance.png"] * len(_tables(folder, "trials.csv")))]
        names += ["best.yaml"] * (_config(folder / "best.yaml").keys() == {"model", "data", "trainer", "seed"})
    elif part == "leaderboard" and _tables(folder, "leaderboard.csv"):
        names = ["leaderboard.csv", "leaderboard.png"]
    elif part == "results" and _tables(folder, "results.csv"):
        names = ["results.csv", "results.md"]
    return [path for name in names for path in folder.glob(name) if path.is_file()]


def is_study(path: Path) -> bool:
    """Whether the file is an Optuna database that holds a study of `zoo tune`, and no other."""
    try:
        with closing(sqlite3.connect(f"{path.resolve().as_uri()}?mode=rw", uri=True)) as database:
            return database.execute("SELECT study_name FROM studies").fetchall() == [("zoo",)]
    except sqlite3.Error:
        return False


def is_stopped(folder: Path) -> bool:
    """Whether the folder holds a training run that was begun and not finished."""
    begun = any(folder.glob("events.out.tfevents.*")) or any(folder.glob("unfinished/**/last.ckpt"))
    return begun and _is_training(_config(folder / CONFIG)) and not (folder / "metrics.json").exists()


def _run(folder: Path) -> list[str]:
    """The config says which command ran, and that command's scores that the config is no mere copy."""
    config, metrics = _config(folder / CONFIG), read_json(folder / "metrics.json")
    if _is_training(config) and ("train/seconds" in metrics or is_stopped(folder)):
        names = [CONFIG, "metrics.json", "model.ckpt", "events.out.tfevents.*", *_tables(folder, "test_forecast.csv")]
        if "test_forecast.csv" in names:
            names += ["forecast.png", "scatter.png", "precision_recall.png", "reliability.png"]
        if "test/w2_persistence" in metrics:
            names += ["density.png", "fan.png", "phase.png", "dynamics.png"]
        return names
    if {"normal", "alarm"} <= config.keys() and "detect/rows" in metrics:
        names = [CONFIG, "metrics.json", "scores.png", "event.png", *_tables(folder, "scores.csv", "anomalies.csv")]
        of_field = ["normality.npy", "counts.csv", "anomalies.nc", "map.png", "section.png"]
        return names + (of_field if (folder / "normality.npy").exists() else [])
    if {"drift", "evaluate"} <= config.keys() and read_json(folder / "transition.json"):
        if config["evaluate"]:
            return [CONFIG, "transition.json", "scores.csv", "scores.png", *_tables(folder, "cases.csv")]
        return [CONFIG, "transition.json", "transition.csv", "transition.png"]
    return [CONFIG, "paths.npz"] if {"checkpoint", "paths"} <= config.keys() and (folder / "paths.npz").exists() else []


def _is_training(config: dict[str, Any]) -> bool:
    return {"fingerprint", "score_rows"} <= config.keys()


def _config(path: Path) -> dict[str, Any]:
    try:
        return read_yaml(path)
    except (OSError, UserError):
        return {}


def _tables(folder: Path, *names: str) -> list[str]:
    """Those of the named tables that have the columns that a command gave them."""
    found = []
    for name in names:
        if (folder / name).is_file():
            with (folder / name).open(encoding="utf-8", errors="replace") as file:
                found += [name] * (COLUMNS[name] <= {*file.readline(100_000).strip().split(",")})
    return found

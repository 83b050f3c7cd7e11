"""`zoo compare`: train what is missing, and rank finished runs."""

import json
import logging
import re
from pathlib import Path
from typing import Any

import pandas as pd

from datamodules.errors import UserError, check_number
from datamodules.reading import write_csv
from zoo.evaluation.leaderboard import Run, leaderboard
from zoo.parallel import Workers
from zoo.plots.leaderboard import ranking_figure, sweep_figure
from zoo.plots.style import save
from zoo.workflows import train
from zoo.workflows.batch import Job, run_jobs
from zoo.workflows.config import compose
from zoo.workflows.draft import in_draft
from zoo.workflows.files import CONFIG, differences, flatten, read_yaml
from zoo.workflows.folder import out_folder, publishing
from zoo.workflows.parts import Config, make_data, make_model, single_process
from zoo.workflows.summary import aligned

log = logging.getLogger(__name__)

SHOWN = ("model", "rmse", "rmse_sd", "seeds", "skill", "gain", "dm_p", "auc_pr", "extreme_rmse", "coverage", "seconds")
LEGEND = (
    "skill: 1 − RMSE / persistence's. gain: the same against the best baseline. dm_p: the Diebold–Mariano p-value\n"
    "against that baseline; above 0.05, the difference may well be noise."
)


def run(config: Config) -> None:
    if config["runs"] is None:
        out, board = _train(config)
    else:
        if config["data"].get("path") or config["data"]["name"] != "file":
            raise UserError("Give either runs=DIR, to read finished runs, or data=…, to train.")
        root = Path(config["runs"]).expanduser()
        board = _rank([path.parent for path in sorted(root.rglob("metrics.json")) if not in_draft(path)], root)
        out = out_folder({"out": config["out"] or root}, "")
    swept = config["runs"] is None and config["sweep"]
    with publishing({**config, "out": out}, "", "leaderboard") as folder:
        write_csv(board, folder.path / "leaderboard.csv")
        save(sweep_figure(board, swept) if swept else ranking_figure(board), folder.path / "leaderboard.png")
    for data, rows in board.groupby("data", sort=False):
        print(data, aligned([SHOWN, *rows[list(SHOWN)].astype({"seeds": float}).to_numpy().tolist()]), "", sep="\n")
    log.info("%s\nThe leaderboard is in %s", LEGEND, out / "leaderboard.csv")


def _train(config: Config) -> tuple[Path, pd.DataFrame]:
    workers, key, values = Workers(config["jobs"], config["cluster"]), config["sweep"], config["values"]
    if bool(key) != bool(values) or (key and not (isinstance(values, list) and str(key).startswith("data."))):
        raise UserError("A sweep needs a key of the data and its values, as in sweep=data.leads values=[1,4,8].")
    steps = {value: _jobs(config, {key: value} if key else {}) for value in values or [None]}
    out = out_folder(config, f"compare-{next(iter(steps.values()))[0].extra[0].name}")
    steps = {value: [job._replace(out=out / job.out) for job in jobs] for value, jobs in steps.items()}
    for job in (job for jobs in steps.values() for job in jobs if job.out.exists()):
        stored = read_yaml(job.out / CONFIG)
        if changed := differences(stored, job.config, ("model", "data", "trainer", "fingerprint")):
            raise UserError(f"{job.out} holds a run with other data or settings ({changed[0]}). Give another out.")
    run_jobs([job for jobs in steps.values() for job in jobs], workers)
    boards = {value: _rank([job.out for job in jobs], out) for value, jobs in steps.items()}
    if key:
        boards = {v: board.assign(data=board.data + f" {key}={v}", **{key: v}) for v, board in boards.items()}
    return out, pd.concat(boards.values(), ignore_index=True)


def _jobs(config: Config, swept: dict[str, Any]) -> list[Job]:
    """One job for each model and seed, with its folder relative to `out`."""
    seeds, entries = config["seeds"], config["models"]
    if not isinstance(seeds, list):
        check_number("seeds", seeds, 1, whole=True)
    if not entries or seeds == []:
        raise UserError("Give models=[esn,lstm], and seeds as a number or a list.")
    section = config["data"] | {key.removeprefix("data."): value for key, value in swept.items()}
    shared = {"data": section, "trainer": single_process(config["trainer"])}
    data, jobs = make_data(shared), {}
    if not data.test_size:
        raise UserError("Models are compared on the test range. Give a data.test_size above 0.")
    for entry in entries if isinstance(entries, list) else str(entries).split(","):
        settings = dict(entry) if isinstance(entry, dict) else {"name": entry}
        name = str(settings.pop("name", None))
        one = compose("train", {"model": name} | {f"model.{key}": value for key, value in settings.items()})
        words = [name, *(f"{key}={value}" for key, value in (settings | swept).items())]
        for seed in seeds if isinstance(seeds, list) else range(seeds):
            folder = Path(re.sub(r"[^\w.=-]+", "_", "-".join(words)) + f"-seed{seed}")
            seeded = one | shared | {"seed": seed}
            jobs[folder] = Job("train", train.complete(seeded, make_model(seeded), data), folder, (data,))
    return list(jobs.values())


def _rank(folders: list[Path], root: Path) -> pd.DataFrame:
    runs = []
    for folder in folders:
        if (run := _read(folder)) is None:
            log.warning("Left out, as it is not a finished training run with a test range: %s", folder)
        else:
            runs.append(run)
    if not runs:
        raise UserError(f"There is no finished training run under {root}. Make some with `zoo train`.")
    return leaderboard(runs)


def _read(folder: Path) -> Run | None:
    try:
        config, metrics = read_yaml(folder / CONFIG), json.loads((folder / "metrics.json").read_bytes())
        data, model = config["data"], config["model"]
        name = Path(data["path"]).stem if data.get("path") else data["name"]
        task = f"{config['fingerprint']}-{config['score_rows']}-{config['level']}-{metrics.get('test/seen_rows') or 0}"
    except (FileNotFoundError, KeyError, ValueError):
        return None
    settings = flatten({key: config[key] for key in ("model", "data", "trainer", "init")})
    for key in ("data.name", "data.path", "data.test_size"):
        settings.pop(key, None)
    return Run(task, name, model["name"], settings, metrics) if metrics.get("test/rmse") is not None else None

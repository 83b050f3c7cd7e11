"""`zoo tune`: search a model's settings, then train the best."""

import logging
import shutil
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import optuna
import pandas as pd
from optuna.study import StudyDirection
from optuna.trial import TrialState
from sqlalchemy import URL
from sqlalchemy.exc import DatabaseError
from tqdm import tqdm

from datamodules.errors import UserError, check_choice, check_number, unknown
from datamodules.module import SeriesData
from datamodules.reading import write_csv
from datamodules.storage import atomic
from zoo.evaluation.search import SAMPLERS, importances, read_space, search
from zoo.evaluation.trials import Objective, Task
from zoo.parallel import Workers
from zoo.plots.search import history_figure, importance_figure
from zoo.plots.style import save
from zoo.workflows import train
from zoo.workflows.config import compose
from zoo.workflows.draft import stopped
from zoo.workflows.files import CONFIG, differences, write_yaml
from zoo.workflows.folder import Folder, check_out, publishing
from zoo.workflows.parts import Config, changed_settings, make_data, make_model, single_process
from zoo.workflows.summary import number
from zoo.workflows.unrecorded import is_study

log = logging.getLogger(__name__)

STUDY, FORMAT = "study.db", 1
DEFINING = ("model", "data", "fingerprint", "trainer", "seed", "objective", "horizon", "folds", "search")
"""The settings under which the trials of one study can be compared."""


def run(config: Config) -> None:
    check_number("trials", config["trials"], 1, whole=True)
    check_number("batch", config["batch"], 1, whole=True)
    check_choice("sampler", config["sampler"], SAMPLERS)
    workers = Workers(config["jobs"], config["cluster"])
    out = config["out"] and Path(config["out"]).expanduser()
    begun = bool(out) and (is_study(out / STUDY) or stopped(out, "study") is not None)
    asked = {**config, "overwrite": config["overwrite"] or begun}
    check_out(asked, (CONFIG, "model.ckpt", "metrics.json"))
    check_out(asked, ["best.yaml", "trials.csv", *([] if begun else [STUDY])], "study")
    if config["model"].get("select") == "auto" and config["objective"] != "closed_loop":
        config = {
            **config,
            "model": config["model"] | {"select": "one_step"},
        }  # rollouts would work against the objective
    model, data, fixed = make_model(config), make_data(config), changed_settings(config)
    ranges = {key: entry for key, entry in config["model"]["search"].items() if key not in fixed}
    for key in ranges.keys() - model.settings.keys():
        raise unknown("setting to search", key, model.settings)
    if not (space := read_space(ranges)):
        raise UserError("Every setting of the search space is fixed. Free one, or add model.search.KEY=[a,b].")
    objective = Objective.of(config["objective"], config["horizon"], data, config["folds"])
    base = Task(model.name, fixed | {"seed": config["seed"]}, single_process(config["trainer"]), objective, [])
    defined = train.complete(config, model, data) | {"search": ranges}

    label, go_on = f"tune-{model.name}-{data.name}", not config["overwrite"]
    with (
        publishing(config, label, "study", resumable=True, resume=go_on) as folder,
        _study(folder, go_on, objective.direction, {key: defined[key] for key in DEFINING}) as study,
    ):
        out, best_file = folder.out, folder.path / "best.yaml"
        done, steps = len(study.trials), (config["trials"], config["sampler"], config["batch"], workers)
        held = f"{len(objective.splits)} rolling folds" if len(objective.splits) > 1 else "the held-out range"
        log.info("Tuning %s by %s on %s; %d trials are in %s.", ", ".join(space), objective.name, held, done, out)
        for _ in tqdm(search(study, space, base, *steps), "trials", config["trials"], False, initial=done):
            folder.keep = folder.keep or bool(study.get_trials(deepcopy=False, states=[TrialState.COMPLETE]))
        best = _report(study, folder.path, objective)
        chosen = {key: defined[key] for key in ("model", "data", "trainer", "seed")}
        chosen["model"] |= best
        write_yaml(best_file, chosen)
        if folder.resumed or len(study.trials) > done or not (out / "metrics.json").exists():
            _train(compose("train", {"config": best_file, "out": str(folder.path), "overwrite": True}), data)
    log.info("\nThe study and its best run are in %s", out)


def _train(config: Config, data: SeriesData) -> None:
    try:
        log.info("%s", train.write_run(config, data)[1])
    except BaseException as error:
        error.__notes__ = ["The same command continues the study."]
        raise


@contextmanager
def _study(folder: Folder, go_on: bool, direction: StudyDirection, defined: dict[str, Any]) -> Iterator[optuna.Study]:
    """Open the draft's study, if it was started under the same settings. To `go_on`, it starts as the folder's."""
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    out, path = folder.out, folder.path / STUDY
    if is_study(out / STUDY):
        folder.updated.add(STUDY)
        if go_on and not path.exists():
            with atomic(path) as scratch:
                shutil.copyfile(out / STUDY, scratch)
    try:
        with warnings.catch_warnings(), ExitStack() as stack:
            warnings.simplefilter("ignore", optuna.exceptions.ExperimentalWarning)
            storage = optuna.storages.RDBStorage(URL.create("sqlite", database=str(path.resolve())).render_as_string())
            stack.callback(storage.engine.dispose)  # Windows moves no open file
            stack.callback(storage.remove_session)
            study = optuna.create_study(storage=storage, study_name="zoo", direction=direction, load_if_exists=True)
            stored = study.user_attrs.get("zoo")
            if stored is None or not study.trials:
                study.set_user_attr("zoo", {"format": FORMAT, **defined, "data": defined["data"] | {"path": None}})
            elif stored["format"] > FORMAT:
                raise UserError(f"The study in {out} is from a newer release. Upgrade extreme-zoo.")
            elif changed := differences(stored, defined, DEFINING) or differences(defined, stored, ["search"]):
                raise UserError(
                    f"The study in {out} was started with other data or settings ({', '.join(changed[:5])}). "
                    "Repeat its command, give another out, or overwrite=true to replace it."
                )
            yield study
    except DatabaseError as error:
        raise UserError(f"{path} cannot be used ({error.orig}). Check the disk, or give another out.") from None


def _report(study: optuna.Study, out: Path, objective: Objective) -> dict[str, Any]:
    """Write the table of trials and the plots, and return the best settings."""
    trials = study.trials
    values = np.array([one.value if one.state == TrialState.COMPLETE else np.nan for one in trials])
    table = pd.DataFrame([{"trial": one.number, "state": one.state.name.lower(), **one.params} for one in trials])
    table.insert(2, "value", values)
    table["cause"] = [one.user_attrs.get("cause", "") for one in trials]
    write_csv(table, out / "trials.csv")
    if np.isnan(values).all():
        raise UserError(f"No trial finished. The first failed with: {table.cause[0]}")
    save(history_figure(values, objective.name, objective.direction == StudyDirection.MAXIMIZE), out / "history.png")
    save(importance_figure(importances(study)), out / "importance.png")
    states = ", ".join(f"{count} {state}" for state, count in table.state.value_counts().items())
    best = ", ".join(f"{key}={number(value)}" for key, value in study.best_params.items()) or "the default settings"
    scores = f"{objective.name} {number(study.best_value)}, against {number(float(values[0]))} by default"
    log.info("Trials: %s. The best has held-out %s: %s.\n", states, scores, best)
    return study.best_params

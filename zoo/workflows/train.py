"""`zoo train`: fit a model, score it beside the baselines, and write the run folder."""

import logging
import shutil
import time
from pathlib import Path
from typing import Any

from datamodules.errors import UserError, check_number
from datamodules.module import SeriesData
from datamodules.reading import write_csv
from datamodules.splits import TEST, TRAIN, VAL
from zoo.analysis.evaluation import evaluate
from zoo.analysis.generation import score_paths
from zoo.analysis.scores import Scores
from zoo.core.checkpoint import plain
from zoo.core.forecaster import Forecaster, check_level
from zoo.core.training import train, trainer_options
from zoo.plots.forecast import backtest_figures
from zoo.plots.generation import generation_figures
from zoo.plots.style import save
from zoo.workflows.board import Board
from zoo.workflows.folder import CONFIG, WORK, check_out, discard, open_folder, read_yaml, write_json
from zoo.workflows.parts import Config, make_data, make_model, model_section
from zoo.workflows.summary import summary

log = logging.getLogger(__name__)

FIGURES = ("forecast", "scatter", "precision_recall", "reliability", "density", "fan", "phase", "dynamics")
FILES = ("metrics.json", "model.ckpt", "test_forecast.csv", "events.out.tfevents.*", WORK)
PRODUCTS = (*FILES, *(f"{name}.png" for name in FIGURES))


def run(config: Config) -> Path:
    """Returns the run folder. `metrics.json` is written last: a folder that has it is a finished run."""
    resumed = config["resume"] and Path(config["resume"]).expanduser()
    if resumed and (resumed / "metrics.json").exists():
        log.info("%s is finished; there is nothing to resume.", resumed)
        return resumed
    if not resumed:
        check_out(config, PRODUCTS)
    check_level(config["level"])
    check_number("score_rows", config["score_rows"], 1, whole=True)
    trainer_options(config["trainer"])
    model, data = make_model(config), make_data(config)
    if resumed and read_yaml(resumed / CONFIG) != _complete(config, model, data):
        raise UserError(
            f"The data or the settings differ from those that {resumed} was started with. Give resume=DIR alone, "
            "with the data as it was, or start a new run."
        )
    config = _complete(config, model, data)
    out = resumed or open_folder(config, f"{model.name}-{data.name}", PRODUCTS)
    sizes = [f"{(data.part == part).sum():,}" for part in (TRAIN, VAL, TEST)]
    log.info("%s on %s: %s training, %s validation and %s test rows → %s", model.name, data.name, *sizes, out)

    board, start = Board(out), time.perf_counter()
    try:
        train(model, data, config["trainer"], folder=out / WORK, logger=board, label=model.name)
    except UserError:
        # Resuming would only repeat the mistake, and the corrected command should find the folder free.
        if not resumed:
            board.finalize("failed")
            discard(out, PRODUCTS)
        raise
    except BaseException as error:
        error.add_note(f"To continue from the last finished epoch: zoo train resume={out}")
        raise
    seconds = time.perf_counter() - start
    model.save(out / "model.ckpt")
    metrics = _report(config, model, data, out, board, seconds)
    write_json(out / "metrics.json", metrics)
    shutil.rmtree(out / WORK)
    log.info("\n%s\n\nThe run is in %s", summary(model.name, metrics, model.schema), out)
    return out


def _complete(config: Config, model: Forecaster, data: SeriesData) -> dict[str, Any]:
    """The config with every default written out, so that it describes the run whatever later releases choose."""
    task = {key: getattr(data, key) for key in ("target", "inputs", "leads", "test_size", "val_size")}
    section = dict(config["data"]) | plain(task)
    if section.get("path"):
        section["path"] = str(Path(section["path"]).expanduser().resolve())
    return {
        **config,
        "model": model_section(model),
        "data": section,
        "resume": None,
        "fingerprint": data.fingerprint(),
    }


def _report(config: Config, model: Forecaster, data: SeriesData, out: Path, board: Board, seconds: float) -> Scores:
    evaluation = evaluate(model, data, config["level"], config["score_rows"])
    metrics, figures = evaluation.metrics | {"train/seconds": seconds}, {}
    if evaluation.test is not None:
        write_csv(evaluation.test.to_frame(), out / "test_forecast.csv")
        figures = backtest_figures(evaluation.test, model.schema, f"{model.name} on {data.name}", config["level"])
    if generation := score_paths(model, data):
        metrics |= generation.metrics
        figures |= generation_figures(generation, f"{model.name} on {data.name}")
    for name, figure in figures.items():
        save(figure, out / f"{name}.png")
    settings = {"model": model.name, "data": data.name, "seed": config["seed"]}
    for group in ("model", "data", "trainer"):
        settings |= {f"{group}.{k}": v for k, v in config[group].items() if k not in ("name", "path") and v is not None}
    board.report(settings, metrics, figures)
    return metrics

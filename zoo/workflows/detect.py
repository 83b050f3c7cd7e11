"""`zoo detect`: scores, events and plots for series or a field."""

import logging
from pathlib import Path

import numpy as np
import pandas as pd

from datamodules.errors import UserError, check_number
from datamodules.grids import is_netcdf, write_netcdf
from datamodules.reading import write_csv
from datamodules.storage import atomic
from zoo.anomalies.detection import OWN_KEYS, find
from zoo.anomalies.events import Figures
from zoo.anomalies.fields import FieldDetection
from zoo.anomalies.series import Detector
from zoo.loading import DETECTOR
from zoo.plots.anomalies import field_figures, series_figures
from zoo.plots.style import save
from zoo.storage.records import load
from zoo.workflows.config import resumed_config
from zoo.workflows.files import CONFIG, differences, flatten, write_json
from zoo.workflows.folder import check_out, open_folder, publishing, store_config
from zoo.workflows.parts import Config, changed_settings, make_model, model_section, reading_arguments, single_process

log = logging.getLogger(__name__)

LISTED = 5


def run(config: Config) -> Path:
    """Returns the run folder, or with an alarm exits with `alarm_status`."""
    check_number("alarm_status", config["alarm_status"], 0, 125, whole=True)
    if config["accept"] not in (None, False) and config["resume"] is None:
        raise UserError("accept= closes the open events of a run. Name it too: resume=FOLDER.")
    out, alarms = _start(config) if config["resume"] is None else _resume(config)
    if alarms and config["alarm_status"]:
        raise SystemExit(config["alarm_status"])
    return out


def _start(config: Config) -> tuple[Path, int]:
    check_out(config, (CONFIG, "scores.csv"))
    data, options = reading_arguments(config)
    model = make_model(config)
    if config["checkpoint"] is not None:
        if model.name != "esn" or changed_settings(config):
            raise UserError("checkpoint= decides the model and its settings. Leave out model= and its keys.")
        model = load(config["checkpoint"])
    found = find(data, options, model, {key: config[key] for key in OWN_KEYS}, single_process(config["trainer"]))
    if found.scores.empty:
        raise UserError(
            f"No row is left to score after a normal stretch of {found.settings.normal:,}. Lower normal=, or if the "
            "series has many gaps, raise data.max_gap."
        )
    name = Path(data).stem
    complete = {**config, **found.settings.as_config(), "model": model_section(model)}
    with open_folder(complete, f"detect-{name}") as folder:
        write_csv(found.scores, folder.path / "scores.csv")
        write_csv(found.anomalies, folder.path / "anomalies.csv")
        if isinstance(found, FieldDetection):
            _write_cells(found, folder.path, is_netcdf(data))
            figures = field_figures(found, f"{model.name} on {name}")
        else:
            figures = series_figures(found, f"{model.name} on {name}")
            found.save(folder.path / DETECTOR)
        for key, figure in figures.items():
            save(figure, folder.path / f"{key}.png")
        write_json(folder.path / "metrics.json", found.metrics | (news := _news(found, found.scores, found.anomalies)))
    log.info("%s\n\nThe run is in %s", "\n".join(_summary(found)), folder.out)
    return folder.out, news["detect/alarms"]


def _resume(config: Config) -> tuple[Path, int]:
    """Score the rows that have come since the run in `resume`, and put the result in its place."""
    folder, (data, _) = Path(config["resume"]).expanduser(), reading_arguments(config)
    if not (folder / DETECTOR).is_file():
        raise UserError(f"resume={folder} holds no {DETECTOR}. Run `zoo detect` on series into it first, with out=.")
    if config["out"] is not None and Path(config["out"]).expanduser().resolve() != folder.resolve():
        raise UserError("resume= goes on in its own folder. Leave out out=, or copy the folder first.")
    stored = resumed_config(folder)
    changed = differences(stored, config, [*OWN_KEYS, "checkpoint", "model", "trainer", "seed", "data"])
    # data=FILE starts the data's keys afresh, and the detector remembers them.
    if changed := [key for key in changed if not key.startswith("data.") or flatten(config).get(key) is not None]:
        raise UserError(f"A run goes on with its own settings, and {changed[0]} differs. Leave it out, or start anew.")
    config = {**config, "out": str(folder), "data": stored["data"] | {"path": config["data"].get("path")}}
    with publishing(config, "detect") as run:  # it holds the folder's lock, so two jobs cannot score the same rows
        found = Detector.load(folder / DETECTOR)
        if (accept := config["accept"]) not in (None, False):
            log.info("Accepted as normal: %d open.", found.accept(None if accept is True else str(accept)))
        before = found.anomalies
        scores = found.catch_up(data).dropna(subset="normality").drop(columns="alarm")
        events, keys = found.anomalies, [key for key in ("start", "id") if key in before]
        new = events[~pd.MultiIndex.from_frame(events[keys]).isin(pd.MultiIndex.from_frame(before[keys]))]
        news = _news(found, scores, new)
        store_config(config | {"accept": None}, run)
        write_csv(scores, run.path / "scores.csv")
        write_csv(events, run.path / "anomalies.csv")
        for key, figure in series_figures(found, f"New rows of {Path(data).stem}").items():
            save(figure, run.path / f"{key}.png")
        found.save(run.path / DETECTOR)
        write_json(run.path / "metrics.json", {"detect/rows": len(scores), "detect/events": len(events)} | news)
    if scores.empty and accept in (None, False):
        log.warning("%s has no new row to score. If one was due, its sensor or its logger may have stopped.", data)
    lines = [f"New rows scored: {len(scores):,}. New anomalies: {len(new):,}. Open: {news['detect/open']:,}."]
    log.info("\n".join(lines + _listed(events[events["open"] | events.index.isin(new.index)])))
    return folder, news["detect/alarms"]


def _news(found: Detector | FieldDetection, scores: pd.DataFrame, new: pd.DataFrame) -> dict[str, int]:
    """What a scheduled job asks of its rows."""
    return {
        "detect/alarms": int((scores["normality"] < found.settings.alarm).sum()),
        "detect/new_events": len(new),
        "detect/open": int(np.sum(found.anomalies.get("open", 0))),
    }


def _listed(events: pd.DataFrame) -> list[str]:
    worst = events.nsmallest(LISTED, "normality").sort_index()
    return [worst.to_string(index=False, formatters={"normality": "{:.2g}".format})] if len(events) else []


def _write_cells(found: FieldDetection, out: Path, netcdf: bool) -> None:
    write_csv(found.counts.stack().dropna().astype(int).rename("count").reset_index(), out / "counts.csv")
    with atomic(out / "normality.npy") as scratch:
        np.save(scratch, found.normality)
    if netcdf:
        arrays = {"normality": found.normality, "count": found.counts.to_numpy()}
        write_netcdf(found.field, arrays, out / "anomalies.nc")


def _summary(found: Detector | FieldDetection) -> list[str]:
    settings, metrics, events = found.settings, found.metrics, found.anomalies
    mode = f", refitted on the last {settings.window:,}" if settings.window else ""
    rule = f"a budget of one false event in {settings.budget:,.0f} rows"
    if settings.score == "thesis":
        rule = f"windows of {settings.short} and {settings.long}"
    lines = [
        f"The first {settings.normal:,} rows are taken as normal{mode}; {metrics['detect/rows']:,} were scored, with a "
        f"horizon of {settings.horizon} and {rule}.",
        f"Anomalies: {len(events):,}" + (f"; the {LISTED} least normal:" if len(events) > LISTED else ""),
    ]
    lines += _listed(events)
    if "detect/found" in metrics:
        lines += [
            _against_labels(metrics, key, name) for key, name in (("detect", "Model"), ("moving_mean", "Moving mean"))
        ]
    if "detect/rmse_step" in metrics:
        rmse = {key.replace("/rmse", "").replace("_", " "): value for key, value in metrics.items() if "rmse" in key}
        lines.append(
            "RMSE: " + ", ".join(f"{key.replace('detect', 'model')} {value:.3g}" for key, value in rmse.items())
        )
    return lines


def _against_labels(metrics: Figures, key: str, name: str) -> str:
    found, labelled, false = (metrics[f"{key}/{one}"] for one in ("found", "labelled", "false_alarms"))
    words = {"delay": "mean delay", "iou": "overlap with the region", "iou_onset": "at its onset"}
    shown = {what: metrics.get(f"{key}/{one}") for one, what in words.items()}
    more = "".join(f", {what} {value:.3g}" for what, value in shown.items() if value is not None)
    return f"{name}: found {found} of {labelled} labelled, false alarms {false}{more}"

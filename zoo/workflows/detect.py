"""`zoo detect`: scores, events and plots for series or a field."""

import logging
from dataclasses import asdict
from pathlib import Path

import numpy as np

from datamodules.errors import UserError
from datamodules.grids import is_netcdf, write_netcdf
from datamodules.reading import write_csv
from datamodules.storage import atomic
from zoo.anomalies.detection import OWN_KEYS, find
from zoo.anomalies.events import Figures
from zoo.anomalies.fields import FieldDetection
from zoo.anomalies.series import Detector
from zoo.plots.anomalies import field_figures, series_figures
from zoo.plots.style import save
from zoo.storage.registry import load
from zoo.workflows.files import CONFIG, write_json
from zoo.workflows.folder import check_out, open_folder
from zoo.workflows.parts import Config, changed_settings, make_model, model_section, reading_arguments, single_process

log = logging.getLogger(__name__)

LISTED = 5


def run(config: Config) -> Path:
    """Returns the run folder."""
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
    complete = {**config, **asdict(found.settings), "model": model_section(model)}
    with open_folder(complete, f"detect-{name}") as folder:
        write_csv(found.scores, folder.path / "scores.csv")
        write_csv(found.anomalies, folder.path / "anomalies.csv")
        if isinstance(found, FieldDetection):
            _write_cells(found, folder.path, is_netcdf(data))
            figures = field_figures(found, f"{model.name} on {name}")
        else:
            figures = series_figures(found, f"{model.name} on {name}")
        for key, figure in figures.items():
            save(figure, folder.path / f"{key}.png")
        write_json(folder.path / "metrics.json", found.metrics)
    log.info("%s\n\nThe run is in %s", "\n".join(_summary(found)), folder.out)
    return folder.out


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
    lines = [
        f"The first {settings.normal:,} rows are taken as normal{mode}; {metrics['detect/rows']:,} were scored, with a "
        f"horizon of {settings.horizon} and windows of {settings.short} and {settings.long}.",
        f"Anomalies: {len(events):,}" + (f"; the {LISTED} least normal:" if len(events) > LISTED else ""),
    ]
    if len(events):
        worst = events.nsmallest(LISTED, "normality").sort_index()
        lines.append(worst.to_string(index=False, formatters={"normality": "{:.2g}".format}))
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

"""`zoo transition`: the forecast of a level's crossing, or the evaluation of such forecasts."""

import logging
from pathlib import Path
from typing import Any

from datamodules.errors import UserError
from datamodules.loading import load
from datamodules.reading import write_csv
from zoo.parallel import Workers
from zoo.plots.style import save
from zoo.plots.transition import fan_figure, plot_scores
from zoo.transitions import evaluation, forecast
from zoo.transitions.committee import Committee
from zoo.transitions.indicators import NAMES
from zoo.transitions.record import with_driver
from zoo.workflows.files import write_json
from zoo.workflows.folder import check_out, open_folder
from zoo.workflows.parts import Config, reading_arguments

log = logging.getLogger(__name__)


def run(config: Config) -> None:
    check_out(config)
    job, unset = (_evaluate, evaluation.DEFAULTS) if config["evaluate"] else (_forecast, forecast.DEFAULTS)
    config = dict(config) | {key: value for key, value in unset.items() if config[key] is None}
    settings = {key: value for key, value in config["model"].items() if key not in ("name", "search")}
    keys = {key: config[key] for key in ("members", "paths", "rule", "noise", "seed")}
    job(
        config, Committee(config["model"]["name"], settings, **keys, workers=Workers(config["jobs"], config["cluster"]))
    )


def _forecast(config: Config, committee: Committee) -> None:
    data, options = reading_arguments(config)
    keys = {key: config[key] for key in ("method", "drift", "level", "origin", "horizon", "history")}
    dataset = load(data, **with_driver(options, config["driver"], data))
    result, name = forecast.forecast(dataset, committee, **keys), Path(data).stem
    with open_folder(config, f"transition-{name}") as folder:
        write_csv(result.forecast, folder.path / "transition.csv")
        save(fan_figure(result, name), folder.path / "transition.png")
        write_json(folder.path / "transition.json", result.summary)
    print(_report(result.summary))
    log.info("Wrote %s", folder.out)


def _report(summary: dict[str, Any]) -> str:
    probability, source = summary["probability"], summary["paths_from"]
    chance = f"{probability:.2f}" if probability >= 0.01 else f"{probability:.1g}"
    if not probability:
        chance = f"below {1 / summary['paths']:.1g}"
    lines = [
        summary["cannot_tell"] and "Cannot tell: the level lies outside the record, which shows no clear way there.",
        "Probability {chance} of crossing {level:g} in the {horizon} steps after row {origin}.",
        summary["crossing_median"] and "If so, at row {crossing_median} (90 %: {crossing_q05} to {crossing_q95}).",
        summary["extrapolated"] and not summary["cannot_tell"] and "It extrapolates: x has never been at the level.",
        summary["base_rate"] and "The record's own base rate is {base_rate:.2g}.",
        summary["crossing_actual"] and "The data crosses at row {crossing_actual}.",
        source == "committee"
        and "{members_kept} of {members} members voted. They follow held-out x for {reach:.0f} of {reach_limit} steps.",
        (summary.get("resampled_after") or summary["horizon"]) < summary["horizon"]
        and "After {resampled_after} steps the paths follow the drift under resampled past forcing.",
        source == "langevin"
        and "The forcing is taken as random. The drift is changing with probability {drift_changes:.2f}.",
        *(
            f"Trend of the {name}: tau = {summary[f'{name}_trend']:.2f} (p = {summary[f'{name}_p_value']:.2g})."
            for name in NAMES
            if summary[f"{name}_trend"] is not None
        ),
    ]
    return "\n".join(line.format(**summary, chance=chance) for line in lines if line)


def _evaluate(config: Config, committee: Committee) -> None:
    if config["origin"] is not None or config["method"] != "forcing":
        raise UserError("evaluate=true chooses its own origins and runs every method. Leave out origin and method.")
    data, options = reading_arguments(config)
    options = with_driver(options, config["driver"], data)
    protocol = evaluation.Protocol(**{key: config[key] for key in ("events", "leads", "slack", "history", "fits")})
    cases, dataset = evaluation.find_cases(evaluation.runs_of(data, **options), config["level"], protocol)
    drift = dataset.drift if config["drift"] is None else config["drift"]
    forecasts = evaluation.evaluate(cases, committee, drift, forecast.level_of(dataset, config["level"]), protocol)
    scores, summary, name = evaluation.score(forecasts), evaluation.summarise(forecasts), Path(data).stem
    with open_folder(config, f"transition-{name}") as folder:
        out = folder.path
        write_csv(forecasts, out / "cases.csv")
        write_csv(scores, out / "scores.csv")
        plot_scores(scores, f"{name}: {len(cases)} transitions and {len(cases)} quiet windows", out / "scores.png")
        write_json(out / "transition.json", summary)
    print(scores.sort_values("lead", kind="stable").to_string(index=False, float_format="{:.3f}".format, na_rep="-"))
    print(f"Longest lead at which the method clearly beats every baseline: {summary['longest_lead'] or 'none'}")
    log.info("Wrote %s", folder.out)

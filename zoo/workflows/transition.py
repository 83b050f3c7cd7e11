"""`zoo transition`: the forecast of a level's crossing, or the evaluation of such forecasts."""

import logging
from pathlib import Path

from datamodules.errors import UserError
from datamodules.loading import load
from datamodules.reading import write_csv
from zoo.parallel import Workers
from zoo.plots.transition import plot_fan, plot_scores
from zoo.transitions import evaluation, forecast
from zoo.transitions.committee import Committee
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
    result, name = forecast.forecast(load(data, **options), committee, **keys), Path(data).stem
    summary = result.summary
    with open_folder(config, f"transition-{name}") as folder:
        write_csv(result.forecast, folder.path / "transition.csv")
        plot_fan(result, name, folder.path / "transition.png")
        write_json(folder.path / "transition.json", summary)
    lines = [
        "Probability {probability:.2f} of crossing {level:g} in the {horizon} steps after row {origin}.",
        result.probability and "If so, at row {crossing_median} (90 %: {crossing_q05} to {crossing_q95}).",
        summary["crossing_actual"] and "The data crosses at row {crossing_actual}.",
        "reach" in summary
        and "{members_kept} of {members} members voted. They follow held-out x for {reach:.0f} of {reach_limit} steps.",
    ]
    print("\n".join(line.format(**summary) for line in lines if line))
    log.info("Wrote %s", folder.out)


def _evaluate(config: Config, committee: Committee) -> None:
    if config["origin"] is not None or config["method"] != "forcing":
        raise UserError("evaluate=true chooses its own origins and runs every method. Leave out origin and method.")
    data, options = reading_arguments(config)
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

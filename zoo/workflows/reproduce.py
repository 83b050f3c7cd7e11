"""`zoo reproduce`: rerun the papers' experiments, and write one table."""

import json
import logging
import re
from collections.abc import Iterator
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from datamodules.errors import check_choice, check_number
from datamodules.reading import write_csv
from datamodules.storage import write_text
from zoo.parallel import Workers
from zoo.resources import choices
from zoo.workflows.batch import SECONDS, Job, run_jobs
from zoo.workflows.config import compose
from zoo.workflows.files import read_yaml
from zoo.workflows.folder import out_folder, publishing
from zoo.workflows.parts import Config
from zoo.workflows.summary import number

log = logging.getLogger(__name__)

Case = dict[str, Any]
"""An entry of a paper's `cases`; docs/architecture.md describes its keys."""
HEADER = ("Experiment", "Figure", "Paper", "Ours", "Seeds", "Best baseline", "Target", "CPU s")


def run(config: Config) -> None:
    files = {name: read_yaml(path) for name, path in choices("experiment").items()}
    papers = {name: file for name, file in files.items() if "cases" in file}
    names = config["papers"] if isinstance(config["papers"], list) else str(config["papers"]).split(",")
    names = sorted(papers, key=lambda name: papers[name]["order"]) if names == ["all"] else names
    for name in names:
        check_choice("paper", name, papers)
    if config["seeds"] is not None:
        check_number("seeds", config["seeds"], 1, whole=True)
    workers, out = Workers(config["jobs"], config["cluster"]), out_folder(config, "reproduce")
    cases = [(name, papers[name]["shared"] | case) for name in names for case in papers[name]["cases"]]
    cases = [(name, case) for name, case in cases if not config["quick"] or case["quick"] is not None]
    jobs = [_jobs(case, out / (f"{name}-quick" if config["quick"] else name), config) for name, case in cases]
    every = {job.out: job for ours, naive in jobs for job in ours + naive}
    log.info("%d runs; the same command with out=%s continues them.", len(every), out)
    run_jobs(list(every.values()), workers)

    rows = [row for (name, case), both in zip(cases, jobs, strict=True) for row in _rows(name, case, *both)]
    table = pd.DataFrame(rows)
    text = "\n".join(f"## {papers[name]['title']}\n\n{_markdown(table[table.paper == name])}" for name in names)
    if config["quick"]:
        text = f"Quick mode: one seed, small models and short series. These are not the results.\n\n{text}"
    with publishing({**config, "out": out}, "", "results") as folder:
        write_csv(table, folder.path / "results.csv")
        write_text(folder.path / "results.md", text)
    print(text)


def _jobs(case: Case, folder: Path, config: Config) -> tuple[list[Job], list[Job]]:
    """A run for each seed, and the runs that hold the naive baseline: the same ones, unless the case says not."""
    settings = case["settings"] | (case["quick"] if config["quick"] else {})
    seeds = range(config["seeds"] or (1 if config["quick"] else case["seeds"]))
    label = re.sub(r"\W+", "-", case["label"]).strip("-")

    def job(name: str, changes: dict[str, Any]) -> Job:
        kept = {key: value for key, value in settings.items() if not (key.startswith("model.") and "model" in changes)}
        return Job(case["command"], compose(case["command"], kept | changes), folder / f"{label}-{name}")

    ours = [job(f"seed{seed}", dict.fromkeys(case["seeded"], seed)) for seed in seeds]
    return ours, [job("naive", case["naive"])] if "naive" in case else ours


def _values(case: Case, jobs: list[Job], keys: str | list[str] | None, figure: Case) -> pd.Series:
    """A figure in each run. Where several keys or a pattern are given, it is that of the one with the best mean."""
    if not keys:
        return pd.Series([np.nan])
    results = pd.DataFrame([json.loads((job.out / case["file"]).read_bytes()) for job in jobs])
    patterns = [keys] if isinstance(keys, str) else keys
    found = [key for one in patterns for key in [key for key in results if fnmatchcase(key, one)] or [one]]
    values = results[found].astype(float)
    best = values.mean(skipna=False).sort_values(ascending=figure.get("better") != "higher").index[0]
    return values[best] / (results[figure["over"]] if "over" in figure else 1)


def _rows(paper: str, case: Case, jobs: list[Job], naive_jobs: list[Job]) -> Iterator[dict[str, Any]]:
    seconds = np.mean([float((job.out / SECONDS).read_text()) for job in jobs])
    for figure in case["figures"]:
        ours = _values(case, jobs, figure["key"], figure)
        naive = _values(case, naive_jobs, figure.get("baseline"), figure)
        low, high = figure.get("at_least", -np.inf), figure.get("at_most", np.inf)
        aimed = np.isfinite(low) or np.isfinite(high)
        yield {
            "paper": paper,
            "experiment": case["label"],
            "figure": figure["label"],
            "published": figure.get("paper"),
            "ours": ours.mean(skipna=False),
            "ours_sd": ours.std(skipna=False),
            "seeds": len(jobs),
            "baseline": naive.mean(skipna=False),
            "at_least": figure.get("at_least"),
            "at_most": figure.get("at_most"),
            "met": bool(low <= ours.mean(skipna=False) <= high) if aimed else None,
            "cpu_seconds": seconds,
        }


def _markdown(table: pd.DataFrame) -> str:
    lines = [HEADER, ["---"] * len(HEADER)]
    for row in table.itertuples():
        ours = number(row.ours) + (f" ± {number(float(f'{row.ours_sd:.2g}'))}" if pd.notna(row.ours_sd) else "")
        limits = [f"{sign} {number(float(x))}" for sign, x in (("≥", row.at_least), ("≤", row.at_most)) if pd.notna(x)]
        target = f"{', '.join(limits)}: {'met' if row.met else '**missed**'}" if limits else "–"
        cells = (
            number(row.published),
            ours,
            str(row.seeds),
            number(round(row.baseline, 9)),
            target,
            f"{row.cpu_seconds:.0f}",
        )
        lines.append([row.experiment, row.figure, *cells])
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)

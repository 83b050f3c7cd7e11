"""Rolling backtests: forecasts from many origins, by models that are fitted anew every so often."""

import logging
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import joblib
import numpy as np
import pandas as pd
from tqdm import tqdm

from datamodules.dataset import Dataset
from datamodules.errors import UserError, check_number, silenced, unknown
from datamodules.keys import TASK_KEYS
from datamodules.known import load_with_known
from datamodules.loading import Data, check_options, is_named, option_keys
from datamodules.module import SeriesData
from datamodules.outliers import as_missing, find_outliers
from datamodules.panel import are_runs, observed_values, series_index, series_names
from datamodules.reading.cells import shown
from datamodules.related import load_related
from datamodules.splits import check_size
from datamodules.storage import atomic
from datamodules.threshold import resolve_threshold
from zoo.core.forecaster import Forecaster
from zoo.evaluation.backtest import Backtest
from zoo.evaluation.entrants import FLAT, Entry, as_entries, baselines_for, entrants, setting_keys
from zoo.evaluation.origins import Origins, Pass
from zoo.evaluation.refits import Notes, Refit, run_refit
from zoo.evaluation.truths import beside_truths
from zoo.forecasting.forecasts import Request, check_level
from zoo.metrics.quantiles import HUB_LEVELS
from zoo.parallel import Workers
from zoo.plain import plain
from zoo.training.trainer import trainer_options

log = logging.getLogger(__name__)

HORIZON, FITS, MOST_STEPS = 4, 6, 20_000
MOST_DIRECT, ROWS_A_LEAD = 16, 6
"""Each step is a lead of its own up to this horizon, if the series has so many rows for each."""


def backtest(
    model: Entry | Sequence[Entry],
    data: Data,
    horizon: int | None = None,
    *,
    start: Any = None,
    end: Any = None,
    step: int | None = None,
    refit: int | None = None,
    level: float = 0.9,
    quantiles: Sequence[float] | None = None,
    baselines: Sequence[str] | None = None,
    trainer: dict[str, Any] | None = None,
    seed: int = 0,
    jobs: int = 1,
    cluster: str | None = None,
    **settings: Any,
) -> Backtest:
    """Forecast from many past origins, with nothing that came later, and score the models beside the baselines.

    Args:
        model: One or a list: a name such as "esn", a dict of `name` and settings, or a model that is not fitted yet.
            A fitted model, a checkpoint or a pretrained name is used as it is.
        data: A DataFrame, Series or array, a path, or a name from `zoo list`.
        horizon: The steps after each origin; by default the longest of `leads` or of a named data set's, or else 4.
        start, end: The first and the last origin, which is the time of the last row that a forecast may use. By
            default the test range, or with `as_of` every version.
        step: Take every so many origins. By default all, or as many as leave 500.
        refit: Fit anew after so many origins, or with 0 only at the first. By default there are at most 6 fits.
        level: The share of outcomes that `lower` and `upper` should enclose.
        quantiles: The levels that get a column; by default the forecast hubs' 23.
        baselines: Those beside `persistence`; by default `linear`, and `seasonal` where the data spans two seasons.
        trainer: Arguments of Lightning's Trainer.
        seed: The models' seed.
        jobs, cluster: Local processes, or the address of a Dask scheduler.
        settings: The `model.*` and `data.*` keys without their prefix, such as `units=300`, `threshold=60` or
            `as_of="issue"`.
    """
    entries, workers = as_entries(model), Workers(jobs, cluster)
    own, others = setting_keys(entries), [*TASK_KEYS, *option_keys(data)]
    for key in settings.keys() - {*own, *others}:
        raise unknown("setting", key, dict.fromkeys([*own, *others]))
    models = entrants(entries, {key: settings.pop(key) for key in own if key in settings}, seed)
    keys = {"start": start, "end": end, "step": step, "refit": refit, "level": level, "quantiles": quantiles}
    return Rolling(models, data, settings, horizon, baselines=baselines, trainer=trainer, **keys).run(workers)


def leads_for(dataset: Dataset, horizon: int, named: bool) -> list[int]:
    """The leads of a fit that is to forecast every step up to a horizon, where the user gave none.

    On noisy series a lead for each step usually beats a rollout, but each costs a readout and some rows.
    """
    rolls = {*dataset.target} <= {*(dataset.inputs or dataset.target)}
    if named and (horizon == dataset.leads[-1] or (rolls and dataset.leads[0] == 1)):
        return list(dataset.leads)
    direct = horizon <= min(MOST_DIRECT, dataset.table.lengths.max() // ROWS_A_LEAD)
    return list(range(1, horizon + 1)) if direct or not rolls else [1]


class Rolling:
    """A backtest that is checked and ready to run. `options` are the `data.*` keys; see `backtest` for the others."""

    def __init__(
        self,
        models: Mapping[str, Forecaster],
        data: Data,
        options: Mapping[str, Any],
        horizon: int | None = None,
        *,
        start: Any = None,
        end: Any = None,
        step: int | None = None,
        refit: int | None = None,
        level: float = 0.9,
        quantiles: Any = None,
        baselines: Sequence[str] | None = None,
        trainer: dict[str, Any] | None = None,
    ) -> None:
        horizon, step, refit, self.level = plain([horizon, step, refit, level])
        check_level(self.level)
        self.quantiles = np.ravel(HUB_LEVELS if quantiles is None else np.array(quantiles, dtype=object)).tolist()
        for quantile in self.quantiles:
            check_number("quantiles", plain(quantile), 0.000001, 0.999999)
        self.trainer, named = trainer_options(trainer), is_named(data)
        dataset = self._load(data, {key: value for key, value in options.items() if value is not None})
        leads = self.options.get("leads")
        if horizon is None and leads is not None:
            horizon = SeriesData(dataset, **self.options).leads[-1]
        self.horizon = horizon if horizon is not None else dataset.leads[-1] if named else HORIZON
        check_number("horizon", self.horizon, 1, MOST_STEPS, whole=True)

        def task(past: Dataset) -> SeriesData:
            with silenced():
                return SeriesData(past, **{"leads": leads_for(past, self.horizon, named)} | self.options)

        self.origins = Origins.of(dataset, start, end, step, self.horizon, task)
        try:
            first = task(self.origins.past(0))
        except UserError as error:
            raise UserError(
                f"At the first origin, {shown(self.origins.times[0])}, which start= sets: {error}"
            ) from None
        self.options["leads"], self.rule, self.tail = list(first.leads), first.rule, first.tail
        check_number("refit", refit := math.ceil(len(self.origins) / FITS) if refit is None else refit, 0, whole=True)
        numbers, size = range(len(self.origins)), refit or len(self.origins)
        self.blocks = [numbers[at : at + size] for at in numbers[::size]]
        for label, model in models.items():
            self._check(label, model, first)
        self.baselines = {
            name: one for name, one in baselines_for(first.table, baselines).items() if name not in models
        }
        self.models = {**models, **self.baselines}

    def fingerprint(self) -> str:
        """Equal where the tasks of a stopped backtest still hold: the same data, origins and checkpoints."""
        dataset, related = self.origins.dataset, self.options.get("related")
        tables = [dataset.table, *([related.table] if related else [])]
        parts: list[Any] = [(one.values, one.observed, one.bounds, str(one.ids), str(one.time[0])) for one in tables]
        parts += [(dataset.versions.rows.values, dataset.versions.since)] if dataset.versions else []
        parts += [one.numpy(force=True) for model in self.models.values() for one in model.state_dict().values()]
        return str(joblib.hash([parts, str(list(self.origins.times)), str(self.blocks), str(list(self.models))]))[:16]

    def run(self, workers: Workers, folder: Path | None = None) -> Backtest:
        """Each finished task is kept in `folder`, and one that is there already is not run again."""
        labels, said = list(self.models), Notes()
        tasks = [(block, number) for block in range(len(self.blocks)) for number in range(len(labels))]
        paths = {task: folder / "{}-{}.parquet".format(*task) for task in tasks} if folder else {}
        parts = {task: pd.read_parquet(path) for task, path in paths.items() if path.exists()}
        missing = [task for task in tasks if task not in parts]
        results = zip(missing, workers.map(run_refit, self._refits(missing)), strict=True)
        for task, (frame, notes) in tqdm(results, "fits", len(tasks), False, initial=len(parts), disable=None):
            parts[task] = frame
            if folder:
                with atomic(paths[task]) as scratch:
                    frame.to_parquet(scratch)
            said = {line: f"{labels[task[1]]}: {note}" for line, note in notes.items()} | said
        for note in said.values():
            log.warning("%s", note)
        frames = {label: pd.concat([parts[task] for task in tasks if labels[task[1]] == label]) for label in labels}
        forecasts = beside_truths(frames, self.models, self.origins, self.options["outliers"], self.quantiles)
        return Backtest(forecasts, list(self.baselines), self.level, self.tail, self.origins.dataset)

    def _load(self, data: Data, options: dict[str, Any]) -> Dataset:
        """Read the data and the related series once, and set `options` to the keys of each fit."""
        if isinstance(data, SeriesData):
            raise UserError("A rolling backtest makes its own splits. Give it the data itself, with its settings.")
        if options.pop("test_noise", 0):
            raise UserError("data.test_noise has no effect on a rolling backtest. Leave it out, or use `zoo train`.")
        keys = {key: options.pop(key) for key in TASK_KEYS if key in options}
        check_options(data, options)
        columns = [keys.pop(key, None) for key in ("target", "inputs", "known")]
        dataset, known = load_with_known(data, columns[0], columns[1], columns[2], keys.get("seed", 0), options)
        check_size("data.test_size", test_size := keys.pop("test_size", dataset.test_size))
        inputs, table, future = dataset.inputs or dataset.target, dataset.table, None
        if "related" in keys:
            related = load_related(keys["related"], dataset, inputs, options)
            keys["related"] = Dataset(related, dataset.target, related.columns)
        elif dataset.continuations is not None and keys.get("scale", "auto") == "auto":
            keys["scale"] = "shared"
        if known and not dataset.versions:
            log.warning(
                "The future of %s is taken from the data's later rows. If those were observed rather than planned or "
                "forecast, the skill is an upper bound.",
                ", ".join(known),
            )
            at = table.locate(known)
            future = replace(table, values=table.values[:, at], observed=table.observed[:, at], columns=known)
        self.edges = plain(keys.pop("threshold")) if np.ndim(keys.get("threshold")) else None
        if self.edges is not None and len(self.edges) != len(dataset.target):
            raise UserError(f"threshold={self.edges} is not possible: give one value, or one for each target.")
        for edge in self.edges or ():
            check_number("threshold", edge)
        outliers = "keep" if is_named(data) else "drop"
        self.options = {"outliers": outliers, **keys, "known": known or None, "test_size": 0}
        return replace(dataset, test_size=test_size, future=future, continuations=None, anomalies=None)

    def _check(self, label: str, model: Forecaster, data: SeriesData) -> None:
        if model.bound and model.schema.tail != data.tail:
            raise UserError(f"{label} looks for extremes in the {model.schema.tail} tail. Set data.tail to that.")
        if model.bound and len(model.schema.known) > len(data.known):
            raise UserError(f"{label} needs the future of {', '.join(model.schema.known)}. Name it with data.known.")
        if model.bound:
            model.errors()

    def _refits(self, tasks: list[tuple[int, int]]) -> Iterator[Refit]:
        table = self.origins.dataset.table
        request = Request(self.level, sorted({*HUB_LEVELS.tolist(), *self.quantiles}), None)
        series = pd.Index(series_names(table))
        for block in dict.fromkeys(block for block, _ in tasks):
            past = replace(self.origins.past(self.blocks[block][0]), future=None)
            passes = self.origins.passes(self.blocks[block], self.options["outliers"] == "drop")
            shared = passes, self.horizon, request, self._thresholds(passes, series), series, table.time[0]
            for number, (label, model) in enumerate(self.models.items()):
                if (block, number) in tasks:
                    options = self.options | ({"related": None} if label in (FLAT, "seasonal") else {})
                    yield Refit(label, model, past, options, self.trainer, *shared)

    def _thresholds(self, passes: list[Pass], series: pd.Index) -> np.ndarray:
        """[series, targets], from the data at a fit's origin; for a series that begins later, at its first origin."""
        dataset, scale = self.origins.dataset, self.options.get("scale", "auto")
        found = np.full((len(series) + 1, len(dataset.target)), np.nan)  # the last is for series that the truth lacks
        found[:] = np.nan if self.edges is None else self.edges
        for one in passes:
            if np.isfinite(found[:-1]).all():
                break
            table = self.origins.past(one.numbers[0]).table
            if self.options["outliers"] == "drop":
                table = as_missing(table, find_outliers(table, table.locate(dataset.target)))
            values, numbers = observed_values(table, dataset.target), series.get_indexer(pd.Index(series_names(table)))
            own = scale == "own" or (scale == "auto" and ("related" in self.options or not are_runs(table, values)))
            edges = resolve_threshold(self.rule, self.tail, values, series_index(table) if own else None)[0]
            found[numbers] = np.where(np.isnan(found[numbers]), edges, found[numbers])
        return found

"""A fitted model's scores on the validation and test ranges, beside the baselines."""

import logging
from dataclasses import dataclass

import numpy as np

from datamodules.module import SeriesData
from datamodules.splits import TEST, TRAIN, VAL
from datamodules.threshold import beyond
from zoo.core.forecaster import Forecaster
from zoo.data.inputs import row_thresholds
from zoo.data.seen import without_seen_test
from zoo.evaluation.rollouts import Rollouts, roll_out
from zoo.evaluation.scores import Scores, score, skill
from zoo.evaluation.warnings import Warnings, issue_warnings
from zoo.forecasting.backtest import LOSSES, forecast_rows, validation_forecasts
from zoo.forecasting.forecasts import Forecasts, Request
from zoo.metrics.significance import diebold_mariano
from zoo.models.seasonal import spans_two_seasons
from zoo.storage.registry import create
from zoo.training.trainer import train

log = logging.getLogger(__name__)

ANALOGUE_ROWS = 500
BASELINE_SCORES = ("rmse", "mae", "nrmse", "skill", "auc_pr", "extreme_rmse", "brier", "coverage", *LOSSES)


@dataclass(frozen=True)
class Evaluation:
    """What a run reports.

    Attributes:
        metrics: Flat: `val/…`, `test/…`, `baseline/NAME/…` on the test range, and the model's diagnostics.
        test: The backtest, or None without a test range.
        warnings: Those over a horizon, likewise.
        rollouts: Those over the test range, for a model that can roll out.
    """

    metrics: Scores
    test: Forecasts | None
    warnings: Warnings | None = None
    rollouts: Rollouts | None = None


def fit_baselines(data: SeriesData) -> dict[str, Forecaster]:
    """The last value and the linear model; the value a season ago, where the data spans two; and the nearest analogue,
    where the series repeats itself closely enough to beat the last value by far."""
    baselines = {
        name: create(name) for name in ("persistence", *["seasonal"] * spans_two_seasons(data.table), "linear")
    }
    if {*data.target} <= {*data.inputs} and not data.distinct and np.sum(data.part == TRAIN) >= ANALOGUE_ROWS:
        (analogue := create("analogue")).calibrates = False
        analogue.bind(data.first_series(ANALOGUE_ROWS, VAL))
        if analogue.plan["loss"] < 0.5:
            baselines["analogue"] = create("analogue", window=analogue.plan["window"])
    for model in baselines.values():
        model.measured_steps = 1
        train(model, data)
    return baselines


def evaluate(
    model: Forecaster, data: SeriesData, level: float = 0.9, rows: int = 1_000_000, within: list[int] | None = None
) -> Evaluation:
    """Score `model`. Of many series, the first that hold `rows` test rows are scored."""
    baselines = fit_baselines(data)
    extreme = beyond(data.actual, row_thresholds(model.schema, data), data.tail)[data.part == TRAIN]
    metrics: Scores = {"train/events": float(np.sum(extreme[1:] > extreme[:-1]) + extreme[0].sum())}

    request = Request.of(model.schema, level)
    val = score(validation_forecasts(model, data, request), model.schema, level)
    val["skill"] = skill(val, score(validation_forecasts(baselines["persistence"], data), model.schema))
    metrics |= {f"val/{name}": val.get(name) for name in ("rmse", "mae", "nrmse", "skill", "auc_pr", "wis", "crps")}
    unseen = without_seen_test(model.seen, data)
    tested, data = [np.isfinite(one.actual[one.part == TEST]).any(1).sum() for one in (data, unseen)], unseen
    if tested[1] < tested[0]:
        metrics["test/seen_rows"] = float(tested[0] - tested[1])
    if not tested[1]:
        metrics |= {f"test/{key}": None for key in (*BASELINE_SCORES, "brier_skill", "dm_p") if tested[0]}
        return Evaluation(metrics | model.diagnostics(data.before_test()), None)

    scored = data.first_series(rows, TEST)
    if len(scored.table) < len(data.table):
        counts = [len(set(one.table.ids or ())) for one in (scored, data)]
        log.info("Scoring the first %d of %d series; score_rows=%d sets how many rows.", *counts, rows)
    tested_rows = np.flatnonzero(scored.part == TEST)
    backtests = {name: forecast_rows(one, scored, tested_rows, request) for name, one in baselines.items()}
    test = model.backtest(scored, level)
    if lost := int(np.isnan(test.forecast[:, -1, 0]).sum()):
        log.warning("%d test rows follow a series' start or a long gap too closely to be forecast.", lost)
    naive = {name: score(forecasts, model.schema, level) for name, forecasts in backtests.items()}
    own = score(test, model.schema, level)
    for scores in (own, *naive.values()):
        scores["skill"] = skill(scores, naive["persistence"])
    metrics |= {f"test/{name}": value for name, value in own.items()}
    metrics |= {f"baseline/{name}/{key}": scores[key] for name, scores in naive.items() for key in BASELINE_SCORES}
    best = backtests[min(naive, key=lambda name: naive[name]["rmse"] or 0.0)]
    metrics["test/dm_p"] = diebold_mariano(_losses(test) - _losses(best), model.schema.reported[-1])
    warnings, rollouts = issue_warnings(model, scored, within), roll_out(model, dict(baselines), scored)
    for part in (warnings, rollouts):
        metrics |= part.scores() if part else {}
    return Evaluation(metrics | model.diagnostics(scored), test, warnings, rollouts)


def _losses(forecasts: Forecasts) -> np.ndarray:
    """The squared error at each time, summed over the leads and targets that are known."""
    errors = np.square(forecasts.forecast - forecasts.actual[:, None])
    return np.nansum(errors, axis=(1, 2))[np.isfinite(errors).any((1, 2))]

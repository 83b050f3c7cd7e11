"""The scores of a set of forecasts."""

import math
from collections import defaultdict
from typing import Any

import numpy as np
import torch
from torchmetrics import Metric
from torchmetrics.classification import BinaryAveragePrecision

from datamodules.threshold import beyond
from zoo.data.schema import Schema
from zoo.forecasting.forecasts import Forecasts
from zoo.metrics.events import EventScores
from zoo.metrics.forecast import MAE, NRMSE, RMSE, Brier, Coverage, IntervalScore

Scores = dict[str, float | None]
"""None stands for a score that is not defined, such as the AUC of a range without an extreme."""

ALARM = 0.5
"""An alarm is a forecast whose `p_extreme` is at least this."""
HIGH = 0.1
"""The share of the forecasts, those furthest towards the extreme, that `coverage_high` is taken over."""


def score(forecasts: Forecasts, schema: Schema, level: float = 0.9) -> Scores:
    """Scores over all leads and targets, and where there are several, those of each.

    NRMSE is the mean over the targets. Events are scored at the longest lead.
    """
    pooled: dict[str, Metric] = {"rmse": RMSE(), "mae": MAE(), "extreme_rmse": RMSE()}
    if forecasts.bands is not None:
        pooled |= {"coverage": Coverage(), "interval_score": IntervalScore(level), "events": EventScores()}
        pooled["coverage_high"] = Coverage()
        pooled |= {"brier": Brier(), "base_brier": Brier(), "auc_pr": BinaryAveragePrecision()}
    apart: dict[str, Metric] = defaultdict(RMSE)
    nrmse, extremes = [NRMSE(edge) for edge in schema.threshold], 0
    leads = forecasts.leads[0].tolist()
    for k, name in enumerate(forecasts.target):
        extreme = torch.from_numpy(beyond(forecasts.actual[:, k], forecasts.threshold[:, k], schema.tail))
        extremes += int(extreme.sum())
        for i, lead in enumerate(leads):
            known = np.isfinite(forecasts.forecast[:, i, k] + forecasts.actual[:, k])
            pair = [torch.from_numpy(x[known]) for x in (forecasts.forecast[:, i, k], forecasts.actual[:, k])]
            happened = extreme[known]
            metrics = [pooled["rmse"], pooled["mae"], nrmse[k]]
            metrics += [apart[f"rmse/lead_{lead}"]] if len(leads) > 1 else []
            metrics += [apart[f"rmse/{name}"]] if len(schema.target) > 1 else []
            for metric in metrics:
                metric.update(*pair)
            pooled["extreme_rmse"].update(*pair, happened)
            if forecasts.bands is None:
                continue
            lower, upper, probability = torch.from_numpy(forecasts.bands[:, known, i, k])
            pooled["coverage"].update(lower, upper, pair[1])
            pooled["interval_score"].update(lower, upper, pair[1])
            if known.any():
                outward = pair[0] if schema.tail == "upper" else -pair[0]
                high = outward >= float(np.quantile(outward, 1 - HIGH))
                pooled["coverage_high"].update(lower[high], upper[high], pair[1][high])
            if len(leads) > 1:
                pooled.setdefault(f"coverage/lead_{lead}", Coverage()).update(lower, upper, pair[1])
            pooled["brier"].update(probability, happened)
            pooled["base_brier"].update(torch.full_like(probability, schema.base_rate[k]), happened)
            pooled["auc_pr"].update(probability, happened.int())
            if lead == leads[-1]:
                first = torch.from_numpy(np.diff(forecasts.first.cumsum()[known], prepend=-1) > 0)
                pooled["events"].update(probability >= ALARM, happened, lead, first)

    values: dict[str, Any] = {
        "nrmse": torch.stack([one.compute() for one in nrmse]).mean(),
        "extremes": extremes,
    }
    for name, metric in (pooled | apart).items():
        result = math.nan if name == "auc_pr" and not extremes else metric.compute()
        values |= result if isinstance(result, dict) else {name: result}
    for name, losses in forecasts.losses.items():
        values[name] = _mean(losses)
        if len(leads) > 1:
            values |= {f"{name}/lead_{lead}": _mean(losses[:, i]) for i, lead in enumerate(leads)}
    if "base_brier" in values:
        values["brier_skill"] = 1 - values["brier"] / values["base_brier"] if extremes else math.nan
    return {name: float(value) if math.isfinite(value) else None for name, value in values.items()}


def _mean(values: np.ndarray) -> float:
    return float(torch.from_numpy(values).nanmean())


def skill(scores: Scores, baseline: Scores) -> float | None:
    """1 − RMSE / the baseline's RMSE."""
    return 1 - scores["rmse"] / baseline["rmse"] if scores["rmse"] is not None and baseline["rmse"] else None

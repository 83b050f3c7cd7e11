"""Putting the forecasts of a rolling backtest beside their truths, and choosing those that count."""

import logging
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from datamodules.errors import UserError, silenced
from datamodules.module import SeriesData
from datamodules.panel import observed_values, series_index, series_names
from datamodules.splits import series_bounds
from datamodules.table import Table
from zoo.core.forecaster import Forecaster
from zoo.data.seen import seen_rows
from zoo.evaluation.origins import Origins
from zoo.forecasting.forecasts import Request
from zoo.metrics.quantiles import HUB_LEVELS, weighted_interval_score

log = logging.getLogger(__name__)

TASK = ["origin", "series", "target", "lead"]


def beside_truths(
    frames: Mapping[str, pd.DataFrame],
    models: Mapping[str, Forecaster],
    origins: Origins,
    outliers: str,
    quantiles: list[float],
) -> pd.DataFrame:
    """From what each model's tasks gave to the table of `Backtest.forecasts`."""
    dataset, table = origins.dataset, origins.dataset.table
    frame = pd.concat([one.sort_values(TASK).assign(model=label) for label, one in frames.items()], ignore_index=True)
    origin, series, target = (frame[key].to_numpy() for key in TASK[:3])
    rows, ahead = _locate(table, series, frame["position"].to_numpy())
    actual = np.where(ahead == 0, observed_values(table, dataset.target)[rows, target], np.nan)
    usable = np.isfinite(actual)
    for label, model in models.items():
        own = usable & (frame["model"] == label).to_numpy()
        if model.bound and (seen := own & _seen(model, origins, outliers)[rows]).any():
            log.warning(
                "%s has learned from the truths of %s of its %s forecasts, so %s.",
                *(label, f"{seen.sum():,}", f"{own.sum():,}"),
                "it is not scored. Test it on later rows" if seen.sum() == own.sum() else "those count for no model",
            )
            usable &= ~seen
    hub, asked = (Request(0.9, sorted({*levels}), None).names for levels in (HUB_LEVELS, quantiles))
    versions = dataset.versions.labels[origins.versions] if dataset.versions else None
    columns = {
        "model": frame["model"],
        "origin": origins.times[origin],
        "as_of": None if versions is None else versions[origin],
        "time": table.clock.shift(table.time[rows], ahead),
        "target": pd.Index(dataset.target)[target],
        **{key: frame[key] for key in ("lead", "forecast")},
        "actual": actual,
        **{key: frame[key] for key in ("lower", "upper", "p_extreme")},
        "id": pd.Index(series_names(table))[series] if table.ids else None,
        **{key: frame[key] for key in ("p_within", *asked, "threshold")},
        "wis": weighted_interval_score(frame[hub].to_numpy(), actual),
        "scored": _shared(frame, usable & np.isfinite(frame[hub]).all(axis=1).to_numpy(), np.isfinite(actual)),
    }
    return pd.DataFrame({key: values for key, values in columns.items() if values is not None})


def _locate(table: Table, series: np.ndarray, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For times in steps from the table's first: the last row of their series up to each, and the steps beyond it."""
    own, bounds = table.clock.position(table.time, table.time[0]), series_bounds(table)
    span = np.ptp(np.r_[own, positions]) + 2
    rows = np.searchsorted(series_index(table) * span + own, series * span + positions + 0.5) - 1
    rows = np.maximum(rows, bounds[series])
    return rows, np.rint(positions - own[rows]).astype(int)


def _seen(model: Forecaster, origins: Origins, outliers: str) -> np.ndarray:
    """A mask of the truth's rows that a model has learned from, in any version."""
    truth = origins.dataset.table
    seen, names = np.zeros(len(truth), dtype=bool), pd.Index(series_names(truth))
    for dataset in (origins.dataset, *map(origins.past, range(len(origins) * (origins.versions is not None)))):
        with silenced():
            data = SeriesData(replace(dataset, leads=(1,)), test_size=0, outliers=outliers)
        series = names.get_indexer(pd.Index(series_names(data.table)))[series_index(data.table)]
        found = seen_rows(model.seen, data) & (series >= 0)
        rows, ahead = _locate(truth, series[found], truth.clock.position(data.table.time[found], truth.time[0]))
        seen[rows[ahead == 0]] = True
    return seen


def _shared(frame: pd.DataFrame, usable: np.ndarray, known: np.ndarray) -> np.ndarray:
    """The rows whose task every model can be scored on. A model that has none stands aside."""
    task = frame.groupby(TASK).ngroup().to_numpy()
    counts = frame["model"][known].value_counts().reindex(frame["model"].unique(), fill_value=0)
    for label, lacking in (len(np.unique(task[known])) - counts).items():
        if lacking:
            log.warning(
                "%s gave no forecast for %s of the tasks, so those count for no model. Its rollouts were lost, or its "
                "leads or its known inputs do not reach them.",
                *(label, f"{lacking:,}"),
            )
    shared = usable & (np.bincount(task, usable)[task] == frame["model"][usable].nunique())
    if not shared.any():
        raise UserError("No forecast of all the models has a truth to be scored on. Check start, end and horizon.")
    return shared

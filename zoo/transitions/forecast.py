"""Will x cross the level within the horizon, when, and by which path?"""

import logging
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from datamodules.dataset import Dataset
from datamodules.errors import UserError, check_choice, check_number, unknown
from datamodules.loading import Data, load, option_keys
from zoo.parallel import Workers
from zoo.storage.checkpoint import plain
from zoo.storage.registry import default_settings, model_class
from zoo.transitions.committee import CONTEXT, METHODS, Committee, Question, member_settings
from zoo.transitions.drift import Given, resolve
from zoo.transitions.record import LEAST_ROWS, Record, first_crossing, record_of, slow_column

log = logging.getLogger(__name__)

DEFAULTS = {"members": 50, "paths": 500, "history": 10_000}
MOST_VALUES = 50_000_000
QUANTILES = {
    "crossing_q05": 0.05,
    "crossing_q25": 0.25,
    "crossing_median": 0.5,
    "crossing_q75": 0.75,
    "crossing_q95": 0.95,
}


@dataclass(frozen=True, eq=False)
class Transition:
    """A forecast of a transition.

    Attributes:
        summary: What `transition.json` holds.
        paths: The committee's paths of x, [paths, horizon].
        forecast: For each step after the origin: row, time, mean, lower and upper (90 %), p_crossed (by then), and
            actual where the data goes on.
        past: The values that were learned from, by time.
    """

    summary: dict[str, Any]
    paths: np.ndarray
    forecast: pd.DataFrame
    past: pd.Series

    @property
    def probability(self) -> float:
        """The share of paths that reach the level within the horizon."""
        return self.summary["probability"]

    @property
    def crossing_median(self) -> int | None:
        """The median row at which those paths first reach it, or None if none does."""
        return self.summary["crossing_median"]

    def __repr__(self) -> str:
        return f"Transition(probability={self.probability:.3g}, crossing_median={self.crossing_median})"


def transition(
    data: Data,
    *,
    drift: Given = None,
    level: float | None = None,
    origin: int | None = None,
    horizon: int = 400,
    method: str = "forcing",
    model: str = "esn",
    members: int = DEFAULTS["members"],
    paths: int = DEFAULTS["paths"],
    history: int = DEFAULTS["history"],
    rule: str = "auto",
    noise: float | str = "auto",
    seed: int = 0,
    jobs: int = 1,
    cluster: str | None = None,
    **settings: Any,
) -> Transition:
    """Forecast whether, when and how x crosses `level`, where x' = drift(x, t) + an unknown fast forcing.

    Args:
        data: A DataFrame, Series or array, a path, a name from `zoo list`, or a `Dataset`.
        drift: A formula in x and t, or a function of (x, t) or of x. By default the data set's own; without one,
            or with "estimate", a polynomial is estimated.
        level: The value to cross, from either side; by default the data set's own.
        origin: The last row that is read, counted from 0; by default the last of the data.
        horizon: The steps after it.
        method: "forcing", or a baseline: "direct" forecasts x itself, and "resampled" replays past forcing.
        model: The members' model.
        members: How many are fitted.
        paths: How many paths they draw between them, where their errors have to be added; else one each.
        history: The most rows up to the origin that are learned from.
        rule: How the drift is averaged over a step: "euler", "trapezoid", "quintic", or "auto" to select one.
        noise: Noise on the members' inputs in training, as a share of their deviation, or "auto" to select it.
        seed: The committee's seed.
        jobs: Local processes for the members. The result does not depend on it.
        cluster: The address of a Dask scheduler, to use instead.
        settings: The `model.*` and `data.*` keys without their prefix, such as `units=300` or `target="x"`.
    """
    own, others = default_settings(model_class(model)), ["target", *option_keys(data)]
    for key in settings.keys() - {*own, *others}:
        raise unknown("setting", key, dict.fromkeys([*own, *others]))
    for_model = member_settings(model) | {key: settings.pop(key) for key in own if key in settings}
    keys = plain({"members": members, "paths": paths, "rule": rule, "noise": noise, "seed": seed})
    committee = Committee(model, for_model, **keys, workers=Workers(plain(jobs), cluster))
    return forecast(load(data, **settings), committee, method, drift, *plain([level, origin, horizon, history]))


def forecast(
    dataset: Dataset,
    committee: Committee,
    method: str,
    drift: Given,
    level: float | None,
    origin: int | None,
    horizon: int,
    history: int,
) -> Transition:
    """`transition`, for data that is loaded."""
    check_choice("method", method, METHODS)
    check_number("horizon", horizon, 1, MOST_VALUES // max(committee.paths, committee.members), whole=True)
    table, level = dataset.table, level_of(dataset, level)
    origin = len(table) - 1 if origin is None else origin
    past = _past(dataset, origin, history)
    if past.x[-1] == level:
        raise UserError(f"The series is exactly at level={level:g} at row {origin}. Give another origin or level.")
    summary = {"method": method, "level": level, "direction": "up" if past.x[-1] < level else "down"}
    summary |= {"origin": origin, "horizon": horizon, "rows_used": len(past)}
    field = None
    if method != "direct":
        field, summary["drift"], summary["drift_estimated"] = resolve(dataset.drift if drift is None else drift, past)
    question = Question(past.before(np.array([len(past) - 1]), min(CONTEXT, len(past))), horizon)
    answer = committee.answer(method, field, past, [question])
    paths = _usable(answer.paths[0][0])

    steps, future = first_crossing(paths, past.x[-1], level), _future(dataset, origin, horizon)
    crossed = np.sort(steps[~np.isnan(steps)])
    frame = pd.DataFrame({"row": origin + np.arange(1, horizon + 1)})
    frame["time"], frame["mean"] = table.clock.after(table.time[origin], horizon), paths.mean(0)
    frame["lower"], frame["upper"] = np.quantile(paths, [0.05, 0.95], axis=0)
    frame["p_crossed"] = np.searchsorted(crossed, np.arange(1, horizon + 1), side="right") / len(paths)
    if not np.isnan(future).all():
        frame["actual"] = future
    actual = first_crossing(future, past.x[-1], level)
    result = _crossing(crossed, len(paths), frame) | {
        "crossing_actual": None if np.isnan(actual) else origin + int(actual)
    }
    counts = {"paths": len(paths), "paths_dropped": answer.paths[0].shape[1] - len(paths)}
    known = pd.Series(past.x, table.time[origin + 1 - len(past) : origin + 1], name=dataset.target[0])
    return Transition(result | summary | answer.facts | counts, paths, frame, known)


def level_of(dataset: Dataset, level: float | None) -> float:
    """The user's level, or else the data set's."""
    if level is None and (level := dataset.level) is None:
        raise UserError("Give the value whose crossing is the transition, such as level=0.")
    check_number("level", level)
    return float(level)


def _past(dataset: Dataset, origin: int, history: int) -> Record:
    """All that may be read: up to `history` unbroken rows that end at the origin."""
    table = dataset.table
    if (count := len(set(table.ids or ()))) > 1:
        raise UserError(f"The data holds {count:,} series, and a transition is forecast for one. Give one of them.")
    check_number("origin", origin, 0, len(table) - 1, whole=True)
    check_number("history", history, LEAST_ROWS, whole=True)
    if not table.observed[origin, slow_column(dataset)]:
        raise UserError(f"The value at row {origin} is missing. Give an origin at which the series was observed.")
    first = int(table.bounds[table.segment_of(np.array(origin))])
    if origin + 1 - first < LEAST_ROWS:
        raise UserError(
            f"There are only {origin + 1 - first} unbroken rows up to row {origin}, and the forecast needs at least "
            f"{LEAST_ROWS}. Give a later origin, or more data."
        )
    past = record_of(dataset, max(first, origin + 1 - history), origin + 1)
    if not np.ptp(past.x):
        raise UserError(
            f"The series is constant up to row {origin}, so there is nothing to learn. Give a later origin."
        )
    return past


def _future(dataset: Dataset, origin: int, horizon: int) -> np.ndarray:
    """The truth [horizon], NaN where it is not known. It is only shown."""
    table, column = dataset.table, slow_column(dataset)
    rows = slice(origin + 1, min(origin + 1 + horizon, table.bounds[table.segment_of(np.array(origin)) + 1]))
    known = np.where(table.observed[rows, column], table.values[rows, column], np.nan)
    return np.pad(known, (0, horizon - len(known)), constant_values=np.nan)


def _usable(paths: np.ndarray) -> np.ndarray:
    """The paths that were not dropped. One that ends early keeps its last value."""
    kept = paths[~np.isnan(paths[:, 0])]
    remedy = "Check the drift and the time step, or set a larger noise, such as noise=0.01."
    if not len(kept):
        raise UserError(f"Every forecast diverged. {remedy}")
    if len(kept) < 0.75 * len(paths):
        log.warning("%d of %d forecasts diverged and were dropped. %s", len(paths) - len(kept), len(paths), remedy)
    if ended := int(np.isnan(kept[:, -1]).sum()):
        log.warning("%d paths run away or become undefined, and keep their last value.", ended)
    return pd.DataFrame(kept).ffill(axis=1).to_numpy()


def _crossing(steps: np.ndarray, paths: int, frame: pd.DataFrame) -> dict[str, Any]:
    """The probability, and the quantiles of the row of crossing among the paths that cross."""
    result = {"probability": len(steps) / paths, **dict.fromkeys([*QUANTILES, "crossing_median_time"])}
    if len(steps):
        at = {key: int(np.quantile(steps, share, method="inverted_cdf")) - 1 for key, share in QUANTILES.items()}
        result |= {key: int(frame["row"].iloc[index]) for key, index in at.items()}
        time = frame["time"].iloc[at["crossing_median"]]
        result["crossing_median_time"] = time.isoformat() if isinstance(time, pd.Timestamp) else time.item()
    return result

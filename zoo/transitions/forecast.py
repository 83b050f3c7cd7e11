"""Will x cross the level within the horizon, when, and by which path?"""

import logging
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from datamodules.dataset import Dataset
from datamodules.errors import UserError, check_choice, check_number
from datamodules.loading import Data, load, option_keys
from zoo.parallel import Workers
from zoo.plain import plain
from zoo.storage.registry import default_settings, model_class, take_settings
from zoo.transitions.committee import Committee, Question, member_settings
from zoo.transitions.drift import Given
from zoo.transitions.indicators import early_warnings
from zoo.transitions.limits import base_rate, extrapolated, unforeseen
from zoo.transitions.methods import METHODS, answer
from zoo.transitions.record import LEAST_ROWS, Record, driver_of, first_crossing, record_of, slow_column, with_driver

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
        paths: The paths of x, [paths, horizon].
        forecast: For each step after the origin: row, time, mean, lower and upper (90 %), p_crossed (by then), and
            actual where the data goes on.
        past: The values that were learned from, by time.
        indicators: Their rolling variance and lag-1 autocorrelation, by time.
    """

    summary: dict[str, Any]
    paths: np.ndarray
    forecast: pd.DataFrame
    past: pd.Series
    indicators: pd.DataFrame

    @property
    def probability(self) -> float:
        """The chance of reaching the level within the horizon."""
        return self.summary["probability"]

    @property
    def crossing_median(self) -> int | None:
        """The median row at which the paths first reach it, or None if none does."""
        return self.summary["crossing_median"]

    def __repr__(self) -> str:
        doubt = ", cannot_tell=True" if self.summary["cannot_tell"] else ""
        return f"Transition(probability={self.probability:.3g}, crossing_median={self.crossing_median}{doubt})"


def transition(
    data: Data,
    *,
    drift: Given = None,
    driver: str | None = None,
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
            or with "estimate", a polynomial is estimated, which may change with time.
        driver: A measured column with which the drift may change. It is read up to the origin, and extrapolated.
        level: The value to cross, from either side; by default the data set's own.
        origin: The last row that is read, counted from 0; by default the last of the data.
        horizon: The steps after it.
        method: "forcing" forecasts the forcing where that is possible, and else is "langevin", which takes it as
            random. The baselines are "direct", which forecasts x itself, and "resampled", which replays past forcing.
        model: The members' model.
        members: How many are fitted.
        paths: How many paths are drawn where anything is random; else each member gives one.
        history: The most rows up to the origin that are learned from.
        rule: How the drift is averaged over a step: "euler", "trapezoid", "quintic", or "auto" to select one.
        noise: Noise on the members' inputs in training, as a share of their deviation, or "auto" to select it.
        seed: The committee's seed.
        jobs: Local processes for the members. The result does not depend on it.
        cluster: The address of a Dask scheduler, to use instead.
        settings: The `model.*` and `data.*` keys without their prefix, such as `units=300` or `target="x"`.
    """
    own, others = default_settings(model_class(model)), ["target", *option_keys(data)]
    for_model = member_settings(model) | take_settings(settings, own, others)
    keys = plain({"members": members, "paths": paths, "rule": rule, "noise": noise, "seed": seed})
    committee = Committee(model, for_model, **keys, workers=Workers(plain(jobs), cluster))
    dataset = load(data, **with_driver(settings, driver, data))
    return forecast(dataset, committee, method, drift, *plain([level, origin, horizon, history]))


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
    if past.driver is not None and method in ("direct", "resampled"):
        raise UserError(f"method={method} makes no use of the driver {driver_of(dataset)}. Leave one of them out.")
    given, question = dataset.drift if drift is None else drift, Question(Record.stack([past]), horizon)
    ((made,),), facts = answer(method, committee, given, level, past, [question])
    paths = _usable(made)
    if facts.get("drift_estimated"):
        log.warning(
            "No drift was given, so a polynomial was estimated from the data: %s. It may fail outside the range "
            "of x, %.4g to %.4g. If you know the drift, give it with drift=FORMULA.",
            facts["drift"],
            past.x.min(),
            past.x.max(),
        )

    steps, future = first_crossing(paths, past.x[-1], level), _future(dataset, origin, horizon)
    crossed = np.sort(steps[~np.isnan(steps)])
    frame = pd.DataFrame({"row": origin + np.arange(1, horizon + 1)})
    frame["time"], frame["mean"] = table.clock.after(table.time[origin], horizon), paths.mean(0)
    frame["lower"], frame["upper"] = np.quantile(paths, [0.05, 0.95], axis=0)
    ahead, outside = np.arange(1, horizon + 1), bool(extrapolated(past.x, level, horizon, facts))
    shares = np.searchsorted(crossed, ahead, side="right") / len(paths)
    falls_back = outside and method in ("forcing", "langevin")
    frame["p_crossed"] = shares + (1 - shares) * falls_back * unforeseen(len(past), ahead, facts)
    if not np.isnan(future).all():
        frame["actual"] = future
    actual = first_crossing(future, past.x[-1], level)
    result = _crossing(crossed, frame) | {"crossing_actual": None if np.isnan(actual) else origin + int(actual)}
    beyond_reach = horizon > facts.get("reach", 0)
    result |= {"share_of_paths": float(shares[-1]), "base_rate": base_rate(past.x, level, horizon)}
    result |= {"beyond_reach": beyond_reach, "extrapolated": outside}
    result["cannot_tell"] = bool(outside and beyond_reach and shares[-1] <= 0.5)
    if result["cannot_tell"] and falls_back:
        log.warning(
            "This record cannot tell whether x will reach %g: it has only been between %.4g and %.4g, and what lies "
            "beyond may be unlike that. The probability is that of its own trend and fluctuations, plus the base "
            "rate of something not yet seen. Give %s, or a record that holds such a transition.",
            level,
            past.x.min(),
            past.x.max(),
            "drift=FORMULA" if facts["drift_estimated"] else "a shorter horizon",
        )
    summary |= {"driver": driver_of(dataset)} | facts | {"paths": len(paths), "paths_dropped": len(made) - len(paths)}
    known = pd.Series(past.x, table.time[origin + 1 - len(past) : origin + 1], name=dataset.target[0])
    curves, trends = early_warnings(past.x, committee.seed)
    return Transition(result | summary | trends, paths, frame, known, pd.DataFrame(curves, known.index))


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


def _crossing(steps: np.ndarray, frame: pd.DataFrame) -> dict[str, Any]:
    """The probability, and the quantiles of the row of crossing among the paths that cross."""
    result = {"probability": float(frame["p_crossed"].iloc[-1]), **dict.fromkeys([*QUANTILES, "crossing_median_time"])}
    if len(steps):
        at = {key: int(np.quantile(steps, share, method="inverted_cdf")) - 1 for key, share in QUANTILES.items()}
        result |= {key: int(frame["row"].iloc[index]) for key, index in at.items()}
        time = frame["time"].iloc[at["crossing_median"]]
        result["crossing_median_time"] = time.isoformat() if hasattr(time, "isoformat") else time.item()
    return result

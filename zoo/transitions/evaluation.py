"""How often the warning is right: transitions and as many quiet windows, forecast from several leads."""

import logging
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import count, pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from tqdm import tqdm

from datamodules.dataset import Dataset
from datamodules.errors import UserError, check_number
from datamodules.loading import Data, is_named, load, option_keys
from zoo.transitions.committee import CONTEXT, Committee, Question
from zoo.transitions.drift import ESTIMATE, Given
from zoo.transitions.forecast import level_of
from zoo.transitions.limits import extrapolated, unforeseen
from zoo.transitions.methods import answer
from zoo.transitions.record import Record, first_crossing, record_of

log = logging.getLogger(__name__)

DEFAULTS = {"members": 20, "paths": 100, "history": 4000}
COMPARED = ("forcing", "direct", "resampled")
ALARM = 0.5
HALF = 0.25
"""The Brier score of always answering one half, which is the base rate of these windows."""
PATIENCE = 300
"""Runs in a row without a transition after which the search ends."""


class Case(NamedTuple):
    """A run, the row at which it crosses the level, and an earlier row that ends a quiet window."""

    record: Record
    crossing: int
    quiet: int


@dataclass(frozen=True)
class Protocol:
    """Which questions are asked. Each is: will x cross within `lead` + `slack` steps?

    Attributes:
        events: The number of transitions, and of quiet windows.
        leads: The steps from the origin to the crossing, or to the quiet window's own row.
        slack: The steps by which a forecast crossing may be late.
        history: The rows that a committee learns from.
        fits: The cases are shared among about this many committees. Each learns from what precedes its first case.
    """

    events: int
    leads: Sequence[int]
    slack: int
    history: int
    fits: int

    def __post_init__(self) -> None:
        check_number("events", self.events, 2, 10_000, whole=True)
        if not isinstance(self.leads, list | tuple) or not self.leads:
            raise UserError(f"leads={self.leads} is not possible: give a list of steps, such as [50,100].")
        for lead in self.leads:
            check_number("leads", lead, 1, 10_000, whole=True)
        check_number("slack", self.slack, 0, 10_000, whole=True)
        check_number("history", self.history, CONTEXT, whole=True)
        check_number("fits", self.fits, 1, whole=True)

    def cases_in(self, record: Record, level: float, rng: np.random.Generator) -> Iterator[Case]:
        """Each crossing that ends a long stay on one side, with a quiet window from that same stay.

        The stay is long enough that all origins lie in it, and that the two windows do not overlap.
        """
        longest, sides = max(self.leads), np.sign(record.x - level)
        for arrival, crossing in pairwise([0, *np.flatnonzero(np.diff(sides)) + 1]):
            earliest, latest = max(arrival, self.history - 1) + longest, crossing - longest - self.slack
            if earliest <= latest and sides[arrival]:
                yield Case(record, int(crossing), int(rng.integers(earliest, latest + 1)))


def runs_of(data: Data, seed: int = 0, **options: Any) -> Iterator[Dataset]:
    """A simulated system from ever new seeds, which no other `seed` shares; any other data once."""
    if is_named(data) and "seed" in option_keys(data):
        check_number("data.seed", seed, 0, whole=True)
        yield from (load(data, seed=number, **options) for number in count((seed + 1) * 10**6))
    else:
        yield load(data, **options)


def find_cases(runs: Iterable[Dataset], level: float | None, protocol: Protocol) -> tuple[list[Case], Dataset]:
    """The first `events` cases of the runs, and the last run that was read."""
    cases: list[Case] = []
    barren, rng = 0, np.random.default_rng(0)
    with tqdm(desc="Finding transitions", total=protocol.events, leave=False, disable=None) as bar:
        for run in runs:
            records = (record_of(run, *span) for span in pairwise(run.table.bounds))
            found = [case for record in records for case in protocol.cases_in(record, level_of(run, level), rng)]
            cases, barren = [*cases, *found][: protocol.events], 0 if found else barren + 1
            bar.update(len(cases) - bar.n)
            if len(cases) == protocol.events or barren == PATIENCE:
                break
    if len(cases) < protocol.events:
        stay = 2 * max(protocol.leads) + protocol.slack
        message = (
            f"Found {len(cases)} of the {protocol.events} transitions asked for. One counts if it ends a stay of "
            f"{stay:,} rows on one side of the level, after the first {protocol.history:,} rows. Give a longer "
            "series, shorter leads or a shorter history."
        )
        if len(cases) < 2:
            raise UserError(message)
        log.warning(message)
    return cases, run


def evaluate(cases: list[Case], committee: Committee, drift: Given, level: float, protocol: Protocol) -> pd.DataFrame:
    """One row for each method, lead, case and kind of window: the probability, and the median crossing's error."""
    leads, rows = sorted(set(protocol.leads)), []
    if drift is None or drift == ESTIMATE:
        log.warning("No drift was given, so it is estimated from the rows before the cases.")
    for group in tqdm(_groups(cases, level, protocol.fits), "Evaluating", unit="fit", leave=False, disable=None):
        first = cases[group[0]]
        stop = first.quiet - leads[-1] + 1
        past = first.record[stop - protocol.history : stop]
        own = [cases[i] for i in group]
        questions = [Question(_pasts(own, lead, protocol.history), lead + protocol.slack) for lead in leads]
        labels = {"case": group.repeat(2), "crosses": np.tile([True, False], len(group))}
        for method in COMPARED:
            made, facts = answer(method, committee, drift, level, past, questions)
            log.debug("%s: %s", method, facts)
            for lead, question, paths in zip(leads, questions, made, strict=True):
                steps = pd.DataFrame(first_crossing(paths, question.record.x[:, -1:], level))
                # Where every path diverged there is no warning, which counts as a probability of 0.
                probability = steps.count(axis=1) / np.maximum(1, np.sum(~np.isnan(paths[..., 0]), 1))
                if method == "forcing":
                    unknown = extrapolated(question.record.x, level, question.steps, facts)
                    probability += (1 - probability) * unknown * unforeseen(len(past), question.steps, facts)
                scores = {"probability": probability, "late": (steps.median(axis=1) - lead).where(labels["crosses"])}
                rows.append(pd.DataFrame({"method": method, "lead": lead} | labels | scores))
    return pd.concat(rows, ignore_index=True)


def _groups(cases: list[Case], level: float, fits: int) -> list[np.ndarray]:
    """About `fits` groups of case numbers, each from one side: a direct forecast knows only the wells it has seen."""
    below, groups = np.array([case.record.x[case.quiet] < level for case in cases]), []
    for side in np.unique(below):
        numbers = np.flatnonzero(below == side)
        groups += np.array_split(numbers, np.clip(round(fits * len(numbers) / len(cases)), 1, len(numbers)))
    return groups


def _pasts(cases: list[Case], lead: int, rows: int) -> Record:
    """What precedes the origins `lead` steps before each case's crossing and quiet row: [2 × cases, rows]."""
    stops = [(case.record, row - lead + 1) for case in cases for row in (case.crossing, case.quiet)]
    return Record.stack([record[stop - rows : stop] for record, stop in stops])


def score(forecasts: pd.DataFrame) -> pd.DataFrame:
    """For each method and lead: hit rate, false-alarm rate, the hits' median timing error, and the Brier score.

    Beside them stands the strongest baseline at that lead, and its Brier score.
    """
    alarm, crosses = forecasts["probability"] > ALARM, forecasts["crosses"]
    groups = forecasts.assign(
        hit=alarm.astype(float).where(crosses),
        false=alarm.astype(float).where(~crosses),
        error=forecasts["late"].abs().where(alarm),
        squared=_squared(forecasts),
    ).groupby(["method", "lead"], sort=False)
    table = groups.agg(
        hit_rate=("hit", "mean"),
        false_alarm_rate=("false", "mean"),
        timing_error=("error", "median"),
        brier=("squared", "mean"),
    )
    table = table.join(_by_case(forecasts).sem().rename("brier_error"))
    rivals = table["brier"].unstack("method").drop(columns="forcing").assign(half=HALF)
    strongest = pd.DataFrame({"baseline": rivals.idxmin(axis=1), "baseline_brier": rivals.min(axis=1)})
    return table.reset_index().join(strongest, on="lead")


def summarise(forecasts: pd.DataFrame) -> dict[str, Any]:
    """The scores under flat keys, such as `forcing/brier@50`, after the longest lead at which the method wins.

    To win is to have a Brier score that is lower than every baseline's by two standard errors of the paired
    differences.
    """
    squared, scores = _by_case(forecasts), score(forecasts).set_index(["method", "lead"])
    gains = [rival - squared["forcing"] for rival in (squared["direct"], squared["resampled"], HALF)]
    wins = pd.concat([gain.mean() > 2 * gain.sem() for gain in gains], axis=1).all(axis=1)
    longest = int(wins[wins].index.max()) if wins.any() else None
    summary: dict[str, Any] = {"events": len(squared), "longest_lead": longest, "longest_lead_over_coin": longest}
    for (method, lead), row in scores.drop(columns=["baseline", "baseline_brier"]).iterrows():
        summary |= {f"{method}/{key}@{lead}": None if np.isnan(value) else value for key, value in row.items()}
    for lead, strongest in scores.loc["forcing", "baseline_brier"].items():
        summary |= {f"half/brier@{lead}": HALF, f"baseline/brier@{lead}": strongest}
    return summary


def _squared(forecasts: pd.DataFrame) -> pd.Series:
    return (forecasts["probability"] - forecasts["crosses"]) ** 2


def _by_case(forecasts: pd.DataFrame) -> pd.DataFrame:
    """The mean squared error of each case's two windows: [cases, (method, lead)]."""
    return forecasts.assign(squared=_squared(forecasts)).pivot_table("squared", "case", ["method", "lead"])

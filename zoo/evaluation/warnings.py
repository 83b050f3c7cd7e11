"""Warnings of an extreme within a horizon, issued while the series is still ordinary, and their scores."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from datamodules.module import SeriesData
from datamodules.splits import TEST
from datamodules.threshold import beyond
from zoo.data.context import Context
from zoo.data.inputs import row_thresholds
from zoo.data.origins import pick_origins
from zoo.evaluation.scores import Scores
from zoo.forecasting.contract import Model

HORIZONS = (4, 8, 12)
ALARM = 0.3
"""A warning is a `p_within` of at least this. It is below a half, since a miss costs more than a false alarm."""
VALUES, PATHS, PATH_STEPS = 2**18, 32, 2**20
"""The forecasts that are scored at most; and where they rest on paths, those from an origin and the steps of all."""
SEASON_WIDTH = 1 / 18
"""The share of a cycle over which the base rate is smoothed."""


@dataclass(frozen=True, eq=False)
class Warnings:
    """From origins in the test range.

    Attributes:
        horizons: In steps, rising.
        rows: The origins, rising.
        time: Theirs.
        actual: The targets there, [origins, targets].
        chance: `p_within`, [origins, horizons, targets]; NaN where the series is extreme already.
        base_rate: The same, from the season alone.
        wait: The steps until the next extreme, [origins, targets]; infinite where there is none.
        reach: The steps after each origin that are known, likewise.
        threshold: What is extreme there, likewise.
    """

    horizons: list[int]
    rows: np.ndarray
    time: pd.Index
    actual: np.ndarray
    chance: np.ndarray
    base_rate: np.ndarray
    wait: np.ndarray
    reach: np.ndarray
    threshold: np.ndarray

    def scores(self) -> Scores:
        """Under `test/within_N/`. An event starts at an extreme row that follows N or more ordinary ones."""
        scores: Scores = {}
        for i, steps in enumerate(self.horizons):
            chance, happened = self.chance[:, i], self.wait <= steps
            known = np.isfinite(chance) & (self.reach >= steps)
            if not known.any():
                continue
            brier, base = (np.mean((p[known] - happened[known]) ** 2) for p in (chance, self.base_rate[:, i]))
            events, early, false = self._events(known & (chance >= ALARM), known, steps)
            own = {
                "brier": float(brier),
                "base_brier": float(base),
                "brier_skill": float(1 - brier / base) if happened[known].any() and base else None,
                "events": float(events),
                "warned": float(len(early)),
                "warning_time": float(np.mean(early)) if early else None,
                "false_alarms": float(false),
            }
            scores |= {f"test/within_{steps}/{key}": value for key, value in own.items()}
        return scores

    def _events(self, alarm: np.ndarray, known: np.ndarray, steps: int) -> tuple[int, list[float], int]:
        """The number of events, how early each was warned of, and the runs of warnings that no extreme followed."""
        events, early, false = 0, list[float](), 0
        for flags, usable, wait in zip(alarm.T, known.T, self.wait.T, strict=True):
            onset = self.rows + wait
            starts = np.unique(onset[usable & (wait == steps)])
            warned = pd.Series(wait).groupby(np.where(flags & (wait <= steps), onset, np.nan)).max()
            runs = np.cumsum(flags & ~(np.roll(flags, 1) & (np.diff(self.rows, prepend=-2) == 1)))
            events, early = events + len(starts), early + warned[warned.index.isin(starts)].tolist()
            false += len(np.setdiff1d(runs[flags], runs[flags & (wait <= steps)]))
        return events, early, false


def issue_warnings(model: Model, data: SeriesData, horizons: list[int] | None = None) -> Warnings | None:
    """From every origin of the test range, or of its start where it is long. None if the truth is never known.

    By default the horizons are 4, 8 and 12 steps for a model that has only lead 1, and else its leads.
    """
    schema = model.schema
    table = data.table
    truths = data.actual
    threshold = row_thresholds(schema, data)
    if horizons is None:
        horizons = list(HORIZONS) if schema.rolls and schema.reported == [1] else schema.reported[-len(HORIZONS) :]
    at = np.array(horizons) - 1
    rows = pick_origins(table.bounds, (data.part == TEST) & np.isfinite(truths).any(1), len(table))
    if not len(rows):
        return None
    forecast = model.forecast(Context.of(schema, data), rows, horizons[-1])
    values = VALUES if forecast.reach == forecast.horizon else PATH_STEPS // PATHS
    forecast = forecast.take(slice(max(64, values // (horizons[-1] * len(schema.target)))))
    rows = forecast.origins
    chance = np.concatenate([part.within(part.outcomes.threshold)[:, at] for _, part in forecast.blocks()])
    extreme = beyond(truths, threshold, schema.tail)
    wait, reach = (
        _ahead(extreme, table.bounds),
        _ahead(np.isnan(data.actual) & (data.part == TEST)[:, None], table.bounds, True) - 1,
    )
    ordinary = ~extreme & np.isfinite(table.values[:, table.locate(data.target)])
    chance[~ordinary[rows, None].repeat(len(at), 1)] = np.nan
    past = ordinary[..., None] & (
        _ahead(np.broadcast_to((data.part == TEST)[:, None], extreme.shape), table.bounds, True)[..., None] > horizons
    )
    base_rate = _base_rate(data, past, wait[..., None] <= horizons, rows).transpose(0, 2, 1)
    return Warnings(
        horizons, rows, table.time[rows], truths[rows], chance, base_rate, wait[rows], reach[rows], threshold[rows]
    )


def _ahead(flags: np.ndarray, bounds: np.ndarray, end_counts: bool = False) -> np.ndarray:
    """The steps from each row to the next flagged one in its segment: infinite, or with `end_counts` up to its end."""
    rows, ends = np.arange(len(flags))[:, None], np.repeat(bounds[1:], np.diff(bounds))[:, None]
    following = np.vstack([np.where(flags, rows, np.inf)[1:], np.full((1, flags.shape[1]), np.inf)])
    following = np.minimum.accumulate(following[::-1])[::-1]
    return np.where(following < ends, following, ends if end_counts else np.inf) - rows


def _base_rate(data: SeriesData, past: np.ndarray, happened: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """How often an extreme followed at the season of these rows: in the longest cycle that the past covers twice.

    `past` and `happened` are [all rows, targets, horizons], and the result is [rows, targets, horizons].
    """
    table, slots = data.table, 72
    longest = table.counts(data.part < TEST).max()
    cycles = [i for i, period in enumerate(table.clock.periods) if longest >= 2 * period]
    slot = (table.clock.phases(table.time)[:, cycles[-1]] * slots).astype(int) if cycles else np.zeros(len(table), int)
    apart = np.abs((np.arange(slots)[:, None] - np.arange(slots) + slots / 2) % slots - slots / 2) / slots
    counts = np.zeros((2, slots, *past.shape[1:]))
    for total, flags in zip(counts, (past & happened, past), strict=True):
        np.add.at(total, slot, flags)
    events, origins = np.einsum("ab,nbkh->nakh", np.exp(-((apart / SEASON_WIDTH) ** 2) / 2), counts)
    overall = (counts[0].sum(0) + 0.5) / (counts[1].sum(0) + 1)
    return ((events + 5 * overall) / (origins + 5))[slot[rows]]

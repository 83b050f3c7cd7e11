"""Weekly surveillance of imagined diseases, to learn from before any real series is seen.

Each outbreak draws a kind of disease, and from that kind's wide priors one set of parameters, which its regions share.
"""

from types import SimpleNamespace

import numpy as np
import pandas as pd

from datamodules.clock import Clock
from datamodules.dataset import Dataset
from datamodules.errors import check_number
from datamodules.sources import source
from datamodules.systems.surveillance import reported
from datamodules.systems.transmission import YEAR, incidence
from datamodules.table import Table

MOST_ROWS, BURN_IN = 100_000_000, 156
KINDS = {"respiratory": 0.39, "vector-borne": 0.24, "emerging": 0.2, "endemic": 0.05, "steady": 0.07, "sporadic": 0.05}
PRIORS = {
    # How many circulate at once, rounded down
    "strains": ((1, 4), (1, 4), (3, 5), (1, 2), (1, 2), (1, 2)),
    # The weekly growth rate without immunity, over the year
    "growth": ((0.1, 0.45), (0, 0.15), (0.2, 0.9), (-0.3, 0), (-0.5, -0.2), (-0.2, 0.1)),
    # How far the season moves that rate
    "forcing": ((0.2, 0.6), (0.09, 0.28), (0, 0.15), (0, 0.1), (0, 0.1), (0, 0.1)),
    # The week from New Year in which it is highest, in the north
    "winter": ((-6, 6), (-26, 26), (-10, 6), (-26, 26), (-26, 26), (-26, 26)),
    # How much later the further strains have their season, in radians
    "later": ((0.1, 1), (-0.5, 0.5), (0, 0), (-0.5, 0.5), (-0.5, 0.5), (-0.5, 0.5)),
    # The deviation of a year's timing, in weeks
    "timing": ((1, 4), (1, 4), (2, 8), (1, 4), (1, 4), (1, 4)),
    # The share of the years whose season may come months early or late
    "odd": ((0, 0.25), (0, 0.03), (0, 0.3), (0, 0.1), (0, 0), (0, 0.1)),
    # The deviation of a strain's growth from year to year
    "yearly": ((0.03, 0.12), (0.02, 0.08), (0.03, 0.2), (0.01, 0.05), (0.01, 0.05), (0.01, 0.05)),
    # The weekly loss of immunity
    "waning": ((0.02, 0.07), (0.003, 0.025), (0.03, 0.12), (0.01, 0.1), (0.01, 0.1), (0.01, 0.1)),
    # The share of immunity that holds against other strains
    "cross": ((0, 0.5), (0, 0.7), (0.3, 1), (0, 1), (0, 1), (0, 1)),
    # The incidence that comes from outside
    "imports": ((0.0001, 0.005), (3e-5, 5e-4), (1e-06, 0.0001), (0.0001, 0.01), (0.0001, 0.01), (1e-5, 1e-3)),
    # The deviation of lasting changes in growth
    "slow": ((0.025, 0.12), (0.015, 0.07), (0.08, 0.3), (0.01, 0.1), (0.01, 0.1), (0.05, 0.25)),
    # The weeks for which they last
    "memory": ((2, 14), (4, 40), (2, 10), (3, 30), (3, 30), (3, 30)),
    # The deviation of changes from week to week
    "fast": ((0.04, 0.14), (0.04, 0.16), (0.05, 0.25), (0.02, 0.2), (0.02, 0.2), (0.02, 0.2)),
    # How much closed schools slow the growth
    "school": ((0, 0.45), (0, 0), (0, 0.1), (0, 0.1), (0, 0.1), (0, 0.1)),
    # How much people slow it, for each e-fold of cases beyond the alarm
    "caution": ((0, 0.15), (0.01, 0.08), (0.1, 0.6), (0, 0.1), (0, 0.1), (0, 0.1)),
    # The weekly chance of an intervention
    "measures": ((0, 0.001), (0, 0.001), (0.005, 0.05), (0, 0.005), (0, 0.005), (0, 0.005)),
    # The weekly chance of a new variant
    "variants": ((0, 0.002), (0, 0.002), (0.02, 0.06), (0, 0.005), (0, 0.005), (0, 0.005)),
    # Its extra growth
    "advantage": ((0.1, 0.5), (0.05, 0.2), (0.4, 0.9), (0.1, 0.5), (0.1, 0.5), (0.1, 0.5)),
    # The incidence at which caution sets in
    "alarm": ((0.003, 0.05), (0.001, 0.01), (0.003, 0.1), (0.0003, 0.01), (0.0003, 0.01), (0.0003, 0.01)),
    # The logarithm of the change in reports at Christmas
    "holiday": ((-0.15, 0.6), (-0.3, 0.1), (-0.45, 0.05), (-0.5, 0.05), (-0.3, 0.1), (-0.5, 0.05)),
    # The share of the cases that is reported a week later
    "delay": ((0, 0.3), (0, 0.3), (0, 0.3), (0, 0.5), (0, 0.5), (0, 0.5)),
    # The share of all chance that the regions have in common
    "together": ((0.5, 0.98), (0.1, 0.8), (0, 0.7), (0, 0.7), (0, 0.7), (0, 0.7)),
    # Other illnesses that look alike, over the disease's mean
    "background": ((0.02, 3), (0.005, 0.3), (0.001, 0.05), (0.3, 30), (30, 3000), (0.01, 3)),
    # How much the background and the reported share move
    "unrest": ((1, 1), (1, 1), (1, 1), (0.3, 1), (0.003, 0.5), (1, 1)),
    # The mean weekly count of a typical region
    "size": ((5, 5000), (8, 1000), (10, 100_000), (0.1, 1000), (1, 1_000_000), (0.01, 1)),
    # The relative noise of reports, beyond that of counting
    "noise": ((0.025, 0.25), (0.04, 0.2), (0.015, 0.25), (0.02, 0.3), (0.001, 0.1), (0.2, 1)),
    # The weekly drift of the reported share
    "drift": ((0.005, 0.05), (0.003, 0.03), (0.01, 0.06), (0.005, 0.05), (0.0002, 0.03), (0.005, 0.05)),
    # The chance of a strong trend
    "trend": ((0, 0.1), (0, 0.04), (0, 0.1), (0, 0.8), (0.4, 0.7), (0, 0.3)),
    # The weekly chance that reports are held back
    "late": ((0, 0.01), (0, 0.01), (0.002, 0.2), (0, 0.03), (0, 0.002), (0, 0.03)),
}
"""A range for each kind. One that lies above zero is drawn uniformly in its logarithm."""


@source
def outbreaks(count: int = 50, length: int = 416, seed: int = 0) -> Dataset:
    """Simulated weekly cases of respiratory, vector-borne, emerging and endemic diseases, in groups of regions.

    The id "12/3" is region 3 of outbreak 12. An outbreak has 1 to 40 regions, and 7 on average.

    Args:
        count: The number of outbreaks.
        length: The weeks up to their common end. Each starts somewhere in the first year.
    """
    check_number("data.length", length, 104, 5200, whole=True)
    check_number("data.count", count, 1, MOST_ROWS // (7 * length), whole=True)
    check_number("data.seed", seed, 0, whole=True)
    clock = Clock("W-SAT")
    dates = pd.date_range("2001-01-06", periods=length, freq=clock.step)
    phases = clock.phases(dates)[:, 0]
    cases = [_outbreak(np.random.default_rng([seed, number]), phases) for number in range(count)]
    ids = tuple(f"{number}/{region}" for number, one in enumerate(cases) for region in range(len(one)))
    series = [region for one in cases for region in one]
    values, bounds = np.concatenate(series)[:, None], np.cumsum([0, *map(len, series)])
    time = dates[np.concatenate([np.arange(-len(one), 0) for one in series])]
    filled = pd.DataFrame(values).ffill().to_numpy(copy=True)
    table = Table(filled, ~np.isnan(values), ("cases",), time, clock, bounds, ids)
    return Dataset(table, ("cases",), leads=tuple(range(1, 14)), test_size=52, val_size=52)


def _outbreak(rng: np.random.Generator, phases: np.ndarray) -> np.ndarray:
    """The reported cases [regions, weeks], NaN in gaps."""
    kind = rng.choice(len(KINDS), p=list(KINDS.values()))
    low, high = np.array([ranges[kind] for ranges in PRIORS.values()]).T
    share = rng.random(len(low))
    drawn = np.where(low > 0, low * (np.abs(high) / low.clip(1e-30)) ** share, low + share * (high - low))
    disease = SimpleNamespace(kind=list(KINDS)[kind], **dict(zip(PRIORS, drawn, strict=True)))
    disease.regions = 1 if rng.random() < 0.35 else round(2 * 20 ** rng.random() ** 1.4)
    # The week of the year in which transmission is highest: in either winter, or in any rainy season.
    disease.south = rng.random() < 0.25
    disease.season = disease.winter + disease.south * YEAR / 2 if rng.random() < 0.9 else rng.uniform(0, YEAR)
    # Weeks from New Year. A week is dated by its last day or by its first, and here lies at its middle.
    first, middle = rng.integers(52), rng.choice([-3 / 7, 3 / 7], p=[0.75, 0.25])
    weeks = phases[first] * YEAR + np.arange(-BURN_IN, len(phases) - first) + middle
    start = BURN_IN + int(rng.integers(-12, 8)) if disease.kind == "emerging" else 0
    return reported(rng, disease, weeks[BURN_IN:], incidence(rng, disease, weeks, start)[:, BURN_IN - 4 :])

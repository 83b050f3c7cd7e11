"""The true course of an outbreak: strains that grow with the season and with chance, until immunity or caution bite.

A strain's incidence i grows at the weekly rate r = drive − immunity − caution. Immunity is in units of that rate, so
that it gains i each week and wanes. This is the SIRS model with the logarithm of the susceptible share as its state.
"""

from types import SimpleNamespace

import numpy as np
from scipy.signal import lfilter

from datamodules.clock import YEAR as DAYS
from datamodules.jit import jit

YEAR = DAYS / 7


def wander(rng: np.random.Generator, disease: SimpleNamespace, weeks: int, memory: float) -> np.ndarray:
    """Noise [regions, weeks] of unit variance that lasts for `memory` weeks, and that the regions partly share."""
    keep, shocks = np.exp(-1 / memory), rng.standard_normal((1 + disease.regions, weeks))
    shocks[:, 1:] *= np.sqrt(1 - keep**2)
    mixed = np.sqrt(disease.together) * shocks[0] + np.sqrt(1 - disease.together) * shocks[1:]
    return lfilter([1], [1, -keep], mixed)


def around(weeks: np.ndarray, middle: float, width: float) -> np.ndarray:
    """A bell of height 1 at the same time of each year."""
    return np.exp(-0.5 * (((weeks - middle + YEAR / 2) % YEAR - YEAR / 2) / width) ** 2)


def incidence(rng: np.random.Generator, disease: SimpleNamespace, weeks: np.ndarray, start: int) -> np.ndarray:
    """New cases [regions, weeks] of all strains, of a disease that arrives in the week numbered `start`."""
    count, regions, strains = len(weeks), disease.regions, int(disease.strains)
    apart = np.sqrt(1 - disease.together)
    years = ((weeks - disease.season) / YEAR + 0.5) // 1
    years = (years - years[0]).astype(int)

    def yearly() -> np.ndarray:
        return wander(rng, disease, years[-1] + 1, 0.5)[:, years]

    odd = (rng.random(years[-1] + 1) < disease.odd) * rng.normal(0, 8, years[-1] + 1)
    angle = (
        weeks - disease.season + odd[years] + disease.timing * (yearly() + apart * rng.standard_normal((regions, 1)))
    )
    angle *= 2 * np.pi / YEAR
    season = np.cos(angle) + rng.normal(0, 0.2) * np.cos(2 * angle + rng.uniform(0, 2 * np.pi))
    drive = disease.growth + disease.forcing * season + disease.fast * wander(rng, disease, count, 0.7)
    drive += 0.8 * disease.slow * wander(rng, disease, count, disease.memory)
    # People meet before Christmas, then schools close; and their reopening after the long holidays gives a push.
    reopening = around(weeks, 6 if disease.south else 35, 2.5)
    christmas = rng.uniform(0, 0.7) * around(weeks, -1.8, 1.2) - around(weeks, 0.6, 0.9)
    drive += disease.school * (0.3 * reopening + christmas * np.exp(0.4 * yearly()))
    for week in np.flatnonzero(rng.random(count) < disease.measures):
        own = week + apart * 4 * rng.standard_normal((regions, 1))
        since = (np.arange(count) - own).clip(0)
        drive -= rng.uniform(0.1, 0.5) * (1 - np.exp(-since / 1.5)) * np.exp(-since / rng.uniform(5, 25))
    drives = np.stack([drive + disease.yearly * yearly() for _ in range(strains)], 2)
    drives += 0.6 * disease.slow * np.stack([wander(rng, disease, count, disease.memory) for _ in range(strains)], 2)
    for strain in range(1, strains):  # each has a season of its own, which is mostly later
        drives[..., strain] += disease.forcing * (np.cos(angle - rng.normal(disease.later, 0.2)) - np.cos(angle) - 0.15)

    # A variant takes the place of the oldest strain. It escapes a share of the immunity, and spreads faster for a time.
    escapes, arrived = np.zeros_like(drives), np.ones_like(drives)
    arrivals = np.flatnonzero(rng.random(count) < disease.variants)
    if start:
        arrived[:], arrivals = 0, np.r_[start, arrivals[arrivals > start + 20]]
    for number, week in enumerate(arrivals):
        strain, advantage, escape = number % strains, disease.advantage * rng.lognormal(0, 0.55), rng.uniform(0.3, 1)
        for region, own in enumerate((week + apart * rng.exponential(3, regions)).astype(int).clip(max=count - 1)):
            escapes[region, own, strain], arrived[region, own:, strain] = escape, 1
            drives[region, own:, strain] += advantage * np.exp(-np.arange(count - own) / 15)
    imports = disease.imports * arrived * np.exp(0.5 * wander(rng, disease, count, 30))[..., None] / strains
    mixing = 0.1 * disease.together * rng.random()
    return _spread(drives, imports, escapes, disease.waning, disease.cross, disease.caution, disease.alarm, mixing)


@jit
def _spread(
    drives: np.ndarray,
    imports: np.ndarray,
    escapes: np.ndarray,
    waning: float,
    cross: float,
    caution: float,
    alarm: float,
    mixing: float,
) -> np.ndarray:
    """The arrays are [regions, weeks, strains]. People grow cautious as the recent cases pass `alarm`."""
    regions, weeks, strains = drives.shape
    new, immunity = imports[:, 0].copy(), np.zeros((regions, strains))
    aware, cases, everywhere = np.zeros(regions), np.zeros((regions, weeks)), np.zeros(strains)
    for week in range(weeks):
        for strain in range(strains):
            everywhere[strain] = new[:, strain].mean()
        for region in range(regions):
            before, care = new[region].sum(), caution * np.log1p(aware[region] / alarm)
            for strain in range(strains):
                own = new[region, strain]
                gained = own + cross * (before - own)
                immune = immunity[region, strain] * (1 - waning) * (1 - escapes[region, week, strain]) + gained
                rate = min(max(drives[region, week, strain] - immune - care, -0.7), 1.3)
                own += mixing * (everywhere[strain] - own)
                new[region, strain] = own * np.exp(rate) + imports[region, week, strain]
                immunity[region, strain] = immune
            cases[region, week] = new[region].sum()
            aware[region] += 0.25 * (cases[region, week] - aware[region])
    return cases

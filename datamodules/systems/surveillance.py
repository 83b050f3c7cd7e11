"""From the true course of an outbreak to what is reported."""

from types import SimpleNamespace

import numpy as np
from scipy.signal import lfilter

from datamodules.systems.transmission import YEAR, around, wander


def reported(rng: np.random.Generator, disease: SimpleNamespace, weeks: np.ndarray, cases: np.ndarray) -> np.ndarray:
    """Counts [regions, weeks], NaN in gaps. `cases` starts a little earlier, since they are reported with a delay."""
    count, regions, delay = len(weeks), disease.regions, disease.delay
    cases = lfilter([1 - delay], [1, -delay], cases)[:, -count:]
    cases = cases / (cases.mean() + 1e-30)

    # Other illnesses look alike, and have a milder season.
    season = rng.uniform(0.1, 0.7) * np.cos(2 * np.pi * (weeks - disease.season - rng.normal(6, 3)) / YEAR)
    season = season + rng.uniform(0.03, 0.2) * wander(rng, disease, count, 8)
    others = disease.background * np.exp(disease.unrest * season)
    rate = cases + others * (disease.kind != "emerging" or cases > 1e-4)

    # The share that is reported drifts, jumps, and changes in the holidays.
    apart = SimpleNamespace(regions=regions, together=disease.together / 3)
    share = np.cumsum((rng.random((regions, count)) < 0.003) * rng.normal(0, 0.4, (regions, count)), 1)
    if rng.random() < 0.85:  # where only the very ill see a doctor, their share of the visits rises
        days = around(weeks, -0.9, rng.uniform(0.5, 0.9))
        days += rng.uniform(0, 0.6) * around(weeks, rng.choice([14, 47, 47]), 0.5)  # Easter or Thanksgiving
        share += (disease.holiday + rng.normal(0, 0.05, (regions, 1))) * days
    share = disease.unrest * share + disease.drift * (7 * wander(rng, apart, count, 100))
    share += disease.drift * rng.normal(0, 0.06) * (np.arange(count) - count / 2)
    sizes = np.exp(rng.normal(0, rng.uniform(0.3, 1.3), (regions, 1)))
    noise = disease.noise * sizes**-0.25 * np.exp(rng.normal(0, 0.25, (regions, 1)))
    noise = noise * np.exp(0.3 * wander(rng, apart, count, 30)) * (rate / rate.mean() + 0.05) ** -rng.uniform(0, 0.25)
    share += noise * (0.75 * rng.standard_t(5, (regions, count)) + 0.7 * wander(rng, apart, count, rng.uniform(1, 4)))
    rate = rate * np.exp(share.clip(-8, 8))
    if rng.random() < disease.trend:  # a network of reporters, or a chronic disease, grows or shrinks for years
        knots = np.linspace(0, count, rng.integers(2, 5))
        rate *= np.interp(np.arange(count), knots, rng.uniform(0.1, 1, len(knots)) ** 2)
    counts = rng.poisson(disease.size * sizes * rate / (rate.mean(1, keepdims=True) + 1e-30)).astype(float)

    # Reports are held back, in part or in full, and most arrive later.
    chance = disease.late * np.exp(rng.normal(-0.7, 1.2, (regions, 1)) + wander(rng, apart, count, 50) - 0.5)
    for region, week in zip(*np.nonzero(rng.random((regions, count - 1)) < chance[:, 1:].clip(max=0.6)), strict=True):
        held = np.round(counts[region, week] * min(1, rng.uniform(0.2, 1.4)))
        counts[region, week] -= held
        counts[region, week + 1] += held * (rng.random() < 0.7)
    if rng.random() < 0.04 + 0.3 * (disease.kind == "steady"):  # published with few digits
        grain = np.ceil(counts.mean(1, keepdims=True) * 10 ** rng.uniform(-2, -0.7) + 1e-9)
        counts = grain * np.round(counts / grain)
    if rng.random() < 0.25:  # gaps
        for region, week in zip(*np.nonzero(rng.random((regions, count - 1)) < rng.uniform(0, 0.03)), strict=True):
            counts[region, week + 1 : week + 1 + min(10, rng.geometric(0.6))] = np.nan
    return counts

"""A field whose regime changes in a known place at a known time."""

import numpy as np
from scipy.signal import lfilter

from datamodules.errors import check_number
from datamodules.field import Field
from datamodules.sources import source

WAVES, MEMORY = 6, 0.98


@source
def wave_field(length: int = 900, size: int = 40, seed: int = 0, change: float = 0.5, noise: float = 0.05) -> Field:
    """Travelling waves round an island, which speed up within a disc: a field for `zoo detect`.

    u = Σ aᵢ(t) cos(kᵢ·r − ωᵢτ + φᵢ) + noise, for six waves with wandering amplitudes, on `size` × `size` cells.
    The clock τ is t, but within the disc it runs faster by the share `change` for the last third of the frames.
    Nothing jumps, and the mean and the variance stay as they were.
    """
    check_number("data.length", length, 3, whole=True)
    check_number("data.size", size, 8, whole=True)
    check_number("data.seed", seed, 0, whole=True)
    check_number("data.change", change, -1)
    check_number("data.noise", noise, 0)
    rng = np.random.default_rng(seed)
    y, x = np.mgrid[:size, :size] / size
    centre = rng.uniform(0.35, 0.75, 2)
    disc, island = np.hypot(y - centre[0], x - centre[1]) < 0.17, np.hypot(y - 0.1, x - 0.12) < 0.13
    start, time = 2 * length // 3, np.arange(length)[:, None, None]
    clock = time + change * disc * (time - start + 1).clip(0)
    wander = lfilter([np.sqrt(1 - MEMORY**2)], [1, -MEMORY], rng.standard_normal((WAVES, length)))
    values = noise * rng.standard_normal(clock.shape)
    for amplitude in (1 + 0.2 * wander) * np.sqrt(2 / WAVES):
        heading, phase = rng.uniform(0, 2 * np.pi, 2)
        along = rng.uniform(5, 20) * (y * np.sin(heading) + x * np.cos(heading))
        values += amplitude[:, None, None] * np.cos(along - rng.uniform(0.15, 0.6) * clock + phase)
    values[:, island] = np.nan
    labels = np.array([[start, length - 1]])[: bool(change)]
    return Field.from_array(values.astype(np.float32), "u", anomalies=labels, region=disc if change else None)

"""The Kuramoto–Sivashinsky equation, by Cox and Matthews, "Exponential time differencing for stiff systems"."""

import math
from collections.abc import Iterator
from itertools import count

import numpy as np

from datamodules.dataset import Dataset
from datamodules.errors import UserError, check_number
from datamodules.sources import source
from datamodules.systems.recording import record, seeded
from datamodules.table import Table

LONGEST_STEP, TRANSIENT = 0.25, 500.0


def run(u: np.ndarray, size: float, step: float, transient: float = TRANSIENT) -> Iterator[np.ndarray]:
    """Rows [1, points], from the field `u`, by the method's Runge–Kutta form of fourth order in Fourier space."""
    substeps, k = math.ceil(step / LONGEST_STEP), 2 * np.pi * np.fft.rfftfreq(len(u), size / len(u))
    h, slope = step / substeps, np.where(2 * np.arange(len(k)) == len(u), 0, -0.5j * k)
    growth = h * (k**2 - k**4)
    # The weights cancel badly near zero, so each is its mean over a circle (Kassam and Trefethen).
    z = growth[:, None] + np.exp(1j * np.pi * (np.arange(32) + 0.5) / 32)
    half, first, middle, last = (
        h * np.mean(weight, axis=1).real
        for weight in (
            np.expm1(z / 2) / z,
            (np.exp(z) * (4 - 3 * z + z**2) - 4 - z) / z**3,
            (np.exp(z) * (z - 2) + 2 + z) / z**3,
            (np.exp(z) * (4 - z) - 4 - 3 * z - z**2) / z**3,
        )
    )

    def advection(modes: np.ndarray) -> np.ndarray:
        return slope * np.fft.rfft(np.fft.irfft(modes, len(u)) ** 2)

    v, decay = np.fft.rfft(u), np.exp(growth / 2)
    for row in count(-math.ceil(transient / step)):
        if row >= 0:
            if not np.isfinite(v).all():
                raise UserError(f"{len(u)} points are too few for data.size={size}. Raise data.points.")
            yield np.fft.irfft(v, len(u))[None]
        for _ in range(substeps):
            at_a = advection(a := decay * v + half * (at_v := advection(v)))
            at_b = advection(decay * v + half * at_a)
            at_c = advection(decay * a + half * (2 * at_b - at_v))
            v = decay**2 * v + first * at_v + 2 * middle * (at_a + at_b) + last * at_c


@source
def kuramoto_sivashinsky(
    length: int = 25_000, seed: int = 0, step: float = 0.25, size: float = 22.0, points: int = 64
) -> Dataset:
    """Kuramoto–Sivashinsky: a chaotic field on a ring of 64 points; try model.neighbours=16.

    uₜ = −uuₓ − uₓₓ − uₓₓₓₓ on a periodic domain of length `size`, with a row every `step`.
    """
    check_number("data.step", step, 0, above=True)
    check_number("data.size", size, 0, above=True)
    check_number("data.points", points, 8, 10_000, whole=True)
    x = 2 * np.pi * np.arange(points) / points
    start = seeded(np.cos(x) * (1 + np.sin(x)) + 0.3 * np.sin(3 * x + 1), seed)
    settings = {"seed": seed, "step": step, "size": size, "points": points}
    values = record("kuramoto_sivashinsky", settings, run(start - start.mean(), size, step), length)
    table = Table.from_array(values, [f"u{point}" for point in range(points)], step)
    return Dataset(table, table.columns, exponent=0.043 if size == 22 else None)

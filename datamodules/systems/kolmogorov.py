"""Bursts of dissipation in Kolmogorov flow, seen through two sets of sensors on one simulation.

The setting is that of Asch et al., "Model-assisted deep learning of rare extreme events from partial
observations" (2022).
"""

from collections.abc import Iterator

import numpy as np
from threadpoolctl import threadpool_limits

from datamodules.dataset import Dataset
from datamodules.errors import check_number
from datamodules.sources import source
from datamodules.systems.navier_stokes import KolmogorovFlow
from datamodules.systems.recording import record
from datamodules.table import Table

_STEP = 0.2
_TRANSIENT = 500
_LENGTH, _PATHS, _RESOLUTION, _REYNOLDS = 25_000, 8, 48, 40
_PROBES = np.array([1, 3, 5]) * np.pi / 3
_MODE = ("real", "imag", "modulus")
_VORTICITY = tuple(f"vorticity_{x}{y}" for x in "123" for y in "123")


def _rows(flow: KolmogorovFlow, paths: int, seed: int) -> Iterator[np.ndarray]:
    """Endless rows, [1, path, columns]: `_MODE`, `_VORTICITY`, then the dissipation."""
    state = flow.random(paths, seed)
    while True:
        mode, probes = flow.mode(state, 1, 0), flow.vorticity(state, _PROBES).reshape(paths, -1)
        row = np.column_stack([mode.real, mode.imag, abs(mode), probes, flow.dissipation(state)])
        yield row[None].astype(np.float32)
        state = flow.advance(state, _STEP)


def _observe(
    sensors: tuple[str, ...],
    inputs: tuple[str, ...],
    length: int,
    seed: int,
    paths: int,
    resolution: int,
    reynolds: float,
) -> Dataset:
    """The columns `sensors` and the dissipation, from the simulation that both data sets share."""
    check_number("data.length", length, 1, whole=True)
    check_number("data.seed", seed, 0, whole=True)
    check_number("data.paths", paths, 1, whole=True)
    check_number("data.resolution", resolution, 16, 1024, whole=True)
    check_number("data.reynolds", reynolds, 1, 1000)
    settings = {"seed": seed, "paths": paths, "resolution": resolution, "reynolds": float(reynolds)}
    rows = _rows(KolmogorovFlow(resolution, reynolds), paths, seed)
    # The matrices are too small to share between threads.
    with threadpool_limits(1):
        values = record("kolmogorov", settings, rows, _TRANSIENT + length)[_TRANSIENT:].swapaxes(0, 1)
    keep = [(*_MODE, *_VORTICITY).index(name) for name in sensors]
    table = Table.from_array(values[..., [*keep, -1]], [*sensors, "dissipation"], _STEP, _TRANSIENT * _STEP)
    return Dataset(table, target=("dissipation",), inputs=inputs, leads=(5,), test_size=0.25, threshold=0.194)


@source
def kolmogorov_fourier(
    length: int = _LENGTH,
    seed: int = 0,
    paths: int = _PATHS,
    resolution: int = _RESOLUTION,
    reynolds: float = _REYNOLDS,
) -> Dataset:
    """Kolmogorov flow: bursts of dissipation from one Fourier mode, 5 steps ahead.

    There are `paths` trajectories on a grid of `resolution`² points, each with `length` rows 0.2 apart from
    t = 100. The input is the modulus of mode (1, 0): the flow is invariant to shifts along x, so the mode's
    phase says nothing about the dissipation.
    """
    return _observe(_MODE, ("modulus",), length, seed, paths, resolution, reynolds)


@source
def kolmogorov_vorticity(
    length: int = _LENGTH,
    seed: int = 0,
    paths: int = _PATHS,
    resolution: int = _RESOLUTION,
    reynolds: float = _REYNOLDS,
) -> Dataset:
    """Kolmogorov flow: bursts of dissipation from the vorticity at nine points, 5 steps ahead.

    The trajectories are those of `kolmogorov_fourier`. `vorticity_ij` is measured at the i-th x and the j-th
    y of π/3, π and 5π/3.
    """
    return _observe(_VORTICITY, _VORTICITY, length, seed, paths, resolution, reynolds)

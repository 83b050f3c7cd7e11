"""The seven systems of Fang, Lu, Gao and Duan, "Reservoir computing with error correction: long-term behaviors of
stochastic dynamical systems" (2023), and two whose noise breaks its assumptions.

In each, `paths` is the number of trajectories, `length` their rows, 0.01 apart, and `noise` is g.
"""

import numpy as np
from numpy import ndarray as Array

from datamodules.dataset import Dataset
from datamodules.errors import check_number
from datamodules.sources import source
from datamodules.systems.sde import System


def _ou(t: float, state: Array, delayed: Array, g: Array, out: Array) -> None:
    out[0, 0], out[1, 0] = 0.15 * (1 - state[0]), g[0]


@source
def ou(paths: int = 1000, length: int = 4000, seed: int = 0, noise: float = 1.0) -> Dataset:
    """Ornstein–Uhlenbeck process: many noisy trajectories that relax to a mean.

    dx = 0.15(1 − x) dt + g dW, from 0.
    """
    return System(_ou, ("x",), lambda rng: 0).dataset("ou", paths, length, seed, noise)


def _double_well(t: float, state: Array, delayed: Array, g: Array, out: Array) -> None:
    x = state[0]
    out[0, 0], out[1, 0] = x - x**3, g[0]


@source
def double_well(paths: int = 2000, length: int = 4000, seed: int = 0, noise: float = 0.5) -> Dataset:
    """Double well: many trajectories that noise drives from one well to the other.

    dx = (x − x³) dt + g dW, from a uniform draw on ±1.5.
    """
    system = System(_double_well, ("x",), lambda rng: rng.uniform(-1.5, 1.5), level=0.0)
    return system.dataset("double_well", paths, length, seed, noise)


def _van_der_pol(t: float, state: Array, delayed: Array, g: Array, out: Array) -> None:
    x, y = state[0], state[1]
    out[0, 0], out[1, 0] = 8 * (x - x**3 / 3 - y), g[0]
    out[0, 1], out[1, 1] = x / 8, g[0]


@source
def van_der_pol(paths: int = 1000, length: int = 4000, seed: int = 0, noise: float = 0.1) -> Dataset:
    """Van der Pol oscillator: many noisy relaxation oscillations.

    dx = 8(x − x³/3 − y) dt + g dW₁, dy = x/8 dt + g dW₂, from (0.5, 0).
    """
    return System(_van_der_pol, ("x", "y"), lambda rng: [0.5, 0]).dataset("van_der_pol", paths, length, seed, noise)


def _mixed_mode(t: float, state: Array, delayed: Array, g: Array, out: Array) -> None:
    x, y = state[0], state[1]
    out[0, 0], out[1, 0] = 10 * (x - x**3 / 3 - y), g[0]
    out[0, 1], out[1, 1] = x + 0.988, g[0]


@source
def mixed_mode(paths: int = 1000, length: int = 4000, seed: int = 0, noise: float = 0.005) -> Dataset:
    """Mixed-mode oscillations: many trajectories in which weak noise sets off spikes.

    dx = 10(x − x³/3 − y) dt + g dW₁, dy = (x + 0.988) dt + g dW₂, from (0.5, 0).
    """
    return System(_mixed_mode, ("x", "y"), lambda rng: [0.5, 0]).dataset("mixed_mode", paths, length, seed, noise)


def _linear_delay(t: float, state: Array, delayed: Array, g: Array, out: Array) -> None:
    out[0, 0], out[1, 0] = -1.2 * delayed[0], g[0]


@source
def linear_delay(paths: int = 2000, length: int = 2000, seed: int = 0, noise: float = 1.0) -> Dataset:
    """Linear delay equation: many noisy trajectories with a memory of 100 steps.

    dx = −1.2x(t − 1) dt + g dW, from x(t) = t + 1 on [−1, 0].
    """
    system = System(_linear_delay, ("x",), lambda rng: np.linspace(0, 1, 101), val_share=0.05)
    return system.dataset("linear_delay", paths, length, seed, noise)


def _enso_delay(t: float, state: Array, delayed: Array, g: Array, out: Array) -> None:
    x = state[0]
    out[0, 0], out[1, 0] = x - x**3 - 0.75 * delayed[0], g[0]


@source
def enso_delay(paths: int = 2000, length: int = 4000, seed: int = 0, noise: float = 1.0) -> Dataset:
    """Delayed oscillator of El Niño: many noisy trajectories with a memory of 600 steps.

    dx = (x − x³ − 0.75x(t − 6)) dt + g dW, from a constant past that is uniform on ±1.
    """
    system = System(_enso_delay, ("x",), lambda rng: np.full(601, rng.uniform(-1, 1)))
    return system.dataset("enso_delay", paths, length, seed, noise)


def _lorenz(t: float, state: Array, delayed: Array, g: Array, out: Array) -> None:
    x, y, z = state[0], state[1], state[2]
    out[0, 0], out[1, 0] = 10 * (y - x), g[0]
    out[0, 1], out[1, 1] = x * (28 - z) - y, g[0]
    out[0, 2], out[1, 2] = x * y - 8 / 3 * z, g[0]


@source
def stochastic_lorenz(paths: int = 1000, length: int = 4000, seed: int = 0, noise: float = 3.0) -> Dataset:
    """Lorenz-63 with noise: many chaotic trajectories.

    With the constants 10, 28 and 8/3, from (0, 1, 0). Heun steps of 0.002 replace the paper's Euler steps of 10⁻⁵.
    """
    system = System(_lorenz, ("x", "y", "z"), lambda rng: [0, 1, 0], substeps=5)
    return system.dataset("stochastic_lorenz", paths, length, seed, noise)


def _multiplicative(t: float, state: Array, delayed: Array, g: Array, out: Array) -> None:
    x = state[0]
    out[0, 0], out[1, 0] = -x, g[0] * np.sqrt(0.1 + (1 + x) ** 2)


@source
def multiplicative_noise(paths: int = 1000, length: int = 1000, seed: int = 0, noise: float = 0.5) -> Dataset:
    """Multiplicative noise: many trajectories whose noise grows with their level.

    dx = −x dt + g√(0.1 + (1 + x)²) dW, from a uniform draw on ±1. Its stationary law is Pearson's type IV.
    """
    system = System(_multiplicative, ("x",), lambda rng: rng.uniform(-1, 1), val_share=0.05)
    return system.dataset("multiplicative_noise", paths, length, seed, noise)


def _heavy_tails(t: float, state: Array, delayed: Array, g: Array, out: Array) -> None:
    out[0, 0], out[1, 0] = -20 * state[0], g[0]


@source
def heavy_tails(
    paths: int = 1000, length: int = 1000, seed: int = 0, noise: float = 1.0, freedom: float = 3.0
) -> Dataset:
    """Heavy-tailed noise: many trajectories that relax quickly from rare, large shocks.

    dx = −20x dt + g dL, from 0. The steps of L follow Student's t with `freedom` degrees, at the variance of dW.
    """
    check_number("data.freedom", freedom, 2, above=True)
    system = System(_heavy_tails, ("x",), lambda rng: 0, freedom=freedom, val_share=0.05)
    return system.dataset("heavy_tails", paths, length, seed, noise)

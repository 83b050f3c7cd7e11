"""Statistics of trajectories: rates, divergence, recurrence and correlation. Lags and rates are in steps."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft
from scipy.spatial.distance import cdist

REFERENCES = 200
"""The points of a trajectory whose neighbours or returns are looked for."""


def transition_rate(crossed: np.ndarray, first: int) -> float:
    """The slope, from the step `first` on, of the share of paths that are on the other side.

    `crossed` [steps] is P(x(t) ∈ B | x(0) ∈ A). Its slope is the rate from A to B while t is well above the
    time to settle in A and below 1 / (k_AB + k_BA); over longer spans it is lower.
    """
    return float(np.polyfit(np.arange(first, len(crossed)), crossed[first:], 1)[0])


def mean_period(paths: np.ndarray) -> float:
    """The inverse of the mean frequency of the power spectrum of paths [paths, steps, columns]."""
    power = np.square(np.abs(fft.rfft(paths - paths.mean(1, keepdims=True), axis=1))).sum((0, 2))
    return float(power.sum() / (power @ fft.rfftfreq(paths.shape[1]))) if power[1:].any() else float("inf")


def lyapunov_exponent(path: np.ndarray, span: int, separation: int, delay: int = 1) -> float:
    """The largest exponent of a path [steps, columns]; NaN where no two points differ.

    The slope of the mean logarithm of the distance between nearest neighbours, over the `span` steps that follow:
    Rosenstein, Collins and De Luca, "A practical method for calculating largest Lyapunov exponents from small data
    sets". Neighbours are more than `separation` steps apart. A single column is embedded in three, `delay` apart.
    """
    if path.shape[1] == 1:
        path = sliding_window_view(path[:, 0], 2 * delay + 1)[:, ::delay]
    times = np.arange(len(path) - span)
    references = times[:: 1 + len(times) // (REFERENCES + 1)]
    distances = cdist(path[references], path[times], "sqeuclidean")
    distances[np.abs(references[:, None] - times) <= separation] = np.inf
    ahead = np.arange(span + 1)
    gaps = np.square(path[references[:, None] + ahead] - path[distances.argmin(1)[:, None] + ahead]).sum(2)
    gaps = gaps[(gaps > 0).all(1) & np.isfinite(distances.min(1))]
    return float(np.polyfit(ahead, np.log(gaps).mean(0) / 2, 1)[0]) if len(gaps) else float("nan")


def close_returns(paths: np.ndarray, lags: int, radius: float) -> np.ndarray:
    """For each lag p from 1 to `lags`, the share of times t with |x(t) − x(t + p)| < `radius`.

    Its peaks are the periods of unstable orbits: Gilmore, "Topological analysis of chaotic dynamical systems".
    `paths` is [paths, steps, columns].
    """
    times = range(0, paths.shape[1] - lags, 1 + (paths.shape[1] - lags) // (REFERENCES + 1))
    columns, shares = np.ascontiguousarray(paths.transpose(2, 0, 1)), np.zeros(lags)
    for t in times:
        squares = sum(np.square(x[:, t + 1 : t + 1 + lags] - x[:, t, None]) for x in columns)
        shares += np.mean(squares < radius**2, axis=0)
    return shares / len(times)


def correlations(paths: np.ndarray, lags: int) -> np.ndarray:
    """corr(xᵢ(t), xⱼ(t + p)) for p from 0 to `lags`, as [lags + 1, i, j], pooled over paths [paths, steps, columns].

    The diagonal holds the autocorrelations. A constant column correlates with nothing.
    """
    count, steps, _ = paths.shape
    deviation, length = paths.std((0, 1)), fft.next_fast_len(steps + lags, real=True)
    spectra = fft.rfft((paths - paths.mean((0, 1))) / np.where(deviation > 0, deviation, np.inf), length, axis=1)
    sums = fft.irfft(np.einsum("pfi,pfj->fij", spectra.conj(), spectra), length, axis=0)[: lags + 1]
    return sums / (count * (steps - np.arange(lags + 1)))[:, None, None]

"""Distances between distributions that are known by samples."""

from typing import Any

import numpy as np

DIRECTIONS = 48


def wasserstein(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """W₂ between samples [n, …, columns] and [m, …, columns]; the result has the shape of the axes between.

    With one column it is exact: W₂² = ∫(F⁻¹(u) − G⁻¹(u))² du. With d columns it is the sliced distance of Bonneel
    et al., "Sliced and Radon Wasserstein barycenters of measures": the root mean square of W₂ over fixed directions.
    They form whole orthonormal bases, so a shift by m scores exactly |m| / √d.

    >>> float(wasserstein(np.array([[0.0], [2.0]]), np.array([[1.0]])))
    1.0
    """
    n, m, columns = len(first), len(second), first.shape[-1]
    bases = np.random.default_rng(0).standard_normal(
        (-(-DIRECTIONS // columns) if columns > 1 else 1, columns, columns)
    )
    # Both quantile functions are constant between these multiples of 1 / nm.
    edges = np.union1d(np.arange(n + 1) * m, np.arange(m + 1) * n)
    pieces: Any = (slice(None),) * 2 if n == m else (edges[:-1] // m, edges[:-1] // n)
    samples = [np.ascontiguousarray(np.moveaxis(x, 0, -1)) for x in (first, second)]
    squares = []
    for basis in np.linalg.qr(bases).Q:
        a, b = (np.sort(basis @ x)[..., piece] for x, piece in zip(samples, pieces, strict=True))
        squares.append((np.square(a - b) @ (np.diff(edges) / (n * m))).mean(-1))
    return np.sqrt(np.mean(squares, axis=0))


def kl_divergence(truth: np.ndarray, model: np.ndarray) -> float:
    """KL(truth ‖ model) = Σ p log(p / q) in nats, between samples [n] and [m].

    The bins hold equal shares of the truth, and number about 2∛n. Half a count in each keeps the sum finite.
    """
    bins = max(2, round(2 * len(truth) ** (1 / 3)))
    edges = np.unique(np.sort(truth)[np.arange(1, bins) * len(truth) // bins])
    counts = (np.bincount(np.searchsorted(edges, x, "right"), minlength=len(edges) + 1) + 0.5 for x in (truth, model))
    p, q = (count / count.sum() for count in counts)
    return float(p @ np.log(p / q))


def crps(samples: np.ndarray, actual: np.ndarray) -> np.ndarray:
    """The continuous ranked probability score, E|X − y| − E|X − X′| / 2, of samples [n, …] for truths […].

    The second term leaves out each sample's distance to itself, so that a few samples score on average what many
    would: Ferro, "Fair scores for ensemble forecasts". For a single sample it is the absolute error.

    >>> float(crps(np.array([0.0, 1.0]), np.array(3.0)))
    2.0
    """
    n = len(samples)
    spread = np.tensordot(2 * np.arange(n) - n + 1, np.sort(samples, axis=0), 1) / max(1, n * (n - 1))
    return np.abs(samples - actual).mean(0) - spread

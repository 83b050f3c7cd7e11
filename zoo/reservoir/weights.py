"""Random sparse weights, in a pattern that vector instructions can follow.

Units come in groups of 16. Each of a group's entries has one random start, and unit j of the group reads
source start + j, wrapping round. Every unit still has its own random weights on its own random sources, but
16 of them are fetched by one load. A matrix is `starts` [groups, entries] and `values` [groups, entries, 16].
"""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import ArpackError, LinearOperator, eigs

from datamodules.errors import UserError, check_number
from zoo.reservoir.threads import blas_threads

GROUP = 16
DENSE_UNITS = 100
POWER = 32


def pick_starts(rng: np.random.Generator, rows: int, columns: int, count: int) -> np.ndarray:
    """`count` different columns for each row, sorted: [rows, count].

    Floyd's sampling (Bentley and Floyd, "A sample of brilliance"), for all rows at once.
    """
    picked = np.empty((rows, count), np.int32)
    for slot, top in enumerate(range(columns - count, columns)):
        draw = rng.integers(top + 1, size=rows)
        picked[:, slot] = np.where((picked[:, :slot] == draw[:, None]).any(1), top, draw)
    return np.sort(picked)


def as_sparse(starts: np.ndarray, values: np.ndarray, units: int) -> sparse.csr_array:
    """The SciPy form of a square matrix [units, units]."""
    count = starts.shape[1]
    columns = (starts[:, None] + np.arange(GROUP)[:, None]) % units
    entries = [part.flatten()[: units * count] for part in (values.transpose(0, 2, 1), columns)]
    return sparse.csr_array((*entries, np.arange(units + 1) * count), shape=(units, units))


def spread(
    rng: np.random.Generator, key: str, value: float | Sequence[float], count: int, high: float = np.inf
) -> np.ndarray:
    """A setting for `count` units: the number itself, or log-uniform draws from a (low, high) pair."""
    ends = list(value) if isinstance(value, Sequence) and not isinstance(value, str) else [value, value]
    for end in ends:
        check_number(key, end, 0, high, above=True)
    if len(ends) != 2 or ends[0] > ends[1]:
        raise UserError(f"{key}={value} is not possible: give one number, or a pair [low, high].")
    return ends[0] * (ends[1] / ends[0]) ** rng.random(count)


def radius_of(starts: np.ndarray, values: np.ndarray, units: int) -> float:
    """The spectral radius of a layer. A search builds the same matrix many times, so the latest are remembered."""
    return _radius_of(starts.astype(np.int32).tobytes(), values.tobytes(), len(starts), units)


@lru_cache(maxsize=8)
def _radius_of(starts: bytes, values: bytes, groups: int, units: int) -> float:
    arrays = np.frombuffer(starts, np.int32).reshape(groups, -1), np.frombuffer(values).reshape(groups, -1, GROUP)
    with blas_threads(0):
        return largest_modulus(as_sparse(*arrays, units))


def largest_modulus(matrix: sparse.csr_array) -> float:
    """The spectral radius of a square matrix, the same at every call.

    The spectrum is the union of those of the strongly connected components, so the units that lie on no
    cycle, which make a matrix defective and an iteration fail, are never iterated on.

    >>> largest_modulus(sparse.csr_array(np.eye(500, k=1)))
    0.0
    """
    matrix = sparse.csr_array(matrix != 0).multiply(matrix).tocsr()
    _, labels = connected_components(matrix, connection="strong")
    sizes = np.bincount(labels)
    radii = [np.abs(matrix.diagonal()[sizes[labels] == 1]).max(initial=0)]
    for label in np.flatnonzero(sizes > 1):
        members = np.flatnonzero(labels == label)
        radii.append(_connected_radius(matrix[members][:, members]))
    return float(max(radii))


def _connected_radius(matrix: sparse.csr_array) -> float:
    """The eigenvalues of a random matrix crowd the rim of a disc. A power of the matrix pulls them apart."""
    size = matrix.shape[0]
    if matrix.nnz == size:  # a ring, whose eigenvalues all have one modulus
        return float(np.exp(np.log(np.abs(matrix.data)).mean()))
    if size > DENSE_UNITS:
        scale = np.linalg.norm(matrix.data) / np.sqrt(size)
        scaled = matrix / scale

        def power(vector: np.ndarray) -> np.ndarray:
            for _ in range(POWER):
                vector = scaled @ vector
            return vector

        start = np.random.default_rng(0).standard_normal(size)
        operator = LinearOperator(matrix.shape, power, dtype=float)
        try:
            top = eigs(operator, k=2, ncv=30, v0=start, tol=1e-7, maxiter=200, return_eigenvectors=False)
            return float(scale * np.abs(top).max() ** (1 / POWER))
        except ArpackError:
            pass  # the dense routine is slow, but always answers
    return float(np.abs(np.linalg.eigvals(matrix.toarray())).max())

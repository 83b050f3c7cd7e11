"""The sums that a least-squares fit needs, gathered a block of rows at a time."""

import ctypes
from collections import defaultdict

import numpy as np
import torch
from numba.extending import get_cython_function_address
from torch import Tensor

from datamodules.errors import UserError
from zoo.reservoir.threads import blas_threads

# SciPy's Python wrapper of this routine holds the GIL. Called through ctypes, threads run it side by side.
_dsyrk = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 10)(
    get_cython_function_address("scipy.linalg.cython_blas", "dsyrk")
)


class Sums:
    """The float64 sums XᵀWX, XᵀWY and YᵀWY of weighted rows, and their total weight `count`.

    All three are parts of ZᵀZ, with Z = √W [X, Y]. While `width` outnumbers the samples, Z itself is kept
    instead (the dual form), and no square matrix exists. Sums add, subtract and pickle.

    >>> sums = Sums(2, 1)
    >>> sums.add(torch.ones(3, 2), torch.ones(3, 1))
    >>> (sums + sums).count
    6.0
    """

    def __init__(self, width: int, outputs: int) -> None:
        self.width, self.outputs = width, outputs
        self.count = 0.0
        self._blocks: list[np.ndarray] = []
        self._upper: np.ndarray | None = None

    @property
    def dual(self) -> bool:
        """Whether the rows themselves are held."""
        return self._upper is None

    def add(self, x: Tensor, y: Tensor, weights: Tensor | None = None) -> None:
        """Add the rows x [n, width] and y [n, outputs], with weights [n]. Rows of weight 0 are not read."""
        weights = torch.ones(len(x)) if weights is None else weights
        if (x.shape, y.shape) != ((*weights.shape, self.width), (*weights.shape, self.outputs)):
            raise UserError(
                f"These sums take x [n, {self.width}], y [n, {self.outputs}] and weights [n], "
                f"not {list(x.shape)}, {list(y.shape)} and {list(weights.shape)}."
            )
        scale = checked_weights(weights)
        used = scale > 0
        rows = np.concatenate([x.numpy(force=True)[used], y.numpy(force=True)[used]], axis=1, dtype=float)
        rows *= np.sqrt(scale[used, None])
        self.absorb(rows)
        self.count += float(scale.sum())

    def absorb(self, rows: np.ndarray, sign: float = 1.0) -> None:
        """Add rows of Z [n, width + outputs], or with `sign` −1 take them out. The caller sets `count`."""
        if self.dual and sign > 0 and sum(map(len, self._blocks)) + len(rows) < self.width:
            self._blocks.append(rows.copy())
        elif len(rows):
            with blas_threads(self.width):
                _rank_update(self._square(), rows, sign)

    def merge(self, other: "Sums", sign: float = 1.0) -> None:
        """Add other sums to these in place, or with `sign` −1 take them out."""
        if (self.width, self.outputs) != (other.width, other.outputs):
            raise UserError(
                f"Sums of width {self.width} with {self.outputs} outputs cannot be combined with sums of "
                f"width {other.width} with {other.outputs}."
            )
        self.count += sign * other.count
        if other._upper is not None:
            (np.add if sign > 0 else np.subtract)(self._square(), other._upper, out=self._square())
        elif sign < 0 and self.dual:
            kept, unmatched = _cancel(self.rows(), other.rows())
            self._blocks = [kept]
            self.absorb(unmatched, sign)
        else:
            self.absorb(other.rows(), sign)

    def rows(self) -> np.ndarray:
        """Z [n, width + outputs], in the dual form."""
        return np.concatenate([np.empty((0, self.width + self.outputs)), *self._blocks])

    def moments(self) -> np.ndarray:
        """ZᵀZ [width + outputs, width + outputs]."""
        if self._upper is None:
            rows = self.rows()
            return rows.T @ rows
        full = self._upper + self._upper.T
        np.fill_diagonal(full, self._upper.diagonal())
        return full

    def less(self, weights: Tensor) -> "Sums":
        """The sums of the same rows, with X · weights [width, outputs] taken off their Y."""
        if not weights.any():
            return self
        weight = weights.numpy(force=True)
        x, y = slice(self.width), slice(self.width, None)
        result = Sums(self.width, self.outputs)
        result.count = self.count
        result._blocks = [np.hstack([block[:, x], block[:, y] - block[:, x] @ weight]) for block in self._blocks]
        if not self.dual:
            moments = self.moments()
            moments[:, y] -= moments[:, x] @ weight
            moments[y, y] -= weight.T @ moments[x, y]
            result._upper = np.triu(moments)
        return result

    def __add__(self, other: "Sums") -> "Sums":
        return self._combine(other, 1.0)

    def __sub__(self, other: "Sums") -> "Sums":
        """The sums without the rows of `other`, which must have been added before."""
        return self._combine(other, -1.0)

    def _combine(self, other: "Sums", sign: float) -> "Sums":
        result = Sums(self.width, self.outputs)
        result.count, result._blocks = self.count, list(self._blocks)
        result._upper = None if self._upper is None else self._upper.copy()
        result.merge(other, sign)
        return result

    def _square(self) -> np.ndarray:
        """Leave the dual form, and return the upper triangle of ZᵀZ."""
        if self._upper is None:
            rows, self._blocks = self.rows(), []
            self._upper = np.zeros((rows.shape[1], rows.shape[1]))
            self.absorb(rows)
        return self._upper


def checked_weights(weights: Tensor) -> np.ndarray:
    """The weights of rows, in float64."""
    values = weights.numpy(force=True).astype(float, order="C")
    if not (np.isfinite(values) & (values >= 0)).all():
        raise UserError("A row's weight is negative or not finite. Give a row weight 0 to leave it out.")
    return values


def _rank_update(upper: np.ndarray, rows: np.ndarray, sign: float) -> None:
    """upper += sign · rowsᵀ rows, on and above the diagonal. To Fortran, both arrays are transposed."""
    rows = np.ascontiguousarray(rows, float).reshape(len(rows), len(upper))
    count, width = (ctypes.byref(ctypes.c_int(length)) for length in (len(rows), len(upper)))
    alpha, beta = (ctypes.byref(ctypes.c_double(factor)) for factor in (sign, 1.0))
    _dsyrk(b"L", b"N", width, count, alpha, rows.ctypes.data, width, beta, upper.ctypes.data, width)


def _cancel(first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """What is left of two sets of rows once equal rows have been paired off."""
    places = defaultdict(list)
    for place, row in enumerate(second):
        places[row.tobytes()].append(place)
    paired = [(i, twins.pop()) for i, row in enumerate(first) if (twins := places.get(row.tobytes()))]
    return np.delete(first, [i for i, _ in paired], 0), np.delete(second, [j for _, j in paired], 0)

"""The sums that a least-squares fit needs, gathered a block of rows at a time."""

from collections import defaultdict

import numpy as np
import torch
from scipy.linalg.blas import dsyrk
from torch import Tensor

from datamodules.errors import UserError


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
            dsyrk(sign, rows.T, 1.0, self._square().T, lower=True, overwrite_c=True)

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

    def __add__(self, other: "Sums") -> "Sums":
        return self._combine(other, 1.0)

    def __sub__(self, other: "Sums") -> "Sums":
        """The sums without the rows of `other`, which must have been added before."""
        return self._combine(other, -1.0)

    def _combine(self, other: "Sums", sign: float) -> "Sums":
        if (self.width, self.outputs) != (other.width, other.outputs):
            raise UserError(
                f"Sums of width {self.width} with {self.outputs} outputs cannot be combined with sums of "
                f"width {other.width} with {other.outputs}."
            )
        result = Sums(self.width, self.outputs)
        result.count = self.count + sign * other.count
        result._blocks = list(self._blocks)
        result._upper = None if self._upper is None else self._upper.copy()
        if other._upper is not None:
            result._square()[:] += sign * other._upper
        elif sign < 0 and self.dual:
            kept, unmatched = _cancel(self.rows(), other.rows())
            result._blocks = [kept]
            result.absorb(unmatched, sign)
        else:
            result.absorb(other.rows(), sign)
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


def _cancel(first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """What is left of two sets of rows once equal rows have been paired off."""
    places = defaultdict(list)
    for place, row in enumerate(second):
        places[row.tobytes()].append(place)
    paired = [(i, twins.pop()) for i, row in enumerate(first) if (twins := places.get(row.tobytes()))]
    return np.delete(first, [i for i, _ in paired], 0), np.delete(second, [j for _, j in paired], 0)

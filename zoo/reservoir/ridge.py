"""Ridge regression from sums, for any number of penalties."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import torch
from torch import Tensor

from datamodules.errors import UserError, check_number
from zoo.reservoir.sums import Sums
from zoo.reservoir.threads import blas_threads

EPSILON = float(np.finfo(float).eps)
# Penalties are scored in groups, of about this many columns of weights.
COLUMNS = 256


class Ridge:
    """Minimises Σ wᵢ |yᵢ − xᵢβ|² / Σ wᵢ + penalty · |β₁…|². Column 0, the intercept, is not penalised.

    With the intercept projected out, the covariance is V Λ Vᵀ and β = V (Λ + penalty)⁻¹ Vᵀ cov(x, y), so one
    factorisation serves every penalty. Directions whose variance is lost in rounding are left out, which
    gives a singular system its solution of least norm. In the dual form, V comes from the Gram matrix of the
    samples.

    >>> x = torch.tensor([[1.0, 0.0], [1.0, 1.0], [1.0, 2.0]])
    >>> sums = Sums(2, 1)
    >>> sums.add(x, 3 + 2 * x[:, 1:])
    >>> Ridge(sums).solve(0.0).round(decimals=9).tolist()
    [[3.0], [2.0]]
    """

    def __init__(self, sums: Sums) -> None:
        self._width, self._outputs = sums.width, sums.outputs
        held = _per_unit_weight(sums)
        with blas_threads(len(held)):
            self._factorise(sums, held)

    def _factorise(self, sums: Sums, held: np.ndarray) -> None:
        slopes = sums.width - 1
        first = held[:, 0] @ held if sums.dual else held[0]
        if first[0] <= 0:
            raise UserError("Column 0 of the rows is the intercept: fill it with ones.")
        self._means = first[1:] / first[0]
        if sums.dual:
            noise = EPSILON * np.einsum("ij,ij", held[:, 1 : sums.width], held[:, 1 : sums.width])
            held[:, 1:] -= held[:, :1] * self._means
            x, y = held[:, 1 : sums.width], held[:, sums.width :]
            self._variances, vectors = _significant(x @ x.T, noise)
            lengths = np.sqrt(self._variances)
            self._basis = x.T @ (vectors / lengths)
            self._covariances = (vectors * lengths).T @ y
        else:
            noise = EPSILON * held.diagonal()[1 : sums.width].sum()
            centred = held[1 : sums.width, 1:] - np.outer(first[1 : sums.width], self._means)
            self._variances, self._basis = _significant(centred[:, :slopes], noise)
            self._covariances = self._basis.T @ centred[:, slopes:]

    def solve(self, penalty: float) -> Tensor:
        """The weights [width, outputs], in float64."""
        with blas_threads(self._outputs):
            return torch.from_numpy(self._weights(self._coordinates([penalty])))

    def errors(self, held_out: Sums, penalties: Sequence[float] | Tensor | np.ndarray) -> Tensor:
        """The mean squared error on other sums: [penalties, outputs].

        From sums, the error is a difference of large terms. Their rounding error is added to it, so that huge
        weights never look best by luck.
        """
        if (held_out.width, held_out.outputs) != (self._width, self._outputs):
            raise UserError("The held-out sums must have the width and the outputs of the fitted ones.")
        held, width = _per_unit_weight(held_out), self._width
        values = [float(penalty) for penalty in penalties]
        errors, group = np.empty((len(values), self._outputs)), max(1, COLUMNS // self._outputs)
        with blas_threads(width):
            score = self._row_errors(held) if held_out.dual else partial(self._moment_errors, held)
            for first in range(0, len(values), group):
                errors[first : first + group] = score(self._coordinates(values[first : first + group]))
        return torch.from_numpy(errors)

    def _row_errors(self, rows: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """The errors [P, outputs] on these rows, as a function of the coordinates."""
        centred = rows[:, 1:] - rows[:, :1] * self._means
        x, y = centred[:, : self._width - 1] @ self._basis, centred[:, None, self._width - 1 :]
        return lambda coordinates: np.square(y - (x @ coordinates).reshape(len(x), -1, self._outputs)).sum(0)

    def _moment_errors(self, moments: np.ndarray, coordinates: np.ndarray) -> np.ndarray:
        width, squares, beta = self._width, moments.diagonal(), self._weights(coordinates)
        fitted, beta = (
            part.reshape(width, -1, self._outputs) for part in (moments[:width, :width] @ beta, beta)
        )
        errors = squares[width:] + (beta * (fitted - 2 * moments[:width, None, width:])).sum(0)
        return errors.clip(0) + 4 * EPSILON * np.tensordot(squares[:width], beta**2, 1)

    def _coordinates(self, penalties: list[float]) -> np.ndarray:
        """Vᵀβ for P penalties, side by side: [rank, P · outputs]."""
        for penalty in penalties:
            check_number("penalty", penalty, 0)
        return np.hstack([self._covariances / (self._variances[:, None] + penalty) for penalty in penalties])

    def _weights(self, coordinates: np.ndarray) -> np.ndarray:
        """β with its intercept: [width, P · outputs]."""
        slopes = self._basis @ coordinates
        x_mean, y_mean = np.split(self._means, [len(slopes)])
        return np.vstack([np.resize(y_mean, slopes.shape[1]) - x_mean @ slopes, slopes])


def _per_unit_weight(sums: Sums) -> np.ndarray:
    """The rows (dual form) or the moments, scaled to a total weight of 1."""
    if sums.count <= 0:
        raise UserError("There are no rows to fit or to score. Give more data, or a shorter warm-up.")
    held = sums.rows() if sums.dual else sums.moments()
    held /= np.sqrt(sums.count) if sums.dual else sums.count
    if not np.isfinite(held).all():
        raise UserError(
            "The rows hold values that are not finite. Fill them in, or give their rows weight 0."
        )
    return held


def _significant(matrix: np.ndarray, noise: float) -> tuple[np.ndarray, np.ndarray]:
    """The eigenvalues above rounding, and their vectors. A negative one shows how large rounding is."""
    values, vectors = np.linalg.eigh(matrix)
    first = np.searchsorted(values, max(noise, -2 * values.min(initial=0)), side="right")
    return values[first:], vectors[:, first:]

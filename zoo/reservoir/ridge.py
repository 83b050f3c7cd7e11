"""Ridge regression from sums, for any number of penalties."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cached_property, partial

import numpy as np
import torch
from scipy.linalg import LinAlgError, cho_factor, cho_solve
from torch import Tensor

from datamodules.errors import UserError, check_number
from zoo.reservoir.sums import Sums
from zoo.reservoir.threads import blas_threads

EPSILON = float(np.finfo(float).eps)
# Penalties are scored in groups, of about this many columns of weights.
COLUMNS = 256
# A penalty this many times the rounding error makes a system safely positive definite.
MARGIN = 100


class Ridge:
    """Minimises Σ wᵢ |yᵢ − xᵢβ|² / Σ wᵢ + penalty · |β₁…|². Column 0, the intercept, is not penalised.

    With the intercept projected out, the covariance is V Λ Vᵀ and β = V (Λ + penalty)⁻¹ Vᵀ cov(x, y), so one
    factorisation serves every penalty. Directions whose variance is lost in rounding are left out, which
    gives a singular system its solution of least norm. In the dual form, V comes from the Gram matrix of the
    samples. Until V is needed, a penalty well above rounding is solved by Cholesky's method, in a tenth of
    the time.

    >>> x = torch.tensor([[1.0, 0.0], [1.0, 1.0], [1.0, 2.0]])
    >>> sums = Sums(2, 1)
    >>> sums.add(x, 3 + 2 * x[:, 1:])
    >>> Ridge(sums).solve(0.0).round(decimals=9).tolist()
    [[3.0], [2.0]]
    """

    def __init__(self, sums: Sums) -> None:
        self._width, self._outputs = sums.width, sums.outputs
        held, slopes = _per_unit_weight(sums), slice(1, sums.width)
        with blas_threads(len(held)):
            first = held[:, 0] @ held if sums.dual else held[0].copy()
            if first[0] <= 0:
                raise UserError("Column 0 of the rows is the intercept: fill it with ones.")
            means = first / first[0]
            squares = np.einsum("ij,ij->j", held, held) if sums.dual else held.diagonal()
            self._means, self._noise = means[1:], EPSILON * squares[slopes].sum()
            held -= held[:, :1] * means
            # The system is (gram + penalty) a = right, with β = a, or in the dual form β = samplesᵀ a.
            self._samples = held[:, slopes] if sums.dual else None
            self._gram = held[:, slopes] @ held[:, slopes].T if sums.dual else held[slopes, slopes]
            self._right = (held if sums.dual else held[slopes])[:, sums.width :]

    def solve(self, penalty: float) -> Tensor:
        """The weights [width, outputs], in float64."""
        check_number("penalty", penalty, 0)
        with blas_threads(len(self._gram)):
            if penalty > MARGIN * self._noise and "_spectrum" not in vars(self):
                with suppress(LinAlgError):  # sums that were subtracted carry more rounding than they show
                    return torch.from_numpy(self._with_intercept(self._cholesky(penalty)))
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
        x, y = centred[:, : self._width - 1] @ self._spectrum[1], centred[:, None, self._width - 1 :]
        return lambda coordinates: np.square(y - (x @ coordinates).reshape(len(x), -1, self._outputs)).sum(0)

    def _moment_errors(self, moments: np.ndarray, coordinates: np.ndarray) -> np.ndarray:
        width, squares, beta = self._width, moments.diagonal(), self._weights(coordinates)
        fitted, beta = (part.reshape(width, -1, self._outputs) for part in (moments[:width, :width] @ beta, beta))
        errors = squares[width:] + (beta * (fitted - 2 * moments[:width, None, width:])).sum(0)
        return errors.clip(0) + 4 * EPSILON * np.tensordot(squares[:width], beta**2, 1)

    def _coordinates(self, penalties: list[float]) -> np.ndarray:
        """Vᵀβ for P penalties, side by side: [rank, P · outputs]."""
        for penalty in penalties:
            check_number("penalty", penalty, 0)
        variances, _, covariances = self._spectrum
        return np.hstack([covariances / (variances[:, None] + penalty) for penalty in penalties])

    def _weights(self, coordinates: np.ndarray) -> np.ndarray:
        """β [width, P · outputs]."""
        return self._with_intercept(self._spectrum[1] @ coordinates)

    def _with_intercept(self, slopes: np.ndarray) -> np.ndarray:
        x_mean, y_mean = np.split(self._means, [len(slopes)])
        return np.vstack([np.resize(y_mean, slopes.shape[1]) - x_mean @ slopes, slopes])

    def _cholesky(self, penalty: float) -> np.ndarray:
        shifted = self._gram.copy()
        np.fill_diagonal(shifted, shifted.diagonal() + penalty)
        factor = cho_factor(shifted.T, lower=True, overwrite_a=True, check_finite=False)
        solution = cho_solve(factor, self._right, check_finite=False)
        return solution if self._samples is None else self._samples.T @ solution

    @cached_property
    def _spectrum(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Λ, V and Vᵀ cov(x, y). A negative eigenvalue shows how large rounding is."""
        values, vectors = np.linalg.eigh(self._gram)
        first = np.searchsorted(values, max(self._noise, -2 * values.min(initial=0)), side="right")
        values, vectors = values[first:], vectors[:, first:]
        if self._samples is None:
            return values, vectors, vectors.T @ self._right
        lengths = np.sqrt(values)
        return values, self._samples.T @ (vectors / lengths), (vectors * lengths).T @ self._right


def _per_unit_weight(sums: Sums) -> np.ndarray:
    """The rows (dual form) or the moments, scaled to a total weight of 1."""
    if sums.count <= 0:
        raise UserError("There are no rows to fit or to score. Give more data, or a shorter warm-up.")
    held = sums.rows() if sums.dual else sums.moments()
    held /= np.sqrt(sums.count) if sums.dual else sums.count
    if not np.isfinite(held).all():
        raise UserError("The rows hold values that are not finite. Fill them in, or give their rows weight 0.")
    return held

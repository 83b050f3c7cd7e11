"""Ridge regression by an orthogonal factorisation, for data so clean that squaring it would lose the answer."""

import ctypes
from collections.abc import Sequence

import numpy as np
import torch
from numba.extending import get_cython_function_address
from scipy.linalg import solve_triangular
from torch import Tensor

from datamodules.errors import UserError
from zoo.reservoir.sums import Sums
from zoo.reservoir.threads import blas_threads

ROUNDING = 1e-12
"""A smaller penalty is lost in the rounding of the normal equations."""
PANEL = 48
# Through ctypes, so that threads run it side by side.
_dtpqrt = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 12)(
    get_cython_function_address("scipy.linalg.cython_lapack", "dtpqrt")
)


class Factor(Sums):
    """The triangle R of Z = QR, kept in place of ZᵀZ and updated by Householder reflections, a block at a time.

    It takes the same memory and twice the work, and resolves singular values down to the rounding error itself
    rather than to its square root. Rows cannot be taken out again.
    """

    def __init__(self, width: int, outputs: int) -> None:
        super().__init__(width, outputs)
        self.triangle = np.zeros((width + outputs,) * 2, order="F")

    def absorb(self, rows: np.ndarray, sign: float = 1.0) -> None:
        if len(rows):
            with blas_threads(self.width):
                _reflect(self.triangle, rows, triangular=False)

    def merge(self, other: Sums, sign: float = 1.0) -> None:
        assert isinstance(other, Factor) and sign > 0
        self.count += other.count
        with blas_threads(self.width):
            _reflect(self.triangle, other.triangle, triangular=True)

    def __add__(self, other: Sums) -> "Factor":
        result = Factor(self.width, self.outputs)
        result.count, result.triangle = self.count, self.triangle.copy("F")
        result.merge(other)
        return result


class OrthogonalRidge:
    """`Ridge`, from a `Factor`: the penalty is a further set of rows, √penalty times the identity.

    >>> x = torch.tensor([[1.0, 0.0], [1.0, 1.0], [1.0, 2.0]])
    >>> factor = Factor(2, 1)
    >>> factor.add(x, 3 + 2 * x[:, 1:])
    >>> OrthogonalRidge(factor).solve(1e-20).round(decimals=9).tolist()
    [[3.0], [2.0]]
    """

    def __init__(self, factor: Factor) -> None:
        if factor.count <= 0 or not np.isfinite(factor.triangle).all():
            raise UserError("There are no finite rows to fit. Give more data, or a shorter warm-up.")
        self._factor, self._solved = factor, dict[float, Tensor]()

    def solve(self, penalty: float) -> Tensor:
        """The weights [width, outputs]. Below 10⁻³² a penalty is lost in rounding, and counts as that."""
        if penalty not in self._solved:
            width, triangle = self._factor.width, self._factor.triangle.copy("F")
            rows = np.zeros_like(triangle)
            rows[range(1, width), range(1, width)] = np.sqrt(max(penalty, 1e-32) * self._factor.count)
            with blas_threads(width):
                _reflect(triangle, rows, triangular=True)
                weights = solve_triangular(triangle[:width, :width], triangle[:width, width:], check_finite=False)
            self._solved[penalty] = torch.from_numpy(np.ascontiguousarray(weights))
        return self._solved[penalty]

    def errors(self, held_out: Factor, penalties: Sequence[float]) -> Tensor:
        """The mean squared error on other rows: [penalties, outputs]."""
        x, y = np.split(held_out.triangle, [held_out.width], axis=1)
        errors = [np.square(x @ self.solve(penalty).numpy() - y).sum(0) for penalty in penalties]
        return torch.from_numpy(np.array(errors) / held_out.count)


def _reflect(triangle: np.ndarray, rows: np.ndarray, triangular: bool) -> None:
    """Make `triangle`, in place, that of itself with the `rows` below it."""
    below, size = np.array(rows, dtype=float, order="F"), len(triangle)
    panel = min(PANEL, size)
    reflectors, work = np.empty((2, panel * size))
    m, n, upper, nb, info = (
        ctypes.byref(ctypes.c_int(value)) for value in (len(below), size, size * triangular, panel, 0)
    )
    a, b, t, w = (array.ctypes.data for array in (triangle, below, reflectors, work))
    _dtpqrt(m, n, upper, nb, a, n, b, m, t, nb, w, info)

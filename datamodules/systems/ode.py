"""Ordinary differential equations: one compiled integrator, for the built-in systems and the user's own.

The method is the adaptive Runge–Kutta pair of Dormand and Prince, "A family of embedded Runge–Kutta
formulae" (1980). It lands on every row's time, and takes as many steps between rows as the tolerance needs.
"""

import functools
import logging
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from datamodules.dataset import Dataset
from datamodules.errors import UserError, check_number
from datamodules.jit import jit
from datamodules.systems.recording import gather
from datamodules.table import Table

__all__ = ["simulate"]

log = logging.getLogger(__name__)

Field = Callable[[float, np.ndarray, np.ndarray, np.ndarray], None]
"""`field(t, state, parameters, rate)` writes the state's derivative into `rate`."""

TOLERANCE = 1e-9
_BLOCK = 4096
_MOST_STEPS = 100_000

_NODES = np.array([0, 1 / 5, 3 / 10, 4 / 5, 8 / 9, 1, 1])
_WEIGHTS = np.array(
    [
        [0, 0, 0, 0, 0, 0],
        [1 / 5, 0, 0, 0, 0, 0],
        [3 / 40, 9 / 40, 0, 0, 0, 0],
        [44 / 45, -56 / 15, 32 / 9, 0, 0, 0],
        [19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729, 0, 0],
        [9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656, 0],
        [35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84],
    ]
)
_ERROR = np.array([71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40])


def _advance(
    field: Field, state: np.ndarray, parameters: np.ndarray, times: np.ndarray, tolerance: float
) -> np.ndarray:
    """The states at `times[1:]`, from `state` at `times[0]`. Rows stop where the solution is lost."""
    size = len(state)
    rows = np.empty((len(times) - 1, size))
    x, trial, rate, rates = state.copy(), np.empty(size), np.empty(size), np.zeros((7, size))
    field(times[0], x, parameters, rates[0])
    longest = times[1] - times[0]
    for row in range(len(rows)):
        left = times[row + 1] - times[row]
        for _ in range(_MOST_STEPS):
            h = left if left <= longest else min(longest, left / 2)
            for stage in range(1, 7):
                for i in range(size):
                    slope = 0.0
                    for j in range(stage):
                        slope += _WEIGHTS[stage, j] * rates[j, i]
                    trial[i] = x[i] + h * slope
                field(times[row + 1] - left + _NODES[stage] * h, trial, parameters, rate)
                for i in range(size):
                    rates[stage, i] = rate[i]
            error = 0.0
            for i in range(size):
                slope = 0.0
                for j in range(7):
                    slope += _ERROR[j] * rates[j, i]
                # 0 × trial is NaN after an overflow, which rejects the step.
                error += (h * slope / (tolerance * (1 + abs(x[i])))) ** 2 / size + 0 * trial[i]
            if error <= 1:
                left -= h
                for i in range(size):
                    x[i], rates[0, i] = trial[i], rate[i]
            longest = h * (0.9 * max(error, 1e-7) ** -0.1 if error < 1e6 else 0.2)
            if left == 0 or longest < 1e-14 * left:
                break
        if left != 0:
            return rows[:row]
        for i in range(size):
            rows[row, i] = x[i]
    return rows


@functools.cache
def _compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """`_advance` or a built-in field, compiled on first use and kept on disk.

    `_advance` takes its field as a typed pointer. Left to infer that type, numba would compile it again
    for each field in each process.
    """
    import numba

    real, vector = numba.float64, numba.float64[::1]
    signature: Any = numba.void(real, vector, vector, vector)
    if function is _advance:
        signature = (numba.types.FunctionType(signature), vector, vector, vector, real)
    return jit(function, signature, error_model="numpy")


def _blocks(
    advance: Callable[[np.ndarray, np.ndarray], np.ndarray], state: np.ndarray, step: float, transient: float
) -> Iterator[np.ndarray]:
    """Yield the rows at the times `transient` + n × `step`, from repeated calls of `advance(state, times)`.

    Blocks start small and double, so a short run wastes little. Rows before a blow-up are yielded first, so
    one that lies beyond the rows wanted is no error.
    """
    skipped = int(np.ceil(transient / step))
    if not skipped:
        yield state[None]
    first, count = -skipped, 1
    while True:
        numbers = np.arange(first, first + count + 1)
        times = transient + float(step) * numbers
        if first == -skipped:
            times[0] = 0
        rows = advance(state, times)
        yield rows[max(0, -numbers[1]) :]
        state = rows[-1] if len(rows) else state
        if len(rows) < count:
            raise UserError(
                f"The solution cannot be followed past t = {times[len(rows)]:g}, where its largest value is "
                f"{np.abs(state).max():.3g}: it blows up, becomes undefined, or changes too fast for "
                f"step={step:g}. Check the equations, their parameters and the start, or take a smaller step."
            )
        first, count = first + count, min(2 * count, _BLOCK)


def trajectory(
    field: Field,
    start: ArrayLike,
    parameters: Sequence[float] = (),
    *,
    step: float,
    transient: float = 0,
    tolerance: float = TOLERANCE,
) -> Iterator[np.ndarray]:
    """The endless solution of a built-in system from `start` at t = 0, in blocks of [rows, state].

    Row n is the state at t = `transient` + n × `step`. `field` is a plain function at the top of a module;
    nothing is compiled before the first block is asked for.
    """
    advance, compiled = _compiled(_advance), _compiled(field)
    constants = np.array(parameters, dtype=np.float64)
    state = np.array(start, dtype=np.float64)
    yield from _blocks(lambda x, times: advance(compiled, x, constants, times, tolerance), state, step, transient)


def _advance_for(
    rhs: Callable[..., ArrayLike], args: tuple[Any, ...], tolerance: float
) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
    """`_advance` for a function in SciPy's style: compiled if numba can, and else in plain Python."""
    import numba

    function = rhs

    def field(t: float, state: np.ndarray, parameters: np.ndarray, rate: np.ndarray) -> None:
        derivative = np.asarray(function(t, state.copy(), *args)).ravel()
        if len(derivative) != len(rate):
            raise UserError("rhs must always return one derivative for each value of start.")
        for i in range(len(rate)):
            rate[i] = derivative[i]

    vector = numba.float64[::1]
    try:
        function = numba.njit(getattr(rhs, "py_func", rhs), error_model="numpy", boundscheck=True)
        chosen: Field = numba.njit(numba.void(numba.float64, vector, vector, vector))(field)
        advance = _compiled(_advance)
    except Exception as error:  # Numba's refusals share no base class.
        log.warning(
            "numba cannot compile the right-hand side, so it runs as plain Python, many times slower. "
            "For speed, use only arithmetic, math and NumPy in it."
        )
        log.debug("numba: %s", error)
        function, chosen, advance = rhs, field, _advance
    return lambda state, times: advance(chosen, state, np.empty(0), times, tolerance)


def simulate(
    rhs: Callable[..., ArrayLike],
    start: ArrayLike,
    *,
    step: float,
    length: int,
    columns: Sequence[str] | None = None,
    args: Sequence[Any] = (),
    transient: float = 0,
    tolerance: float = TOLERANCE,
) -> Dataset:
    """Solve x' = rhs(t, x, *args) from x(0) = `start`, as a data set whose targets are all its columns.

    Args:
        rhs: Returns the derivative as a list, a tuple or an array, as for SciPy's `solve_ivp`.
        start: The state at t = 0, [columns].
        step: The time between rows. The integrator takes shorter steps between them where it must.
        length: The number of rows.
        columns: The names of the state's values; by default x1, x2, …
        args: Further arguments of `rhs`.
        transient: The time of the first row. What comes before it is dropped.
        tolerance: The error allowed in one of the integrator's steps, as a share of 1 + |x|.

    >>> data = simulate(lambda t, x: [x[1], -x[0]], [0, 1], step=0.5, length=3, columns=["sin", "cos"])
    >>> data.table.values[:, 0].round(4)
    array([0.    , 0.4794, 0.8415])
    """
    check_number("step", step, 0, above=True)
    check_number("length", length, 1, whole=True)
    check_number("transient", transient, 0)
    check_number("tolerance", tolerance, 1e-14, 0.1)
    state = _numbers("start", start)
    if len(derivative := _numbers("rhs(0, start)", rhs(0.0, state.copy(), *args))) != len(state):
        raise UserError(f"rhs returns {len(derivative)} derivatives, but start has {len(state)} values: give one each.")
    if columns is None:
        columns = [f"x{i + 1}" for i in range(len(state))]
    names = (columns,) if isinstance(columns, str) else tuple(map(str, columns))
    if not len(names) == len(set(names)) == len(state) or {"time", "id"} & set(names):
        raise UserError(
            f"columns={list(names)} must be {len(state)} different names, one for each value of start, "
            "and neither 'time' nor 'id'."
        )
    blocks = _blocks(_advance_for(rhs, tuple(args), tolerance), state, step, transient)
    with np.errstate(all="ignore"):
        values = gather(getattr(rhs, "__name__", "rhs"), blocks, length)
    return Dataset(Table.from_array(values, names, float(step), transient), target=names)


def _numbers(name: str, given: ArrayLike) -> np.ndarray:
    """`given` as a flat float64 array."""
    try:
        values = np.atleast_1d(given)
        if values.ndim == 1 and values.size and values.dtype.kind in "iuf" and np.isfinite(values).all():
            return values.astype(np.float64)
    except ValueError:
        pass
    raise UserError(f"{name} is {given!r}, but must be a flat list of finite real numbers.")

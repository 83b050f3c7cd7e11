"""The force field F: from a formula or from a function."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np

from datamodules.errors import UserError
from zoo.transitions.expression import Drift, parse
from zoo.transitions.record import Record

ESTIMATE = "estimate"
Given = str | float | Callable[..., Any] | None


def resolve(given: Given, past: Record) -> tuple[Drift, str]:
    """A formula or function as the drift, checked on `past`; and its text or name."""
    if callable(given):
        drift, text = _on_arrays(given, past), getattr(given, "__name__", type(given).__name__)
    else:
        drift, text = parse(str(given)), str(given)
    with np.errstate(all="ignore"):
        undefined = ~(np.abs(drift(past.x, past.t)) < 1e100)
    if undefined.any():
        row = undefined.argmax()
        raise UserError(
            f"The drift is undefined, or far too large, at x = {past.x[row]:.6g}, t = {past.t[row]:.6g}, where the "
            "series has been. Check its powers, roots, logarithms and divisions."
        )
    return drift, text


def _on_arrays(function: Callable[..., Any], past: Record) -> Drift:
    """F(x, t) on arrays, from a function of (x, t) or of x alone, for arrays or for single numbers."""
    timed = _takes_time(function)

    def whole(x: np.ndarray, t: np.ndarray) -> np.ndarray:
        values = function(x.copy(), t.copy()) if timed else function(x.copy())
        return np.broadcast_to(np.asarray(values).astype(float, casting="same_kind"), np.shape(x))

    def single(x: float, t: float) -> float:
        try:
            return float(function(x, t) if timed else function(x))
        except (ArithmeticError, ValueError):  # math's way to say what NumPy says with NaN
            return np.nan

    one_by_one, probe = np.vectorize(single, otypes=[float]), past.before(np.array([3, len(past) - 1]), 3)
    with np.errstate(all="ignore"):
        try:
            expected = one_by_one(probe.x, probe.t)
        except (TypeError, AttributeError, IndexError) as error:
            expected, failure = None, error
        try:
            values = whole(probe.x, probe.t)
            if expected is None or np.allclose(values, expected, equal_nan=True):
                return whole
        except Exception:  # whatever a function of single numbers does with an array
            if expected is None:
                raise UserError(f"drift must take (x, t) or (x), and return one real number: {failure}") from failure
    return one_by_one


def _takes_time(function: Callable[..., Any]) -> bool:
    if isinstance(function, np.ufunc):
        return function.nin == 2
    try:
        parameters = list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):
        return False
    if [parameter.name for parameter in parameters[:2]] == ["t", "x"]:
        raise UserError("drift takes (t, x), and is called with (x, t). Swap its arguments.")
    if any(parameter.kind == parameter.VAR_POSITIONAL for parameter in parameters[:2]):
        return True
    second = parameters[1] if len(parameters) > 1 else None
    positional = second is not None and second.kind in (second.POSITIONAL_ONLY, second.POSITIONAL_OR_KEYWORD)
    return second is not None and positional and (second.default is second.empty or second.name == "t")

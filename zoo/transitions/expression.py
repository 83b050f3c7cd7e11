"""Formulas in x and t. Their syntax tree is matched against a short list, and no text is ever run."""

import ast
import warnings
from collections.abc import Callable

import numpy as np
from numpy.polynomial import Polynomial

from datamodules.errors import UserError, unknown

Drift = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""F(x, t), for two arrays of one shape."""

LONGEST, DEEPEST = 1000, 50
CONSTANTS = {"pi": np.pi, "e": np.e}
OPERATORS: dict[type, np.ufunc] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
    ast.UAdd: np.positive,
    ast.USub: np.negative,
}
FUNCTIONS: dict[str, np.ufunc] = {
    name: getattr(np, name)
    for name in ("sin", "cos", "tan", "arctan", "sinh", "cosh", "tanh", "exp", "log", "sqrt", "abs", "sign")
}
ALLOWED = f"Use numbers, x, t, {', '.join(CONSTANTS)}, + - * / **, brackets, and {', '.join(FUNCTIONS)}."


def parse(text: str) -> Drift:
    """The function that a formula describes. All arithmetic is in float64, so no power takes long.

    >>> parse("x - x**3 + 0.5*cos(2*pi*t)")(np.array([2.0]), np.array([0.5]))
    array([-6.5])
    """
    if len(text) > LONGEST:
        raise UserError(f"drift has {len(text):,} characters; the limit is {LONGEST:,}. Shorten it.")
    try:
        with warnings.catch_warnings(action="ignore"):
            tree = ast.parse(" ".join(text.replace("−", "-").split()), mode="eval")
    except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
        cause = getattr(error, "msg", "it cannot be read")
        raise UserError(f"drift={_short(text)} is not a formula: {cause}. Write it like 2*x - x**3.") from None
    if "#" in text:
        raise UserError(f"drift cannot hold '#'. {ALLOWED}")
    term = _term(tree.body, 0)
    return term if callable(term) else lambda x, t: np.full(np.shape(x), term)


def _term(node: ast.expr, depth: int) -> Drift | float:
    """A function, or a number for a part that holds neither x nor t."""
    if depth > DEEPEST:
        raise UserError(f"drift is nested more than {DEEPEST} operations deep. Simplify it.")
    match node:
        case ast.Constant(int() | float() as value) if not isinstance(value, bool):
            return _finite(float(str(value)) if value < 10**400 else np.inf, "a number")
        case ast.Name("x"):
            return lambda x, t: x
        case ast.Name("t"):
            return lambda x, t: t
        case ast.Name(name) if name in CONSTANTS:
            return CONSTANTS[name]
        case ast.Name(name):
            raise unknown("name in drift", name[:40], ["x", "t", *CONSTANTS])
        case ast.BinOp(op=ast.BitXor()):
            raise UserError("drift cannot hold ^. Write a power with two stars: x**3.")
        case ast.BinOp(left, operator, right) if type(operator) in OPERATORS:
            function, operands = OPERATORS[type(operator)], [left, right]
        case ast.UnaryOp(sign, operand) if type(sign) in OPERATORS:
            function, operands = OPERATORS[type(sign)], [operand]
        case ast.Call(ast.Name(name)) if name not in FUNCTIONS:
            raise unknown("function in drift", name[:40], FUNCTIONS)
        case ast.Call(ast.Name(name), arguments, keywords):
            if len(arguments) != 1 or keywords:
                raise UserError(f"{name} in drift takes one argument, as in {name}(x).")
            function, operands = FUNCTIONS[name], arguments
        case _:
            raise UserError(f"drift cannot hold {_quoted(node)}. {ALLOWED}")
    terms = [_term(operand, depth + 1) for operand in operands]
    if any(map(callable, terms)):
        return lambda x, t: function(*[term(x, t) if callable(term) else term for term in terms])
    with np.errstate(all="ignore"):
        return _finite(float(function(*terms)), _quoted(node))


def _finite(value: float, what: str) -> float:
    if not np.isfinite(value):
        raise UserError(f"drift holds {what} that is too large, or undefined. Use finite real numbers.")
    return value


def _quoted(node: ast.expr) -> str:
    try:
        return _short(ast.unparse(node))
    except (RecursionError, ValueError):
        return "such an expression"


def _short(text: str) -> str:
    return repr(text if len(text) <= 60 else text[:60] + "…")


def polynomial(weights: np.ndarray, centre: float, scale: float) -> str:
    """The formula in x of the polynomial in (x − `centre`) / `scale` with these `weights`, lowest power first.

    >>> polynomial(np.array([0.0, -2.0]), 1, 0.5)
    '4 - 4*x'
    """
    # Far from 0, powers of x itself would cancel each other's digits.
    shift = float(f"{centre:.6g}") if abs(centre) > 10 * scale else 0.0
    variable, coefficients = shifted("x", shift, 6), Polynomial(weights)(Polynomial([shift - centre, 1]) / scale).coef
    names = ["", f"*{variable}", *(f"*{variable}**{power}" for power in range(2, len(coefficients)))]
    terms = [f"{value:.6g}{name}" for value, name in zip(coefficients, names, strict=False)]
    return " + ".join(terms).replace("+ -", "- ")


def shifted(name: str, by: float, digits: int) -> str:
    """The formula of a variable less a number."""
    return f"({name} - {by:.{digits}g})".replace("- -", "+ ") if by else name

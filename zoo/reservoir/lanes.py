"""A numba type for 16 floats that move as one, which LLVM maps onto the vector registers of any processor.

The compiler does not vectorise a sparse product by itself, and has no vector tanh. numba caches a kernel by
its own file alone: after an edit here, touch kernels.py.
"""

from functools import partial
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numpy.polynomial import Polynomial

from zoo.reservoir.weights import GROUP

# tanh is ±1 beyond SATURATED, and TERMS of its continued fraction reach the rounding error of each precision.
SATURATED = 20.0
TERMS = {32: 5, 64: 10}

# Kernels call an intrinsic without its first argument, which its declared type does not allow for.
intrinsic: Any = extending.intrinsic


class Lanes(types.Type):
    """`GROUP` floats of one precision."""

    def __init__(self, dtype: types.Float) -> None:
        self.dtype = dtype
        super().__init__(f"Lanes({dtype})")


@extending.register_model(Lanes)
class _LanesModel(extending.models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: Lanes) -> None:
        super().__init__(manager, lanes, ir.VectorType(manager.lookup(lanes.dtype).get_value_type(), GROUP))


def _address(context: Any, builder: Any, array: Any, args: Any) -> Any:
    data = context.make_array(array)(context, builder, args[0]).data
    vector = context.get_value_type(Lanes(array.dtype))
    return builder.bitcast(builder.gep(data, [args[1]]), vector.as_pointer())


def _multiply_add(builder: Any, a: Any, b: Any, c: Any) -> Any:
    return builder.fadd(builder.fmul(a, b, flags=["contract"]), c, flags=["contract"])


@intrinsic
def load(_: Any, array: Any, start: Any) -> Any:
    """array.flat[start : start + GROUP] of a C-contiguous array. Bounds are not checked."""

    def build(context: Any, builder: Any, _: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, array, args), align=1)

    return Lanes(array.dtype)(array, types.intp), build


@intrinsic
def store(_: Any, array: Any, start: Any, lanes: Any) -> Any:
    """array.flat[start : start + GROUP] = lanes."""

    def build(context: Any, builder: Any, _: Any, args: Any) -> None:
        builder.store(args[2], _address(context, builder, array, args), align=1)

    return types.void(array, types.intp, Lanes(array.dtype)), build


@intrinsic
def zeros(_: Any) -> Any:
    """Zeros in float64."""
    lanes = Lanes(types.float64)
    return lanes(), lambda context, *_: context.get_value_type(lanes)(None)


@intrinsic
def multiply_add(_: Any, a: Any, b: Any, c: Any) -> Any:
    """a b + c, in the precision of b and c, which may be higher than that of a."""

    def build(context: Any, builder: Any, _: Any, args: Any) -> Any:
        return _multiply_add(builder, builder.fpext(args[0], args[1].type), *args[1:])

    return c(a, c, c), build


@intrinsic
def lerp(_: Any, start: Any, end: Any, share: Any) -> Any:
    """start + share (end − start)."""

    def build(context: Any, builder: Any, _: Any, args: Any) -> Any:
        return _multiply_add(builder, builder.fsub(args[1], args[0]), args[2], args[0])

    return start(start, start, start), build


@intrinsic
def total(_: Any, lanes: Any) -> Any:
    """The sum of the lanes."""

    def build(context: Any, builder: Any, _: Any, args: Any) -> Any:
        scalar, vector = args[0].type.element, args[0].type
        name = f"llvm.vector.reduce.fadd.v{GROUP}f{lanes.dtype.bitwidth}"
        reduce = cgutils.get_or_insert_function(builder.module, ir.FunctionType(scalar, [scalar, vector]), name)
        return builder.call(reduce, [scalar(-0.0), args[0]], fastmath=["reassoc"])

    return lanes.dtype(lanes), build


@intrinsic
def tanh(_: Any, lanes: Any) -> Any:
    """tanh to a few units in the last place, with one division. NaN stays NaN.

    Lambert's continued fraction gives tanh(x / 4) = p / q, and tanh 2y = 2pq / (p² + q²) is applied twice.
    """

    def build(context: Any, builder: Any, _: Any, args: Any) -> Any:
        x, multiply_add = args[0], partial(_multiply_add, builder)

        def constant(value: float) -> Any:
            return x.type([float(value)] * GROUP)

        def horner(polynomial: Polynomial) -> Any:
            result = constant(polynomial.coef[-1])
            for coefficient in polynomial.coef[-2::-1]:
                result = multiply_add(result, square, constant(coefficient))
            return result

        for beyond, limit in ((">", constant(SATURATED)), ("<", constant(-SATURATED))):
            x = builder.select(builder.fcmp_ordered(beyond, x, limit), limit, x)
        square = builder.fmul(x, x)
        numerator, denominator = _quarter_tanh(TERMS[lanes.dtype.bitwidth])
        p, q = builder.fmul(x, horner(numerator)), horner(denominator)
        for _ in range(2):
            p, q = builder.fmul(builder.fadd(p, p), q), multiply_add(p, p, builder.fmul(q, q))
        return builder.fdiv(p, q)

    return lanes(lanes), build


def _quarter_tanh(terms: int) -> tuple[Polynomial, Polynomial]:
    """P and Q with tanh(x / 4) ≈ x P(x²) / Q(x²), from tanh y = y / (1 + y² / (3 + y² / (5 + …)))."""
    p, q = Polynomial([0.0]), Polynomial([1.0])
    for odd in range(2 * terms - 1, 0, -2):
        p, q = q, odd * q + Polynomial([0, 1 / 16]) * p
    return p / (4 * q.coef[0]), q / q.coef[0]

"""Compiling with numba, on machines with and without a place to keep the result."""

from collections.abc import Callable
from typing import Any


def jit(function: Callable[..., Any], signature: Any = None, **options: Any) -> Any:
    """`numba.njit`, cached on disk where numba can write, and else compiled anew in each process.

    Use it as `@jit`, or call it with a signature or with numba's options.
    """
    from numba import njit

    try:
        njit(cache=True)(function)  # looks for a writable folder, and compiles nothing
        cache = True
    except RuntimeError:
        cache = False
    return njit(signature, cache=cache, **options)(function)

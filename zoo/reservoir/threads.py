"""One budget of cores, `torch.get_num_threads()`, spent either on the kernels or on BLAS, never on both.

Threads are plain Python ones that live for one call, so forked workers and callers' threads are safe.
"""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import cache
from itertools import pairwise
from threading import Lock
from typing import TypeVar

import numpy as np
import torch
from threadpoolctl import ThreadpoolController
from torch import Tensor
from torch.autograd.forward_ad import unpack_dual

# Below this many columns, BLAS's own threads cost more than they gain.
WIDE = 800
# Multiplications that repay the start of a thread.
PRODUCT_WORK = 2**22

Result = TypeVar("Result")


def share(work: Callable[[int, int], Result], count: int, most: int) -> list[Result]:
    """The results of work(start, stop), for even shares of range(count) on at most `most` threads."""
    threads = max(1, min(torch.get_num_threads(), count, most))
    if threads == 1:
        return [work(0, count)]
    first, *others = pairwise(count * thread // threads for thread in range(threads + 1))
    with ThreadPoolExecutor(len(others)) as pool:
        futures = [pool.submit(work, *ends) for ends in others]
        return [work(*first), *(future.result() for future in futures)]


def wants_gradient(*tensors: Tensor | None) -> bool:
    """Whether a derivative is being taken through any of these, backwards or forwards. Only torch can give it."""
    return any(
        (torch.is_grad_enabled() and one.requires_grad) or unpack_dual(one).tangent is not None
        for one in tensors
        if one is not None
    )


def product(left: Tensor, right: Tensor) -> Tensor:
    """left [n, m] @ right [m, k] in float64. On the CPU through NumPy, whose BLAS is twice torch's on AMD."""
    if not left.is_cpu or wants_gradient(left, right):
        return left.double() @ right.double()
    a, b = (np.asarray(matrix.numpy(force=True), float) for matrix in (left, right))
    result = np.empty((len(a), b.shape[1]))

    def work(start: int, stop: int) -> None:
        with np.errstate(invalid="ignore", over="ignore"):  # a rollout reports these itself
            np.matmul(a, b[:, start:stop], out=result[:, start:stop])

    with blas_threads(0):
        share(work, b.shape[1], len(a) * b.size // PRODUCT_WORK)
    return torch.from_numpy(result)


class _BlasLimit:
    """The limit is the whole process's: of calls that overlap, the first sets it and the last restores it."""

    def __init__(self) -> None:
        self._lock, self._users, self._restore = Lock(), 0, ExitStack()

    @contextmanager
    def __call__(self, columns: int) -> Iterator[None]:
        """Give BLAS the threads that suit a matrix with so many columns."""
        with self._lock:
            if not self._users:
                threads = torch.get_num_threads() if columns >= WIDE else 1
                self._restore.enter_context(_libraries().limit(limits=threads))
            self._users += 1
        try:
            yield
        finally:
            with self._lock:
                self._users -= 1
                if not self._users:
                    self._restore.close()


@cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


blas_threads = _BlasLimit()

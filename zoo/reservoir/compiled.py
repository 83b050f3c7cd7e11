"""Hands tensors to the kernels, a share of the series to each thread. Shapes have been checked before."""

from collections.abc import Iterator

import numpy as np
import torch
from numpy.typing import DTypeLike
from torch import Tensor

from zoo.reservoir import kernels
from zoo.reservoir.loop import LIMIT, Loop
from zoo.reservoir.sums import Sums, checked_weights
from zoo.reservoir.threads import blas_threads, share
from zoo.reservoir.weights import GROUP

# Updates of a unit that repay the start of a thread.
THREAD_WORK = 2**21
# Rows in one rank-k update: enough for BLAS's full speed, and few enough to stay in the cache.
BLOCK_ROWS = 384
# Up to this width each thread gathers sums of its own. Above it they would cost too much memory.
PRIVATE_WIDTH = 2100


class Compiled:
    """The calls of a `Reservoir`, on its buffers."""

    def __init__(self, buffers: list[Tensor], units: int, features: int) -> None:
        self.weights = tuple(_array(buffer) for buffer in buffers)
        self.layers, groups, _ = self.weights[0].shape
        self.units, self.features, self.size = units, features, units * self.layers
        self.span, self.dtype = (groups + 1) * GROUP, self.weights[1].dtype

    def drive(self, inputs: Tensor, state: Tensor, weight: Tensor | None) -> tuple[Tensor, Tensor]:
        """`Reservoir.read`, or without a weight `Reservoir.run`."""
        u, r = _array(inputs), self._own(state)
        batch, steps, _ = u.shape
        kept = steps if weight is None else 0
        states = np.empty((batch * kept, self.layers, self.units), self.dtype)
        readout = self._readout(np.empty((self.size, 0)) if weight is None else weight.numpy(force=True))
        outputs = np.empty((batch, steps, len(readout)))

        def work(a: int, b: int) -> None:
            own = states[a * kept : b * kept]
            kernels.drive(self.weights, self._cells(), r[a:b], u[a:b], own, readout, outputs[a:b])

        share(work, batch, batch * steps * self.size // THREAD_WORK)
        result = states.reshape(batch, steps, self.size) if weight is None else outputs
        return torch.from_numpy(result), self._tensor(r)

    def accumulate(
        self, sums: Sums, inputs: Tensor, direct: Tensor, targets: Tensor, weights: Tensor, state: Tensor
    ) -> Tensor:
        """`Reservoir.accumulate`. Each thread takes a share of the rows, also of a single series.

        A share that begins within a series first runs up to there, which costs little beside the rank-k
        update, and keeps the states exact.
        """
        batch, steps, _ = inputs.shape
        u, before, after = _array(inputs), self._own(state), self._own(state)
        x, y = (_array(part).reshape(batch * steps, part.shape[2]) for part in (direct, targets))
        w = checked_weights(weights).ravel()
        used = np.flatnonzero(w)
        if not len(used):
            return self.drive(inputs, state, torch.empty(self.size, 0))[1]
        edges = np.r_[0, used[1:], batch * steps]

        def work(a: int, b: int) -> Sums:
            own = type(sums)(sums.width, sums.outputs) if a else sums
            rows = np.empty((min(BLOCK_ROWS, len(w)), sums.width + sums.outputs))
            for start, states in self._blocks(u, before, after, int(edges[a]), int(edges[b])):
                here = slice(start, start + len(states))
                parts = np.asarray(x[here], float), states, np.asarray(y[here], float)
                own.absorb(rows[: kernels.assemble(rows, *parts, w[here])])
            return own

        private = sums.width <= PRIVATE_WIDTH
        with blas_threads(0 if private else sums.width):
            _, *others = share(work, len(used), len(used) // max(2 * sums.width, BLOCK_ROWS) if private else 1)
        for other in others:
            sums.merge(other)
        sums.count += float(w.sum())
        return self._tensor(after)

    def closed_loop(self, loop: Loop) -> tuple[Tensor, Tensor]:
        """`Reservoir.closed_loop`, with the readout fused too."""
        state, history, known, weight, fed, noise, floor = loop
        r, past, ahead = self._own(state), _array(history.flatten(1)).copy(), _array(known)
        batch, steps, beta = len(r), ahead.shape[1], weight.numpy(force=True)
        direct, readout = beta[: -self.size].T.copy(), self._readout(beta[-self.size :])
        fixed = direct, readout, _array(fed), _array(floor), LIMIT
        outputs = np.zeros((batch, steps, len(fed))) if noise is None else noise.numpy(force=True).astype(float, "C")
        survived = np.zeros(batch, np.int64)

        def work(a: int, b: int) -> None:
            given = r[a:b], past[a:b], ahead if len(ahead) == 1 else ahead[a:b]
            kernels.roll(self.weights, self._cells(), *given, *fixed, outputs[a:b], survived[a:b])

        share(work, batch, batch * steps * self.size // THREAD_WORK)
        for path in np.flatnonzero(survived < steps):
            outputs[path, survived[path] :] = np.nan
        return torch.from_numpy(outputs), self._tensor(r)

    def _blocks(
        self, inputs: np.ndarray, before: np.ndarray, after: np.ndarray, start: int, stop: int
    ) -> Iterator[tuple[int, np.ndarray]]:
        """The states of rows `start` to `stop` of all B·T: a block [n, size] at a time, with its first row.

        The state of each series that ends among these rows goes from `before` to `after`.
        """
        steps, cells, readout = inputs.shape[1], self._cells(), self._readout(np.empty((self.size, 0)))
        block = np.empty((min(BLOCK_ROWS, stop - start), self.layers, self.units), self.dtype)

        def advance(state: np.ndarray, u: np.ndarray, states: np.ndarray) -> None:
            kernels.drive(self.weights, cells, state, u, states, readout, np.empty((*u.shape[:2], 0)))

        together = max(1, BLOCK_ROWS // steps)
        while start < stop:
            series, time = divmod(start, steps)
            count = 1 if time else max(1, min(together, (stop - start) // steps))
            end = min(steps, time + stop - start)
            state, u = before[series : series + count].copy(), inputs[series : series + count]
            if time:
                advance(state, u[:, :time], block[:0])
            for first in range(time, end, BLOCK_ROWS):
                piece = u[:, first : min(first + BLOCK_ROWS, end)]
                rows = count * piece.shape[1]
                advance(state, piece, block[:rows])
                yield start, block[:rows].reshape(rows, self.size)
                start += rows
            if end == steps:
                after[series : series + count] = state

    def _cells(self) -> np.ndarray:
        return _aligned_zeros(2 * self.layers * self.span + self.features + GROUP, self.dtype)

    def _readout(self, weight: np.ndarray) -> np.ndarray:
        """weight [size, K] in the layout of the cells: [K, layers·span]."""
        count = weight.shape[1]
        padded = _aligned_zeros(count * self.layers * self.span, float).reshape(count, self.layers, self.span)
        padded[:, :, : self.units] = weight.T.reshape(count, self.layers, self.units)
        return padded.reshape(count, self.layers * self.span)

    def _own(self, state: Tensor) -> np.ndarray:
        return state.numpy(force=True).reshape(len(state), self.layers, self.units).copy()

    def _tensor(self, state: np.ndarray) -> Tensor:
        return torch.from_numpy(state.reshape(len(state), self.size))


def _aligned_zeros(length: int, dtype: DTypeLike) -> np.ndarray:
    """Zeros that start on a cache line."""
    spare = np.zeros(length + GROUP, dtype)
    return spare[-spare.ctypes.data % 64 // spare.itemsize :][:length]


def _array(tensor: Tensor) -> np.ndarray:
    return np.ascontiguousarray(tensor.numpy(force=True))

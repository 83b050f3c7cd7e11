"""The compiled reservoir: sparse product, input, tanh and leak fused, 16 units an instruction.

The kernels check no bounds, release the GIL and start no threads. They work on one series at a time, in a
flat array `cells`: two copies of the state, which take turns as the old and the new one, then the input. Each
layer takes `span` cells. It is followed by its own beginning, as is the input, so a run of 16 can wrap round.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numba import njit, uintp

from datamodules.jit import jit
from zoo.reservoir.lanes import lerp, load, multiply_add, store, tanh, total, zeros
from zoo.reservoir.weights import GROUP

Array = np.ndarray
Weights = tuple[Array, ...]  # the buffers of a Reservoir: starts, values, sources, gains, bias, leak

# Nothing here allocates, so reference counting (_nrt) is off: in the inner loops it would triple the time.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True, "_nrt": False}
_HELPER_OPTIONS: dict[str, Any] = _OPTIONS | {"no_cpython_wrapper": True, "forceinline": True}
_helper: Any = njit(**_HELPER_OPTIONS)


def _kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    return jit(function, **_OPTIONS)


@_helper
def _wrap(cells: Array, start: int, length: int) -> None:
    """Repeat the beginning of cells[start : start + length] after its end."""
    if length >= GROUP:
        store(cells, start + length, load(cells, start))
    else:
        source = 0
        for cell in range(start + length, start + length + GROUP):
            cells[uintp(cell)] = cells[uintp(start + source)]
            source = source + 1 if source + 1 < length else 0


@_helper
def _add_product(lanes: Any, cells: Array, origin: int, starts: Array, values: Array, layer: int, group: int) -> Any:
    """`lanes` plus one group's rows of a sparse matrix times the signal that begins at cell `origin`."""
    _, groups, count = starts.shape
    first = (layer * groups + group) * count
    for k in range(count):
        start = starts[layer, group, k]
        if start < 0:  # never so, but a second exit stops LLVM from unrolling a loop this short at a loss
            break
        lanes = multiply_add(load(cells, origin + start), load(values, (first + k) * GROUP), lanes)
    return lanes


@_helper
def _step(weights: Weights, cells: Array, old: int, units: int, features: int) -> int:
    """One step from the state that begins at cell `old`. Returns where the new one begins."""
    starts, values, sources, gains, bias, leak = weights
    layers, groups, _ = starts.shape
    span = (groups + 1) * GROUP
    new, below = layers * span - old, 2 * layers * span
    _wrap(cells, below, features)
    for layer in range(layers):
        here, there = old + layer * span, new + layer * span
        for group in range(groups):
            drive = load(bias, (layer * groups + group) * GROUP)
            drive = _add_product(drive, cells, here, starts, values, layer, group)
            drive = _add_product(drive, cells, below, sources, gains, layer, group)
            store(cells, there + group * GROUP, drive)
        # In a loop of its own, the long chain of one group's tanh overlaps with those of the next groups.
        for unit in range(0, groups * GROUP, GROUP):
            before, rate = load(cells, here + unit), load(leak, layer * groups * GROUP + unit)
            store(cells, there + unit, lerp(before, tanh(load(cells, there + unit)), rate))
        _wrap(cells, there, units)
        below = there
    return new


@_helper
def _dot(cells: Array, now: int, readout: Array, output: int) -> float:
    """The state at cell `now` times readout[output], which is laid out as the cells are."""
    length = readout.shape[1]
    lanes = zeros()
    for cell in range(0, length, GROUP):
        lanes = multiply_add(load(cells, now + cell), load(readout, output * length + cell), lanes)
    return total(lanes)


@_helper
def _enter(cells: Array, state: Array, series: int, span: int) -> None:
    """Put state[series] at cell 0."""
    _, layers, units = state.shape
    for layer in range(layers):
        for unit in range(units):
            cells[uintp(layer * span + unit)] = state[series, layer, unit]
        _wrap(cells, layer * span, units)


@_helper
def _leave(cells: Array, now: int, state: Array, row: int, span: int) -> None:
    """Put the state at cell `now` into state[row]."""
    _, layers, units = state.shape
    for layer in range(layers):
        for unit in range(units):
            state[row, layer, unit] = cells[uintp(now + layer * span + unit)]


@_kernel
def drive(
    weights: Weights, cells: Array, state: Array, inputs: Array, states: Array, readout: Array, outputs: Array
) -> None:
    """Advance state [B, layers, units] in place by inputs [B, T, F].

    Fills states [B·T, layers, units], unless it is empty, and outputs [B, T, K] by readout [K, layers·span].
    """
    batch, steps, features = inputs.shape
    units, span, entry = state.shape[2], (weights[0].shape[1] + 1) * GROUP, 2 * readout.shape[1]
    for series in range(batch):
        _enter(cells, state, series, span)
        now = np.intp(0)
        for time in range(steps):
            for feature in range(features):
                cells[uintp(entry + feature)] = inputs[series, time, feature]
            now = _step(weights, cells, now, units, features)
            if states.shape[0]:
                _leave(cells, now, states, series * steps + time, span)
            for output in range(readout.shape[0]):
                outputs[series, time, output] = _dot(cells, now, readout, output)
        _leave(cells, now, state, series, span)


@_kernel
def assemble(rows: Array, direct: Array, states: Array, targets: Array, weights: Array) -> int:
    """Write √w [direct; states; targets] into `rows`, for each weight w above 0. Returns their number."""
    filled, first, last = 0, direct.shape[1], direct.shape[1] + states.shape[1]
    for row in range(weights.shape[0]):
        if weights[row] > 0:
            scale = np.sqrt(weights[row])
            for column in range(first):
                rows[filled, column] = scale * direct[row, column]
            for column in range(states.shape[1]):
                rows[filled, uintp(first + column)] = scale * states[row, column]
            for column in range(targets.shape[1]):
                rows[filled, uintp(last + column)] = scale * targets[row, column]
            filled += 1
    return filled


@_kernel
def roll(
    weights: Weights,
    cells: Array,
    state: Array,
    history: Array,
    known: Array,
    direct: Array,
    readout: Array,
    fed: Array,
    floor: Array,
    limit: float,
    outputs: Array,
    survived: Array,
) -> None:
    """`Reservoir.closed_loop`, in place on state [B, layers, units] and history [B, lags·D].

    The weight comes as direct [K, 1 + lags·D + E] and readout [K, layers·span]. outputs [B, steps, K] holds
    the noise on entry. survived [B] gets the number of steps for which each path stayed within ±limit.
    """
    batch, steps, count = outputs.shape
    units, span, entry = state.shape[2], (weights[0].shape[1] + 1) * GROUP, 2 * readout.shape[1]
    features, past, extra = cells.shape[0] - entry - GROUP, history.shape[1], known.shape[2]
    width = features - extra
    for path in range(batch):
        _enter(cells, state, path, span)
        now, own = np.intp(0), path % known.shape[0]
        for step in range(steps):
            bounded = True
            for output in range(count):
                y = outputs[path, step, output] + direct[output, 0]
                for column in range(past):
                    y += history[path, column] * direct[output, uintp(1 + column)]
                for column in range(extra):
                    y += known[own, step, column] * direct[output, uintp(1 + past + column)]
                y += _dot(cells, now, readout, output)
                bounded &= -limit <= y <= limit
                outputs[path, step, output] = y if y > floor[output] else floor[output]
            if not bounded:
                break
            survived[path] = step + 1
            if step + 1 < steps:
                for column in range(past - width):
                    history[path, column] = history[path, uintp(column + width)]
                for output in range(count):
                    history[path, uintp(past - width + fed[output])] = outputs[path, step, output]
                for column in range(width):
                    cells[uintp(entry + column)] = history[path, uintp(past - width + column)]
                for column in range(extra):
                    cells[uintp(entry + width + column)] = known[own, step + 1, column]
                now = _step(weights, cells, now, units, features)
        _leave(cells, now, state, path, span)

"""Running a model over stacked series: to every row's forecasts, and to the states from which paths start."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from zoo.forecasting.blocks import ROWS, blocks
from zoo.forecasting.contract import Noise, SequenceMap, State
from zoo.forecasting.derived import GAP_LAGS, continued_gap
from zoo.reservoir import Diverged

LEAST_PAST = 20
"""Before sample paths, a shorter past is led by repeats of its first row, so that a state can form."""
CHUNK_PATHS, CHUNK_VALUES = 2048, 2**22
"""What one rollout takes on at most."""


@dataclass(frozen=True, eq=False)
class Track:
    """What a model gave at some rows of a table, beside what came true there.

    Attributes:
        rows: The table's rows, rising.
        first: True where a row does not follow the one before it in its series.
        made: `SequenceMap.channels` at each: [rows, leads, targets, channels].
        actual: [rows, targets], NaN where unknown.
    """

    rows: np.ndarray
    first: np.ndarray
    made: np.ndarray
    actual: np.ndarray

    @classmethod
    def of(cls, rows: np.ndarray, bounds: np.ndarray, made: np.ndarray, actual: np.ndarray) -> "Track":
        """`actual` covers the whole table."""
        first = np.diff(rows, prepend=-2) != 1
        starts = np.searchsorted(rows, bounds[:-1]).clip(max=max(0, len(rows) - 1))
        first[starts[rows[starts] == bounds[:-1]] if len(rows) else []] = True
        return cls(rows, first, made, actual[rows])

    def before(self, places: np.ndarray, steps: np.ndarray | int) -> np.ndarray:
        """The places so many steps before these, or −1 where the track does not reach back so far."""
        starts = np.maximum.accumulate(np.where(self.first, np.arange(len(self.rows)), 0))
        return np.where(places - steps >= starts[places], places - steps, -1)

    def due(self, index: int, lead: int) -> np.ndarray:
        """The forecasts [rows, targets] at one lead, listed by the row that they are for."""
        origins = self.before(np.arange(len(self.rows)), lead)
        return np.where(origins[:, None] >= 0, self.made[origins, index, :, 0], np.nan)

    def channel(self, channels: slice) -> "Track":
        return replace(self, made=self.made[..., channels])


def rows_up_to(bounds: np.ndarray, ends: np.ndarray, count: int) -> np.ndarray:
    """The rows `ends` with up to `count` rows before each in its segment, rising and without repeats."""
    starts = np.maximum(ends - count, bounds[np.searchsorted(bounds, ends, side="right") - 1])
    size = int(bounds[-1]) + 1
    return np.flatnonzero((np.bincount(starts, minlength=size) - np.bincount(ends + 1, minlength=size)).cumsum())


@torch.no_grad()
def run(
    model: SequenceMap, features: Tensor, bounds: np.ndarray, rows: np.ndarray, context: int | None = None
) -> np.ndarray:
    """The channels [rows, leads, targets, channels] at the rising `rows`.

    `features` [all rows, features] stacks the segments that `bounds` marks. Each is read from its start, or from
    `context` rows before the first that is wanted.
    """
    recorder = Recorder(rows, len(features))
    state: Any = None
    for block, real, fresh in blocks(bounds, recorder.places >= 0, 32 * features.shape[1], context):
        outputs, state = model.channels(features[block].to(model.device), None if fresh else state)
        recorder.add(block.numpy(), outputs, real.numpy())
    return recorder.made if len(rows) else np.empty((0, len(model.schema.leads), len(model.schema.target), 1))


class Recorder:
    """Gathers in `made` the outputs at the `rows`, of a table of `length`, as they go by."""

    def __init__(self, rows: np.ndarray, length: int) -> None:
        self.places, self.count, self.made = np.full(length, -1), len(rows), np.empty(0)
        self.places[rows] = np.arange(len(rows))

    def add(self, rows: np.ndarray, outputs: Tensor, real: np.ndarray | bool = True) -> None:
        if not self.made.size:
            self.made = np.full((self.count, *outputs.shape[2:]), np.nan)
        places = self.places[rows]
        wanted = real & (places >= 0)
        self.made[places[wanted]] = outputs.numpy(force=True)[wanted]


class Starts:
    """A model that has read the past of several origins, ready to continue each any number of times.

    Args:
        model: The model.
        features: What it is called with, [rows, features].
        spans: The first row, and the row after the last, of each past. Neighbours with the same first row and rising
            ends are read in one pass.
        least: A shorter past is led by repeats of its first row.
        recorder: It is given what the model says on the way.
        settled: For each past, the first row to record.

    Attributes:
        last: The features at each origin, [origins, 1, features].
        state: The state before them.
    """

    @torch.no_grad()
    def __init__(
        self,
        model: SequenceMap,
        features: Tensor,
        spans: Sequence[tuple[int, int]] | np.ndarray,
        least: int = LEAST_PAST,
        recorder: Recorder | None = None,
        settled: np.ndarray | None = None,
    ) -> None:
        starts, origins = np.asarray(spans).T - [[0], [1]]
        self.model, self.last = model, features[origins][:, None].to(model.device)
        self.state: State = {}
        self._driven = features[:, model.schema.driven].numpy(force=True)
        self._past = np.maximum(origins[:, None] + np.arange(1 - GAP_LAGS, 1), starts[:, None])
        settled = starts if settled is None else settled
        follows = (np.diff(starts, prepend=-1) == 0) & (np.diff(origins, prepend=-1) > 0)
        follows[1:] &= origins[:-1] - starts[:-1] >= max(least, 2) - 1
        follows[:: max(4, int(np.sqrt(len(origins))))] = False  # so that many short passes run side by side
        lengths = np.where(follows, np.diff(origins, prepend=0), np.maximum(origins - starts, max(least, 2) - 1))
        depths = np.arange(len(origins)) - np.maximum.accumulate(np.where(follows, 0, np.arange(len(origins))))
        keys = depths * (lengths.max() + 1) + lengths
        order = np.argsort(keys, kind="stable")
        for alike in np.split(order, np.flatnonzero(np.diff(keys[order])) + 1):
            length = int(lengths[alike[0]])
            for batch in np.array_split(alike, min(len(alike), 1 + len(alike) * min(length, 256) // ROWS)):
                state: Any = self.state_of(batch - 1) if follows[batch[0]] else None
                for times in np.array_split(np.arange(-length, 0), 1 + (len(batch) * length - 1) // (2 * ROWS)):
                    rows = origins[batch, None] + times
                    inputs = features[np.maximum(rows, starts[batch, None])].to(model.device)
                    outputs, state = model.channels(inputs, state)
                    if recorder is not None:
                        recorder.add(rows.clip(0), outputs, rows >= settled[batch, None])
                for key, part in state.items():
                    if key not in self.state:
                        self.state[key] = part.new_empty(len(origins), *part.shape[1:])
                    self.state[key][batch] = part
        if recorder is not None:
            recorder.add(origins[:, None], model.channels(self.last, self.state)[0])

    def state_of(self, origins: np.ndarray) -> State:
        return {key: part[origins] for key, part in self.state.items()}

    @torch.no_grad()
    def continued(self, origins: np.ndarray, steps: int, noise: Noise | None = None, head: Any = None) -> np.ndarray:
        """One path [origins, steps, targets] from each, NaN from where it is lost.

        `head` [origins, earlier steps, targets] is first read as if it had come true.
        """
        inputs, schema, read = self.last[origins].double(), self.model.schema, 0 if head is None else head.shape[1]
        if head is not None:
            phases, values = schema.future_phases(inputs[:, 0], read + 1)[:, 1:], torch.from_numpy(head).to(inputs)
            inputs = torch.cat([inputs, schema.fed_back(inputs, values, phases, self._ahead(origins, 0, read))], 1)
        known = self._ahead(origins, read, steps)
        return self.model.closed_loop(inputs, steps, self.state_of(origins), noise, known).cpu().numpy()

    def _ahead(self, origins: np.ndarray, skipped: int, steps: int) -> Tensor | None:
        """The `driven` inputs of the rows after each origin. Past a series' end, any rows stand in for known ones."""
        schema = self.model.schema
        if not schema.driven:
            return None
        rows = self._past[origins, -1:] + skipped + np.arange(1, steps + 1)
        parts = list(self._driven[rows % len(self._driven), : len(schema.ahead)].transpose(2, 0, 1))
        for weights in (detail for kind, _, detail in schema.derived.values() if kind == "gap"):
            past = self._driven[self._past[origins], len(parts)]
            parts.append(continued_gap(past, weights, skipped + steps)[:, skipped:])
        return torch.from_numpy(np.stack(parts, 2)).to(self.model.device)

    def roll(
        self, paths: int, steps: int, noise: Callable[[int, int], Noise] | None = None, strict: bool = True
    ) -> np.ndarray:
        """Paths [paths, steps, targets], of which the i-th continues origin i modulo their number.

        `noise(paths, steps)` draws the errors for some of them. Unless `strict`, a lost path is NaN and no error.
        """
        self.model.check_rollout(steps)
        made = np.empty((paths, steps, len(self.model.schema.target)))
        for some in chunks(paths, made[0].size):
            made[some] = self.continued(some % len(self.last), steps, noise and noise(len(some), steps))
        if strict:
            Diverged.check(torch.from_numpy(made))
        return made


def chunks(paths: int, size: int, shown: bool = False) -> Iterator[np.ndarray]:
    """The numbers of paths of `size` values, as many at a time as a rollout takes on. `shown` asks for a bar."""
    chunk = max(1, min(CHUNK_PATHS, CHUNK_VALUES // size))
    with tqdm(total=paths, desc="Sampling", unit=" paths", leave=False, disable=None if shown else True) as bar:
        for done in range(0, paths, chunk):
            yield np.arange(done, min(done + chunk, paths))
            bar.update(min(chunk, paths - done))


def spread_spans(bounds: np.ndarray, origins: np.ndarray, context: int) -> np.ndarray:
    """Spans for `Starts` to many rising origins: in about √origins passes side by side, each after `context` rows."""
    segments = bounds[np.searchsorted(bounds, origins, side="right") - 1]
    fresh = (np.diff(segments, prepend=-1) != 0) | (np.diff(origins, prepend=0) > context)
    fresh |= np.arange(len(origins)) % max(4, int(np.sqrt(len(origins)))) == 0
    starts = np.maximum.accumulate(np.where(fresh, np.maximum(origins - context, segments), 0))
    return np.stack([starts, origins + 1], axis=1)

"""What is measured in each column at each row. In every statistic, higher is stranger."""

import math
from typing import NamedTuple

import numpy as np

from datamodules.clock import Clock
from datamodules.jit import jit

KINDS = ("stuck", "level", "variance", "shape", "season", "forecast", "spike")
"""An event is of the first kind whose statistic alarms in much of it."""
STUCK, LEVEL, VARIANCE, SHAPE, SEASON, FORECAST, SPIKE = range(len(KINDS))

# The kind, the window in rows, the share of the budget, and the statistic that shows a return sooner. The shares add
# up to a little over one, because statistics alarm together.
_TABLE = (
    (FORECAST, 1, 0.015, 0),  # the error one step ahead
    (FORECAST, 5, 0.07, 1),  # the mean error over all leads
    (FORECAST, 25, 0.14, 1),
    (LEVEL, 1, 0.07, 3),  # the mean value, and its negative
    (LEVEL, 1, 0.07, 4),
    (LEVEL, 8, 0.14, 5),
    (LEVEL, 8, 0.14, 6),
    (LEVEL, 32, 0.14, 5),
    (LEVEL, 32, 0.14, 6),
    (SHAPE, 16, 0.035, 9),  # the distance to the nearest earlier stretch
    (SEASON, 16, 0.035, 10),  # that to the nearest at the same time of an earlier day, and of an earlier week
    (SEASON, 16, 0.02, 11),
    (STUCK, 1, 0.02, 12),  # the rows since the value changed
    (VARIANCE, 32, 0.02, 13),  # minus the logarithm of the mean step
)
KIND, WINDOW, SHARE, SOONER = (np.array(column) for column in zip(*_TABLE, strict=True))
COUNT, ERRORS = len(_TABLE), 3
"""The number of statistics, and that of the model's errors, which come first."""
HIGH, LOW, NEAREST, DAY, WEEK, RUN, QUIET = 3, 4, 9, 10, 11, 12, 13
WIDEST, STRETCH, REACH = 32, 16, 2048
"""The longest window; the length of a shape, and the rows in which its like is sought."""
LONGEST_SEASON = 10_080
UNKNOWN = 1e30
RAW, ERROR, ENCODED = range(3)
ALL, NORMAL = range(2)
POSITION, ONSET = range(2)


class Past(NamedTuple):
    """What the statistics need of one series' earlier rows. The first axis is the columns.

    Attributes:
        recent: The last `WIDEST` values, errors and encoded values, newest last.
        rings: Encoded values by their place in time, modulo a whole number of seasons: `ALL`, and those that are
            `NORMAL`, which stand still during an event so that it cannot vouch for itself.
        places: The place of the last row, and of the last before the open event.
        run: The rows since the value changed.
        steps: The sums of the steps in raw and in encoded values outside events, and their number.
    """

    recent: np.ndarray
    rings: np.ndarray
    places: np.ndarray
    run: np.ndarray
    steps: np.ndarray

    @classmethod
    def empty(cls, columns: int, seasons: np.ndarray) -> "Past":
        longest = max(1, int(seasons.max()))
        length = longest * max(4, math.ceil((REACH + 2 * STRETCH) / longest))
        return cls(
            np.full((columns, 3, WIDEST), np.nan),
            np.full((columns, 2, length), UNKNOWN, dtype=np.float32),
            np.full((columns, 2), -1),
            np.zeros(columns),
            np.zeros((columns, 3)),
        )


def seasons_of(clock: Clock) -> np.ndarray:
    """The shortest cycle in steps, and a longer one that is a multiple of it; 0 for none.

    >>> seasons_of(Clock("5min")).tolist(), seasons_of(Clock("D")).tolist(), seasons_of(Clock("s")).tolist()
    ([288, 2016], [7, 0], [0, 0])
    """
    usable = [round(period) for period in clock.periods[:2] if period <= LONGEST_SEASON]
    return np.array([*(period for period in usable if period % usable[0] == 0), 0, 0][:2])


@jit
def _push(register: np.ndarray, value: float) -> None:
    for i in range(len(register) - 1):
        register[i] = register[i + 1]
    register[-1] = value


@jit
def _nearest(ring: np.ndarray, last: int, stretch: np.ndarray) -> float:
    """The least distance from `stretch` to any in the `REACH` rows up to `last`. Missing values do not count."""
    rows, sums = np.empty(REACH + STRETCH, np.float32), np.zeros(REACH, np.float32)
    first = (last + 1 - len(rows)) % len(ring)
    early, late = ring[first : first + len(rows)], rows[len(ring) - first :]
    for i in range(len(early)):
        rows[i] = early[i]
    for i in range(len(late)):
        late[i] = ring[i]
    for back in range(STRETCH):
        value, earlier = np.float32(stretch[back]), rows[back + 1 :]
        if not math.isnan(value):
            for i in range(REACH):
                sums[i] += abs(earlier[i] - value)
    half = REACH // 2
    while half:  # a minimum by halves, which the compiler vectorises
        upper = sums[half:]
        for i in range(half):
            sums[i] = upper[i] if upper[i] < sums[i] else sums[i]
        half //= 2
    return float(sums[0])


@jit
def _same_season(ring: np.ndarray, place: int, stretch: np.ndarray, season: int) -> tuple[float, float]:
    """The least distance to a stretch whole seasons before, and how far its last value is from the present one.

    One season alone may have been the odd one, so the distance needs two.
    """
    least, error, known = np.inf, np.inf, 0
    for lag in range(season, len(ring) - STRETCH, season):
        at, total = (place - lag - STRETCH) % len(ring), 0.0
        for value in stretch:
            at = at + 1 if at + 1 < len(ring) else 0
            total += 0.0 if math.isnan(value) else abs(value - ring[at])
        if total < UNKNOWN / 2:
            known += 1
            if total < least:
                least, error = total, abs(stretch[-1] - ring[at])
    return least if known > 1 else np.nan, error


@jit
def _remember(past: Past, column: int, z: float, place: int, in_event: bool) -> None:
    """Write the rings. Over a short gap they carry the last value on."""
    rings, before = past.rings[column], past.places[column, POSITION]
    length, broken = rings.shape[1], before < 0 or place - before > STRETCH
    carried = UNKNOWN if broken else rings[ALL, before % length]
    for at in range(max(min(before + 1, place), place + 1 - length), place + 1):
        rings[: 1 if in_event else 2, at % length] = z if at == place else carried
    if broken:
        past.recent[column, ENCODED, :-1] = np.nan
    past.places[column, POSITION] = place


@jit
def foreseen(error: float, seasonal: float) -> float:
    """The model's error, or an earlier season's if that is far less. Always the lesser would flatter the usual ones."""
    return seasonal if 2 * seasonal < error else error


@jit
def measure(
    past: Past, column: int, row: np.ndarray, place: int, seasons: np.ndarray, in_event: bool, out: np.ndarray
) -> float:
    """Take a `row`: the value, the encoded value, the error one step ahead and the mean error over the leads.

    Writes the statistics to `out`, with NaN for those that cannot be had. Where the same time of an earlier day
    forecasts far better than the model, its error counts; it is returned.
    """
    raw, errors, encoded = past.recent[column, RAW], past.recent[column, ERROR], past.recent[column, ENCODED]
    out[:] = np.nan
    _push(encoded, row[1])
    if math.isnan(row[0]):
        return np.inf
    _push(raw, row[0])
    _remember(past, column, row[1], place, in_event)

    ring, stretch, seasonal = past.rings[column, NORMAL], encoded[-STRETCH:], np.inf
    seen = 0
    for value in stretch:
        seen += not math.isnan(value)
    if seen >= STRETCH // 2:
        last = past.places[column, ONSET] if in_event else place - STRETCH
        distance = _nearest(ring, last, stretch)
        if distance < UNKNOWN / 2 and past.steps[column, 2] >= 100:
            out[NEAREST] = distance / seen
        if seasons[0]:
            distance, seasonal = _same_season(ring, place, stretch, seasons[0])
            out[DAY] = distance / seen
        if seasons[1]:
            out[WEEK] = _same_season(ring, place, stretch, seasons[1])[0] / seen
    if not math.isnan(row[3]):
        _push(errors, foreseen(row[3], seasonal))
        out[0], out[1], out[2] = foreseen(row[2], seasonal), errors[-WINDOW[1] :].mean(), errors[-WINDOW[2] :].mean()
    for high in range(HIGH, NEAREST, 2):
        out[high] = raw[-WINDOW[high] :].mean()
        out[high + 1] = -out[high]
    past.run[column] = past.run[column] + 1 if raw[-1] == raw[-2] else 0
    moved = 0.0
    for i in range(1, WIDEST):
        moved += abs(raw[i] - raw[i - 1]) / (WIDEST - 1)
    out[RUN], out[QUIET] = past.run[column], -math.log(moved + 0.02 * mean_step(past, column, 0) + 1e-300)
    return seasonal


@jit
def count_step(past: Past, column: int) -> None:
    """Count the last row's step as a normal one, but a wild one only in part."""
    recent = past.recent[column]
    if not math.isnan(recent[ENCODED, -1] - recent[ENCODED, -2]):
        for encoded, values in enumerate((recent[RAW], recent[ENCODED])):
            step, usual = abs(values[-1] - values[-2]), mean_step(past, column, encoded)
            past.steps[column, encoded] += min(step, 100 * usual) if usual else step
        past.steps[column, 2] += 1


@jit
def mean_step(past: Past, column: int, encoded: int) -> float:
    return float(past.steps[column, encoded] / max(1.0, past.steps[column, 2]))


@jit
def freeze(past: Past, column: int) -> None:
    """An event begins. The rows that led up to it are no evidence of what is normal."""
    ring, place = past.rings[column, NORMAL], past.places[column, POSITION]
    for at in range(place - WIDEST, place + 1):
        ring[at % len(ring)] = UNKNOWN
    past.places[column, ONSET] = place


@jit
def thaw(past: Past, column: int) -> None:
    """An event is over, and is now among the things that have been seen."""
    for at in range(past.rings.shape[2]):
        past.rings[column, NORMAL, at] = past.rings[column, ALL, at]

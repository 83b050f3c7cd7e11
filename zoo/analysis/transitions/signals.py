"""What a committee forecasts, and how paths of x follow from that."""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from zoo.analysis.transitions.expression import Drift
from zoo.analysis.transitions.record import Record

RULES = {
    "euler": np.array([1.0, 0.0]),
    "trapezoid": np.array([1, 1]) / 2,
    "quintic": np.array([11, -93, 802, 802, -93, 11]) / 1440,
}
"""The mean of F over one step, as weights of the rows around it. Their errors are of order dt, dt² and dt⁶."""
MOST_SUBSTEPS = 20


class Signal(Protocol):
    """A series that is computed from x, row by row, and from which x can be computed in turn."""

    @property
    def facts(self) -> dict[str, Any]:
        """What a report says of it."""

    @property
    def lag(self) -> int:
        """How many steps before the origin it ends. Its forecast has to cover these too."""

    def read(self, record: Record) -> np.ndarray:
        """The series [..., fewer rows]."""

    def limits(self, series: np.ndarray) -> tuple[float, float]:
        """The range outside which a forecast of it is absurd."""

    def paths(self, record: Record, forecasts: np.ndarray) -> np.ndarray:
        """x [origins, paths, steps] after `record` [origins, rows], from forecasts [origins, paths, lag + steps]."""


@dataclass(frozen=True, eq=False)
class Direct:
    """x itself. The fields are those of `Signal`."""

    lag = 0

    @property
    def facts(self) -> dict[str, Any]:
        return {}

    def read(self, record: Record) -> np.ndarray:
        return record.x

    def limits(self, series: np.ndarray) -> tuple[float, float]:
        return _widened(series, 10)  # a transition may lead far from all that was seen

    def paths(self, record: Record, forecasts: np.ndarray) -> np.ndarray:
        return forecasts


@dataclass(frozen=True, eq=False)
class Forcing:
    """The mean of f over each step: (x[i + 1] − x[i]) / dt, less the mean of F by one of the `RULES`.

    That mean is a function of the fast system's state alone, as f is, and needs no derivative of x. What the rule
    misses of F depends on x, and acts as noise that chaos amplifies.
    """

    drift: Drift
    rule: str

    @property
    def facts(self) -> dict[str, Any]:
        return {"rule": self.rule}

    @property
    def lag(self) -> int:
        return len(RULES[self.rule]) // 2 - 1

    def read(self, record: Record) -> np.ndarray:
        weights, slopes = RULES[self.rule], np.diff(record.x) / record.step
        around = np.lib.stride_tricks.sliding_window_view(self.drift(record.x, record.t), len(weights), axis=-1)
        return slopes[..., self.lag : slopes.shape[-1] - self.lag] - (around * weights).sum(-1)

    def limits(self, series: np.ndarray) -> tuple[float, float]:
        return _widened(series, 1)

    @np.errstate(all="ignore")
    def paths(self, record: Record, forecasts: np.ndarray) -> np.ndarray:
        """Integrate. A path that runs away ends at a far bound, and is NaN after that, as where F is undefined."""
        forcing, dt = forecasts[..., self.lag :], record.step
        x, start = (np.repeat(last[:, -1:], forcing.shape[1], 1) for last in (record.x, record.t))
        low, high = _widened(record.x, 1e4)
        substeps, paths = self._substeps(record), np.empty(forcing.shape)
        for step in range(forcing.shape[2]):
            for part in range(substeps):
                x = self._advance(x, start + (step + part / substeps) * dt, forcing[..., step], dt / substeps)
            paths[..., step] = x.clip(low, high)
            x = np.where((low < x) & (x < high), x, np.nan)
        return paths

    def _advance(self, x: np.ndarray, t: np.ndarray, f: np.ndarray, h: float) -> np.ndarray:
        """One step under a constant f: Euler's, which undoes his rule exactly, or else Runge and Kutta's."""
        k1 = self.drift(x, t) + f
        if self.rule == "euler":
            return x + h * k1
        k2 = self.drift(x + h / 2 * k1, t + h / 2) + f
        k3 = self.drift(x + h / 2 * k2, t + h / 2) + f
        k4 = self.drift(x + h * k3, t + h) + f
        return x + h / 6 * (k1 + 2 * k2 + 2 * k3 + k4)

    def _substeps(self, record: Record) -> int:
        """Enough that h |∂F/∂x| ≤ 1/2 where x has been."""
        if self.rule == "euler":
            return 1
        nudge = 1e-4 * np.ptp(record.x)
        slope = np.abs(self.drift(record.x + nudge, record.t) - self.drift(record.x, record.t)) / nudge
        return int(np.clip(np.ceil(2 * record.step * np.nan_to_num(slope).max()), 1, MOST_SUBSTEPS))


def _widened(values: np.ndarray, times: float) -> tuple[float, float]:
    margin = times * np.ptp(values)
    return float(values.min() - margin), float(values.max() + margin)

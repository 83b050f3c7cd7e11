"""What a committee forecasts, and how paths of x follow from that."""

from dataclasses import dataclass, replace
from math import comb
from typing import Any, Protocol

import numpy as np
from scipy.signal import lfilter

from zoo.transitions.expression import Drift
from zoo.transitions.record import Record

RULES = {
    "euler": np.array([1.0, 0.0]),
    "trapezoid": np.array([1, 1]) / 2,
    "quintic": np.array([11, -93, 802, 802, -93, 11]) / 1440,
}
"""The mean of F over one step, as weights of the rows around it. Their errors are of order dt, dt² and dt⁶."""
MOST_SUBSTEPS, RUNAWAY = 20, 1e6
ORDER = 6
"""Differences of this order leave next to nothing of a smooth x."""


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

    def absurd(self, forecasts: np.ndarray, series: np.ndarray) -> np.ndarray:
        """Which values of the forecasts [..., steps] to discard, given the series that was learned."""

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

    def absurd(self, forecasts: np.ndarray, series: np.ndarray) -> np.ndarray:
        """Only the end of a path: a transition leads away from all that was seen, and there a model may blow up."""
        return np.logical_or.accumulate(_outside(forecasts, series, 10), -1)

    def paths(self, record: Record, forecasts: np.ndarray) -> np.ndarray:
        return forecasts


@dataclass(frozen=True, eq=False)
class Forcing:
    """The mean of f over each step: (x[i + 1] − x[i]) / dt, less the mean of F by one of the `RULES`.

    That mean is a function of the fast system's state alone, as f is, and needs no derivative of x. What the rule
    misses of F depends on x, and acts as noise that chaos amplifies.

    Measurement noise is magnified by the differences. Against it the series is s[i] = `smoothing` s[i − 1] +
    (1 − `smoothing`) f[i], which reads only the past, and can be undone, so that its delay costs no lead.
    """

    drift: Drift
    rule: str
    smoothing: float = 0.0

    @property
    def facts(self) -> dict[str, Any]:
        return {"rule": self.rule, "smoothing": self.smoothing}

    @property
    def lag(self) -> int:
        return len(RULES[self.rule]) // 2 - 1

    def read(self, record: Record) -> np.ndarray:
        slopes = np.diff(record.x)[..., self.lag : len(record) - 1 - self.lag] / record.step
        forcing, kept = slopes - step_means(self.drift(record.x, record.t), self.rule), self.smoothing
        return lfilter([1 - kept], [1, -kept], forcing, zi=kept * forcing[..., :1])[0] if kept else forcing

    def measurement_noise(self, record: Record) -> float:
        """The deviation of the white noise on x that would explain all the roughness of the forcing."""
        differences = np.diff(replace(self, smoothing=0).read(record) * record.step, ORDER - 1)
        return float(np.sqrt(np.mean(differences**2) / comb(2 * ORDER, ORDER)))

    def unsmoothed(self, record: Record, forecasts: np.ndarray) -> np.ndarray:
        """f itself, from forecasts [origins, paths, steps] of this series after `record`."""
        last = np.repeat(self.read(record)[:, None, -1:], forecasts.shape[1], 1)
        before = np.concatenate([last, forecasts[..., :-1]], 2)
        return (forecasts - self.smoothing * before) / (1 - self.smoothing)

    def absurd(self, forecasts: np.ndarray, series: np.ndarray) -> np.ndarray:
        """All of a path that strays: the forcing stays in its range, whatever x does."""
        return np.broadcast_to(_outside(forecasts, series, 1).any(-1, keepdims=True), forecasts.shape)

    @np.errstate(all="ignore")
    def paths(self, record: Record, forecasts: np.ndarray) -> np.ndarray:
        """Integrate. A path that runs away ends at a far bound, and is NaN after that, as where F is undefined."""
        forcing = (self.unsmoothed(record, forecasts) if self.smoothing else forecasts)[..., self.lag :]
        dt = record.step
        x, start = (np.repeat(last[:, -1:], forcing.shape[1], 1) for last in (record.x, record.t))
        size = 1 + np.abs(record.x).max()
        substeps, paths = self._substeps(record, 1e-7 * size), np.empty(forcing.shape)
        for step in range(forcing.shape[2]):
            for part in range(substeps):
                x = self._advance(x, start + (step + part / substeps) * dt, forcing[..., step], dt / substeps)
            paths[..., step] = x.clip(-RUNAWAY * size, RUNAWAY * size)
            x = np.where(np.abs(x) < RUNAWAY * size, x, np.nan)
        return paths

    def mean_rate(self, record: Record) -> Drift:
        """The mean of x' over one of the record's steps from (x, t), without a forcing."""
        dt, substeps = record.step, self._substeps(record, 1e-7 * (1 + np.abs(record.x).max()))

        def rate(x: np.ndarray, t: np.ndarray) -> np.ndarray:
            moved = x
            for part in range(substeps):
                moved = self._advance(moved, t + part / substeps * dt, 0.0, dt / substeps)
            return (moved - x) / dt

        return rate

    def _advance(self, x: np.ndarray, t: np.ndarray, f: np.ndarray | float, h: float) -> np.ndarray:
        """One step under a constant f: Euler's, which undoes his rule exactly, or else Runge and Kutta's."""
        k1 = self.drift(x, t) + f
        if self.rule == "euler":
            return x + h * k1
        k2 = self.drift(x + h / 2 * k1, t + h / 2) + f
        k3 = self.drift(x + h / 2 * k2, t + h / 2) + f
        k4 = self.drift(x + h * k3, t + h) + f
        return x + h / 6 * (k1 + 2 * k2 + 2 * k3 + k4)

    def _substeps(self, record: Record, nudge: float) -> int:
        """Enough that h |∂F/∂x| ≤ 1/2 where x has been."""
        if self.rule == "euler":
            return 1
        slope = np.abs(self.drift(record.x + nudge, record.t) - self.drift(record.x, record.t)) / nudge
        return int(np.clip(np.ceil(2 * record.step * np.nan_to_num(slope).max()), 1, MOST_SUBSTEPS))


def step_means(values: np.ndarray, rule: str) -> np.ndarray:
    """The mean of a smooth function over each step, from its `values` [..., rows]: [..., fewer steps]."""
    weights = RULES[rule]
    return (np.lib.stride_tricks.sliding_window_view(values, len(weights), axis=-1) * weights).sum(-1)


def _outside(forecasts: np.ndarray, series: np.ndarray, widths: float) -> np.ndarray:
    """Where a forecast is NaN, or so many `widths` of the series' range beyond it."""
    margin = widths * np.ptp(series)
    return ~((series.min() - margin <= forecasts) & (forecasts <= series.max() + margin))

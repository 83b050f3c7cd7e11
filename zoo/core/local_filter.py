"""A local fit for each series of a panel, made as the series is read.

Each series has an autoregression of its steps, whose coefficients are a draw from one normal distribution: Swamy,
"Efficient inference in a random coefficient regression model". The panel teaches that distribution, and a Kalman filter
updates a series' coefficients with each of its rows. So no series is stored, and a new one needs no fit.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from datamodules.jit import jit

MOST_LAGS = 48
ITERATIONS = 20
PRIOR_SERIES = 10.0
"""The assumed covariance of the coefficients counts as much as so many series."""
PRIOR_ROWS = 3.0
"""In the estimate of a series' noise, its mean absolute step counts as much as so many errors."""
COUNT, LAST, STEP, MEAN, SQUARES, HEAD = range(6)
"""A filter's state holds these, then its regressors, its coefficients and their covariance."""


@dataclass(frozen=True, eq=False)
class LocalFilter:
    """One target's filter. It reads the mean step, the last steps, the calendar times the mean step, and the level.

    Attributes:
        lags: The past steps that are read.
        reverts: Whether the distance from the series' mean is read.
        mean, covariance: Of the coefficients.
    """

    lags: int
    reverts: bool
    mean: np.ndarray
    covariance: np.ndarray

    @classmethod
    def fit(cls, series: list[tuple[np.ndarray, np.ndarray]], lags: int, reverts: bool) -> "LocalFilter":
        """By expectation maximisation, from each series' encoded values [rows] and harmonics [rows, harmonics]."""
        spread = np.r_[0.1, 0.2 * 0.93 ** np.arange(lags), np.full(series[0][1].shape[1], 0.3), 0.1]
        assumed = np.diag(spread**2)
        moments = []
        for z, calendar in series:
            x = _regressors(z, calendar, lags, reverts)[1:-1]
            rows = np.column_stack([x, np.diff(z)[1:]])[x[:, 0] > 0]
            if len(rows) > 2 and rows[:, -1].any():
                moments.append((rows.T @ rows, len(rows)))
        mean = np.zeros(len(spread))
        covariance = assumed
        if not moments:
            return cls(lags, reverts, mean, covariance)
        sums, counts = (np.array(part) for part in zip(*moments, strict=True))
        xx = sums[:, :-1, :-1]
        xy = sums[:, :-1, -1]
        yy = sums[:, -1, -1]
        noise = yy / counts
        for _ in range(ITERATIONS):
            precision = np.linalg.inv(covariance)
            posterior = np.linalg.inv(xx / noise[:, None, None] + precision)
            own = (posterior @ (xy / noise[:, None] + precision @ mean)[..., None])[..., 0]
            left = yy - 2 * (own * xy).sum(1) + (xx * (own[:, None] * own[..., None] + posterior)).sum((1, 2))
            noise = np.maximum(left, 1e-6 * yy) / counts
            mean = np.linalg.solve(len(own) * precision + np.diag(0.25 / spread**2), precision @ own.sum(0))
            scatter = (own - mean).T @ (own - mean) + posterior.sum(0)
            covariance = (scatter + PRIOR_SERIES * assumed) / (len(own) + PRIOR_SERIES)
        return cls(lags, reverts, mean, covariance)

    def start(self, batch: int) -> np.ndarray:
        """The state [batch, values] of filters that have read nothing."""
        return np.tile(np.r_[np.zeros(HEAD + len(self.mean)), self.mean, self.covariance.ravel()], (batch, 1))

    def follow(self, z: np.ndarray, calendar: np.ndarray, leads: list[int], state: np.ndarray) -> np.ndarray:
        """Forecasts [batch, time, leads] at each of the values [batch, time]. The state changes in place.

        `calendar` [batch or 1, time + the last lead − 1, harmonics] goes on past the values.
        """
        z = np.ascontiguousarray(z)
        return _follow(z, np.ascontiguousarray(calendar), np.array(leads), state, self.lags, self.reverts)

    def to_plain(self) -> dict[str, Any]:
        return {key: np.asarray(value).tolist() for key, value in vars(self).items()}

    @classmethod
    def from_plain(cls, plain: dict[str, Any]) -> "LocalFilter":
        return cls(plain["lags"], plain["reverts"], np.array(plain["mean"]), np.array(plain["covariance"]))


@partial(jit, inline="always")
def _read(head: np.ndarray, x: np.ndarray, value: float, calendar: np.ndarray, lags: int, reverts: bool) -> None:
    """Move the running means and the regressors on by one value."""
    step = value - head[LAST] if head[COUNT] else 0.0
    head[STEP] += (abs(step) - head[STEP]) / max(head[COUNT], 1)
    head[COUNT] += 1
    head[MEAN] += (value - head[MEAN]) / head[COUNT]
    head[LAST] = value
    _shift(x, step, head[STEP], calendar, lags, (value - head[MEAN]) * reverts)


@partial(jit, inline="always")
def _shift(x: np.ndarray, step: float, size: float, calendar: np.ndarray, lags: int, level: float) -> None:
    for i in range(lags, 1, -1):
        x[i] = x[i - 1]
    x[0] = size
    x[1] = step
    x[-1] = level
    for i in range(len(calendar)):
        x[1 + lags + i] = size * calendar[i]


@jit
def _regressors(z: np.ndarray, calendar: np.ndarray, lags: int, reverts: bool) -> np.ndarray:
    head = np.zeros(HEAD)
    x = np.zeros(2 + lags + calendar.shape[1])
    rows = np.empty((len(z), len(x)))
    for t in range(len(z)):
        _read(head, x, z[t], calendar[t], lags, reverts)
        rows[t] = x
    return rows


def _filter(
    z: np.ndarray, calendar: np.ndarray, leads: np.ndarray, states: np.ndarray, lags: int, reverts: bool
) -> np.ndarray:
    width = 2 + lags + calendar.shape[2]
    forecasts = np.empty((z.shape[0], z.shape[1], len(leads)))
    gain = np.empty(width)
    later = np.empty(width)
    for b in range(len(z)):
        waves = calendar[b % len(calendar)]
        head = states[b, :HEAD]
        x = states[b, HEAD : HEAD + width]
        weights = states[b, HEAD + width : HEAD + 2 * width]
        posterior = states[b, HEAD + 2 * width :].reshape(width, width)
        for t in range(z.shape[1]):
            if head[STEP] > 0:
                step = z[b, t] - head[LAST]
                error = step - _dot(x, weights)
                gain[:] = 0
                for i in range(width):  # by rows, which the symmetry allows and vector instructions prefer
                    regressor = x[i]
                    for j in range(width):
                        gain[j] += posterior[i, j] * regressor
                spread = _dot(gain, x)
                usual = max(head[STEP], abs(step) / head[COUNT]) ** 2
                noise = (head[SQUARES] + PRIOR_ROWS * usual) / (head[COUNT] - 2 + PRIOR_ROWS)
                head[SQUARES] += error**2 * noise / (noise + spread)
                inverse = 1 / (spread + (head[SQUARES] + PRIOR_ROWS * usual) / (head[COUNT] - 1 + PRIOR_ROWS))
                for i in range(width):
                    share = gain[i] * inverse
                    weights[i] += share * error
                    for j in range(width):
                        posterior[i, j] -= share * gain[j]
            _read(head, x, z[b, t], waves[t], lags, reverts)
            for i in range(width):
                later[i] = x[i]
            value = z[b, t]
            done = 0
            for ahead in range(1, leads[-1] + 1):
                step = _dot(later, weights)
                value += step
                if ahead == leads[done]:
                    forecasts[b, t, done] = value
                    done += 1
                if ahead < leads[-1]:
                    _shift(later, step, head[STEP], waves[t + ahead], lags, (value - head[MEAN]) * reverts)
    return forecasts


def _product(a: np.ndarray, b: np.ndarray) -> float:
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


_dot = jit(_product, fastmath={"reassoc", "contract"}, inline="always")
_follow = jit(_filter, fastmath={"reassoc", "contract"}, error_model="numpy")

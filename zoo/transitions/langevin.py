"""A Langevin model of x: a drift that may change, under a random forcing, with the uncertainty of both.

    x[i + 1] − x[i] = P(x[i]) + β ramp(t[i]) + γ driver[i] + f[i],    f[i] = a f[i − 1] + e[i] + c e[i − 1]

P is a polynomial, or the step that a known drift makes. a > 0 is a red forcing, and c < 0 is what measurement
noise leaves in differences. Given a and c this is a linear regression, so every choice of them, of the degree and of
the ramp is fitted, and weighted by its BIC. Each path draws a model, and then its coefficients from their posterior.

Where x relaxes quickly, less of a push is left after one step than near a fold. So a curved P is fitted a second time,
with the right side scaled by that share as the first fit gives it: Ozaki's local linearisation.
"""

from itertools import product

import numpy as np
from numpy.polynomial import Polynomial
from scipy.signal import lfilter
from scipy.special import exprel, softmax

from zoo.transitions.expression import Drift, polynomial, shifted
from zoo.transitions.record import Record
from zoo.transitions.signals import Forcing

DEGREES = {0: 0.05, 1: 0.25, 2: 0.5, 3: 0.15, 5: 0.05}
"""The prior of P's degree. Near a fold every drift is a parabola."""
RED = np.array([0, 0.2, 0.4, 0.55, 0.7, 0.8, 0.9, 0.95, 0.98])
ECHO = np.array([0, -0.97, -0.93, -0.87, -0.8, -0.7, -0.6, -0.45, -0.3, -0.15, 0.2, 0.4, 0.7])
"""The values of a, and of c."""
_KNOTS = np.arange(1, 8) / 8
RAMPS = np.array([(0, np.inf), *((knot, np.inf) for knot in _KNOTS), *((0, knot) for knot in _KNOTS)])
"""When a steady change begins and ends, in shares of the record."""
START, ONE, RAMP, DRIVER, POWERS = range(5)
"""The coefficients of a model. The first takes up the unknown forcing before the record."""
JITTER, COLLINEAR = 1e-11, 1e-7


class Langevin:
    """The posterior, given one stretch.

    Args:
        past: The stretch, with its driver if it has one.
        known: The drift as a change per unit of time over a whole step, or None to estimate it.
        degrees: Those that P may have.

    Attributes:
        changes: The probability that the drift changes with time or with the driver.
        errors: The likeliest model's one-step errors of x.
    """

    def __init__(self, past: Record, known: Drift | None = None, degrees: tuple[int, ...] = (*DEGREES,)) -> None:
        self.past, self.known, self.degrees = past, known, np.array(degrees if known is None else [0])
        self.centre, self.scale = past.x.mean(), past.x.std() or 1.0
        rows = len(past) - 1
        steps = np.diff(past.x) - (0 if known is None else past.step * known(past.x, past.t)[:-1])
        self.unit = np.sqrt(np.mean(steps**2)) or self.scale
        driver = np.zeros(rows) if past.driver is None else self._standard(past.driver[:-1])
        powers = np.vander((past.x[:-1] - self.centre) / self.scale, self.degrees.max() + 1, increasing=True)[:, 1:]
        ramps = _ramp(np.arange(rows)[:, None] / rows, RAMPS)
        self.table = np.column_stack(
            [np.arange(rows) == 0, np.ones(rows), np.zeros(rows), driver, ramps, powers, steps / self.unit]
        )
        # Each design picks its columns of the table, and the column of zeros for a term that it lacks.
        drivers = [RAMP] if past.driver is None else [RAMP, DRIVER]
        rest = range(POWERS + len(RAMPS), self.table.shape[1])
        pairs = product([RAMP, *range(POWERS, POWERS + len(RAMPS))], drivers)
        self.designs = np.array([[START, ONE, *pair, *rest] for pair in pairs])
        self.slope = Polynomial([0])
        self._fit()
        if self.degrees[self.best[3]] > 1:
            self.slope = Polynomial([0, *self.coefficients[POWERS:]]).deriv() * self.unit / self.scale
            self.table[:, -1] /= self._gain(past.x[:-1])
            self._fit()
        self.changes = float(1 - self.weights[:, :, 0].sum())
        forcing = self.table[:, self.designs[self.best[2]]] @ np.r_[-self.coefficients, 1]
        self.shocks = lfilter([1, -RED[self.best[1]]], [1, ECHO[self.best[0]]], forcing)
        self.errors = self.unit * self._gain(past.x[:-1]) * self.shocks

    def _fit(self) -> None:
        """The Cholesky factors of the whitened designs' moments [c, a, design, column, column], the last row of the
        whitened table [c, a, column], and the models' weights [c, a, design, degree].

        One factor serves every degree: its last row holds what each further column explains.
        """
        rows, a, moments, last = len(self.table), RED[:, None, None], [], []
        for c in ECHO:
            filtered = lfilter([1], [1, c], self.table, axis=0)
            same, lagged = filtered.T @ filtered, filtered[1:].T @ filtered[:-1]
            moments.append(same - a * (lagged + lagged.T) + a**2 * (same - np.outer(filtered[-1], filtered[-1])))
            last.append(filtered[-1] - RED[:, None] * filtered[-2])
        grams = np.array(moments)[:, :, self.designs[:, :, None], self.designs[:, None, :]]
        absent, diagonal = self.designs == RAMP, np.arange(self.designs.shape[1])
        sizes = grams[..., diagonal, diagonal]
        sizes = np.where(sizes > 0, sizes, 1)
        grams[..., diagonal, diagonal] = sizes * (1 + JITTER)
        factors, ends = np.linalg.cholesky(grams), POWERS + self.degrees
        squares = np.cumsum(factors[..., -1, ::-1] ** 2, -1)[..., ::-1][..., ends]
        repeats = np.logical_or.accumulate(factors[..., diagonal, diagonal] ** 2 < COLLINEAR * sizes, -1)[..., ends - 1]
        # Half of the prior goes to the simplest choice of each kind, and half of the rest of the ramps' to a line.
        ramps = np.r_[0.5, 0.5 * _prior(len(RAMPS))].repeat(len(self.designs) // (len(RAMPS) + 1))
        prior = np.einsum("c,a,d->cad", _prior(len(ECHO)), _prior(len(RED)), ramps)[..., None]
        prior = prior * [DEGREES[degree] for degree in self.degrees]
        terms = ends - absent.sum(1)[:, None]
        evidence = np.log(prior) - (rows * np.log(squares) + terms * np.log(rows)) / 2
        self.factors, self.last, self.weights = factors, np.array(last), softmax(np.where(repeats, -np.inf, evidence))
        self.best = np.unravel_index(self.weights.argmax(), self.weights.shape)
        self.coefficients = self._coefficients(*np.array(self.best)[:, None])[0][0]

    def _gain(self, x: np.ndarray) -> np.ndarray:
        """The share of a push that is left at the end of a step: (exp(J) − 1) / J, where the step's slope is exp(J)."""
        return exprel(np.log((1 + self.slope((x - self.centre) / self.scale)).clip(0.2, 1.2)))

    def _coefficients(
        self,
        c: np.ndarray,
        a: np.ndarray,
        design: np.ndarray,
        degree: np.ndarray,
        rng: np.random.Generator | None = None,
    ) -> tuple[np.ndarray, np.ndarray]:
        """For some models, the likeliest coefficients [models, columns] or a draw, and the deviation of e."""
        factors, rows = self.factors[c, a, design], len(self.table)
        explained = factors[:, -1]
        used = (np.arange(explained.shape[1]) < POWERS + self.degrees[degree, None]) & (self.designs[design] != RAMP)
        freedom = rows - used.sum(1)
        spread = np.sqrt((explained**2 * ~used).sum(1) / (freedom if rng is None else rng.chisquare(freedom)))
        if rng is not None:
            explained = explained + spread[:, None] * rng.standard_normal(explained.shape)
        return np.linalg.solve(factors.swapaxes(1, 2), (explained * used)[..., None])[:, :-1, 0], spread

    def paths(self, count: int, steps: int, level: float | None, rng: np.random.Generator) -> np.ndarray:
        """x [count, steps] after the stretch. A driver goes on as a linear model of its own past says."""
        past, rows = self.past, len(self.table)
        drawn = rng.choice(self.weights.size, count, p=self.weights.ravel())
        c, a, design, degree = np.unravel_index(drawn, self.weights.shape)
        coefficients, spread = self._coefficients(c, a, design, degree, rng)
        columns, residual = self.designs[design], np.column_stack([-coefficients, np.ones(count)])
        forcing = (self.table[-1, columns] * residual).sum(1)
        shock = (self.last[c[:, None], a[:, None], columns] * residual).sum(1)
        errors = self.shocks[1:] - self.shocks[1:].mean()
        pushes = rng.choice(errors / (errors.std() or 1), (count, steps)) * spread[:, None]
        for step in range(steps):
            forcing, shock = RED[a] * forcing + ECHO[c] * shock + pushes[:, step], pushes[:, step].copy()
            pushes[:, step] = forcing
        ramps = _ramp(1 + np.arange(steps) / rows, RAMPS[(columns[:, RAMP, None] - POWERS).clip(0)])
        pushes += coefficients[:, ONE, None] + coefficients[:, RAMP, None] * ramps
        if past.driver is not None:
            ahead = Langevin(Record(past.driver, past.t), degrees=(0, 1)).paths(count, steps, None, rng)
            driver = np.column_stack([np.full(count, past.driver[-1]), ahead[:, :-1]])
            pushes += coefficients[:, DRIVER, None] * self._standard(driver)
        if self.known is not None:
            return Forcing(self.known, "euler").paths(Record.stack([past[-2:]]), pushes[None] * self.unit / past.step)[
                0
            ]
        return self._iterate(self.unit * coefficients[:, POWERS:], self.unit * pushes, level)

    def _iterate(self, weights: np.ndarray, pushes: np.ndarray, level: float | None) -> np.ndarray:
        """Step x by the polynomials with `weights` [paths, powers from 1], and by `pushes` [paths, steps].

        Far from the data a polynomial means nothing. So a path on a curved one stops a little beyond the level and
        the record, and no step from outside the record leaps over its centre.
        """
        seen = self.past.x
        span = np.r_[seen, seen[-1] if level is None else level]
        curved = weights[:, 1:].any(1)
        margin = np.where(curved, 0.25, 1e6) * (np.ptp(span) or 1)
        x, paths, low, high = np.full(len(pushes), seen[-1]), np.empty(pushes.shape), seen.min(), seen.max()
        floor, ceiling = span.min() - margin, span.max() + margin
        for step in range(pushes.shape[1]):
            z = (x - self.centre) / self.scale
            gain = self._gain(x)
            moved = x + gain * (pushes[:, step] + z * np.polynomial.polynomial.polyval(z, weights.T, tensor=False))
            leaps = curved & ((x > high) & (moved < low) | (x < low) & (moved > high))
            paths[:, step] = x = np.where(leaps, self.centre, moved).clip(floor, ceiling)
        return paths

    def formula(self) -> str:
        """The likeliest estimated drift, in x, t and `driver`."""
        past, (_, _, design, degree) = self.past, self.best
        rates, columns, terms = self.coefficients * self.unit / past.step, self.designs[design], []
        constant = rates[ONE]
        if columns[RAMP] != RAMP:
            length = past.t[-1] - past.t[0]
            (begin, end), slope = past.t[0] + length * RAMPS[columns[RAMP] - POWERS], rates[RAMP] / length
            since = shifted("t", begin if np.isinf(end) else end, 12)
            if np.isfinite(end):
                terms.append(f"{slope / 2:.6g}*({since} - abs({since}))")
                constant += slope * (end - begin)
            else:
                terms.append(
                    f"{slope / 2:.6g}*({since} + abs({since}))" if begin > past.t[0] else f"{slope:.6g}*{since}"
                )
        if past.driver is not None and columns[DRIVER] == DRIVER:
            terms.append(f"{rates[DRIVER] / past.driver.std():.6g}*{shifted('driver', past.driver.mean(), 6)}")
        weights = np.r_[constant, rates[POWERS:][: self.degrees[degree]]]
        return " + ".join([polynomial(weights, self.centre, self.scale), *terms]).replace("+ -", "- ")

    def _standard(self, driver: np.ndarray) -> np.ndarray:
        assert self.past.driver is not None
        return (driver - self.past.driver.mean()) / (self.past.driver.std() or 1)


def _ramp(share: np.ndarray, ramps: np.ndarray) -> np.ndarray:
    """How far `ramps` [..., 2] have come at some shares of the record."""
    return share.clip(ramps[..., 0], ramps[..., 1]) - ramps[..., 0]


def _prior(count: int) -> np.ndarray:
    return np.r_[0.5, np.full(count - 1, 0.5 / (count - 1))]

"""A polynomial drift, from the slow series alone.

Regressing x' on x fails under a smooth forcing: then E[x' | x] = 0 whatever F is. Two other facts tell F from f.
Both estimators work on z, the standardised x, and give a formula whose constant takes up the mean of f.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.linalg import cho_factor, cho_solve

from zoo.transitions.expression import polynomial, shifted
from zoo.transitions.record import Record
from zoo.transitions.signals import RULES, step_means

DEGREES = (1, 3, 5)
LAGS, FEATURES, ITERATIONS = 8, 200, 12
LEAST_ROWS, MOST_ROWS = 1000, 5000


def by_predictability(past: Record) -> str | None:
    """The F that makes f = x' − F best predictable from its own past, or None if that does not settle F.

    A deterministic f follows from its last few values, and any trace of x in it spoils that, as does a trend. Under
    a random f the slope of F makes no difference, which is how that case is told.
    """
    if len(past) < LEAST_ROWS or not np.ptp(slopes := np.diff(past.x[-MOST_ROWS:]) / past.step):
        return None
    centre, scale, t = past.x.mean(), past.x.std(), past.t[-MOST_ROWS:]
    z = (past.x[-MOST_ROWS:] - centre) / scale
    powers = step_means(np.vander(z, DEGREES[-1] + 1, increasing=True).T[1:], "quintic")
    lag, unit = len(RULES["quintic"]) // 2 - 1, slopes.std()
    rates, weights, fits = slopes[lag:-lag] / unit, np.zeros(0), []
    for degree in DEGREES:
        fits.append(_refine(rates, powers[:degree], np.pad(weights, (0, degree - len(weights)))))
        weights = fits[-1][1]
    error, weights = next(fit for fit in fits if fit[0] <= 1.1 * fits[-1][0])
    terms, trend = powers[: len(weights)], ""
    timed = np.vstack([terms, step_means((t - t.mean()) / t.std(), "quintic")])
    less, more = _refine(rates, timed, np.r_[weights, 0])
    drift = weights @ terms
    if 1.1 * less < error:
        error, weights, drift = less, more[:-1], more @ timed
        trend = f" + {unit * more[-1] / t.std():.6g}*{shifted('t', t.mean(), 12)}".replace("+ -", "- ")
    tilted = (_gauss_newton(rates - drift + sign * drift.std() * powers[0], powers)[0] for sign in (-1, 1))
    if not min(tilted) > 1.5 * error:
        return None
    return polynomial(unit * np.r_[np.mean(rates - drift), weights], centre, scale) + trend


def _refine(rates: np.ndarray, terms: np.ndarray, weights: np.ndarray) -> tuple[float, np.ndarray]:
    """The least error that Gauss–Newton steps reach from `weights` of the `terms` [k, rows], and its weights."""
    least, best = np.inf, weights
    for _ in range(ITERATIONS):
        error, change = _gauss_newton(rates - weights @ terms, terms)
        if not error < 0.99 * least:
            break
        least, best, weights = error, weights, weights + change
    return least, best


def _gauss_newton(forcing: np.ndarray, powers: np.ndarray) -> tuple[float, np.ndarray]:
    """The one-step error of a random-feature model of `forcing`, and how much more of each of `powers` [k, rows]
    to take out of it to lower that error."""
    rng = np.random.default_rng(0)
    gains, bias = rng.normal(0, 0.6 / np.sqrt(LAGS), (LAGS, FEATURES)), rng.uniform(-1, 1, FEATURES)
    lagged, target = sliding_window_view(forcing[:-1] - forcing.mean(), LAGS), forcing[LAGS:]
    hidden = np.tanh(lagged @ gains + bias)
    design = np.column_stack([lagged, hidden, np.ones(len(target))])
    gram = design.T @ design
    factor = cho_factor(gram + 1e-13 * gram.trace() * np.eye(len(gram)))
    readout = cho_solve(factor, design.T @ target)
    errors, gradient = target - design @ readout, readout[:LAGS] + ((1 - hidden**2) * readout[LAGS:-1]) @ gains.T
    jacobian = (powers[:, LAGS:] - (sliding_window_view(powers[:, :-1], LAGS, 1) * gradient).sum(2)).T
    jacobian = jacobian - design @ cho_solve(factor, design.T @ jacobian)  # the readout would make up for the rest
    return float(errors.std()), np.linalg.lstsq(jacobian, errors, rcond=None)[0]


def by_independence(past: Record) -> str:
    """The F for which f is independent of where x was before f's memory τ began: E[(x' − F(x)) x(t − τ)ᵏ] = 0.

    For a white forcing τ = 0, and this is least squares. The degree is the highest whose term clearly confines x,
    or 0 if none does.
    """
    centre, scale, slopes = past.x.mean(), past.x.std(), np.diff(past.x) / past.step
    z, delay = (past.x[:-1] - centre) / scale, _memory(slopes)
    for degree in reversed(DEGREES):
        powers = np.vander(z, degree + 1, increasing=True)
        now, earlier = powers[delay:], powers[: len(z) - delay]
        inverse = np.linalg.pinv(earlier.T @ now)
        weights = inverse @ earlier.T @ slopes[delay:]
        moments = earlier * (slopes[delay:] - now @ weights)[:, None]
        blocks = np.add.reduceat(moments, np.arange(0, len(moments), 4 * delay + 1))
        if weights[-1] < -2 * np.linalg.norm(blocks @ inverse[-1]):
            return polynomial(weights, centre, scale)
    return polynomial(np.array([slopes.mean()]), centre, scale)


def _memory(slopes: np.ndarray) -> int:
    """The steps for which x' stays positively correlated with itself."""
    centred = slopes - slopes.mean()
    lags = range(1, len(slopes) // 20)
    chance = 2 * (centred @ centred) / np.sqrt(len(slopes))
    return next((lag - 1 for lag in lags if centred[lag:] @ centred[:-lag] <= chance), len(lags))

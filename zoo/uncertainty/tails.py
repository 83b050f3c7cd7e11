"""Extreme-value tails: what a sample says of values beyond its own."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import boxcox, expit

from zoo.uncertainty.distribution import LOGITS

SHAPES = (-0.1, 0.6)
"""The range of a tail's shape. A lower one would end the tail too surely."""
SHAPE_PRIOR = 0.15
"""The deviation of the shape's normal prior around 0."""
TRUSTED = 5
"""A sample's own quantile is used where so many independent values lie beyond it."""
RARER = 1.3
"""The outermost values of a sample may be rarer than they seem by this factor, and no more."""


class Tail(NamedTuple):
    """A generalised Pareto distribution of the `share` of values that exceed `start`.

    Pickands, "Statistical inference using extreme order statistics".
    """

    start: float
    share: float
    scale: float
    shape: float

    @classmethod
    def fit(cls, ordered: np.ndarray, dependence: float = 1.0) -> "Tail":
        """From a sorted sample, of which `dependence` values are worth one independent one."""
        count = max(1, int(min(len(ordered) / 5, 3 * np.sqrt(len(ordered) * dependence))))
        start = float(ordered[max(0, len(ordered) - count - 1)])
        excess = ordered[-count:] - start
        if (mean := float(excess.mean())) <= 0:
            return cls(start, count / (len(ordered) + 1), 0.0, 0.0)

        def at(position: float) -> tuple[float, float]:
            """Along θ = shape / scale, the most likely shape is a mean (Grimshaw's reduction)."""
            theta = np.expm1(position) / excess[-1] or 1e-12
            shape = float(np.log1p(theta * excess).mean())
            return shape / theta, shape

        def loss(position: float) -> float:
            scale, shape = at(position)
            return count / dependence * (np.log(scale / mean) + shape) + (shape / SHAPE_PRIOR) ** 2 / 2

        scale, shape = at(minimize_scalar(loss, bounds=(-4, 8), options={"xatol": 0.02}).x)
        if (allowed := float(np.clip(shape, *SHAPES))) > shape:
            scale = mean * (1 - allowed)
        return cls(start, count / (len(ordered) + 1), scale, allowed)


def knots_with_tails(sample: np.ndarray, dependence: float = 1.0) -> np.ndarray:
    """The quantiles at `LOGITS`: the sample's own as far as they can be trusted, and fitted tails beyond."""
    ordered = np.sort(sample)
    last = min(0.2, TRUSTED * np.sqrt(dependence) / len(ordered))
    outer = expit(-np.abs(LOGITS))
    places = np.arange(1, len(ordered) + 1) / (len(ordered) + 1)
    knots = np.interp(expit(LOGITS).clip(last, 1 - last), places, ordered)
    for sign, values in ((-1, -ordered[::-1]), (1, ordered)):
        tail = Tail.fit(values, dependence)
        beyond = (sign * LOGITS > 0) & (outer < last)
        scale = tail.scale * (tail.share / last) ** tail.shape
        fitted = sign * knots[beyond] - scale * boxcox(outer[beyond] / last, -tail.shape)
        # The fit speaks for the whole tail. It must not deny outermost values that stand apart, as rare counts do.
        seen = np.interp(1 - RARER * outer[beyond], places, values)
        past = -np.log(RARER * outer[beyond] / places[0]).clip(max=0)  # nor call a larger one impossible
        seen += past * (values[-1] - np.interp(1 - last, places, values)) / 10
        knots[beyond] = sign * np.maximum(fitted, seen)
    return knots

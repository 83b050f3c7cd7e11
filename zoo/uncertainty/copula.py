"""How the errors of successive steps, and of different targets, move together."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import log_ndtr, ndtri
from scipy.stats import rankdata

from datamodules.jit import jit

ORDER = 4
SCENARIOS = 4096
SCENARIO_VALUES = 2**23
"""A long horizon has fewer scenarios, so that they hold about so many values."""


@dataclass(frozen=True, eq=False)
class Copula:
    """A normal copula: each step's normal score is a regression on those of the steps before, plus a shock.

    Attributes:
        weights: Of the `ORDER` steps before, latest first: [steps, targets, ORDER].
        shocks: The deviation of what they leave, [steps, targets].
        correlation: That of the targets' shocks.
    """

    weights: np.ndarray
    shocks: np.ndarray
    correlation: np.ndarray

    @classmethod
    def fit(cls, errors: np.ndarray) -> "Copula":
        """From standardised errors [origins, steps, targets], NaN where unknown."""
        known = np.isfinite(errors)
        ranks = rankdata(np.where(known, errors, np.inf), axis=0)
        scores = np.where(known, ndtri(np.where(known, ranks, 0.5) / (known.sum(0) + 1)), np.nan)
        weights = np.zeros((*errors.shape[1:], ORDER))
        shocks = np.ones(errors.shape[1:])
        for step, target in np.ndindex(*shocks.shape):
            if step:
                moments = _correlation(scores[:, max(0, step - ORDER) : step + 1, target][:, ::-1])
                fitted = np.linalg.solve(moments[1:, 1:], moments[0, 1:])
                weights[step, target, : len(fitted)] = fitted
                shocks[step, target] = np.sqrt(1 - fitted @ moments[0, 1:])
        return cls(weights, shocks, _correlation(scores[:, 0]))

    @property
    def horizon(self) -> int:
        """The last step that was measured. Later ones follow its regression."""
        return len(self.shocks)

    def normals(self, paths: int, steps: int, rng: np.random.Generator) -> np.ndarray:
        """Joint standard normal scores [steps, targets, paths]."""
        targets = len(self.correlation)
        scores = np.linalg.cholesky(self.correlation) @ rng.standard_normal((steps, targets, paths))
        covariance = np.zeros((targets, ORDER, ORDER))
        transition = np.tile(np.eye(ORDER, k=-1), (targets, 1, 1))
        for step in range(steps):
            weights = self.weights[min(step, self.horizon - 1)]
            shocks = self.shocks[min(step, self.horizon - 1)]
            # The deviation would be 1 if each regression had seen the same rows.
            deviation = np.sqrt(np.einsum("ka,kab,kb->k", weights, covariance, weights) + shocks**2)
            transition[:, 0] = weights / deviation[:, None]
            covariance = transition @ covariance @ transition.mT
            covariance[:, 0, 0] = 1
            before = scores[max(0, step - ORDER) : step][::-1]
            scores[step] *= (shocks / deviation)[:, None]
            scores[step] += np.einsum("skp,ks->kp", before, transition[:, 0, : len(before)])
        return scores

    def logits(self, paths: int, steps: int, rng: np.random.Generator) -> np.ndarray:
        """Joint levels [paths, steps, targets], as log-odds for `Distribution.draw`."""
        scores = np.moveaxis(self.normals(paths, steps, rng), 2, 0)
        return log_ndtr(scores) - log_ndtr(-scores)

    def within(self, chances: np.ndarray, tail: str) -> np.ndarray:
        """From the chances [origins, steps, targets] of an extreme at each step, that of one at any step so far.

        One fixed set of scenarios serves every origin.
        """
        steps = chances.shape[1]
        if len(self._orders.get(tail, ())) != steps:
            count = int(np.clip(SCENARIO_VALUES // chances[0].size, SCENARIOS // 16, SCENARIOS))
            scores = self.normals(count, steps, np.random.default_rng(0))
            self._orders[tail] = (scores if tail == "lower" else -scores).argsort(-1).astype(np.int16)
        return bounded_within(_share_hit(np.ascontiguousarray(np.nan_to_num(chances)), self._orders[tail]), chances)

    @cached_property
    def _orders(self) -> dict[str, np.ndarray]:
        """For each tail the scenarios, most extreme first: [steps, targets, scenarios]."""
        return {}


def bounded_within(share: np.ndarray, chances: np.ndarray) -> np.ndarray:
    """A share of paths, held between the largest of the chances so far and their sum, which are known exactly."""
    chances = np.nan_to_num(chances)
    return np.maximum.accumulate(share.clip(chances, chances.cumsum(1).clip(max=1)), axis=1)


def _correlation(scores: np.ndarray) -> np.ndarray:
    """The correlation over the complete rows of [rows, columns]. One independent row keeps it positive definite."""
    scores = scores[np.isfinite(scores).all(1)]
    moments = scores.T @ scores + np.eye(scores.shape[1])
    return moments / np.sqrt(np.outer(moments.diagonal(), moments.diagonal()))


@jit
def _share_hit(chances: np.ndarray, order: np.ndarray) -> np.ndarray:
    """At each step the first scenarios of `order` are extreme, as many as the chance says."""
    origins, steps, targets = chances.shape
    shares = np.empty(chances.shape)
    count = order.shape[2]
    hit = np.empty(count, np.uint8)
    for origin in range(origins):
        for k in range(targets):
            hit[:] = 0
            total = 0
            for step in range(steps):
                for place in range(int(chances[origin, step, k] * count + 0.5) if total < count else 0):
                    total += 1 - hit[order[step, k, place]]
                    hit[order[step, k, place]] = 1
                shares[origin, step, k] = total / count
    return shares

"""How the errors of successive steps, and of different targets, move together."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import log_ndtr, ndtri
from scipy.stats import rankdata

from datamodules.jit import jit

ORDER = 4
SCENARIOS = 4096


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
        weights, shocks = np.zeros((*errors.shape[1:], ORDER)), np.ones(errors.shape[1:])
        for step, k in np.ndindex(*shocks.shape):
            if step:
                moments = _correlation(scores[:, max(0, step - ORDER) : step + 1, k][:, ::-1])
                weights[step, k, : len(moments) - 1] = fitted = np.linalg.solve(moments[1:, 1:], moments[0, 1:])
                shocks[step, k] = np.sqrt(1 - fitted @ moments[0, 1:])
        return cls(weights, shocks, _correlation(scores[:, 0]))

    def normals(self, paths: int, steps: int, rng: np.random.Generator) -> np.ndarray:
        """Joint normal scores [steps, targets, paths]."""
        scores = np.linalg.cholesky(self.correlation) @ rng.standard_normal((steps, len(self.correlation), paths))
        for step in range(1, steps):
            before = scores[max(0, step - ORDER) : step][::-1]
            scores[step] *= self.shocks[step, :, None]
            scores[step] += np.einsum("skp,ks->kp", before, self.weights[step, :, : len(before)])
        return scores / self._deviations[:steps, :, None]

    def logits(self, paths: int, steps: int, rng: np.random.Generator) -> np.ndarray:
        """The same as the log-odds of levels, for `Distribution.draw`."""
        scores = self.normals(paths, steps, rng)
        return log_ndtr(scores) - log_ndtr(-scores)

    def within(self, chances: np.ndarray, tail: str) -> np.ndarray:
        """From the chances [origins, steps, targets] of an extreme at each step, that of one at any step so far."""
        order = self._order if tail == "lower" else np.ascontiguousarray(self._order[..., ::-1])
        return bounded_within(_share_hit(np.ascontiguousarray(np.nan_to_num(chances)), order), chances)

    @cached_property
    def _order(self) -> np.ndarray:
        """One fixed set of scenarios serves every origin. Here they are sorted at each step and target."""
        return self.normals(SCENARIOS, len(self.shocks), np.random.default_rng(0)).argsort(-1).astype(np.int16)

    @cached_property
    def _deviations(self) -> np.ndarray:
        """Of the recursion's scores [steps, targets]. They would be 1 if each regression had seen the same rows."""
        covariance, deviations = np.zeros((len(self.correlation), ORDER, ORDER)), np.empty_like(self.shocks)
        step = np.tile(np.eye(ORDER, k=-1), (len(covariance), 1, 1))
        for i, (weights, shocks) in enumerate(zip(self.weights, self.shocks, strict=True)):
            step[:, 0] = weights
            covariance = step @ covariance @ step.mT
            covariance[:, 0, 0] += shocks**2
            deviations[i] = np.sqrt(covariance[:, 0, 0])
        return deviations


def bounded_within(share: np.ndarray, chances: np.ndarray) -> np.ndarray:
    """A share of paths, held between the largest of the chances so far and their sum, which are known exactly."""
    chances = np.nan_to_num(chances)
    return np.maximum.accumulate(share.clip(chances, chances.cumsum(1).clip(max=1)), axis=1)


def _correlation(scores: np.ndarray) -> np.ndarray:
    """Of the complete rows of [rows, columns]. One row's worth of independence keeps it positive definite."""
    scores = scores[np.isfinite(scores).all(1)]
    moments = scores.T @ scores + np.eye(scores.shape[1])
    return moments / np.sqrt(np.outer(moments.diagonal(), moments.diagonal()))


@jit
def _share_hit(chances: np.ndarray, order: np.ndarray) -> np.ndarray:
    """At each step the first scenarios of `order` are extreme, as many as the chance says."""
    origins, steps, targets = chances.shape
    shares, count = np.empty(chances.shape), order.shape[2]
    hit = np.empty(count, np.uint8)
    for origin in range(origins):
        for k in range(targets):
            hit[:], total = 0, 0
            for step in range(steps):
                for place in range(int(chances[origin, step, k] * count + 0.5) if total < count else 0):
                    total += 1 - hit[order[step, k, place]]
                    hit[order[step, k, place]] = 1
                shares[origin, step, k] = total / count
    return shares

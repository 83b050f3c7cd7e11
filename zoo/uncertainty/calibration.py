"""What a model's held-out errors say of its forecasts. All here is in the units of its target scaler."""

from dataclasses import asdict, dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from scipy.special import expit, logit, ndtr

from zoo.uncertainty.copula import Copula
from zoo.uncertainty.distribution import LOGITS
from zoo.uncertainty.errors import ErrorModel, Volatility, lasting_size

SHOCK_KNOTS, SHOCK_TABLE = 101, 2**16


class Recent(NamedTuple):
    """What the errors up to each row say, as [rows, targets]; see `Volatility.follow`. `span` is the truths' range."""

    size: np.ndarray
    excess: np.ndarray
    span: np.ndarray

    def at(self, rows: np.ndarray) -> "Recent":
        return Recent(*(part[rows] for part in self))


@dataclass(frozen=True, eq=False)
class Calibration:
    """The errors of a model's forecasts up to some steps ahead.

    Attributes:
        steps: The steps ahead that have error models of their own: the trained leads, and some between and beyond.
        errors: One for each of those and each target.
        volatility: For each target, of its errors at the first trained lead.
        copula: It joins the steps 1 to `horizon`, and the targets.
        shocks: Log-odds, and for each target the quantiles there of the first lead's error over its usual size.
        whole: Which targets were whole numbers.
        nonlinear: Whether the model is far better than a linear one, and so follows dynamics of its own.
        loss: The mean squared error on the validation range.
    """

    steps: list[int]
    errors: list[list[ErrorModel]]
    volatility: list[Volatility]
    copula: Copula
    shocks: np.ndarray
    whole: np.ndarray
    nonlinear: bool
    loss: float

    @property
    def horizon(self) -> int:
        """The last step whose errors were measured."""
        return len(self.copula.shocks)

    @property
    def roughness(self) -> float:
        """The copula's fresh error at the last step over the error of the first, for the target where it is largest."""
        first, last = (np.array([np.median(one.sizes) for one in self.errors[i]]) for i in (0, -1))
        return float(np.max(self.copula.shocks[-1] * last / first))

    def recent(self, forecast: np.ndarray, error: np.ndarray, first: np.ndarray) -> Recent:
        """From the first lead's forecasts and errors [rows, targets], listed by the row that they were for."""
        followed = []
        for volatility, model, z, sizes in zip(
            self.volatility, self.errors[0], forecast.T, np.abs(error).T, strict=True
        ):
            usual = model.size(z)
            lasting = lasting_size(sizes, usual, first, model.sizes.mean()) if volatility.own else 1.0
            size, excess = volatility.follow(sizes / (usual * lasting), first)
            followed.append((size, excess * lasting))
        size, excess = np.moveaxis(np.array(followed), 0, 2)
        if not self.volatility[0].own:
            return Recent(size, excess, np.broadcast_to(np.inf, size.shape))
        truths = pd.DataFrame(np.where(np.isnan(error), forecast, forecast + error)).groupby(first.cumsum())
        return Recent(size, excess, (truths.cummax() - truths.cummin()).fillna(0).to_numpy())

    def knots(self, step: int, forecast: np.ndarray, recent: Recent) -> np.ndarray:
        """Those of the outcomes [rows, targets, knots] of forecasts [rows, targets] made `step` steps ahead."""
        place = np.interp(step, self.steps, np.arange(len(self.steps)))
        shares = {int(place): 1 - place % 1} | ({int(place) + 1: place % 1} if place % 1 else {})
        offsets = [
            sum(share * self.errors[i][k].offsets(forecast[:, k], recent.size[:, k]) for i, share in shares.items())
            for k in range(forecast.shape[1])
        ]
        usual = np.stack(offsets, 1)
        widened = usual * recent.excess[..., None]
        if self.volatility[0].own:
            # A factor that was found where errors are tiny would be absurd where they are large. So the widening of
            # the 95th percentile stops at the series' own range, and that of the others in proportion.
            span = recent.span[..., None] / 6
            low, high = span * (LOGITS.clip(max=0) - 3), span * (LOGITS.clip(0) + 3)
            widened = widened.clip(np.minimum(usual, low), np.maximum(usual, high))
        return forecast[..., None] + widened

    def standard_errors(self, paths: int, steps: int, rng: np.random.Generator) -> np.ndarray:
        """One-step errors over their usual size, [paths, steps, targets]: independent in time, joined across targets.

        Their mean is 0, since a bias would add up along a path. They stay within the range that was seen, since a
        fitted tail may have no variance.
        """
        factor, grid = np.linalg.cholesky(self.copula.correlation), logit((np.arange(SHOCK_TABLE) + 0.5) / SHOCK_TABLE)
        levels = ndtr(rng.standard_normal((steps, paths, len(factor))) @ factor.T)
        picks = (levels * SHOCK_TABLE).astype(np.intp).clip(max=SHOCK_TABLE - 1)
        tables = (np.interp(grid, self.shocks[0], quantiles) for quantiles in self.shocks[1:])
        return np.stack([(table - table.mean())[picks[..., k].T] for k, table in enumerate(tables)], axis=-1)

    def to_plain(self) -> dict[str, Any]:
        return _converted(asdict(self), np.ndarray, lambda array: torch.from_numpy(array.copy()))

    @classmethod
    def from_plain(cls, plain: dict[str, Any]) -> "Calibration":
        fields = _converted(plain, torch.Tensor, lambda tensor: tensor.numpy(force=True))
        fields["errors"] = [[ErrorModel(**one) for one in step] for step in fields["errors"]]
        fields["volatility"] = [Volatility(**one) for one in fields["volatility"]]
        return cls(**fields | {"copula": Copula(**fields["copula"])})


def shock_quantiles(errors: list[np.ndarray]) -> np.ndarray:
    """`Calibration.shocks`, from each target's errors over their usual size."""
    logits = np.linspace(-1, 1, SHOCK_KNOTS) * np.log(2 * max(map(len, errors)))
    return np.stack([logits, *(np.quantile(one, expit(logits), method="hazen") for one in errors)])


def _converted(value: Any, kind: type, convert: Any) -> Any:
    if isinstance(value, dict):
        return {key: _converted(item, kind, convert) for key, item in value.items()}
    if isinstance(value, list):
        return [_converted(item, kind, convert) for item in value]
    return convert(value) if isinstance(value, kind) else value

"""Errors of point forecasts, intervals and probabilities."""

import torch
from torch import Tensor
from torchmetrics import Metric


class _Mean(Metric):
    """A mean of terms in float64, which adds up over batches and processes."""

    full_state_update = False
    total: Tensor
    count: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.add_state("total", torch.zeros((), dtype=torch.float64), dist_reduce_fx="sum")
        self.add_state("count", torch.zeros((), dtype=torch.float64), dist_reduce_fx="sum")

    def _add(self, terms: Tensor) -> None:
        self.total += terms.double().sum()
        self.count += terms.numel()

    def compute(self) -> Tensor:
        return self.total / self.count


class RMSE(_Mean):
    """The root mean squared error, over the rows in the mask `where` if one is given, such as the extremes."""

    def update(self, forecast: Tensor, actual: Tensor, where: Tensor | None = None) -> None:
        errors = forecast - actual
        self._add((errors if where is None else errors[where]).square())

    def compute(self) -> Tensor:
        return super().compute().sqrt()


class NRMSE(RMSE):
    """The RMSE over the standard deviation of the truth."""

    moments: Tensor

    def __init__(self, centre: float = 0.0) -> None:
        """`centre` is any value near the truths; it keeps the variance exact for data far from zero."""
        super().__init__()
        self.centre = centre
        self.add_state("moments", torch.zeros(2, dtype=torch.float64), dist_reduce_fx="sum")

    def update(self, forecast: Tensor, actual: Tensor) -> None:  # type: ignore[override]
        super().update(forecast, actual)
        centred = actual.double() - self.centre
        self.moments += torch.stack([centred.sum(), centred.square().sum()])

    def compute(self) -> Tensor:
        mean, square = self.moments / self.count
        return super().compute() / (square - mean**2).sqrt()


class MAE(_Mean):
    """The mean absolute error."""

    def update(self, forecast: Tensor, actual: Tensor) -> None:
        self._add((forecast - actual).abs())


class Brier(_Mean):
    """The mean of (probability − outcome)²."""

    def update(self, probability: Tensor, happened: Tensor) -> None:
        self._add((probability - happened.double()).square())


class Coverage(_Mean):
    """The share of truths that lie within their interval, ends included."""

    def update(self, lower: Tensor, upper: Tensor, actual: Tensor) -> None:
        self._add((lower <= actual) & (actual <= upper))


class IntervalScore(_Mean):
    """The width, plus 2 / (1 − level) times the distance by which the truth lies outside.

    Gneiting and Raftery, "Strictly proper scoring rules, prediction, and estimation".
    """

    def __init__(self, level: float = 0.9) -> None:
        super().__init__()
        self.level = level

    def update(self, lower: Tensor, upper: Tensor, actual: Tensor) -> None:
        outside = (lower - actual).relu() + (actual - upper).relu()
        self._add(upper - lower + 2 / (1 - self.level) * outside)

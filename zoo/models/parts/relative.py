"""A window of a series, seen relative to its own latest level, and the network that continues it."""

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from scipy.special import expit, ndtri
from torch import Tensor, nn

from zoo.uncertainty.distribution import MEDIAN, QUANTILES

KNEE, LEVEL = 0.1, math.asinh(10)
"""z = asinh(x / unit), with a unit of `KNEE` times the level, is logarithmic down to there. The level is at `LEVEL`."""
PANEL_WINDOW = 112
RECENT, SPANS = 20, (8, 26, 80)
"""The steps that are read one by one, and those over which the series' character is measured."""
USUAL_STEPS = range(-2, 7)
"""The changes over these steps ahead in earlier seasons are read one by one, for the sake of holidays."""
HARMONICS, HOLIDAYS = 3, range(-8, 3)


class Windows(NamedTuple):
    """The past of n origins.

    Attributes:
        values: Float64 [n, window], latest step first, and 0 before the series' start.
        others: Likewise the panel's level, 0 without one.
        age: The steps since that start, [n].
        phases: The calendar's at the latest step [n, cycles], NaN without dates.
    """

    values: Tensor
    others: Tensor
    age: Tensor
    phases: Tensor

    @classmethod
    def of(cls, stretches: Tensor, age: Tensor, phases: Tensor) -> "Windows":
        """One for each origin and target, from [origins, the targets and then their panels' levels, window]."""
        real = torch.arange(stretches.shape[2], device=age.device) < age[:, None, None]
        values, others = (part.flatten(0, 1) for part in (stretches * real).chunk(2, 1))
        return cls(values, others, *(part.repeat_interleave(stretches.shape[1] // 2, 0) for part in (age, phases)))


class Summary(nn.Module):
    """From windows [n, window], latest step first, to features that do not depend on their scale.

    The latest steps are kept, and earlier ones averaged in widening bins. So are the steps around this time of the
    last season, and of all earlier seasons. The rest tells how large, how rough and how regular the past was.
    """

    pooling: Tensor
    nearness: Tensor

    def __init__(self, window: int, season: float | None, horizon: int) -> None:
        super().__init__()
        self.window, self.season, lags = window, season and round(season), np.arange(window)
        edges = np.r_[:RECENT, np.geomspace(RECENT, window, round(7 * math.log(window / RECENT))).round()]
        bins = [(lags >= start) & (lags < stop) for start, stop in pairwise(np.unique(edges))]
        if season:
            away, width = lags[:, None] - season * np.arange(1, window / season + 1), max(1.0, season / 26)
            for ahead in np.arange(-min(4 * width, season / 2), min(horizon + 3 * width, season), width):
                near = (1 - np.abs(away + ahead) / width).clip(0)
                bins += [near[:, 0], near.sum(1)]
            bins += [(1 - np.abs(away + ahead)).clip(0).sum(1) for ahead in USUAL_STEPS]
        self.register_buffer("pooling", torch.from_numpy(np.stack(bins, 1)).float(), persistent=False)
        self.register_buffer("nearness", torch.from_numpy(1 / (1 + lags) ** 2), persistent=False)

    def forward(self, values: Tensor, age: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """From float64 values, 0 before the `age` [n] latest: the features, z's changes over three steps, the
        unit, and a factor below 1 for a series that hardly moves.

        The level is mostly that of the last two steps, and a little that of the peaks, so that zeros keep a size. A
        window of zeros alone is taken for a rare count.
        """
        values, age = values[:, : self.window], age.clamp(max=self.window)
        size = values.abs()
        total = size.sum(1)
        peaks = torch.linalg.vecdot(size, size) / (total + 1e-300) + 50 * (total == 0)
        unit = KNEE * (size @ self.nearness / self.nearness.cumsum(0)[age - 1] + 0.003 * peaks)[:, None]
        x, age = (values / unit).to(self.pooling), age[:, None]
        real = (age.to(x) - torch.arange(self.window).to(x)).clamp(0, 1)
        z = asinh(x) - LEVEL * real
        growth, span = (z[:, :-3] - z[:, 3:]) * real[:, 3:], SPANS[-1]
        steps = -z[:, :span].diff(dim=1) * real[:, 1:span]
        bends, counts = (steps.diff(dim=1) * real[:, 2:span]).square(), _sums(real)
        large, centred = x.abs() * KNEE, z - z.sum(1, keepdim=True) / age * real
        masses = self.pooling.cumsum(0)[age[:, 0] - 1]
        pooled, usual = z @ self.pooling / (masses + 1e-6), len(USUAL_STEPS) if self.season else 0
        features = [
            pooled[:, : pooled.shape[1] - usual] / 1.5,
            1.5 * torch.tanh(2 * steps[:, :12]),
            torch.tanh(10 * steps[:, :4]),
            _bell((1000 * steps[:, :3]).square()),  # a repeated value may have been filled in
            _bell(x[:, :4].square()),
            (total == 0).to(x)[:, None],
            torch.log(_sums(large) / counts + 0.01),
            torch.log(_sums((large * large).square()) / counts + 1e-8) / 4,
            torch.log(_sums((bends + 1e-6).sqrt()) / counts.clamp(max=span) + 0.003) + 1.5,
            torch.log(_sums(bends) / counts.clamp(max=span) + 1e-5) / 2 + 1.5,
            correlation(steps, steps[:, 1:]),
            correlation(growth[:, :span], growth[:, 3 : span + 3]),
        ]
        if self.season:
            features += [1.5 * torch.tanh(3 * pooled[:, -usual:].diff(dim=1)) * (masses[:, -usual:-1] > 0.5)]
            features += [correlation(one, one[:, self.season :]) for one in (centred, growth)]
        variance = (centred.square().sum(1, keepdim=True) + 0.5 / age) / age + 1e-4 + (total == 0)[:, None]
        return torch.cat(features, 1), growth, unit, torch.tanh(3 * variance.sqrt())


class RelativeNetwork(nn.Module):
    """A residual perceptron from the summaries of a series and of its panel, and the calendar, to quantiles of z.

    Args:
        window: The steps that it reads.
        season: The steps in the cycle whose earlier turns it compares, if there is one.
        horizon: It forecasts every step up to this one.
        cycles: The number of the calendar's cycles.
        size: The units in a layer.
        layers: The number of residual blocks, of two layers each.
    """

    widths: Tensor
    steps: Tensor

    def __init__(self, window: int, season: float | None, horizon: int, cycles: int, size: int, layers: int) -> None:
        super().__init__()
        self.own, self.panel = Summary(window, season, horizon), Summary(min(window, PANEL_WINDOW), season, 0)
        ones = torch.ones(1, window, dtype=torch.float64)
        features, *_ = self.features(ones, ones, torch.tensor([1]), ones[:, :cycles])
        self.entry = nn.Linear(features.shape[1], size)
        self.blocks = nn.ModuleList(
            nn.Sequential(nn.LayerNorm(size), nn.Linear(size, size), nn.GELU(), nn.Linear(size, size))
            for _ in range(layers)
        )
        self.head = nn.Linear(size, horizon * len(QUANTILES))
        nn.init.zeros_(self.head.weight)
        nn.init.zeros_(self.head.bias)
        widths = 0.2 * torch.arange(1, horizon + 1.0).clamp(max=16)[:, None].sqrt()
        self.register_buffer("widths", widths, persistent=False)
        # The way from the median to each level, in steps of a normal distribution's quantiles.
        levels, steps = np.arange(len(QUANTILES)), np.diff(ndtri(expit(QUANTILES)))[:, None]
        crossed = (levels > levels[:-1, None]).astype(float) - (levels[:-1, None] < MEDIAN)
        self.register_buffer("steps", torch.from_numpy(steps * crossed).float(), persistent=False)

    def forward(self, windows: Windows) -> tuple[Tensor, Tensor]:
        """The quantiles of z [n, horizon, levels], which do not cross, and the unit [n, 1]."""
        values = windows.values
        with torch.autocast(values.device.type, enabled=False):
            features, unit, lively = self.features(*windows)
        hidden = self.entry(features).to(features)
        for block in self.blocks:
            hidden = hidden + block(hidden)
        raw = self.head(hidden).to(features).unflatten(1, (len(self.widths), -1))
        with torch.autocast(values.device.type, enabled=False):
            last, gaps = asinh((values[:, :1, None] / unit[..., None]).to(raw)), raw[..., 1:]
            gaps = (gaps + (gaps * gaps + 1).sqrt()) @ self.steps
            return last + lively[..., None] * self.widths * (raw[..., :1] + gaps), unit

    def features(self, values: Tensor, others: Tensor, age: Tensor, phases: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """What the perceptron reads, then the unit and the factor of the series' `Summary`."""
        (own, growth, unit, lively), (panel, shared, *_) = self.own(values, age), self.panel(others, age)
        joined = others[:, :1] != others[:, 1:2]  # a rollout holds it, and then it says nothing
        panel = torch.cat([panel, correlation(growth, shared), joined], 1) * joined
        angles = 2 * math.pi * phases.nan_to_num().to(own)[..., None]
        waves = angles * torch.arange(1, HARMONICS + 1).to(own)
        holidays = 2 * _bell(200 * (1 - torch.cos(angles - 0.12 * own.new_tensor(HOLIDAYS))))  # weeks around New Year
        calendar = torch.cat([waves.sin(), waves.cos(), holidays], 2) * phases.isfinite()[..., None]
        ages = torch.tanh(age.clamp(max=self.own.window)[:, None] / own.new_tensor([4, 12, 30, 60, 120, 240]))
        return torch.cat([own, panel, calendar.flatten(1), ages], 1), unit, lively


def asinh(x: Tensor) -> Tensor:
    """Several times as quick as torch's own."""
    return torch.log(x.abs() + (x * x + 1).sqrt()).copysign(x)


def correlation(a: Tensor, b: Tensor) -> Tensor:
    """Twice that of [n, steps] about 0, over the steps that both have: [n, 1]."""
    a, b, dot = a[:, : b.shape[1]], b[:, : a.shape[1]], torch.linalg.vecdot
    return (2 * dot(a, b) * ((dot(a, a) + 0.01) * (dot(b, b) + 0.01)).rsqrt())[:, None]


def _sums(x: Tensor) -> Tensor:
    return torch.stack([x[:, :span].sum(1) for span in (*SPANS, None)], 1)


def _bell(square: Tensor) -> Tensor:
    """It stops short of the subnormal numbers, which slow every product."""
    return torch.exp(-square.clamp(max=16))

"""A normalizing flow for forecast errors."""

import math
from typing import Any

import numpy as np
import torch
from nflows.transforms import (
    CompositeTransform,
    MaskedPiecewiseRationalQuadraticAutoregressiveTransform,
    ReversePermutation,
    Transform,
)
from nflows.transforms.splines.rational_quadratic import DEFAULT_MIN_DERIVATIVE
from torch import Tensor, nn
from torch.quasirandom import SobolEngine

BOUND = 5.0
"""The splines act within this many deviations of the normal base."""
POOL, EDGE = 2**14, 16
TAIL_WEIGHTS = (0.05, 0.2, 0.4, 0.6, 0.8, 1.0, 1.3)


class Tails(Transform):
    """y = asinh(a x) / a, with a learned a for each column: from the identity to log-normal tails.

    Outside their bound splines are the identity, so alone they would leave every tail normal.
    """

    def __init__(self, columns: int) -> None:
        super().__init__()
        self.log_weight = nn.Parameter(torch.full((columns,), math.log(TAIL_WEIGHTS[0])))

    def forward(self, inputs: Tensor, context: Tensor | None = None) -> tuple[Tensor, Tensor]:
        weight = self.log_weight.exp()
        return (weight * inputs).asinh() / weight, -(weight * inputs).square().log1p().sum(1) / 2

    def inverse(self, inputs: Tensor, context: Tensor | None = None) -> tuple[Tensor, Tensor]:
        weight = self.log_weight.exp()
        return (weight * inputs).sinh() / weight, (weight * inputs).cosh().log().sum(1)


class ErrorFlow(nn.Module):
    """error = scale(lead, state) × shock, where the shocks of all targets follow one flow, given the lead.

    From shock to normal base: a whitening, `Tails`, then autoregressive rational-quadratic splines (Durkan et al.,
    "Neural spline flows") with the columns reversed between them. The state sets the scale alone. The shocks are
    centred, so the error's mean is zero in every state, and the flow cannot bend the drift that was fitted.
    All is in float64, since inverting a spline in float32 can fail.

    Args:
        leads: The steps ahead. A lead is passed by its position among them.
        targets: The number of targets.
        context: The number of values that describe the state; 0 for one distribution everywhere.
        layers: The number of splines. With 0 the shocks are normal.
        bins: The pieces of each spline.
        hidden: The width of the networks.
    """

    size: Tensor  # [leads, targets]: the errors' root mean square
    whitening: Tensor  # [targets, targets], lower triangular
    limits: Tensor  # [2, context]: the range of the states in training, beyond which the scale stays as it is
    gain: Tensor  # [leads, targets]: see `match`
    positions: Tensor  # [leads, 1]: the leads as the networks see them

    def __init__(self, leads: list[int], targets: int, context: int, layers: int, bins: int, hidden: int) -> None:
        super().__init__()
        self.log_scale = nn.Parameter(torch.zeros(targets))
        self.scaler = None
        if context:
            body = nn.Linear(context + 1, hidden), nn.SiLU(), nn.Linear(hidden, hidden), nn.SiLU()
            self.scaler = nn.Sequential(*body, nn.Linear(hidden, targets, bias=False))
            nn.init.zeros_(self.scaler.get_parameter("4.weight"))
        self.tails = [Tails(targets)] if layers else []
        pairs = [(_spline(targets, bins, hidden), ReversePermutation(targets)) for _ in range(layers)]
        self.transform = CompositeTransform([*self.tails, *(step for pair in pairs for step in pair)])
        self.register_buffer("size", torch.ones(len(leads), targets))
        self.register_buffer("gain", torch.ones(len(leads), targets))
        self.register_buffer("whitening", torch.eye(targets))
        self.register_buffer("limits", torch.zeros(2, context))
        self.register_buffer("positions", (torch.tensor(leads) / leads[0]).log()[:, None], persistent=False)
        self.double()
        self._pools: dict[int, tuple[Tensor, Tensor, Tensor]] = {}

    @torch.no_grad()
    def start(self, errors: Tensor, state: Tensor) -> None:
        """Begin from errors [n, leads, targets] and states [n, leads, context]: sizes, correlation and tails."""
        self.size = errors.square().mean(0).sqrt() + 1e-9
        self.limits = torch.stack([state.amin((0, 1)), state.amax((0, 1))])
        shocks, identity = errors[:, 0] / self.size[0], torch.eye(errors.shape[2]).to(errors)
        # One row's worth of independence keeps the matrix positive definite.
        factor = torch.linalg.cholesky((shocks.T @ shocks + identity) / (len(shocks) + 1))
        self.whitening = torch.linalg.inv(factor).tril().contiguous()
        if self.tails and not self.log_scale.any():
            weights = torch.tensor(TAIL_WEIGHTS).to(errors)[:, None]
            stretches = torch.linspace(0.3, 1.0, 15).to(errors)[:, None, None]
            white = (shocks @ self.whitening.T)[:: 1 + len(shocks) // 20_000]
            for k, column in enumerate(white.T):
                x = weights * column / stretches
                loss = ((x.asinh() / weights).square() + x.square().log1p()).mean(2) / 2 + stretches[..., 0].log()
                row, best = divmod(int(loss.argmin()), len(weights))
                self.log_scale[k], self.tails[0].log_weight[k] = stretches[row].log().item(), weights[best].log().item()

    def scale(self, lead: Tensor, state: Tensor) -> Tensor:
        """The scale [n, targets] at the leads [n] and the states [n, context]."""
        if self.scaler is None:
            return self.size[lead]
        inputs = torch.cat([state.clamp(*self.limits), self.positions[lead]], 1)
        return self.size[lead] * self.scaler(inputs).exp()

    def log_prob(self, errors: Tensor, lead: Tensor, state: Tensor) -> Tensor:
        """The logarithm of the density [n] of errors [n, targets]."""
        scale = self.scale(lead, state)
        white = (errors / scale) @ self.whitening.T / self.log_scale.exp()
        base, stretch = self.transform(white, self.positions[lead])
        linear = self.whitening.diagonal().log().sum() - self.log_scale.sum() - scale.log().sum(1)
        return linear + stretch - (base.square() + math.log(2 * math.pi)).sum(1) / 2

    @torch.no_grad()
    def match(self, lead: int, spread: Tensor) -> None:
        """Give the shocks of a lead this `spread_of`. A rate of escape is exponential in the noise's variance, which
        gradient descent alone gets right only to a few per cent."""
        self._pools.pop(lead, None)
        self.gain[lead] = spread / spread_of(self._pool(lead)[1])

    def forget_pools(self) -> None:
        """Call it when the weights change."""
        self._pools = {}

    def shocks(self, lead: int) -> Tensor:
        """An even sample of the shocks, [POOL, targets]."""
        return self._pool(lead)[1] * self.gain[lead]

    @torch.no_grad()
    def draw(self, count: int, rng: np.random.Generator) -> Tensor:
        """Random shocks [count, targets] at the first lead.

        Inverting the flow costs more than a step of the reservoir, so most draws are looked up among the images of
        a Sobol sequence. Those in its outermost cells are drawn afresh within the cell, which keeps the tails whole.
        """
        cells, shocks, mean = self._pool(0)
        picker, filler = rng.spawn(2)
        picks = torch.from_numpy(picker.integers(POOL, size=count)).to(cells.device)
        drawn, outer = shocks[picks], (cells.minimum(POOL - 1 - cells) < EDGE).any(1)[picks].nonzero()[:, 0]
        if len(outer):
            within = torch.from_numpy(filler.uniform(1e-9, 1 - 1e-9, (len(outer), cells.shape[1]))).to(cells)
            drawn[outer] = self._invert(cells[picks[outer]] + within, 0) - mean
        return drawn.mul_(self.gain[0])

    @torch.no_grad()
    def _pool(self, lead: int) -> tuple[Tensor, Tensor, Tensor]:
        """Cells of the unit cube, numbered along each axis; the centred shocks at their middles; and the mean."""
        if lead not in self._pools or self._pools[lead][0].device != self.size.device:
            points = SobolEngine(self.size.shape[1], scramble=True, seed=0).draw(POOL, dtype=torch.float64)
            cells = points.argsort(0).argsort(0).to(self.size)
            shocks = self._invert(cells + 0.5, lead)
            self._pools[lead] = cells, shocks - shocks.mean(0), shocks.mean(0)
        return self._pools[lead]

    def _invert(self, cells: Tensor, lead: int) -> Tensor:
        pieces = torch.special.ndtri(cells / POOL).split(4096)
        white = torch.cat([self.transform.inverse(z, self.positions[lead].expand(len(z), 1))[0] for z in pieces])
        return (white * self.log_scale.exp()) @ torch.linalg.inv(self.whitening).T

    def _load_from_state_dict(self, *args: Any) -> None:
        self.forget_pools()
        super()._load_from_state_dict(*args)


def spread_of(values: Tensor) -> Tensor:
    """The root mean square along the first axis, with values cut at six mean sizes, so that tails do not rule it."""
    sizes = values.abs()
    return sizes.minimum(6 * sizes.mean(0)).square().mean(0).sqrt()


def _spline(columns: int, bins: int, hidden: int) -> Transform:
    """A spline layer that starts as the identity."""
    layer = MaskedPiecewiseRationalQuadraticAutoregressiveTransform(
        columns, hidden, context_features=1, num_bins=bins, tails="linear", tail_bound=BOUND, num_blocks=1
    )
    last = layer.autoregressive_net.final_layer
    with torch.no_grad():
        last.weight.zero_()
        last.bias.zero_().view(columns, -1)[:, 2 * bins :] = math.log(math.expm1(1 - DEFAULT_MIN_DERIVATIVE))
    return layer

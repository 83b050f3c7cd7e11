"""An echo state network."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from datamodules.errors import UserError, check_number
from datamodules.module import SeriesData
from datamodules.splits import TRAIN, VAL
from zoo.core.autoregression import FINAL, HELD_OUT, Autoregression
from zoo.core.smoothness import Smoothness
from zoo.forecasting.contract import Noise, State
from zoo.reservoir import Reservoir, Sums, memory_capacity
from zoo.reservoir.readout import solve_readout

MOST_UNITS = 50_000
MOST_SOLVED = 12_000
"""The largest system that a readout solves: the lesser of its units and its rows."""


class ESN(Autoregression):
    """A fixed, sparse, leaky reservoir with a ridge readout, solved in closed form.

    r ← (1 − α)r + α tanh(Ar + W_in·u + b), after Jaeger, "The 'echo state' approach to analysing and training
    recurrent neural networks". The readout sees the linear path's regressors and r, and is shrunk towards the
    linear fit. `penalty` is the readout's.

    Args:
        units: Units in each layer.
        layers: The number of layers. The input enters the first, each drives the next, and all are read.
        degree: Connections into each unit.
        spectral_radius: That of A.
        input_scale: The size of W_in: a number, or a range over which the units are spread.
        leak: α: a number, or such a range. `auto` is 0.1 to 1, and lower for smooth or noisy inputs.
        bias_scale: The size of b.
        washout: Steps at the start of a series that are not fitted.
        precision: Bits of the states, 32 or 64. Sums and readouts always have 64.
    """

    name = "esn"
    readout: Tensor  # [FINAL and HELD_OUT, width + reservoir size, leads × targets]

    def __init__(
        self,
        units: int = 1000,
        layers: int = 1,
        degree: int = 3,
        spectral_radius: float = 0.8,
        input_scale: float | Sequence[float] = (0.2, 5.0),
        leak: float | Sequence[float] | str = "auto",
        bias_scale: float = 1.5,
        washout: int = 100,
        precision: int = 32,
        **shared: Any,
    ) -> None:
        super().__init__(**shared)
        check_number("model.units", self.settings.units, 1, whole=True)
        check_number("model.layers", self.settings.layers, 1, whole=True)
        check_number("model.degree", self.settings.degree, 1, 1000, whole=True)
        check_number("model.washout", self.settings.washout, 0, whole=True)
        if (size := self.settings.units * self.settings.layers) > MOST_UNITS:
            raise UserError(_too_large(size, size, f"{MOST_UNITS:,} units"))

    def choose(self, data: SeriesData) -> dict[str, Any]:
        size, rows = self.settings.units * self.settings.layers, int((data.part <= VAL).sum())
        if min(size, rows) > MOST_SOLVED:
            raise UserError(_too_large(size, rows, f"{MOST_SOLVED:,} units for more rows than that"))
        plan = super().choose(data)
        spacing, noisy = Smoothness.of(data, self.schema.inputs)
        usual = [0.15 / spacing, min(1.0, 2 / spacing)] if noisy else [min(0.1, 0.3 / spacing), 1.0]
        plan["leak"] = usual if self.settings.leak == "auto" else self.settings.leak
        return plan | {"warmup": max(plan["warmup"], self.settings.washout)}

    def build(self) -> None:
        super().build()
        keys = ("units", "layers", "degree", "spectral_radius", "input_scale", "bias_scale", "seed", "precision")
        settings = {key: self.settings[key] for key in keys}
        self.reservoir = Reservoir(len(self.schema.inputs) + self.known, leak=self.plan["leak"], **settings)
        self.register_buffer("readout", self.linear.new_zeros(2, self.width + self.reservoir.size, self.outputs))

    @property
    def linear_penalty(self) -> str:
        return "auto"

    def learn(self, data: SeriesData) -> None:
        super().learn(data)
        # What each version of the linear path leaves is fitted, side by side, in one pass.
        linear, shape = torch.cat([*self.linear], 1), (self.readout.shape[1], 2 * self.outputs)
        sums, state = (Sums(*shape), Sums(*shape)), None
        for block in self.examples(data, shared=True):
            residual, start = block.outputs.repeat(1, 1, 2) - block.direct @ linear, None if block.fresh else state
            # Only a block that holds rows of both ranges is run twice.
            for part in [part for part in (TRAIN, VAL) if block.weights[part].any()] or [TRAIN]:
                weights = block.weights[part]
                state = self.reservoir.accumulate(sums[part], block.drive, block.direct, residual, weights, start)
        held_out = slice(self.outputs, None)
        solved = solve_readout(*self.over_ranks(sums), self.settings.penalty, held_out).weights.to(linear)
        self.readout = torch.stack([solved[FINAL, :, : self.outputs], solved[HELD_OUT, :, held_out]])

    def correct(self, line: Tensor, known: Tensor, state: State | None) -> tuple[Tensor, State]:
        weight = self.readout[self.version]
        outputs, units = self.reservoir.read(self.drive(line, known), (state or {}).get("units"), weight[self.width :])
        return outputs + self.regressors(line, known) @ weight[: self.width], {"units": units}

    def memory_capacity(self, delays: int | None = None) -> float:
        """How many steps of a random input the reservoir can recall; at most its units. See docs/anomalies.md."""
        self.check_bound()
        return memory_capacity(self.reservoir, delays)

    def design(self, inputs: Tensor, state: State | None = None) -> Tensor:
        line, known, _ = self.delay(inputs, state)
        units, _ = self.reservoir.run(self.drive(line, known), (state or {}).get("units"))
        return torch.cat([self.regressors(line, known), units], 2)

    def step_weights(self) -> Tensor:
        weight = self.readout[self.version, :, : len(self.schema.target)].clone()
        weight[: self.width] += self.linear[self.version, :, : weight.shape[1]]
        return weight

    def set_step_weights(self, weights: Tensor) -> None:
        self.readout[self.version, :, : weights.shape[1]] += weights - self.step_weights()

    def closed_loop(self, inputs: Tensor, steps: int, state: State | None, noise: Noise | None = None) -> Tensor:
        """In one call of the compiled engine."""
        if callable(noise):
            return super().closed_loop(inputs, steps, state, noise)
        weight = self.step_weights()
        line, known, _ = self.delay(inputs, state)
        _, units = self.reservoir.read(self.drive(line, known), (state or {}).get("units"), weight[self.width :, :0])
        future = self.calendar(self.schema.future_phases(inputs[:, -1].double(), steps))
        history, floor = line[:, -self.plan["lags"] :], self.target_scaler.encoded_floor
        z, _ = self.reservoir.closed_loop(units, history, future, weight, self.schema.fed or [], steps, noise, floor)
        paths = self.target_scaler.decode(z)
        return paths.masked_fill(~paths.isfinite().all(2, keepdim=True).cummin(1).values, torch.nan)


def _too_large(size: int, rows: int, limit: str) -> str:
    return (
        f"A reservoir of {size:,} units would need about {48 * size * min(size, rows) / 1e9:,.0f} GB to fit; the "
        f"limit is {limit}. Lower model.units."
    )

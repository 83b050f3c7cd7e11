"""An echo state network."""

from collections.abc import Sequence
from typing import Any, Self

from torch import Tensor

from datamodules.errors import UserError, check_choice, check_number
from zoo.core.examples import Examples
from zoo.core.readout import Feedback, LinearReadout
from zoo.core.smoothness import Smoothness
from zoo.data.training import TrainingData
from zoo.forecasting.contract import State, Traits, check_bound
from zoo.reservoir import Reservoir, Sums, memory_capacity
from zoo.reservoir.factor import ROUNDING

MOST_UNITS = 50_000
MOST_SOLVED = 12_000
"""The largest system that a readout solves: the lesser of its units and its rows."""
USUAL = {"spectral_radius": 0.8, "input_scale": [0.2, 5.0], "precision": 32}
RESERVOIRS: list[dict[str, Any]] = [
    {},
    # A whole state, measured cleanly, needs no memory: only features that are nearly polynomial, or sharper ones.
    {"lags": 1, "spectral_radius": 0.0, "input_scale": 0.14, "leak": 1.0},
    {"lags": 1, "spectral_radius": 0.0, "input_scale": 0.35, "leak": 1.0},
    {"lags": 1, "spectral_radius": 0.0, "input_scale": 1.0, "leak": 1.0},
    # Noise is averaged, and hidden variables are inferred, by a memory.
    {"lags": 1, "spectral_radius": 0.4, "input_scale": 1.0, "leak": [0.3, 1.0]},
    {"lags": 1, "spectral_radius": 0.8, "input_scale": 0.4, "leak": [0.3, 1.0]},
    {"spectral_radius": 0.9, "input_scale": 0.4, "leak": 0.4},
]
SEARCH_UNITS = 256


class ESN(LinearReadout):
    """A fixed, sparse, leaky reservoir with a ridge readout, solved in closed form.

    r ← (1 − α)r + α tanh(Ar + W_in·u + b), after Jaeger, "The 'echo state' approach to analysing and training
    recurrent neural networks". The readout sees the linear path's regressors and r, and is shrunk towards the
    linear fit. `penalty` is the readout's. What is `auto` takes its value from `USUAL`, or from the best of
    `RESERVOIRS` where rollouts choose.

    Args:
        units: Units in each layer.
        layers: The number of layers. The input enters the first, each drives the next, and all are read.
        degree: Connections into each unit.
        spectral_radius: That of A.
        input_scale: The size of W_in: a number, or a range over which the units are spread.
        leak: α: a number, or such a range. `auto` is 0.1 to 1, and lower for smooth or noisy inputs.
        bias_scale: The size of b.
        washout: Steps at the start of a series that are not fitted; at most a sixth of it.
        precision: Bits of the states, 32 or 64. Sums and readouts always have 64.
        neighbours: The columns are sites, and one shared reservoir forecasts each from so many to either side.
        boundary: Whether those sites form a `ring` or a `line`, whose end values are repeated.
    """

    name = "esn"

    def __init__(
        self,
        units: int = 1000,
        layers: int = 1,
        degree: int = 3,
        spectral_radius: float | str = "auto",
        input_scale: float | Sequence[float] | str = "auto",
        leak: float | Sequence[float] | str = "auto",
        bias_scale: float = 1.5,
        washout: int = 100,
        precision: int | str = "auto",
        neighbours: int | None = None,
        boundary: str = "ring",
        **shared: Any,
    ) -> None:
        super().__init__(**shared)
        check_number("model.units", self.settings.units, 1, whole=True)
        check_number("model.layers", self.settings.layers, 1, whole=True)
        check_number("model.degree", self.settings.degree, 1, 1000, whole=True)
        check_number("model.washout", self.settings.washout, 0, whole=True)
        check_choice("model.precision", str(precision), ["auto", "32", "64"])
        check_choice("model.boundary", boundary, ["ring", "line"])
        if neighbours is not None:
            check_number("model.neighbours", self.settings.neighbours, 0, whole=True)
            self.traits = Traits(shares_scaling=True)
        if (size := self.settings.units * self.settings.layers) > MOST_UNITS:
            raise UserError(_too_large(size, size, f"{MOST_UNITS:,} units"))

    def first_plan(self, data: TrainingData) -> dict[str, Any]:
        if (neighbours := self.settings.neighbours) is not None:
            _check_sites(neighbours, self.schema.inputs, self.schema.target)
        size = self.settings.units * self.settings.layers
        rows = len(data.table) * self.site_count
        if min(size, rows) > MOST_SOLVED:
            raise UserError(_too_large(size, rows, f"{MOST_SOLVED:,} units for more rows than that"))
        plan = super().first_plan(data)
        spacing, noisy = Smoothness.of(data, self.schema.inputs)
        usual = [0.15 / spacing, min(1.0, 2 / spacing)] if noisy else [min(0.1, 0.3 / spacing), 1.0]
        given = {key: self.settings[key] for key in (*USUAL, "leak") if self.settings[key] != "auto"}
        plan |= USUAL | {"leak": usual} | given
        return plan | {"warmup": max(plan["warmup"], self.settings.washout)}

    def candidates(self, plan: dict[str, Any]) -> list[dict[str, Any]]:
        return RESERVOIRS

    def amended(self, plan: dict[str, Any], changes: dict[str, Any]) -> dict[str, Any]:
        """States have 64 bits while a search runs, and afterwards if the penalty is small enough to need them."""
        if changes.get("closed_loop") and self.settings.precision == "auto":
            changes = changes | {"precision": 64 if changes.get("penalty", 0) < 10 * ROUNDING else 32}
        return super().amended(plan, changes)

    def small(self) -> Self:
        units = min(self.settings.units, SEARCH_UNITS * (1 + (self.columns > 8)) // self.settings.layers)
        settings: dict[str, Any] = {**self.settings, "units": max(1, units)}
        return type(self)(**settings)

    def build(self) -> None:
        self.size = self.settings.units * self.settings.layers
        super().build()
        keys = ("units", "layers", "degree", "bias_scale", "seed", "leak", *USUAL)
        self.reservoir = Reservoir(
            self.columns + self.harmonic_count, **{key: self.plan.get(key, self.settings[key]) for key in keys}
        )

    def features(self, buffer: Tensor, calendar: Tensor, state: State | None) -> tuple[Tensor, State]:
        states, units = self.reservoir.run(self.drive(buffer, calendar), (state or {}).get("units"))
        return states, {"units": units}

    def accumulate(self, sums: Sums, block: Examples, outputs: Tensor, weights: Tensor, state: State | None) -> State:
        drive = self.drive(block.buffer, block.calendar)
        units = (state or {}).get("units")
        return {"units": self.reservoir.accumulate(sums, drive, block.direct, outputs, weights, units)}

    def correct(self, buffer: Tensor, calendar: Tensor, state: State | None) -> tuple[Tensor, State]:
        weight = self.readout[self.version, self.width :]
        outputs, units = self.reservoir.read(self.drive(buffer, calendar), (state or {}).get("units"), weight)
        return outputs, {"units": units}

    def compiled_loop(
        self, buffer: Tensor, calendar: Tensor, state: State | None, future: Tensor, feedback: Feedback
    ) -> Tensor:
        weight, fed, noise, floor = feedback
        history = buffer[:, -self.plan["lags"] :]
        _, units = self.reservoir.read(
            self.drive(buffer, calendar), (state or {}).get("units"), weight[self.width :, :0]
        )
        return self.reservoir.closed_loop(units, history, future, weight, fed, future.shape[1], noise, floor)[0]

    def memory_capacity(self, delays: int | None = None) -> float:
        """How many steps of a random input the reservoir can recall; at most its units. See docs/anomalies.md."""
        check_bound(self)
        return memory_capacity(self.reservoir, delays)


def _check_sites(neighbours: int, inputs: list[str], target: list[str]) -> None:
    if inputs != target:
        raise UserError(
            "With model.neighbours every column is a site that is read and forecast. Leave out data.inputs."
        )
    if 2 * neighbours >= len(inputs):
        raise UserError(
            f"model.neighbours={neighbours} needs more than {2 * neighbours} sites, and the data has {len(inputs)}. "
            "Lower it, or name the sites in order in data.target."
        )


def _too_large(size: int, rows: int, limit: str) -> str:
    return (
        f"A reservoir of {size:,} units would need about {48 * size * min(size, rows) / 1e9:,.0f} GB to fit; the "
        f"limit is {limit}. Lower model.units."
    )

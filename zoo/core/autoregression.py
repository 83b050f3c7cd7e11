"""The linear path that every learned model shares: a ridge regression on recent inputs and the calendar."""

from collections.abc import Iterator
from functools import reduce
from operator import add
from typing import Any, Self

import torch
from torch import Tensor

from datamodules.errors import UserError, check_choice, check_number
from datamodules.module import SeriesData
from datamodules.splits import VAL
from zoo.core.examples import Examples, walk
from zoo.core.experience import box_of, strangeness
from zoo.core.forecaster import Forecaster
from zoo.core.pooling import MOST_ROWS, Pooling, choose_pooling
from zoo.core.sites import Sites
from zoo.core.sizes import usual_sizes
from zoo.forecasting.backtest import validation_loss
from zoo.forecasting.contract import State
from zoo.forecasting.view import view
from zoo.reservoir import Sums
from zoo.reservoir.readout import solve_readout
from zoo.training.selection import Candidate, Trials

FINAL, HELD_OUT = 0, 1
NONLINEAR = 0.6
"""A model is nonlinear if it leaves less than this share of the linear path's squared error."""


class Autoregression(Forecaster):
    """forecast = [1; z(t − lags + 1), …, z(t); harmonics(t)] · w + a correction, in encoded units.

    The correction is what a network or reservoir adds. Starting from the linear fit, it cannot do much worse
    on a short, noisy series, and forecasts follow the data beyond the range that was seen in training.

    Args:
        lags: Past steps in the linear path. `auto` takes 16, or two short seasons, or a day of short steps
            where there are eight days, and fewer for little data.
        harmonics: Sine and cosine pairs for each calendar cycle that the training range covers twice.
        increments: Learn the change from the last value, for targets that are among the inputs.
        penalty: The ridge penalty; `auto` chooses it on the validation range.
        train_noise: Noise on the inputs in training, as a share of their deviation. It teaches a model to return to the
            data after an error. `auto` adds some where rollouts favour it.
        select: What fills in the settings that are `auto`: the validation range's `one_step` error, its `closed_loop`
            rollouts, or with `auto` the rollouts where a series is predictable and its dynamics are not linear.
        pooling: For many series, one `pooled` fit; a `separate` linear one for each; or with `auto` their best blend.
        tail_weight: The extra weight in the loss of an example whose truth is extreme.
    """

    linear: Tensor  # [FINAL and HELD_OUT, width, leads × targets]
    reads_others = "auto"

    def __init__(
        self,
        lags: int | str = "auto",
        harmonics: int = 3,
        increments: bool = True,
        penalty: float | str = "auto",
        tail_weight: float = 0.0,
        train_noise: float | str = "auto",
        select: str = "auto",
        pooling: str = "auto",
        **shared: Any,
    ) -> None:
        super().__init__(**shared)
        if lags != "auto":
            check_number("model.lags", self.settings.lags, 1, whole=True)
        if penalty != "auto":
            check_number("model.penalty", self.settings.penalty, 0)
        if train_noise != "auto":
            check_number("model.train_noise", self.settings.train_noise, 0)
        check_choice("model.select", select, ["auto", "one_step", "closed_loop"])
        check_choice("model.pooling", pooling, ["auto", "pooled", "separate"])
        check_number("model.harmonics", self.settings.harmonics, 0, whole=True)
        check_number("model.tail_weight", self.settings.tail_weight, 0)
        check_choice("model.increments", str(increments).lower(), ["true", "false"])

    def choose(self, data: SeriesData) -> dict[str, Any]:
        return self.select(self.first_plan(data), data)

    def select(self, plan: dict[str, Any], data: SeriesData) -> dict[str, Any]:
        """The plan after any search by rollouts; see `zoo.core.search`."""
        return plan

    def candidates(self, plan: dict[str, Any]) -> list[dict[str, Any]]:
        """The changes to the plan that such a search tries."""
        return [{}]

    def unless_given(self, changes: dict[str, Any]) -> dict[str, Any]:
        return {key: value for key, value in changes.items() if self.settings.get(key, "auto") == "auto"}

    def amended(self, plan: dict[str, Any], changes: dict[str, Any]) -> dict[str, Any]:
        """The plan with these changes, and with what follows from them."""
        plan = plan | changes
        return plan | {"reach": max(plan["reach"], plan["lags"] - 1), "warmup": max(plan["warmup"], plan["lags"])}

    def small(self) -> Self:
        """A model like this one, not yet fitted, of a size that suits a search."""
        return type(self)(**self.settings)

    def attempt(self, data: SeriesData, trials: Trials) -> tuple[Candidate, bool]:
        """Fit, and give the worth of the held-out weights, and whether their rollouts stay among the data."""
        self.learn(data)
        loss = validation_loss(self, data)
        with self.held_out():
            starts = trials.windows.starts(self)
            return Candidate({}, trials.skill(starts), loss, bool), trials.stays(starts)

    def first_plan(self, data: SeriesData) -> dict[str, Any]:
        """The plan for one step ahead."""
        lags, pairs = usual_sizes(data, self.columns, self.settings.lags, self.settings.harmonics)
        noise = 0.0 if self.settings.train_noise == "auto" else self.settings.train_noise
        return {"lags": lags, "harmonics": pairs, "reach": lags - 1, "warmup": lags, "train_noise": noise}

    @property
    def columns(self) -> int:
        """The inputs that the linear path reads at each step."""
        neighbours = self.settings.get("neighbours")
        return len(self.schema.inputs) if neighbours is None else 2 * neighbours + 1

    @property
    def site_count(self) -> int:
        return 1 if self.settings.get("neighbours") is None else len(self.schema.inputs)

    def build(self) -> None:
        schema, pairs = self.schema, self.plan["harmonics"]
        self.sites = Sites(len(schema.inputs), self.settings.get("neighbours"), self.settings.get("boundary", "ring"))
        self.outputs = len(schema.leads) * len(schema.target) // self.sites.count
        self.known = 2 * sum(pairs)
        self.width = 1 + self.plan["lags"] * self.columns + self.known
        waves = torch.zeros(len(pairs), sum(pairs), dtype=torch.float64)
        for cycle, count in enumerate(pairs):
            waves[cycle, sum(pairs[:cycle]) :][:count] = 2 * torch.pi * torch.arange(1, count + 1).double()
        self.register_buffer("waves", waves, persistent=False)
        own = [schema.inputs.index(name) if name in schema.inputs else None for name in schema.target]
        own = own if self.sites.index is None else [self.columns // 2]
        linear = torch.zeros(2, self.width, len(schema.leads), len(own), dtype=torch.float64)
        for k, column in enumerate(own):
            if self.settings.increments and column is not None:
                linear[:, self.width - self.known - self.columns + column, :, k] = 1
        self.register_buffer("linear", linear.flatten(2))
        self.separate = self.plan.get("separate") and Pooling(schema, self.plan["separate"])

    def bind(self, data: SeriesData) -> None:
        self.separate = None
        self.plan = {key: value for key, value in self.plan.items() if key not in ("separate", "box", "clean_loss")}
        super().bind(data)

    def finish(self) -> None:
        """A model with a distribution of its own keeps to the pooled fit, around which it learned that."""
        pooling, able = self.settings.pooling, self.schema.fed and self.channel_count == self.site_count == 1
        if pooling == "separate" and not able:
            raise UserError("model.pooling=separate needs the targets among the inputs, and point forecasts. Use auto.")
        if able and self.schema.panel:
            self.plan["box"] = box_of(self, self.series)
        if able and (pooling == "separate" or (pooling == "auto" and self.schema.panel)):
            with torch.no_grad():
                self.plan["separate"] = plan = choose_pooling(self, self.series, pooling == "separate")
            self.separate = plan and Pooling(self.schema, plan)
        super().finish()

    @property
    def uses_calendar(self) -> bool:
        return self.known > 0 or bool(self.separate and any(self.separate.harmonics))

    @property
    def memory(self) -> int:
        return MOST_ROWS if self.separate else super().memory + self.plan["warmup"]

    @property
    def version(self) -> int:
        """Which of the two sets of closed-form weights is in use."""
        return HELD_OUT if self.unseen else FINAL

    @property
    def freedom(self) -> float:
        return self.plan.get("freedom", 0.0)

    def is_nonlinear(self, loss: float) -> bool:
        """`loss` is that on clean inputs, and so must the linear path's be."""
        linear = self.plan.get("clean_loss", self.plan.get("linear_loss", 0))
        return self.plan.get("nonlinear", loss < NONLINEAR * linear)

    def forward(self, inputs: Tensor, state: State | None = None) -> tuple[Tensor, State]:
        state = self.sites.split(state)
        line, known, delays = self.delay(inputs, state)
        correction, own = self.correct(line, known, state)
        z = self.linear_path(line, known) + correction
        if "box" in self.plan:
            z = z.lerp(
                self.regressors(line, known) @ self.linear[self.version],
                strangeness(self.plan["box"], line, known.shape[1], self.plan["lags"]),
            )
        z = self.sites.joined(z, len(self.schema.leads))
        if self.separate:
            present, phases = line[:, -known.shape[1] :, self.schema.fed], inputs[..., len(self.schema.inputs) :]
            z, filters = self.separate.blend(z, present, phases, state, self.version)
            own = own | filters
        return self.target_scaler.decode(z), self.sites.gathered(delays | own)

    def correct(self, line: Tensor, known: Tensor, state: State | None) -> tuple[Tensor | float, State]:
        """What to add to the linear path, [batch, time, leads × targets], and the state that this needs.

        `line` [batch, reach + time, inputs] starts with the `plan["reach"]` encoded inputs that came before,
        and `known` [batch, time, harmonics] is the calendar.
        """
        return 0.0, {}

    def delay(self, inputs: Tensor, state: State | None) -> tuple[Tensor, Tensor, State]:
        """`line` and `known` for `correct`, and the new delay line. It starts full of the first value."""
        count = len(self.schema.inputs)
        if inputs.ndim != 3 or inputs.shape[2] != count + len(self.plan["harmonics"]) or not inputs.shape[1]:
            raise UserError(
                f"The model takes [batch, time, {count + len(self.plan['harmonics'])}]: {self.schema.inputs}, "
                f"then the phase of each calendar cycle. It got {list(inputs.shape)}."
            )
        z = self.sites.windows(self.input_scaler.encode(inputs[..., :count]))
        past = z[:, :1].expand(-1, self.plan["reach"], -1) if state is None else state["delays"]
        line = torch.cat([past, z], 1)
        return line, self.sites.shared(self.calendar(inputs[..., count:])), {"delays": line[:, z.shape[1] :].clone()}

    def calendar(self, phases: Tensor) -> Tensor:
        """The harmonics [..., harmonics] of phases [..., cycles]."""
        angles = phases.double() @ self.get_buffer("waves")
        return torch.cat([angles.sin(), angles.cos()], -1)

    def drive(self, line: Tensor, known: Tensor) -> Tensor:
        """The present inputs and harmonics, [batch, time, inputs + harmonics]."""
        return torch.cat([line[:, -known.shape[1] :], known], 2)

    def regressors(self, line: Tensor, known: Tensor) -> Tensor:
        """The linear path's regressors, [batch, time, width]."""
        lagged = embed(line, known.shape[1], self.plan["lags"])
        return torch.cat([known.new_ones(*known.shape[:2], 1), lagged, known], 2)

    def linear_weights(self) -> Tensor:
        """Those in use, [width, outputs]."""
        return self.linear[self.version]

    def linear_path(self, line: Tensor, known: Tensor) -> Tensor:
        return self.regressors(line, known) @ self.linear_weights()

    def learn(self, data: SeriesData) -> None:
        """Fit the linear path, shrunk towards what it was: the last value, or a model that is fine-tuned.

        Where that is the last value, validation may prefer to shrink towards a return to the mean.
        """
        prior = self.linear[FINAL]
        sums = Sums(self.width, self.outputs), Sums(self.width, self.outputs)
        for block in self.examples(data, shared=True):
            residual = block.outputs - block.direct @ prior
            for part, weights in zip(sums, block.weights, strict=True):
                part.add(block.direct.flatten(0, 1), residual.flatten(0, 1), weights.flatten())
        train, val = self.over_ranks(sums)
        fresh = self.linear_penalty == "auto" and bool(((prior == 0) | (prior == 1)).all() and prior.any())
        fit = solve_readout(
            train, val, self.linear_penalty, free=prior.argmax(0).cpu() * prior.any(0).cpu() if fresh else None
        )
        self.linear = prior + fit.weights.to(prior)
        self.plan |= {"linear_loss": fit.loss, "freedom": fit.freedom}
        if noise := self.plan.get("train_noise"):
            self.plan["train_noise"] = 0.0
            self.plan |= {"clean_loss": self._held_out_loss(data), "train_noise": noise}

    def _held_out_loss(self, data: SeriesData) -> float:
        """The linear path's mean squared error on the validation range."""
        total = count = 0.0
        for block in self.examples(data):
            squares = (block.outputs - block.direct @ self.linear[HELD_OUT]).square().mean(2)
            total, count = total + float((squares * block.weights[VAL]).sum()), count + float(block.weights[VAL].sum())
        return total / max(count, 1e-300)

    @property
    def linear_penalty(self) -> float | str:
        """The penalty of the linear path."""
        return self.settings.penalty

    def over_ranks(self, sums: tuple[Sums, Sums]) -> tuple[Sums, Sums]:
        """Training and validation sums, added over all processes."""
        if self.ranks[1] == 1:
            return sums
        every: list[Any] = [None] * self.ranks[1]
        torch.distributed.all_gather_object(every, sums)
        train, val = (reduce(add, parts) for parts in zip(*every, strict=True))
        return train, val

    @property
    def ranks(self) -> tuple[int, int]:
        """This process's rank in the running fit, and the number of processes."""
        return (0, 1) if self._trainer is None else (self.trainer.global_rank, self.trainer.world_size)

    def examples(self, data: SeriesData, shared: bool = False) -> Iterator[Examples]:
        """Walk through all that precedes the test range. With `shared`, each rank weights its own rows only."""
        return walk(self, view(self.schema, data), *(self.ranks if shared else (0, 1)))


def embed(line: Tensor, steps: int, count: int, spacing: int = 1) -> Tensor:
    """For each of the last `steps` rows of `line`, `count` rows up to it, `spacing` apart and oldest first.

    >>> embed(torch.arange(5.0).view(1, 5, 1), steps=2, count=2, spacing=3).tolist()
    [[[0.0, 3.0], [1.0, 4.0]]]
    """
    span = (count - 1) * spacing + 1
    return line[:, 1 - span - steps :].unfold(1, span, 1)[..., ::spacing].transpose(2, 3).flatten(2)

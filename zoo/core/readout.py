"""A model that is one linear readout over fixed features, solved in closed form."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from datamodules.module import SeriesData
from datamodules.splits import TRAIN, VAL
from zoo.core.autoregression import FINAL, HELD_OUT, Autoregression
from zoo.core.examples import Examples
from zoo.core.search import NOISES, search
from zoo.core.trust import trusted_share
from zoo.forecasting.contract import Noise, State
from zoo.reservoir import Ridge, Sums, polynomial
from zoo.reservoir.factor import ROUNDING, Factor, OrthogonalRidge
from zoo.reservoir.readout import solve_readout
from zoo.reservoir.threads import wants_gradient
from zoo.training.selection import Candidate, Trials

PENALTIES = (1e-2, 1e-4, 1e-6, 1e-8, 1e-10, 1e-13, 1e-16, 1e-19, 1e-22, 1e-25, 1e-28)
"""Those that rollouts choose among."""
PREFERENCE = 0.003
"""A penalty that is ten times as large may cost this share of the skill: it keeps more rollouts among the data."""
ENDURANCE, NEARBY = 2500, 2e6


class Feedback(NamedTuple):
    """The arguments of a compiled closed loop that have a column for each output; see `Reservoir.closed_loop`."""

    weight: Tensor
    fed: list[int]
    noise: Tensor | None
    floor: Tensor


class LinearReadout(Autoregression):
    """forecast = the linear path + [its regressors; features] · readout, by ridge regression.

    A subclass sets `size` before `build` ends, and writes `features`; it may fuse that with the work around it.

    For one step ahead the linear path is fitted first, and the readout is shrunk towards it. Where rollouts have chosen
    the settings (`plan["closed_loop"]`), both are fitted together, under a penalty that rollouts choose too.
    """

    readout: Tensor  # [FINAL and HELD_OUT, width + size, outputs]
    size: int = 0

    def features(self, line: Tensor, known: Tensor, state: State | None) -> tuple[Tensor, State]:
        """[batch, time, size], and the state that they need; the arguments are those of `correct`."""
        return known[..., :0], {}

    def accumulate(self, sums: Sums, block: Examples, outputs: Tensor, weights: Tensor, state: State | None) -> State:
        """Add a block's rows to `sums`, and give the state after it."""
        features, state = self.features(block.line, block.known, state)
        sums.add(torch.cat([block.direct, features], 2).flatten(0, 1), outputs.flatten(0, 1), weights.flatten())
        return state

    def polynomial(self) -> tuple[Tensor, float] | None:
        """If the features are monomials of the lagged inputs, the `terms` and the `limit` of `polynomial.expand`."""
        return None

    def select(self, plan: dict[str, Any], data: SeriesData) -> dict[str, Any]:
        return search(self, plan, data, self, {"closed_loop": True})

    def build(self) -> None:
        super().build()
        self.register_buffer("readout", self.linear.new_zeros(2, self.width + self.size, self.outputs))

    def correct(self, line: Tensor, known: Tensor, state: State | None) -> tuple[Tensor | float, State]:
        weight = self.readout[self.version]
        features, state = self.features(line, known, state)
        return features @ weight[self.width :], state

    def linear_weights(self) -> Tensor:
        return super().linear_weights() + self.readout[self.version, : self.width]

    def learn(self, data: SeriesData) -> None:
        if self.plan.get("closed_loop"):
            if "nonlinear" not in self.plan:  # no search has told, so the linear path's own error has to
                prior = self.linear
                super().learn(data)
                self.linear = prior
            self._learn_by_rollouts(data)
            return
        super().learn(data)
        if self.size:
            # What each version of the linear path leaves is fitted, side by side, in one pass.
            held_out, sums = slice(self.outputs, None), self._sums(data, torch.cat([*self.linear], 1), Sums)
            fit = solve_readout(*sums, self.settings.penalty, held_out, judged=False)
            solved, self.plan["freedom"] = fit.weights.to(self.linear), self.plan["freedom"] + fit.freedom
            self.readout = torch.stack([solved[FINAL, :, : self.outputs], solved[HELD_OUT, :, held_out]])
            if self.schema.panel and self.schema.step is not None and fit.loss:
                # The series share their luck, so the evidence is the number of validation times, not that of the rows.
                times = data.table.time[data.part == VAL].nunique()
                self.readout *= trusted_share(self.plan["linear_loss"] / fit.loss - 1, times**-0.5)

    @property
    def linear_penalty(self) -> float | str:
        return "auto" if self.size or self.plan.get("closed_loop") else self.settings.penalty

    def attempt(self, data: SeriesData, trials: Trials, final: bool = False) -> tuple[Candidate, bool]:
        """Fit under each penalty, and keep the one that rollouts favour. Unless `final`, only the held-out weights."""
        if not self.plan.get("closed_loop"):
            return super().attempt(data, trials)
        penalties = self._penalties()
        orthogonal = self.plan.get("precision", 64) == 64 and min(penalties) < ROUNDING
        kind: Any
        solver: Any
        kind, solver = (Factor, OrthogonalRidge) if orthogonal else (Sums, Ridge)
        train, val = self._sums(data, self.linear[FINAL], kind)
        ridges = {HELD_OUT: solver(train), FINAL: solver(train + val) if final else None}
        starts = trials.windows.starts(self)

        def use(penalty: float, version: int, then: Callable[[Any], Any] = id) -> Any:
            self.readout[FINAL] = ridges[version].solve(penalty)
            return then(starts)

        losses = ridges[HELD_OUT].errors(val, penalties).mean(1).tolist()
        version = FINAL if final else HELD_OUT
        best, stays = trials.best(
            [
                Candidate(
                    penalty,
                    use(penalty, HELD_OUT, trials.skill) * (1 + PREFERENCE * np.log10(penalty + 1e-32)),
                    loss,
                    partial(use, penalty, version, trials.stays),
                )
                for penalty, loss in zip(penalties, losses, strict=True)
            ]
        )
        use(best.choice, version)
        self.readout[HELD_OUT] = ridges[HELD_OUT].solve(best.choice)
        return best._replace(choice={"penalty": best.choice}), stays

    def _penalties(self) -> list[float]:
        """The user's; or those near the one that the search found; or every other one."""
        if self.settings.penalty != "auto":
            return [self.settings.penalty]
        possible = [one for one in PENALTIES if one >= ROUNDING or self.plan.get("precision", 64) == 64]
        if (found := self.plan.get("penalty")) is None:
            return possible[::2]
        return [one for one in possible if found / NEARBY <= one <= max(found, 1e-22) * NEARBY]

    def _learn_by_rollouts(self, data: SeriesData) -> None:
        """If no penalty keeps long rollouts among the data, noise in training is the next remedy."""
        trials, first = Trials(data, int(ENDURANCE / self.sites.count**0.5), 24), None
        free = self.settings.train_noise == "auto" and data.measured is data.table
        for noise in [self.plan["train_noise"], *(one for one in NOISES if free and one > self.plan["train_noise"])]:
            self.plan["train_noise"] = noise
            best, stays = self.attempt(data, trials, final=True)
            first = first or (best, noise, self.readout.clone())
            if stays and best.skill >= first[0].skill / 4:
                return
            self.plan.pop("penalty", None)
        assert first is not None
        _, self.plan["train_noise"], self.readout = first

    def _sums(self, data: SeriesData, linear: Tensor, kind: type[Sums]) -> tuple[Sums, Sums]:
        """Of the training and the validation range, for what the linear path's weights [width, n × outputs] leave."""
        shape = self.width + self.size, linear.shape[1]
        sums, state = (kind(*shape), kind(*shape)), None
        for block in self.examples(data, shared=True):
            residual = block.outputs.repeat(1, 1, shape[1] // self.outputs) - block.direct @ linear
            start = None if block.fresh else state
            # Only a block that holds rows of both ranges is run twice.
            for part in [part for part in (TRAIN, VAL) if block.weights[part].any()] or [TRAIN]:
                state = self.accumulate(sums[part], block, residual, block.weights[part], start)
        return self.over_ranks(sums)

    # The readout of the next step, for a compiled closed loop and for refitting as data arrives

    def design(self, inputs: Tensor, state: State | None = None) -> Tensor:
        """The regressors [batch, time, width + size] that `step_weights` turn into the encoded forecast."""
        line, known, _ = self.delay(inputs, state)
        return torch.cat([self.regressors(line, known), self.features(line, known, state)[0]], 2)

    def step_weights(self) -> Tensor:
        """[width + size, targets]."""
        weight = self.readout[self.version, :, : len(self.schema.target)].clone()
        weight[: self.width] += self.linear[self.version, :, : weight.shape[1]]
        return weight

    def set_step_weights(self, weights: Tensor) -> None:
        self.readout[self.version, :, : weights.shape[1]] += weights - self.step_weights()

    def closed_loop(
        self, inputs: Tensor, steps: int, state: State | None, noise: Noise | None = None, known: Tensor | None = None
    ) -> Tensor:
        """In one compiled call, where there is one for the features, and a user's subclass has changed none of them."""
        ours = all(getattr(self, name).__module__.startswith("zoo.") for name in ("forward", "correct", "features"))
        simple = ours and not callable(noise) and self.sites.index is None and inputs.is_cpu
        simple = simple and not self.separate and "box" not in self.plan
        if simple and not wants_gradient(inputs, known, *(state or {}).values()):
            line, calendar, _ = self.delay(inputs, state)
            future = self.calendar(self.schema.future_phases(inputs[:, -1].double(), steps))
            assert not callable(noise)
            if (
                z := self.compiled_loop(line, calendar, state, future, self._feedback(steps, noise, known))
            ) is not None:
                paths = self.target_scaler.decode(z[..., : len(self.schema.target)])
                lost = ~paths.isfinite().all(2, keepdim=True)
                return paths.masked_fill(lost.cumsum(1) > 0, np.nan) if lost.any() else paths
        return super().closed_loop(inputs, steps, state, noise, known)

    def _feedback(self, steps: int, noise: Tensor | None, known: Tensor | None) -> Feedback:
        """A known input is one more output, with no weights, whose noise is its future."""
        weight, fed, floor = self.step_weights(), self.schema.fed or [], self.target_scaler.encoded_floor
        if known is None:
            return Feedback(weight, fed, noise, floor)
        ahead = self.schema.driven[: known.shape[2]]
        values = self.input_scaler.mean.repeat(len(known), steps, 1)
        values[:, : steps - 1, ahead] = known[:, : steps - 1].double()
        noise = values.new_zeros(len(known), steps, len(fed)) if noise is None else noise
        return Feedback(
            pad(weight, (0, len(ahead))),
            fed + ahead,
            torch.cat([noise, self.input_scaler.encode(values)[..., ahead]], 2),
            pad(floor, (0, len(ahead)), value=-torch.inf),
        )

    def compiled_loop(
        self, line: Tensor, known: Tensor, state: State | None, future: Tensor, feedback: Feedback
    ) -> Tensor | None:
        """The encoded paths that follow `line` and `known`, under the calendar `future` [batch, steps, harmonics]."""
        if (features := self.polynomial()) is None:
            return None
        (weight, fed, noise, floor), history = feedback, line[:, -self.plan["lags"] :]
        return polynomial.closed_loop(history, future, weight, *features, fed, noise, floor)

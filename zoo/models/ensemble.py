"""A convex combination of other models."""

import copy
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import product
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor, nn

from datamodules.errors import UserError, check_choice, check_number
from datamodules.module import SeriesData
from datamodules.sources import is_path
from datamodules.splits import TEST
from zoo.core.forecaster import Forecaster
from zoo.forecasting.calibration import validation_forecasts
from zoo.forecasting.contract import State
from zoo.forecasting.forecasts import Forecasts, forecast_rows
from zoo.models.parts.simplex import follow, pinball_weights, squared_weights
from zoo.resources import pretrained
from zoo.storage.registry import create, load, model_names
from zoo.training.trainer import train_inside


class Ensemble(Forecaster):
    """Weights on the simplex for each lead and target, learned on forecasts that precede the test range.

    After Ray, Chakraborty and Ghosh, "Optimized ensemble deep learning framework for scalable forecasting of
    dynamics containing extreme events", who fit the weights on the test range; `diagnostics` shows that
    variant as the oracle.

    Args:
        members: Each a model's name, its settings (`{name: esn, units: 300}`), or a checkpoint, which is
            used as it is.
        weighting: `learned`; `uniform`; or `online`, which starts from the learned weights and updates them
            as truths arrive.
        loss: `squared` or `pinball`.
        quantile: That of the pinball loss.
        folds: On a short series, the members are also trained on this many rolling folds, for more
            held-out forecasts.
        shrinkage: The pull towards uniform weights, in rows of evidence.
    """

    name = "ensemble"
    weights: Tensor  # [leads, targets, members]
    rates: Tensor  # [leads, targets]: the online rule's step sizes

    def __init__(
        self,
        members: Sequence[Any] = ("ffnn", "lstm", "esn", "linear"),
        weighting: str = "learned",
        loss: str = "squared",
        quantile: float = 0.5,
        folds: int = 3,
        shrinkage: float = 20.0,
        **shared: Any,
    ) -> None:
        super().__init__(**shared)
        if not isinstance(self.settings.members, list) or not self.settings.members:
            raise UserError("model.members must be a list of models or checkpoints, such as [esn,linear].")
        check_choice("model.weighting", weighting, ["learned", "uniform", "online"])
        check_choice("model.loss", loss, ["squared", "pinball"])
        check_number("model.quantile", self.settings.quantile, 0.001, 0.999)
        check_number("model.folds", self.settings.folds, 0, 6, whole=True)
        check_number("model.shrinkage", self.settings.shrinkage, 0)
        self.members = nn.ModuleList()

    def each(self) -> Iterator[tuple[str, Forecaster]]:
        """The members, under labels that differ."""
        names = [cast(Forecaster, member).name for member in self.members]
        for i, (name, member) in enumerate(zip(names, self.members, strict=True)):
            yield name if names.count(name) == 1 else f"{name}_{i + 1}", cast(Forecaster, member)

    @property
    def uses_calendar(self) -> bool:
        return any(member.uses_calendar for _, member in self.each())

    @property
    def memory(self) -> int:
        return max(super().memory, *(member.memory for _, member in self.each()))

    @property
    def warmup(self) -> int:
        return max(member.warmup for _, member in self.each())

    def bind(self, data: SeriesData) -> None:
        """Make the members. Those of a fitted ensemble are all trained further, from their weights."""
        if self.bound:
            self._starts, self._given = [copy.deepcopy(member) for _, member in self.each()], set()
        else:
            self._starts = [self._member(i, entry) for i, entry in enumerate(self.settings.members)]
            self._given = {i for i, member in enumerate(self._starts) if member.bound}
        self.members = nn.ModuleList(copy.deepcopy(self._starts))
        for i, (label, member) in enumerate(self.each()):
            if i in self._given:
                _check_given(label, member, data)
            else:
                member.bind(data)
        self.members.requires_grad_(False)
        super().bind(data)
        if self.settings.weighting == "online" and self.schema.fed is None:
            raise UserError("model.weighting=online needs the truths as they arrive: put the targets in data.inputs.")

    def reads(self, data: SeriesData) -> list[str]:
        names = [name for _, member in self.each() for name in member.schema.inputs]
        return [data.table.columns[i] for i in dict.fromkeys(data.table.locate(names))]

    def build(self) -> None:
        shape = (len(self.schema.leads), len(self.schema.target), len(self.members))
        self.register_buffer("weights", torch.full(shape, 1 / shape[2], dtype=torch.float64))
        self.register_buffer("rates", torch.zeros(shape[:2], dtype=torch.float64))

    def learn(self, data: SeriesData) -> None:
        short = data.is_short and self.settings.weighting != "uniform"
        # A given checkpoint has seen the folds' rows, so with one the validation range has to do.
        folds = data.folds(self.settings.folds) if short and not self._given else []
        held: list[list[Forecasts]] = [[] for _ in self.members]
        for i, (label, _) in enumerate(list(self.each())):
            for number, fold in enumerate(folds, 1):
                member = train_inside(self.trainer, copy.deepcopy(self._starts[i]), fold, f"{label}-fold-{number}")
                held[i].append(forecast_rows(member, fold, np.flatnonzero(fold.part == TEST)))
            if i not in self._given:
                member = train_inside(self.trainer, copy.deepcopy(self._starts[i]), data, label)
                self.members[i] = member.requires_grad_(False).to(self.device)
            held[i] = held[i] or [validation_forecasts(cast(Forecaster, self.members[i]), data)]
        forecasts = np.stack([np.concatenate([block.forecast for block in one]) for one in held], axis=-1)
        actual = np.concatenate([block.actual for block in held[0]])
        if self.settings.weighting != "uniform":
            self.weights = torch.from_numpy(self._fit(forecasts, actual, self.settings.shrinkage)).to(self.device)
        self._set_rates(forecasts, actual)

    def forward(self, inputs: Tensor, state: State | None = None) -> tuple[Tensor, State]:
        forecasts, after = self._forecasts(inputs, state)
        if self.settings.weighting != "online":
            return (forecasts * self.weights).sum(4), after
        batch, leads = len(inputs), self.schema.leads
        if state is None:
            pending = forecasts.new_full((batch, *self.rates.shape, leads[-1], len(self.members) + 1), torch.nan)
            state = {"weights": self.weights.expand(batch, -1, -1, -1), "pending": pending}
        weights, waiting = (state[key].numpy(force=True).copy() for key in ("weights", "pending"))
        made, actual = forecasts.numpy(force=True), inputs[..., self.schema.fed].double().numpy(force=True)
        quantile = self.settings.quantile if self.settings.loss == "pinball" else np.nan
        blends, rates = np.empty(made.shape[:4]), self.rates.tolist()
        for b, i, k in product(range(batch), *map(range, self.rates.shape)):
            members, truth = made[b, :, i, k].copy(), actual[b, :, k].copy()
            own = weights[b, i, k], waiting[b, i, k, : leads[i]]
            blends[b, :, i, k] = follow(members, truth, own[0], own[1], rates[i][k], quantile)
        outputs, *kept = (torch.from_numpy(array).to(inputs.device) for array in (blends, weights, waiting))
        return outputs, after | dict(zip(("weights", "pending"), kept, strict=True))

    def diagnostics(self, data: SeriesData) -> dict[str, float]:
        """Each member's weight and error, and the error of the oracle, whose weights are fitted on the test range."""
        rows, report = np.flatnonzero(data.part == TEST), {}
        tests = [forecast_rows(member, data, rows) for _, member in self.each()] if len(rows) else []
        for i, (label, member) in enumerate(self.each()):
            report[f"weight/{label}"] = float(self.weights[..., i].mean())
            report[f"member/{label}/val_rmse"] = validation_forecasts(member, data).rmse
            report |= {f"member/{label}/test_rmse": tests[i].rmse} if tests else {}
        if tests:
            forecasts = np.stack([test.forecast for test in tests], axis=-1)
            oracle = (forecasts * self._fit(forecasts, tests[0].actual, 0)).sum(3)
            report["diagnostic/oracle_rmse"] = replace(tests[0], forecast=oracle).rmse
        return report

    def record(self) -> dict[str, Any]:
        members = [{"settings": dict(member.hparams), **member.record()} for _, member in self.each()]
        return super().record() | {"members": members}

    def restore(self, record: dict[str, Any]) -> None:
        self.members = nn.ModuleList(create(one["model"], **one["settings"]) for one in record["members"])
        for (_, member), one in zip(self.each(), record["members"], strict=True):
            member.restore(one)
        self.members.requires_grad_(False)
        super().restore(record)

    def _member(self, index: int, entry: Any) -> Forecaster:
        if isinstance(entry, str) and entry not in model_names() and (is_path(entry) or entry in pretrained()):
            return load(entry)
        settings = dict(entry) if isinstance(entry, dict) else {"name": entry}
        shared = {key: self.settings[key] for key in ("transform", "nonnegative")}
        seed = (self.settings.seed * len(self.settings.members) + index) % 2**32
        member = create(settings.pop("name", None), **(shared | {"seed": seed} | settings))
        member.calibrates = False
        return member

    def _forecasts(self, inputs: Tensor, state: State | None) -> tuple[Tensor, State]:
        """The members' forecasts [batch, time, leads, targets, members], and their states."""
        names = [name.strip().casefold() for name in self.schema.inputs]
        forecasts = []
        after: State = {}
        for i, (_, member) in enumerate(self.each()):
            columns = [names.index(name.strip().casefold()) for name in member.schema.inputs]
            columns += range(len(names), len(names) + len(member.schema.clock.periods))
            prefix = f"{i}/"
            own = state and {key.removeprefix(prefix): part for key, part in state.items() if key.startswith(prefix)}
            outputs, own = member(inputs[..., columns], own)
            forecasts.append(outputs.maximum(self.target_scaler.floor))
            after |= {prefix + key: part for key, part in own.items()}
        return torch.stack(forecasts, 4), after

    def _fit(self, forecasts: np.ndarray, actual: np.ndarray, shrinkage: float) -> np.ndarray:
        """Weights [leads, targets, members] from forecasts [rows, leads, targets, members]."""
        weights = np.full(forecasts.shape[1:], 1 / len(self.members))
        for i, k in product(*map(range, weights.shape[:2])):
            known = np.isfinite(forecasts[:, i, k].sum(1) + actual[:, k])
            x, y, rows = forecasts[known, i, k], actual[known, k], known.sum()
            if rows and self.settings.loss == "squared":
                weights[i, k] = squared_weights(x, y, shrinkage / rows)
            elif rows:
                weights[i, k] += (
                    rows / (rows + shrinkage) * (pinball_weights(x, y, self.settings.quantile) - weights[i, k])
                )
        return weights

    def _set_rates(self, forecasts: np.ndarray, actual: np.ndarray) -> None:
        """The step size that minimises the regret bound over a stretch like the held-out one."""
        blend = (forecasts * self.weights.numpy(force=True)).sum(3, keepdims=True)
        error = blend - actual[:, None, :, None]
        slope = 2 * error if self.settings.loss == "squared" else (error > 0) - self.settings.quantile
        total = np.nansum(np.square(slope * (forecasts - blend)), axis=(0, 3)) * np.array(self.schema.leads)[:, None]
        self.rates = torch.from_numpy(np.sqrt(2 / np.where(total > 0, total, np.inf))).to(self.device)


def _check_given(label: str, member: Forecaster, data: SeriesData) -> None:
    """Refuse a checkpoint that was fitted for another task, or on rows that are to be tested."""
    schema, table = member.schema, data.table
    targets = [[name.casefold() for name in names] for names in (schema.target, data.target)]
    same_step = schema.clock.agrees(table.clock) and len(schema.clock.periods) <= len(table.clock.periods)
    if targets[0] != targets[1] or schema.leads != list(data.leads) or not same_step:
        raise UserError(
            f"The member {label} forecasts {schema.target} at leads {schema.leads} and a step of {schema.clock}, "
            f"but the ensemble {list(data.target)} at {list(data.leads)} and {table.clock}. Train them alike."
        )
    have = {name.casefold() for name in table.columns}
    if absent := [name for name in schema.inputs if name.casefold() not in have]:
        raise UserError(f"The member {label} reads {', '.join(absent)}. Add that to data.inputs.")
    if schema.data == data.name and schema.fitted_rows > np.sum(data.part < TEST):
        raise UserError(
            f"The member {label} was fitted on {schema.fitted_rows:,} rows of {data.name}, which reach into this "
            "test range. Use the same data.test_size for both."
        )

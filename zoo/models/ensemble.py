"""A convex combination of other models."""

import copy
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import product
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor, nn

from datamodules.errors import UserError, check_choice, check_number
from datamodules.module import SeriesData
from datamodules.sources import is_path
from datamodules.splits import TEST, VAL
from zoo.core.descent import Descent
from zoo.core.forecaster import Forecaster
from zoo.forecasting.backtest import VALIDATION_ROWS, forecast_rows, track_to, validation_data, validation_forecasts
from zoo.forecasting.calibrated import Knots
from zoo.forecasting.contract import State
from zoo.forecasting.derived import Derived
from zoo.forecasting.forecasts import Forecasts
from zoo.forecasting.running import Track
from zoo.forecasting.seen import seen_rows, without_seen_validation
from zoo.forecasting.view import View
from zoo.models.parts import online
from zoo.models.parts.simplex import pinball_weights, squared_weights
from zoo.models.scalefree import ScaleFree
from zoo.reservoir.threads import wants_gradient
from zoo.resources import pretrained
from zoo.storage.registry import create, load, model_names, stored_class
from zoo.training.task import stop_at_zero
from zoo.training.trainer import train_inside
from zoo.uncertainty.distribution import are_whole

USUAL, FOR_COUNTS, ITS_LEADS = ["ffnn", "lstm", "esn", "linear"], "outbreak-weekly", 13
POOL_LEVELS, POOL_ROWS = np.array([0.025, 0.1, 0.3, 0.5, 0.7, 0.9, 0.975]), 500


class Ensemble(Forecaster):
    """Weights on the simplex for each lead and target, learned on forecasts that precede the test range.

    After Ray, Chakraborty and Ghosh, "Optimized ensemble deep learning framework for scalable forecasting of
    dynamics containing extreme events", who fit the weights on the test range; `diagnostics` shows that
    variant as the oracle.

    Args:
        members: Each a model's name, its settings (`{name: esn, units: 300}`), or a checkpoint, which is
            used as it is. A scale-free one takes the ensemble's columns and leads. `auto` is `ffnn`, `lstm`, `esn` and
            `linear`, and on weekly counts also `outbreak-weekly`.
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
        members: Sequence[Any] | str = "auto",
        weighting: str = "learned",
        loss: str = "squared",
        quantile: float = 0.5,
        folds: int = 3,
        shrinkage: float = 20.0,
        **shared: Any,
    ) -> None:
        super().__init__(**shared)
        if self.settings.members != "auto" and not (isinstance(self.settings.members, list) and self.settings.members):
            raise UserError("model.members must be auto, or a list of models or checkpoints, such as [esn,linear].")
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
        """Make the members. Those of a fitted ensemble are trained further from their weights, unless adopted."""
        data = data.learnable()
        if self.bound:
            self._starts = [copy.deepcopy(member) for _, member in self.each()]
            self._given = {i for i, member in enumerate(self._starts) if member.plan.get("adopted")}
        else:
            entries = USUAL if (auto := self.settings.members == "auto") else self.settings.members
            self._starts = [self._member(entry, i, len(entries)) for i, entry in enumerate(entries)]
            self._starts += [load(FOR_COUNTS)] if auto and _weekly_counts(data) else []
            self._given = {i for i, member in enumerate(self._starts) if member.bound}
        for i in self._given:
            if isinstance(member := self._starts[i], ScaleFree):
                member.adopt(data)
        self.members = nn.ModuleList(copy.deepcopy(self._starts))
        for i, (label, member) in enumerate(self.each()):
            if i in self._given:
                _check_given(label, member, data)
            else:
                member.calibrates = False
                member.bind(data)
        self.members.requires_grad_(False)
        super().bind(data)
        self.plan.pop("pool", None)
        if self.settings.weighting == "online" and self.schema.fed is None:
            raise UserError("model.weighting=online needs the truths as they arrive: put the targets in data.inputs.")

    def inherited(self) -> list[dict[str, Any]]:
        return super().inherited() + [one for i in self._given for one in self._starts[i].seen]

    def reopen(self) -> None:
        self._starts, self.finished = [copy.deepcopy(member) for _, member in self.each()], False

    def derives(self, data: SeriesData) -> tuple[list[str], Derived]:
        derived = {key: one for _, member in self.each() for key, one in member.schema.derived.items()}
        names = [name for _, member in self.each() for name in member.schema.inputs if name not in derived]
        reads = [data.table.columns[i] for i in dict.fromkeys(data.table.locate(names))]
        return reads, dict(sorted(derived.items(), key=lambda item: item[1][0] != "ahead"))

    def build(self) -> None:
        shape = (len(self.schema.leads), len(self.schema.target), len(self.members))
        self.register_buffer("weights", torch.full(shape, 1 / shape[2], dtype=torch.float64))
        self.register_buffer("rates", torch.zeros(shape[:2], dtype=torch.float64))

    def learn(self, data: SeriesData) -> None:
        data = self.series.source
        short = data.is_short and self.settings.weighting != "uniform"
        # With a fitted member that may have seen the folds' rows, the validation range has to do.
        fresh = all(
            not one.bound or (i in self._given and one.scale_free and not seen_rows(one.seen, data).any())
            for i, one in enumerate(self._starts)
        )
        folds = data.folds(self.settings.folds) if short and fresh else []
        held: list[list[Forecasts]] = [[] for _ in self.members]
        descending = [isinstance(one, Descent) and i not in self._given for i, one in enumerate(self._starts)]
        for i, (label, member) in enumerate(list(self.each())):
            if i in self._given:
                held[i] = [forecast_rows(member, fold, np.flatnonzero(fold.part == TEST)) for fold in folds]
            for number, fold in enumerate([*folds, data] * (i not in self._given), 1):
                member, last = copy.deepcopy(self._starts[i]), fold is data
                member.requires_grad_(True).placeholder.requires_grad_(not isinstance(member, Descent))
                member.calibrates, member.measured_steps = last and self.calibrates, 1
                left = sum(descending[i:]) * (len(folds) + 1) - (number - 1) * descending[i]
                train_inside(self.trainer, member, fold, label if last else f"{label}-fold-{number}", 1 / max(1, left))
                if last:
                    self.members[i] = member.requires_grad_(False).to(self.device)
                else:
                    held[i].append(forecast_rows(member, fold, np.flatnonzero(fold.part == TEST)))
        if not folds:
            unseen = data.first_series(VALIDATION_ROWS, VAL)
            unseen = without_seen_validation(self.seen, unseen) or unseen
            held = [[validation_forecasts(member, unseen)] for _, member in self.each()]
        forecasts = np.stack([np.concatenate([block.forecast for block in one]) for one in held], axis=-1)
        actual = np.concatenate([block.actual for block in held[0]])
        if self.settings.weighting != "uniform":
            self.weights = torch.from_numpy(self._fit(forecasts, actual, self.settings.shrinkage)).to(self.device)
        rates = online.step_sizes(forecasts, actual, self.weights.numpy(force=True), self.schema.leads, self._quantile)
        self.rates = torch.from_numpy(rates).to(self.device)

    def finish(self) -> None:
        super().finish()
        if self.calibrates:
            self.plan["pool"] = self._fit_pool(validation_data(self, self.series)).tolist()

    @property
    def freedom(self) -> float:
        return float(self.weights.mean((0, 1)).cpu().numpy() @ [member.freedom for _, member in self.each()])

    def is_nonlinear(self, loss: float) -> bool:
        nonlinear = [member.calibration is not None and member.calibration.nonlinear for _, member in self.each()]
        return float(self.weights[0].mean(0)[nonlinear].sum()) > 0.5

    def forward(self, inputs: Tensor, state: State | None = None) -> tuple[Tensor, State]:
        forecasts, after = self._of_members(inputs, state, lambda member: member.forward)
        return self._blend(inputs, torch.stack(forecasts, 4), state, after)

    @property
    def channel_count(self) -> int:  # type: ignore[override]
        return 1 + sum(member.channel_count for _, member in self.each())

    def channels(self, inputs: Tensor, state: State | None = None) -> tuple[Tensor, State]:
        """The blend, then every member's channels."""
        channels, after = self._of_members(inputs, state, lambda member: member.channels)
        blend, after = self._blend(inputs, torch.stack([one[..., 0] for one in channels], 4), state, after)
        return torch.cat([blend[..., None], *channels], 4), after

    def marginals(self, track: Track) -> Knots:
        """A weighted mean of quantile functions: the members', and that of the blend's own held-out errors."""
        if "pool" not in self.plan:
            return super().marginals(track)
        pool, parts = np.array(self.plan["pool"]), self._pooled(track)
        return lambda at, index: np.sum([pool[index, :, i, None] * part(at, index) for i, part in parts.items()], 0)

    def _pooled(self, track: Track) -> dict[int, Knots]:
        """The distributions that can be pooled, by their place in the pool."""
        parts, start = {0: super().marginals(track)}, 1
        for i, (_, member) in enumerate(self.each(), 1):
            if member.calibration is not None:
                parts[i] = member.marginals(track.channel(slice(start, start + member.channel_count)))
            start += member.channel_count
        return parts

    def _fit_pool(self, data: View) -> np.ndarray:
        """The weights [leads, targets, 1 + members] with the lowest pinball loss over the validation range."""
        rows, pool = np.flatnonzero(data.part == VAL), np.zeros((*self.rates.shape, 1 + len(self.members)))
        with self.held_out():
            track = track_to(self, data, rows, self.memory)
        parts, places = self._pooled(track), np.searchsorted(track.rows, rows)[:: 1 + len(rows) // POOL_ROWS]
        for index, lead in enumerate(self.schema.leads):
            origins = track.before(places, lead)
            knots = np.stack([part(origins, index) for part in parts.values()])
            quantiles = self.distribution(knots, False).quantile(POOL_LEVELS)
            for k, actual in enumerate(track.actual[places].T):
                known, weights = np.isfinite(actual) & (origins >= 0), np.full(len(parts), 1 / len(parts))
                if known.any() and self.settings.weighting != "uniform":
                    x, y = quantiles[:, known, k].reshape(len(parts), -1).T, actual[known].repeat(len(POOL_LEVELS))
                    evidence = len(rows) / lead
                    best = pinball_weights(x, y, np.tile(POOL_LEVELS, known.sum()))
                    weights += evidence / (evidence + self.settings.shrinkage) * (best - weights)
                pool[index, k, list(parts)] = weights
        return pool

    def _blend(self, inputs: Tensor, forecasts: Tensor, state: State | None, after: State) -> tuple[Tensor, State]:
        """Of the members' forecasts [batch, time, leads, targets, members]. `after` is their new state."""
        forecasts = forecasts.maximum(self.target_scaler.floor[:, None])
        if self.settings.weighting != "online":
            return (forecasts * self.weights).sum(4), after
        if wants_gradient(inputs):
            raise UserError("The online rule has no gradient. Fit with model.weighting=learned.")
        actual = inputs[..., self.schema.fed].double()
        blends, own = online.blend(
            forecasts, actual, self.weights, self.rates, self.schema.leads, self._quantile, state
        )
        return blends, after | own

    @property
    def _quantile(self) -> float:
        """That of the pinball loss, or NaN for the squared loss."""
        return self.settings.quantile if self.settings.loss == "pinball" else np.nan

    def diagnostics(self, data: SeriesData) -> dict[str, float]:
        """Each member's weight and error, and the error of the oracle, whose weights are fitted on the test range."""
        rows, report = np.flatnonzero((data.part == TEST) & np.isfinite(data.actual).any(1)), {}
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
        self.members = nn.ModuleList(stored_class(one)(**one["settings"]) for one in record["members"])
        for (_, member), one in zip(self.each(), record["members"], strict=True):
            member.restore(one)
        self.members.requires_grad_(False)
        super().restore(record)

    def _member(self, entry: Any, index: int, count: int) -> Forecaster:
        if isinstance(entry, str) and entry not in model_names() and (is_path(entry) or entry in pretrained()):
            return load(entry)
        settings = dict(entry) if isinstance(entry, dict) else {"name": entry}
        shared = {key: self.settings[key] for key in ("transform", "nonnegative")}
        seed = (self.settings.seed * count + index) % 2**32
        return create(settings.pop("name", None), **(shared | {"seed": seed} | settings))

    def _of_members(
        self, inputs: Tensor, state: State | None, call: Callable[[Forecaster], Any]
    ) -> tuple[list[Tensor], State]:
        """What `call(member)` gives for each member's own features, and their states."""
        names = [name.strip().casefold() for name in self.schema.inputs]
        forecasts = []
        after: State = {}
        for i, (_, member) in enumerate(self.each()):
            columns = [names.index(name.strip().casefold()) for name in member.schema.inputs]
            columns += range(len(names), len(names) + len(member.schema.clock.periods))
            prefix = f"{i}/"
            own = state and {key.removeprefix(prefix): part for key, part in state.items() if key.startswith(prefix)}
            outputs, own = call(member)(inputs[..., columns], own)
            forecasts.append(outputs)
            after |= {prefix + key: part for key, part in own.items()}
        return forecasts, after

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


def _weekly_counts(data: SeriesData) -> bool:
    """Whether the task is one for `FOR_COUNTS`: a single target of whole numbers, read by the week, that stops at 0."""
    fits = str(data.table.clock) == "1 week" and data.leads[-1] <= ITS_LEADS and len(data.target) == 1
    whole = bool(are_whole(data.actual[data.part < TEST]).all())
    return fits and data.target[0] in data.inputs and whole and stop_at_zero(data, "auto")[0]


def _check_given(label: str, member: Forecaster, data: SeriesData) -> None:
    """Refuse a checkpoint that was fitted for another task."""
    schema, table = member.schema, data.table
    targets = [[name.casefold() for name in names] for names in (schema.target, data.target)]
    same_step = schema.clock.agrees(table.clock) and len(schema.clock.periods) <= len(table.clock.periods)
    if targets[0] != targets[1] or schema.reported != list(data.leads) or not same_step:
        raise UserError(
            f"The member {label} forecasts {schema.target} at leads {schema.leads} and a step of {schema.clock}, "
            f"but the ensemble {list(data.target)} at {list(data.leads)} and {table.clock}. Train them alike."
        )
    have = {name.casefold() for name in table.columns}
    if absent := [name for name in schema.given if name.casefold() not in have]:
        raise UserError(f"The member {label} reads {', '.join(absent)}. Add that to data.inputs.")

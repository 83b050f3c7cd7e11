"""A neural network as the correction to the linear path."""

import math
from typing import Any, NamedTuple, cast

import numpy as np
import torch
from scipy.special import expit, ndtri
from torch import Tensor, nn

from datamodules.errors import check_choice
from datamodules.module import SeriesData
from datamodules.splits import TRAIN, VAL
from zoo.core.autoregression import FINAL, HELD_OUT, Autoregression, embed
from zoo.core.descent import Descent
from zoo.core.search import search
from zoo.core.smoothness import ROWS, Smoothness
from zoo.core.trust import trusted_share
from zoo.forecasting.backtest import VALIDATION_ROWS
from zoo.forecasting.blocks import blocks, windows
from zoo.forecasting.calibrated import Knots
from zoo.forecasting.contract import State
from zoo.forecasting.running import Track
from zoo.storage.registry import create
from zoo.uncertainty.distribution import LOGITS, interpolate

OVERSAMPLING = 4
LEAST_TRUST = 0.1
NOISY_DELAYS = 32
QUANTILES = np.array([-5, -4, -3, -2, -1.5, -1, -0.5, 0, 0.5, 1, 1.5, 2, 3, 4, 5.0])
"""The log-odds of the levels that the pinball loss trains."""
MEDIAN = len(QUANTILES) // 2


class TrainingSet(NamedTuple):
    """Float32 tensors with one row for each row of the data; see `Examples`."""

    drive: Tensor
    residual: Tensor
    weights: Tensor


class Network(Descent, Autoregression):
    """Trains on windows of the series, on what the linear path leaves.

    It sees delayed inputs, their differences and the calendar; a noisy input is averaged between the delays.
    The output layer starts at zero, and also sees the linear path's regressors, so that it can undo them.
    A subclass writes `embedding`, `body` and `hidden`, and sets `span` and `settle`.

    Args:
        loss: `squared`; or `pinball`, with which the network gives its own quantiles, and forecasts their median.

    Attributes:
        span: The steps at the end of a window that count in the loss.
        settle: The steps before them, in which a recurrent state forms.
    """

    network: nn.ModuleDict
    spread: Tensor  # of the linear path's errors: the unit of the network's outputs
    paces: Tensor
    span, settle = 1, 0

    def __init__(self, loss: str = "squared", **shared: Any) -> None:
        super().__init__(**shared)
        check_choice("model.loss", loss, ["squared", "pinball"])
        self.pinball = loss == "pinball"
        self.channel_count = 1 + len(QUANTILES) * self.pinball

    def body(self, features: int) -> tuple[nn.Module, int]:
        """The layers before the output layer, and their number of outputs."""
        raise NotImplementedError

    def hidden(self, features: Tensor, state: State | None) -> tuple[Tensor, State]:
        """Run the body on float32 features [batch, time, features]."""
        raise NotImplementedError

    def embedding(self, smoothness: Smoothness) -> tuple[int, int]:
        """How many past inputs the network sees at each step, and how many steps apart."""
        raise NotImplementedError

    def select(self, plan: dict[str, Any], data: SeriesData) -> dict[str, Any]:
        """Training is too slow to repeat, so a small reservoir on the same linear path stands in for the network."""
        keys = ("lags", "harmonics", "increments", "train_noise", "seed")
        probe = cast(Autoregression, create("esn", **{key: self.settings[key] for key in keys}))
        return search(self, plan, data, probe, {})

    def candidates(self, plan: dict[str, Any]) -> list[dict[str, Any]]:
        return [{}, {"lags": 1}]

    def first_plan(self, data: SeriesData) -> dict[str, Any]:
        plan, smoothness = super().first_plan(data), Smoothness.of(data, self.schema.inputs)
        delays, spacing = self.embedding(smoothness)
        averaged = spacing if smoothness.noisy else 1
        reach = max(plan["reach"], (delays - 1) * spacing + averaged - 1)
        # In a smooth series the changes carry the dynamics but are tiny, so they get a unit of their own.
        rows = np.flatnonzero(data.part == TRAIN)[:ROWS, None]
        z = self.input_scaler.encode(
            torch.from_numpy(data.measured.values[rows, data.table.locate(self.schema.inputs)])
        )
        pace = (z[spacing:] - z[:-spacing]).square().mean(0).sqrt().nan_to_num(1) + 1e-3
        plan |= {"delays": delays, "spacing": spacing, "averaged": averaged, "pace": pace.tolist()}
        return plan | {"reach": reach, "warmup": reach + 1}

    def build(self) -> None:
        super().build()
        body, size = self.body((2 * self.plan["delays"] - 1) * len(self.schema.inputs) + self.known)
        head = nn.Linear(size + self.width, self.outputs * (len(QUANTILES) if self.pinball else 1), bias=False)
        nn.init.zeros_(head.weight)
        self.network = nn.ModuleDict({"body": body, "head": head})
        self.register_buffer("paces", torch.tensor(self.plan["pace"]), persistent=False)
        self.register_buffer("spread", torch.ones(self.outputs, dtype=torch.float64))

    def correct(self, line: Tensor, known: Tensor, state: State | None) -> tuple[Tensor, State]:
        outputs, state = self._outputs(line, known, state)
        return (self._quantiles(outputs)[..., MEDIAN] if self.pinball else outputs) * self.spread, state

    def channels(self, inputs: Tensor, state: State | None = None) -> tuple[Tensor, State]:
        """With the pinball loss, the forecast and then the encoded quantiles."""
        if not self.pinball:
            return super().channels(inputs, state)
        line, known, delays = self.delay(inputs, state)
        outputs, own = self._outputs(line, known, state)
        z = self.linear_path(line, known)[..., None] + self._quantiles(outputs) * self.spread[:, None]
        z = z.unflatten(2, (len(self.schema.leads), -1))
        return torch.cat([self.target_scaler.decode(z[..., MEDIAN])[..., None], z], 4), delays | own

    def marginals(self, track: Track) -> Knots:
        if not self.pinball:
            return super().marginals(track)
        excess = self.recent(track).excess[..., None]

        def knots(places: np.ndarray, index: int) -> np.ndarray:
            z = track.made[places, index, :, 1:]
            median = z[..., MEDIAN, None]
            return self.decoded(median + excess[places] * (interpolate(z, QUANTILES, LOGITS) - median))

        return knots

    def prepare(self) -> np.ndarray:
        shapes = (len(self.schema.inputs) + self.known, self.outputs, 2)
        self.training_set = TrainingSet(*(torch.zeros(len(self.series.table), n, device=self.device) for n in shapes))
        for block in self.examples(self.series):
            new = (
                self.drive(block.line, block.known),
                block.outputs - block.direct @ self.linear[HELD_OUT],
                block.weights.movedim(0, 2),
            )
            for stored, values in zip(self.training_set, new, strict=True):
                stored[block.rows[block.real]] = values[block.real].float()
        weights = self.training_set.weights[:, TRAIN]
        self.spread = (weights @ self.training_set.residual.square() / weights.sum()).sqrt().double() + 1e-9
        self.training_set.residual.div_(self.spread)
        scored = self.training_set.weights[:, VAL].cpu().numpy() > 0
        self._validated = scored & (np.cumsum(scored) <= VALIDATION_ROWS)
        # Windows that the linear path gets badly wrong are drawn more often, and weighted down by as much. The
        # loss stays the same, but batches are no longer spent on the quiet stretches between rare events.
        ends = np.flatnonzero(weights.cpu().numpy())
        errors = (weights * self.training_set.residual.square().mean(1)).cpu().numpy()
        sizes = np.sqrt(np.convolve(errors, np.ones(self.span))[: len(errors)])
        self._draws = 1 + (OVERSAMPLING * sizes / (sizes[ends].mean() + 1e-30)).astype(np.int32)
        return ends.repeat(self._draws[ends])

    def batch_loss(self, examples: np.ndarray) -> Tensor:
        reach, count = self.plan["reach"], len(self.schema.inputs)
        rows, real = windows(self.series.table.bounds, examples, reach + self.settle + self.span)
        drive = self.training_set.drive[rows]
        outputs, _ = self._outputs(drive[..., :count], drive[:, reach:, count:], None)
        share = real[:, -self.span :] / torch.from_numpy(self._draws[examples, None])
        errors, weights = self._errors(outputs[:, -self.span :], rows[:, -self.span :], share, TRAIN)
        return errors / weights

    def validation_loss(self) -> float:
        """Over whole stretches, as the model is used, rather than over windows."""
        reach, count, bounds = self.plan["reach"], len(self.schema.inputs), self.series.table.bounds
        sums, state = torch.zeros(2, device=self.device), None
        for rows, real, fresh in blocks(bounds, self._validated, 4 * self.width, self.memory):
            before, _ = windows(bounds, rows[:, 0].numpy(), reach + 1)
            drive = self.training_set.drive[torch.cat([before[:, :-1], rows], 1)]
            outputs, state = self._outputs(drive[..., :count], drive[:, reach:, count:], None if fresh else state)
            sums += torch.stack(self._errors(outputs, rows, real, VAL))
        return float(sums[0] / sums[1] * self.spread.square().mean())

    def plan_epoch(self) -> None:
        """As under a Gaussian prior, the decay follows the noise: the share of the linear path's error that is left."""
        super().plan_epoch()
        left = 1.0 if self.pinball else min(1.0, self._progress["loss"] / float(self.spread.square().mean()))
        self.trainer.optimizers[0].param_groups[0]["weight_decay"] = left * self.settings.weight_decay

    def starting_loss(self) -> float:
        """An untrained network adds nothing, and is no candidate for the best weights."""
        return self.validation_loss() if self.network["head"].get_parameter("weight").any() else math.inf

    def conclude(self) -> None:
        """Keep as much of the correction as the validation range can vouch for, and at least `LEAST_TRUST`.

        A relative gain of 2/√rows over the linear path can be luck. The rest of the weight goes to the linear path
        refitted on both ranges.
        """
        if self.pinball:  # its quantiles were learned around the whole correction
            self.linear[FINAL] = self.linear[HELD_OUT]
            return
        weights = self.training_set.weights[:, VAL] * torch.from_numpy(self._validated).to(self.device)
        linear = float(
            weights @ self.training_set.residual.square().mean(1) / weights.sum() * self.spread.square().mean()
        )
        gain = linear / (self.validation_loss() + 1e-300) - 1
        trust = max(LEAST_TRUST, trusted_share(gain, 2 * self._validated.sum() ** -0.5))
        self.spread *= trust
        self.linear[FINAL].lerp_(self.linear[HELD_OUT], trust)

    def _outputs(self, line: Tensor, known: Tensor, state: State | None) -> tuple[Tensor, State]:
        plan, dtype = self.plan, self.network["head"].get_parameter("weight").dtype
        line, known = line.to(dtype), known.to(dtype)
        smooth = nn.functional.avg_pool1d(line.mT, plan["averaged"], 1).mT if plan["averaged"] > 1 else line
        delayed = embed(smooth, known.shape[1], plan["delays"], plan["spacing"])
        changes = delayed.unflatten(2, (plan["delays"], -1)).diff(dim=2) / self.paces
        hidden, state = self.hidden(torch.cat([delayed, changes.flatten(2), known], 2), state)
        return self.network["head"](torch.cat([hidden, self.regressors(line, known)], 2)), state

    def _errors(self, outputs: Tensor, rows: Tensor, share: Tensor, part: int) -> tuple[Tensor, Tensor]:
        """The weighted sum of the losses, and the sum of the weights."""
        weights, residual = (
            self.training_set.weights[rows, part] * share.to(self.device),
            self.training_set.residual[rows],
        )
        if self.pinball:
            errors = residual[..., None] - self._quantiles(outputs)
            losses = (errors * (errors.new_tensor(expit(QUANTILES)) - (errors < 0).to(errors))).mean((2, 3))
        else:
            losses = (outputs - residual).square().mean(2)
        return (losses * weights).sum(), weights.sum()

    def _quantiles(self, outputs: Tensor) -> Tensor:
        """[..., outputs, levels]: a median and positive steps from it, so that none cross. Zeros give a normal."""
        raw = outputs.unflatten(-1, (self.outputs, -1))
        steps = nn.functional.softplus(raw[..., 1:]) * raw.new_tensor(np.diff(ndtri(expit(QUANTILES))) / math.log(2))
        rising = nn.functional.pad(steps.cumsum(-1), (1, 0))
        return raw[..., :1] + rising - rising[..., MEDIAN, None]

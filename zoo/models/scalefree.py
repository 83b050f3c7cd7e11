"""A network that forecasts a series of any size from its own past."""

import copy
from dataclasses import replace
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from datamodules.errors import UserError, check_choice, check_number
from datamodules.module import SeriesData
from datamodules.panel import series_names
from datamodules.splits import TRAIN, VAL
from zoo.core.descent import Descent
from zoo.core.network import MEDIAN, QUANTILES
from zoo.core.trust import trusted_share
from zoo.forecasting.calibrated import Knots
from zoo.forecasting.contract import Noise, State
from zoo.forecasting.derived import Derived
from zoo.forecasting.running import Track
from zoo.forecasting.schema import Schema
from zoo.models.parts.examples import Examples, pinball, varied
from zoo.models.parts.relative import RelativeNetwork, Windows, asinh
from zoo.uncertainty.calibration import Recent
from zoo.uncertainty.copula import Copula
from zoo.uncertainty.distribution import LOGITS, Distribution, interpolate

LEAST_WINDOW, SEASONS, LONGEST_SEASON, MOST_LEADS = 96, 5, 64, 1000
MOST_STEPS, SCORED, CHUNK = 300, 8192, 1024
"""The gradient steps in an epoch, the origins that give the validation loss, and the windows that are read at once."""
GENTLE, SHARES = 0.2, (0.5, 1.0)
"""The share of the learning rate with which trained weights go on, and the shares of their change that are tried.
Halfway back is often better than either end."""


class ScaleFree(Descent):
    """A residual perceptron that gives quantiles of every step up to the longest lead, and forecasts their median.

    It sees each target's past relative to its latest level, so a series that is ten times as large gets forecasts that
    are ten times as large. It also sees the calendar and the level of the panel, and learns to do without either, and
    with a short past. It is meant to learn from many simulated series and then to forecast real ones, as in Asch et
    al., "Model-assisted deep learning of rare extreme events from partial observations".

    Args:
        hidden_size: Units in each layer.
        layers: The number of residual blocks.
        others: Whether a model that is fitted on many series reads their mean level.
        sharpen: In each example, values below a random multiple of its floor, up to this one, are pressed towards 0. It
            is for data that stands on a higher floor than the series that will be forecast.

    Attributes:
        leaps: Whether paths go on by all leads at once, rather than step by step; see `at_every_lead`.
    """

    name = "scalefree"
    network: RelativeNetwork
    scale_free, leaps, measured_steps, channel_count = True, False, 1, 1 + len(QUANTILES)

    def __init__(
        self,
        hidden_size: int = 192,
        layers: int = 3,
        others: bool = True,
        sharpen: float = 0.0,
        learning_rate: float = 0.003,
        **shared: Any,
    ) -> None:
        super().__init__(learning_rate=learning_rate, **shared)
        check_number("model.hidden_size", self.settings.hidden_size, 1, 8192, whole=True)
        check_number("model.layers", self.settings.layers, 1, 64, whole=True)
        check_choice("model.others", str(others).lower(), ["true", "false"])
        check_number("model.sharpen", self.settings.sharpen, 0, 100)

    @property
    def warmup(self) -> int:
        return 8

    @property
    def memory(self) -> int:
        return self.plan["window"]

    def reads(self, data: SeriesData) -> list[str]:
        return list(data.target)

    def derives(self, data: SeriesData) -> tuple[list[str], Derived]:
        many = len(series_names(data.table)) > 1
        self.reads_others = many and self.settings.others and self.plan.get("others", True)
        return super().derives(data)

    def choose(self, data: SeriesData) -> dict[str, Any]:
        periods, horizon = self.schema.clock.periods, self.schema.reported[-1]
        check_number("data.leads", horizon, 1, MOST_LEADS)
        season = max((period for period in periods if period <= LONGEST_SEASON), default=None)
        window = max(LEAST_WINDOW, round((SEASONS + 0.17) * (season or 0)))
        shape = {"window": window, "season": season, "horizon": horizon, "cycles": len(periods)}
        return shape | {"others": self.reads_others}

    def build(self) -> None:
        shape = (self.plan[key] for key in ("window", "season", "horizon", "cycles"))
        self.network = RelativeNetwork(*shape, self.settings.hidden_size, self.settings.layers)  # type: ignore[call-arg]

    def check_task(self, new: Schema) -> None:
        """Any columns will do, and any of its leads."""
        if new.reported[-1] > self.plan["horizon"] or not self.schema.clock.agrees(new.clock):
            raise UserError(
                f"The trained model forecasts up to {self.plan['horizon']} steps of {self.schema.clock}, and this data "
                f"asks for {new.reported[-1]} of {new.clock}. Set data.leads or data.resample, or train a new model."
            )

    def adopt(self, data: SeriesData) -> None:
        """Take the columns and the leads of `data`, and learn nothing from it."""
        calibration, self.calibrates = self.calibration, False
        self.bind(data)
        self.teardown("fit")
        self.calibration, self.calibrates, self.finished, self.plan["adopted"] = calibration, True, True, True

    # Forecasts

    def forward(self, inputs: Tensor, state: State | None = None) -> tuple[Tensor, State]:
        channels, state = self.channels(inputs, state)
        return channels[..., 0], state

    def channels(self, inputs: Tensor, state: State | None = None) -> tuple[Tensor, State]:
        """The forecast, then the quantiles at `QUANTILES`."""
        return self._read(inputs, state, inputs.shape[1])

    def marginals(self, track: Track) -> Knots:
        return lambda places, index: _knots(track.made[places, index, :, 1:])

    def recent(self, track: Track) -> Recent:
        """The network judges a series' noise itself."""
        return Recent(*np.ones((3, *track.actual.shape)))

    def distribution(self, knots: np.ndarray, whole: np.ndarray | bool) -> Distribution:
        """The data at hand alone says whether outcomes are whole numbers."""
        floor = self.target_scaler.floor.cpu().numpy()
        return Distribution(knots, floor, np.ones(len(floor), dtype=bool) & whole)

    def at_every_lead(self) -> Self:
        other = copy.copy(self)
        other.schema = replace(self.schema, leads=list(range(1, self.plan["horizon"] + 1)))
        other.leaps = True
        return other

    def noise(self, paths: int, steps: int, rng: np.random.Generator, scale: np.ndarray | float = 1.0) -> Noise:
        """For leaps, the log-odds of each step's level."""
        if not self.leaps:
            return super().noise(paths, steps, rng, scale)
        copula = self.errors().copula
        leaps = [copula.logits(paths, len(copula.shocks), rng) for _ in range(0, steps, len(copula.shocks))]
        return torch.from_numpy(np.concatenate(leaps)[:steps]).movedim(2, 0)

    def closed_loop(
        self, inputs: Tensor, steps: int, state: State | None, noise: Noise | None = None, known: Tensor | None = None
    ) -> Tensor:
        if not self.leaps or callable(noise):
            return super().closed_loop(inputs, steps, state, noise, known)
        paths, size = [], len(self.schema.leads)
        for done in range(0, steps, size):
            channels, state = self._read(inputs, state, 1)
            path = channels[:, 0, : steps - done, :, 0]
            if noise is not None:
                past = state["line"][..., : path.shape[2]]
                whole = (past == past.round()).all(1, keepdim=True).numpy(force=True)
                outcomes = self.distribution(_knots(channels[:, 0, : steps - done, :, 1:].numpy(force=True)), whole)
                path = path.new_tensor(outcomes.draw(noise[:, done : done + size, :, None].numpy())[..., 0])
            phases = self.schema.future_phases(inputs[:, -1].double(), path.shape[1] + 1)[:, 1:]
            inputs = self.schema.fed_back(inputs[:, -1:].double(), path, phases)
            paths.append(path)
        return torch.cat(paths, 1)

    def _read(self, inputs: Tensor, state: State | None, last: int) -> tuple[Tensor, State]:
        """The channels at the `last` steps."""
        window, (values, phases) = self.plan["window"], self._columns(inputs.double())
        if state is None:
            line, count = values.new_zeros(len(values), window - 1, values.shape[2]), values.new_zeros(len(values), 1)
            state = {"line": line, "phases": phases[:, :1] - 1, "age": count.long(), "blank": count.long()}
        # Without dates every phase is 0. A repeated date is padding, and adds nothing to the age.
        before = torch.cat([state["phases"], phases[:, :-1]], 1)
        blank = ((phases == 0) & (before == 0)).all(2)
        age, blank = state["age"] + (blank | (phases != before).any(2)).cumsum(1), state["blank"] + blank.cumsum(1)
        line = torch.cat([state["line"], values], 1)
        state = {"line": line[:, 1 - window :], "phases": phases[:, -1:], "age": age[:, -1:], "blank": blank[:, -1:]}
        stretches, phases = line.flip(1).unfold(1, window, 1), phases.masked_fill(blank[..., None] > 0, torch.nan)
        made, wanted = [], torch.arange(len(line) * last, device=line.device)
        for some in wanted.split(CHUNK):
            series, back = some // last, last - 1 - some % last
            windows = Windows.of(stretches[series, back], age[series, -1 - back], phases[series, -1 - back])
            z, unit = self.network(windows)
            quantiles = z[:, [lead - 1 for lead in self.schema.leads]].double().clamp(-30, 30).sinh() * unit[..., None]
            made.append(quantiles.unflatten(0, (len(some), -1)).transpose(1, 2))
        quantiles = torch.cat(made).unflatten(0, (len(line), last))
        median = quantiles[..., MEDIAN].maximum(self.target_scaler.floor)
        return torch.cat([median[..., None], quantiles], 4), state

    def _columns(self, features: Tensor) -> tuple[Tensor, Tensor]:
        """Each target, then each one's panel level; and the phases that the network knows."""
        count, inputs, cycles = len(self.schema.target), len(self.schema.inputs), self.plan["cycles"]
        values = features[..., :count].maximum(self.input_scaler.floor[:count])
        others = features[..., count:inputs] if self.schema.derived else 0 * values
        phases = torch.nn.functional.pad(features[..., inputs : inputs + cycles], (0, cycles))[..., :cycles]
        return torch.cat([values, others], -1), phases

    # The fit

    def prepare(self) -> np.ndarray:
        data = self.series
        values, phases = self._columns(self.schema.features(data.measured).to(self.device))
        phases = phases if data.table.clock.periods else phases * torch.nan
        self.training_set = Examples(data, values, phases, self.plan["window"], self.plan["horizon"])
        self._scored = self.training_set.origins([VAL], SCORED)
        return self.training_set.origins([TRAIN])

    def train_dataloader(self) -> range:
        return range(int(np.clip(np.sum(self.series.part == TRAIN) // 512, 8, MOST_STEPS)))

    def on_train_start(self) -> None:
        fresh = not self._progress
        super().on_train_start()
        if fresh and self._progress and self.network.head.weight.any():
            self._progress |= {"start": self._weights(), "first": self._progress["loss"]}

    def training_step(self, batch: int) -> Tensor | None:
        loss = super().training_step(batch)
        if "start" in self._progress:
            self.trainer.optimizers[0].param_groups[0]["lr"] *= GENTLE
        return loss

    def batch_loss(self, examples: np.ndarray) -> Tensor:
        rng = np.random.default_rng([self.settings.seed, self.global_step, examples[0]])
        windows, truths = self.training_set.take(examples, [TRAIN])
        losses, weights = pinball(self.network, *varied(windows, truths, self.settings.sharpen, rng))
        return losses / weights

    def validation_loss(self) -> float:
        return min(self._losses_by_share().values()) if "start" in self._progress else self._loss()

    def conclude(self) -> None:
        """Keep as much of the change to trained weights as the validation range can vouch for; see `Network`.

        Then measure how the steps' errors are joined, each relative to its own distribution.
        """
        if "start" in self._progress:
            gain = self._progress["first"] / (self._progress["loss"] + 1e-300) - 1
            losses, trust = self._losses_by_share(), trusted_share(gain, 2 * len(self._scored) ** -0.5)
            self._go_back(self._progress["best"], trust * min(losses, key=losses.__getitem__))
        scores = []
        for some in np.array_split(self.training_set.origins([TRAIN, VAL], SCORED), SCORED // CHUNK):
            if len(some):
                windows, truths = self.training_set.take(some, [TRAIN, VAL])
                z, unit = self.network(windows)
                score = (asinh(truths / unit) - z[..., MEDIAN]) / (z[..., -3] - z[..., 2])
                scores.append(score.unflatten(0, (len(some), -1)).mT)
        self._copula = Copula.fit(torch.cat(scores).numpy(force=True))

    def finish(self) -> None:
        super().finish()
        if self.calibration is not None and hasattr(self, "_copula"):
            self.calibration = replace(self.calibration, copula=self._copula)

    def _loss(self) -> float:
        pieces = np.array_split(self._scored, 1 + len(self._scored) // CHUNK)
        sums = [torch.stack(pinball(self.network, *self.training_set.take(some, [VAL]))) for some in pieces]
        return float(torch.div(*torch.stack(sums).sum(0)))

    def _losses_by_share(self) -> dict[float, float]:
        present, losses = self._weights(), {}
        for share in SHARES:
            self._go_back(present, share)
            losses[share] = self._loss()
        self.network.load_state_dict(present)
        return losses

    def _go_back(self, weights: dict[str, Tensor], share: float) -> None:
        """Take these weights, with only a share of their change since the start."""
        start = self._progress["start"]
        self.network.load_state_dict({key: start[key].to(one).lerp(one, share) for key, one in weights.items()})


def _knots(quantiles: np.ndarray) -> np.ndarray:
    """Between the quantiles and beyond them the root is linear in the log-odds, so the tails have every moment."""
    roots = interpolate(np.sign(quantiles) * np.sqrt(np.abs(quantiles)), QUANTILES, LOGITS)
    return roots * np.abs(roots)

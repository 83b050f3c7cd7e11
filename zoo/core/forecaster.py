"""The base of every model: its life from settings, through a fit, to a checkpoint and forecasts."""

import logging
from collections.abc import Iterable
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
import pandas as pd
import pytorch_lightning
import torch
from torch import Tensor, nn

from datamodules.errors import UserError, check_choice, check_number
from datamodules.loading import Data
from datamodules.module import SeriesData
from datamodules.splits import TEST, TRAIN
from zoo.forecasting.calibration import Calibration, validation_forecasts
from zoo.forecasting.contract import Noise, SequenceMap, State
from zoo.forecasting.forecasts import Forecasts, forecast_rows
from zoo.forecasting.history import History, read_history
from zoo.forecasting.prediction import last_segments, outlook, warn_of_held_inputs
from zoo.forecasting.sampling import sample
from zoo.forecasting.scaler import POWERS, Scaler
from zoo.forecasting.schema import Schema
from zoo.storage.checkpoint import FORMAT, KEY, plain, record_of, write_checkpoint

log = logging.getLogger(__name__)

MOST_STEPS = 10_000_000


class Forecaster(SequenceMap):
    """A model that takes its columns and scaling from the data that it is fitted on.

    A subclass writes `forward`, and as it needs them `choose`, `build` and `learn`. As it stands, a fit is
    one epoch of one empty step, after `learn`; `zoo.core.descent.Descent` trains by gradient instead.

    Args:
        transform: Of the targets: `none`, `sqrt`, `log`, or `auto`, which takes the root of a series whose
            steps grow with its level.
        nonnegative: Whether forecasts stop at zero; `auto` says so of counts and of amounts like rain.
        seed: The seed of the weights and of the order of batches.

    Attributes:
        name: The word after `model=`.
        plan: What `choose` took from the data, in plain values.
        calibration: The held-out errors, once the fit has ended.
        calibrates: Set it to False for a fit whose intervals nobody will ask for.
    """

    name: ClassVar[str]

    def __init__(self, transform: str = "auto", nonnegative: bool | str = "auto", seed: int = 0) -> None:
        super().__init__()
        self.save_hyperparameters(logger=False)
        self.hparams.update(plain(dict(self.hparams)))
        check_choice("model.transform", transform, ["auto", *POWERS])
        check_choice("model.nonnegative", str(nonnegative).lower(), ["auto", "true", "false"])
        check_number("seed", self.settings.seed, 0, 2**32, whole=True)
        self.plan: dict[str, Any] = {}
        self.calibration: Calibration | None = None
        self.calibrates = True
        self.finished = False
        # DDP refuses a module without a parameter that takes gradients.
        self.placeholder = nn.Parameter(torch.zeros(1))

    @property
    def settings(self) -> Any:
        """The constructor's arguments, as attributes."""
        return self.hparams

    @property
    def bound(self) -> bool:
        """Whether the model has met data."""
        return hasattr(self, "schema")

    @property
    def uses_calendar(self) -> bool:
        """Whether forecasts depend on the date."""
        return False

    @property
    def warmup(self) -> int:
        """The rows that the model had read before the first one that it was fitted on."""
        return min(self.plan.get("warmup", 1), self.schema.fitted_rows // 6)

    # What a model defines

    def reads(self, data: SeriesData) -> list[str]:
        """The columns that the model will read."""
        return list(data.inputs)

    def choose(self, data: SeriesData) -> dict[str, Any]:
        """The `plan`: sizes and settings that depend on the data."""
        return {}

    def build(self) -> None:
        """Create the parameters and buffers, from `schema` and `plan` alone."""

    def learn(self, data: SeriesData) -> None:
        """Whatever is fitted in one go, before any gradient step."""

    def diagnostics(self, data: SeriesData) -> dict[str, float]:
        """Figures of the model's own, for `metrics.json`."""
        return {}

    # What a model with a closed-form readout defines, so that it can be refitted as data arrives

    def design(self, inputs: Tensor, state: State | None = None) -> Tensor:
        """The regressors [batch, time, width], ones first, that `step_weights` turn into the encoded forecast."""
        raise NotImplementedError

    def step_weights(self) -> Tensor:
        """The weights of the first lead, [width, targets]."""
        raise UserError(
            f"model={self.name} is not one linear readout, so it has no sums to update on a sliding window. "
            "Use esn, desn or linear, or fit once with window=0."
        )

    def set_step_weights(self, weights: Tensor) -> None:
        """Replace `step_weights`."""
        raise NotImplementedError

    def noise(self, paths: int, steps: int, rng: np.random.Generator) -> Noise:
        """The one-step errors of sample paths: by default like those on the validation range."""
        if self.calibration is None:
            raise UserError("This model's fit did not finish, so its errors are not known. Resume it, or fit again.")
        return self.calibration.noise(paths, steps, rng, self.device)

    # Forecasts

    def predict(self, data: Data, horizon: int | None = None, level: float = 0.9, **options: Any) -> pd.DataFrame:
        """Forecast the steps after the end of each series in `data`.

        Args:
            data: A DataFrame, Series or array, a path, or the name of a data set.
            horizon: The number of steps; by default the longest trained lead.
            level: The share of outcomes that `lower` and `upper` should enclose.
            options: The reader's settings, such as `time` and `id`; `target` or `inputs` name the model's
                columns where the data calls them otherwise.

        Returns:
            A table with the columns time, target, lead, forecast, lower, upper, p_extreme, and id for many series.
        """
        history = self.read(data, **options)
        horizon = self.schema.leads[-1] if horizon is None else plain(horizon)
        check_number("horizon", horizon, 1, MOST_STEPS, whole=True)
        check_level(level)
        if self.schema.rolls and not set(range(1, horizon + 1)) <= set(self.schema.leads):
            warn_of_held_inputs(self)
        spans = last_segments(history)
        if (rows := min(stop - start for start, stop in spans)) < self.warmup:
            log.warning("A history of %d rows can give poor forecasts: the model is used to %d.", rows, self.warmup)
        tables = [self.outlook(history, span, horizon, level).to_frame() for span in spans]
        return pd.concat(tables, ignore_index=True)

    def sample(
        self, data: Data, horizon: int | None = None, paths: int | None = None, seed: int = 0, **options: Any
    ) -> np.ndarray:
        """Possible futures [path, time, target]: rollouts that add a random error at every step.

        They follow the end of each series, or for a stochastic system, start with each trajectory's test range.

        Args:
            data: As for `predict`.
            horizon: The number of steps; by default the test range's, or else 100.
            paths: Their number in all; path i continues series i modulo the number of series. By default one
                for each of many series, and 100 for a single one.
            seed: The same seed gives the same paths.
            options: As for `predict`; and `test_size`, to start that far before each series' end.
        """
        return sample(self, data, horizon, paths, seed, **options).paths

    def read(self, data: Data, **options: Any) -> History:
        """Find the model's inputs in the user's data."""
        self._check_bound()
        return read_history(self.schema, data, self.uses_calendar, **options)

    def outlook(self, history: History, span: tuple[int, int], horizon: int, level: float) -> Forecasts:
        """The forecasts that follow the rows `span` of one series."""
        return outlook(self, self.calibration, history, span, horizon, level)

    def backtest(self, data: SeriesData, level: float = 0.9) -> Forecasts:
        """Forecast every row of the test range at every lead, as if each truth arrived in its time."""
        self._check_bound()
        check_level(level)
        return self._with_bands(forecast_rows(self, data, np.flatnonzero(data.part == TEST)), level)

    def validate(self, data: SeriesData, level: float = 0.9) -> Forecasts:
        """As `backtest`, for the validation range, without what the final refit learned from it."""
        return self._with_bands(validation_forecasts(self, data), level)

    def _with_bands(self, forecasts: Forecasts, level: float) -> Forecasts:
        if self.calibration is None:
            return forecasts
        return replace(forecasts, bands=self.calibration.bands(self, forecasts, level))

    # The fit

    def bind(self, data: SeriesData) -> None:
        """Take the columns and the scaling from `data`. A fitted model keeps its plan and its weights."""
        schema = Schema.of(data, self.reads(data))
        warm = self.bound
        if warm:
            self._check_same_task(schema)
        self.schema, self.calibration, self.finished = schema, None, False
        self._new_scalers()
        table, train = data.measured, data.part == TRAIN
        for name in dict.fromkeys(schema.inputs + schema.target):
            is_target, (column,) = name in schema.target, table.locate([name])
            source = data.table if is_target else table
            values = source.values[train & table.observed[:, column], column]
            rules = (self.settings.transform, self.settings.nonnegative) if is_target else ("none", False)
            if not len(values):
                raise UserError(f"{name!r} has no value in the training range. Leave it out of data.inputs.")
            for scaler, names in ((self.input_scaler, schema.inputs), (self.target_scaler, schema.target)):
                if name in names:
                    scaler.fit(names.index(name), name, values, *rules)
        if not warm:
            self.plan = plain(self.choose(data))
            self._build_seeded()

    def start_from(self, other: "Forecaster") -> "Forecaster":
        """Take a fitted model's weights, so that the next fit fine-tunes them. Returns this model."""
        self.restore(other.record())
        try:
            self.load_state_dict(other.state_dict())
        except RuntimeError:
            raise UserError("The settings change the size of the model to start from. Leave its sizes alone.") from None
        return self

    def setup(self, stage: str) -> None:
        if stage == "fit":
            self.bind(self.series)

    @property
    def series(self) -> SeriesData:
        """The data of the running fit."""
        data = getattr(self.trainer, "datamodule", None)
        if not isinstance(data, SeriesData):
            raise UserError("Fit on a data module: Trainer().fit(model, datamodules.SeriesData(...)).")
        return data

    @property
    def epochs(self) -> int:
        """The most that the running fit takes."""
        return 1

    def train_dataloader(self) -> Iterable[Any]:
        return [0]

    def configure_optimizers(self) -> Any:
        return None

    def on_train_start(self) -> None:
        if self.finished:
            self.trainer.should_stop = True
        else:
            with torch.no_grad():
                self.learn(self.series)

    def training_step(self, batch: Any) -> Tensor:
        return 0 * self.placeholder.sum()

    def on_train_epoch_end(self) -> None:
        self.finish()
        if self.calibration is not None:
            self.log("val/loss", self.calibration.loss)

    def on_train_end(self) -> None:
        if not self.finished:
            self.finish()

    def finish(self) -> None:
        """End the fit. It runs inside the last epoch, so that Lightning's own checkpoint is complete."""
        if self.calibrates:
            self.calibration = Calibration.fit(self, self.series)
        self.finished = self.trainer.should_stop = True

    def test_step(self, data: SeriesData) -> None:
        self.log("test/rmse", self.backtest(data).rmse, batch_size=1)

    # Checkpoints

    def save(self, path: str | Path) -> None:
        """Write a checkpoint that `zoo.load` and `load_from_checkpoint` open."""
        self._check_bound()
        checkpoint = {
            "state_dict": {key: value.cpu() for key, value in self.state_dict().items()},
            "hyper_parameters": dict(self.hparams),
            "pytorch-lightning_version": pytorch_lightning.__version__,
            KEY: self.record(),
        }
        write_checkpoint(checkpoint, path)

    def record(self) -> dict[str, Any]:
        """All that a checkpoint needs besides the settings and the tensors."""
        return {
            "format": FORMAT,
            "model": self.name,
            "schema": plain(asdict(self.schema)),
            "plan": self.plan,
            "calibration": self.calibration and self.calibration.to_plain(),
            "finished": self.finished,
        }

    def restore(self, record: dict[str, Any]) -> None:
        """Take the shape that `record` describes, ready for its tensors."""
        if record["model"] != self.name:
            raise UserError(f"The checkpoint holds a model={record['model']}, not {self.name}. Use zoo.load.")
        self.schema, self.plan, self.finished = Schema(**record["schema"]), record["plan"], record["finished"]
        self.calibration = record["calibration"] and Calibration.from_plain(record["calibration"])
        self._new_scalers()
        self._build_seeded()

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint[KEY] = self.record()

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.restore(record_of(checkpoint))

    def _new_scalers(self) -> None:
        self.input_scaler, self.target_scaler = Scaler(len(self.schema.inputs)), Scaler(len(self.schema.target))

    def _build_seeded(self) -> None:
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(self.settings.seed)
            self.build()

    def _check_bound(self) -> None:
        if not self.bound:
            raise UserError("The model is not fitted. Use zoo.fit, or Trainer().fit(model, datamodule).")

    def _check_same_task(self, new: Schema) -> None:
        old = self.schema
        shapes = [(len(s.inputs), len(s.target), s.fed, s.leads, len(s.clock.periods)) for s in (old, new)]
        if shapes[0] != shapes[1] or not old.clock.agrees(new.clock):
            raise UserError(
                f"The model to start from reads {old.inputs} and forecasts {old.target} at leads {old.leads}, at "
                f"a step of {old.clock}. This data gives {new.inputs}, {new.target}, {new.leads} and {new.clock}. "
                "Match their numbers and the step, or train a new model."
            )


def check_level(level: float) -> None:
    """Refuse an impossible coverage."""
    check_number("level", level, 0.01, 0.999)

"""A model under Lightning's Trainer: from meeting its data to the end of its fit."""

import logging
from collections.abc import Callable, Iterable
from typing import Any

import pandas as pd
import torch
from pytorch_lightning.callbacks import Checkpoint
from torch import Tensor, nn

from datamodules.errors import UserError
from datamodules.module import SeriesData
from datamodules.splits import TRAIN
from zoo.forecasting.backtest import validation_forecasts, validation_loss
from zoo.forecasting.contract import NEEDS_64_BITS
from zoo.forecasting.derived import Derived, entry
from zoo.forecasting.held_out import calibrate
from zoo.forecasting.scaler import Scaler
from zoo.forecasting.schema import Schema
from zoo.forecasting.seen import fingerprint, without_seen_validation
from zoo.forecasting.view import View, view
from zoo.plain import plain
from zoo.storage.migrations import KEY
from zoo.storage.stored import Stored
from zoo.training.stand_in import guard_rollouts
from zoo.training.task import completed, known_inputs, others_help, stop_at_zero, task_of

log = logging.getLogger(__name__)


class Resumption(Checkpoint):
    """A callback whose checkpoints only serve to resume the very same fit. Nobody forecasts with them."""

    saving = False


class Lifecycle(Stored):
    """As it stands, a fit is `learn`, then one epoch of one empty step."""

    shares_scaling: Any = False
    """Whether all columns are one quantity, and so are scaled alike."""
    reads: Callable[[SeriesData], list[str]]
    choose: Callable[[SeriesData], dict[str, Any]]
    learn: Callable[[SeriesData], None]

    def __init__(self) -> None:
        super().__init__()
        # DDP refuses a module without a parameter that takes gradients.
        self.placeholder = nn.Parameter(torch.zeros(1))
        self._view: View | None = None

    def bind(self, data: SeriesData) -> None:
        """Take the columns and the scaling from `data`. A fitted model keeps its plan and its weights."""
        data, warm = data.source if isinstance(data, View) else data.learnable(), self.bound
        schema = task_of(data, *self.derives(data), self.scale_free, self.settings.nonnegative)
        if warm:
            self.check_task(schema)
        self._view = viewed = view(schema, data, fitting=True)
        self.schema, self.calibration, self.finished = completed(schema, viewed), None, False
        self.stand_in = None
        self.fit_scalers(viewed, self.plan.get("transform", "none" if self.shares_scaling else "auto"))
        self.seen = self.inherited()
        if self.seen and self.calibrates and without_seen_validation(self.seen, data) is None:
            log.warning("The checkpoint has already seen the validation rows, so intervals may be too narrow.")
        if self.calibrates:
            self.seen.append(fingerprint(data))
        if not warm:
            self.plan = plain(self.choose(viewed))
            self.build_seeded()

    def check_task(self, new: Schema) -> None:
        """Refuse to train further on a task that the weights do not fit."""
        _check_same_task(self.schema, new)

    def derives(self, data: SeriesData) -> tuple[list[str], Derived]:
        """The user's columns that the model reads as they are, and those that are made for it."""
        reads, derived = known_inputs(data, self.reads(data))
        if self.reads_others != "auto":
            kind = "level" * bool(self.reads_others)
        elif self.bound:
            kind = "gap" * any(one[0] == "gap" for one in self.schema.derived.values())
        else:
            kind = "gap" * ({*data.target} <= {*reads} and others_help(data, self.settings.nonnegative))
        return reads, derived | {key: one for name in data.target if kind for key, one in entry(kind, name).items()}

    def fit_scalers(self, data: SeriesData, transform: str) -> None:
        """With this transform, unless the user has chosen one."""
        transform = transform if self.settings.transform == "auto" else self.settings.transform
        self.input_scaler, self.target_scaler = _scalers(self.schema, data, transform, self.settings.nonnegative)
        if self.shares_scaling:
            self.input_scaler.pool()
            self.target_scaler.pool()

    def inherited(self) -> list[dict[str, Any]]:
        """The fingerprints of the fits that the next one builds on."""
        return [one | {"inherited": True} for one in self.seen]

    @property
    def series(self) -> View:
        """The data of the running fit, as the model meets it."""
        if self._view is None:
            self._view = view(self.schema, self._data_module().learnable(), fitting=True)
        return self._view

    def _data_module(self) -> SeriesData:
        data = getattr(self.trainer, "datamodule", None)
        if not isinstance(data, SeriesData):
            raise UserError("Fit on a data module: Trainer().fit(model, datamodules.SeriesData(...)).")
        return data

    @property
    def epochs(self) -> int:
        """The most that the running fit takes."""
        return 1

    def reopen(self) -> None:
        """Prepare a finished fit, which was loaded with more epochs to go, to train on if it can."""

    def finish(self) -> None:
        """End the fit. It runs inside the last epoch, so that Lightning's own checkpoint is complete."""
        self.stand_in = None
        if self.calibrates:
            self.calibration = calibrate(self, self.series)
            if self.schema.rolls and self.measured_steps > 1:
                guard_rollouts(self, self.series)
        self.finished = self.trainer.should_stop = True

    def setup(self, stage: str) -> None:
        if self.trainer.strategy.root_device.type == "mps":
            raise UserError(NEEDS_64_BITS)
        if stage == "fit":
            self.bind(self._data_module())
            self.train()
        self.check_bound()

    def train_dataloader(self) -> Iterable[Any]:
        return [0]

    def configure_optimizers(self) -> Any:
        return None

    def on_fit_start(self) -> None:
        if self.finished and not self._resumptions():
            self.reopen()

    def on_train_start(self) -> None:
        if self.finished:
            self.trainer.should_stop = True
        else:
            with torch.no_grad(), torch.autocast(self.device.type, enabled=False):
                self.learn(self.series)

    def training_step(self, batch: Any) -> Tensor | None:
        # A gradient scaler refuses a step that has a loss and nothing to update.
        return None if getattr(self.trainer.precision_plugin, "scaler", None) else 0 * self.placeholder.sum()

    def on_train_epoch_end(self) -> None:
        if not self.finished:
            self.finish()
        if self.calibration is not None:
            self.log("val/loss", self.calibration.loss)

    def on_train_end(self) -> None:
        if not self.finished:
            self.finish()

    def on_fit_end(self) -> None:
        """A Trainer that has no epoch left calls none of the hooks between."""
        if self.calibration is None and self.calibrates:
            self.calibration = calibrate(self, self.series)

    def teardown(self, stage: str) -> None:
        self._view = None

    def validation_step(self, data: SeriesData) -> None:
        if self.trainer.sanity_checking:  # nothing has been learned yet
            return
        with torch.autocast(self.device.type, enabled=False):
            scores = {"val/loss": validation_loss(self, data), "val/rmse": validation_forecasts(self, data).rmse}
        self.log_dict(scores, batch_size=1)

    def test_step(self, data: SeriesData) -> None:
        with torch.autocast(self.device.type, enabled=False):
            self.log("test/rmse", self.backtest(data).rmse, batch_size=1)

    def predict_step(self, data: SeriesData) -> pd.DataFrame:
        """`predict` for the steps after the data's end."""
        with torch.autocast(self.device.type, enabled=False):
            return self.predict(data.dataset, target=data.target, inputs=self.schema.given)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """A checkpoint from the middle of a fit gets the errors of its own weights."""
        super().on_save_checkpoint(checkpoint)
        wanted = self.calibration is None and self.calibrates and not any(one.saving for one in self._resumptions())
        if wanted and self._trainer is not None and self.trainer.global_step:
            checkpoint[KEY]["calibration"] = calibrate(self, self.series).to_plain()

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_load_checkpoint(checkpoint)
        self._view = None
        if self._trainer is not None and self.trainer.state.fn == "fit" and not self.finished:
            self.calibration = None  # it would go stale

    def _resumptions(self) -> list[Resumption]:
        callbacks = [] if self._trainer is None else self.trainer.checkpoint_callbacks
        return [one for one in callbacks if isinstance(one, Resumption)]


def _scalers(schema: Schema, data: SeriesData, transform: str, nonnegative: bool | str) -> tuple[Scaler, Scaler]:
    """Those of the inputs and of the targets. A target that is also an input is scaled alike in both."""
    scalers, table = (Scaler(len(schema.inputs)), Scaler(len(schema.target))), data.measured
    viewed, panel = view(schema, data), bool(schema.panel and schema.fed)
    floors = stop_at_zero(viewed.source, nonnegative)
    for name in dict.fromkeys(schema.inputs + schema.target):
        is_target, (column,) = name in schema.target, table.locate([name])
        values = (data.table if is_target else table).values[:, column]
        trained = values[(data.part == TRAIN) & table.observed[:, column] & (viewed.weights > 0)]
        if not len(trained):
            raise UserError(f"{name!r} has no value in the training range. Leave it out of data.inputs.")
        bounded = is_target and floors[schema.target.index(name)]
        for scaler, names in zip(scalers, (schema.inputs, schema.target), strict=True):
            if name in names:
                scaler.fit(
                    names.index(name),
                    name,
                    trained,
                    transform if is_target else "none",
                    bounded,
                    panel,
                )
    return scalers


def _check_same_task(old: Schema, new: Schema) -> None:
    shapes = [(len(s.inputs), len(s.target), s.fed, s.leads, len(s.clock.periods)) for s in (old, new)]
    if shapes[0] != shapes[1] or not old.clock.agrees(new.clock):
        raise UserError(
            f"The model to start from reads {old.inputs} and forecasts {old.target} at leads {old.leads}, at "
            f"a step of {old.clock}. This data gives {new.inputs}, {new.target}, {new.leads} and {new.clock}. "
            "Match their numbers and the step, or train a new model."
        )

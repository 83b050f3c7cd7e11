"""One trial of a search: fit with some settings, and score on rows that precede the test range."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import optuna
import torch
from optuna.study import StudyDirection
from optuna.trial import FrozenTrial, TrialState
from pytorch_lightning import LightningModule, Trainer
from pytorch_lightning.callbacks import Checkpoint

from datamodules.errors import UserError, check_choice, check_number
from datamodules.module import SeriesData
from datamodules.splits import TEST, VAL
from datamodules.threshold import beyond
from zoo.core.forecaster import Forecaster
from zoo.evaluation.rollouts import ForecastRollouts
from zoo.evaluation.scores import score
from zoo.forecasting.backtest import validation_forecasts
from zoo.forecasting.contract import held_out
from zoo.forecasting.forecasts import Forecasts, Request
from zoo.reservoir import Diverged
from zoo.storage.registry import create
from zoo.training.trainer import train

ON_EXTREMES = ("extreme_rmse", "brier", "auc_pr")
OBJECTIVES = ("rmse", "closed_loop", *ON_EXTREMES)
ROLLOUTS = 128
REPORT_EVERY = 4


@dataclass(frozen=True)
class Objective:
    """What a search optimises. It holds no row of the test range.

    Attributes:
        name: `rmse` at the trained leads, `closed_loop` over `horizon` steps, or a score on extremes.
        horizon: The steps of a closed loop.
        splits: Rolling folds, each scored on its own test range; or the data, scored on its validation range.
        part: The part of each split that is scored.
    """

    name: str
    horizon: int
    splits: list[SeriesData]
    part: int

    @classmethod
    def of(cls, name: str, horizon: int, data: SeriesData, folds: int) -> "Objective":
        check_choice("objective", name, OBJECTIVES)
        check_number("horizon", horizon, 1, whole=True)
        check_number("folds", folds, 0, 6, whole=True)
        rolling = data.folds(folds) if data.is_short else []
        splits, part = (rolling, TEST) if rolling else ([data.before_test()], VAL)
        scored = np.concatenate([split.actual[split.part == part] for split in splits])
        if name in ON_EXTREMES and not beyond(scored, data.threshold, data.tail).any():
            raise UserError(f"objective={name} needs an extreme in the held-out rows. Choose a milder data.threshold.")
        return cls(name, horizon, splits, part)

    @property
    def direction(self) -> StudyDirection:
        return StudyDirection.MAXIMIZE if self.name == "auc_pr" else StudyDirection.MINIMIZE

    def value(self, models: list[Forecaster]) -> float | None:
        """The score of the splits' models, pooled over all their held-out rows."""
        pairs = list(zip(models, self.splits, strict=True))
        if self.name == "closed_loop":
            errors = [self._rollout_errors(*pair).ravel() for pair in pairs]
            return float(np.sqrt(np.nanmean(np.concatenate(errors) ** 2)))
        blocks = [self._forecasts(*pair) for pair in pairs]
        keys = ("first", "forecast", "actual", "threshold")
        joined: dict[str, Any] = {key: np.concatenate([getattr(one, key) for one in blocks]) for key in keys}
        bands = [one.bands for one in blocks if one.bands is not None]
        pooled = replace(blocks[0], **joined, losses={})
        pooled = replace(pooled, bands=np.concatenate(bands, 1) if bands else None)
        return score(pooled, models[0].schema)[self.name]

    def _forecasts(self, model: Forecaster, split: SeriesData) -> Forecasts:
        return (
            model.backtest(split) if self.part == TEST else validation_forecasts(model, split, Request.of(model.schema))
        )

    def _rollout_errors(self, model: Forecaster, split: SeriesData) -> np.ndarray:
        """It raises if a rollout overflows."""
        rollouts = ForecastRollouts(model, split, self.part, self.horizon, ROLLOUTS)
        model.schema.check_rollout(rollouts.steps)
        paths = rollouts.paths(model if self.part == TEST else held_out(model), rollouts.steps)
        Diverged.check(torch.from_numpy(paths))
        return paths - rollouts.truth


@dataclass(frozen=True)
class Task:
    """All that a worker needs for a trial. `earlier` trials set the bar for pruning."""

    model: str
    settings: dict[str, Any]
    trainer: dict[str, Any]
    objective: Objective
    earlier: list[FrozenTrial]


@dataclass(frozen=True)
class Outcome:
    """How a trial ended: its value, its validation losses by epoch, and the cause of a failure."""

    state: TrialState
    value: float | None
    curve: dict[int, float]
    cause: str | None = None


class _Pruning(Checkpoint):
    """Stops a fit whose validation loss is worse than the earlier trials' median at the same epoch.

    As a `Checkpoint` it is called after the model has logged.
    """

    def __init__(self, earlier: list[FrozenTrial]) -> None:
        pruner = optuna.pruners.MedianPruner(n_startup_trials=4, n_warmup_steps=2 * REPORT_EVERY)
        study = optuna.create_study(pruner=pruner, sampler=optuna.samplers.RandomSampler(0))
        study.add_trials(earlier)
        self.trial = study.ask()
        self.curve: dict[int, float] = {}

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        epoch = trainer.current_epoch + 1
        if epoch % REPORT_EVERY == 0 and not trainer.should_stop:
            self.curve[epoch] = float(trainer.callback_metrics["val/loss"])
            self.trial.report(self.curve[epoch], epoch)
            if self.trial.should_prune():
                raise optuna.TrialPruned


def run_trial(task: Task) -> Outcome:
    """A fit that diverges, or settings that are impossible, make a failed trial rather than an error."""
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    pruning, models = _Pruning(task.earlier), list[Forecaster]()
    try:
        for split in task.objective.splits:
            model = create(task.model, **task.settings)
            model.calibrates = task.objective.name in ("brier", "auc_pr")
            model.measured_steps = 1
            train(model, split, {"limit_val_batches": 0} | task.trainer, callbacks=[] if models else [pruning])
            models.append(model)
        value = task.objective.value(models)
    except optuna.TrialPruned:
        return Outcome(TrialState.PRUNED, None, pruning.curve)
    except UserError as error:
        return Outcome(TrialState.FAIL, None, pruning.curve, str(error))
    if value is None or not math.isfinite(value):
        return Outcome(TrialState.FAIL, None, pruning.curve, "The score is not finite.")
    return Outcome(TrialState.COMPLETE, value, pruning.curve)

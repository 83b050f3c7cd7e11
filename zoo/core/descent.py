"""Training by gradient: the schedule, clipping, early stopping and the best weights."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from datamodules.errors import UserError, check_number
from datamodules.module import SeriesData
from datamodules.splits import TRAIN
from zoo.core.forecaster import Forecaster
from zoo.training import fit

STALL_CUT = 0.3
"""The factor on the learning rate when the validation loss has stalled."""
MOST_EPOCHS = 200


class Descent(Forecaster):
    """Trains `self.network` with AdamW, and keeps the weights with the lowest validation loss.

    The learning rate falls along a cosine over the trainer's epochs, and is cut whenever the validation loss
    has stalled for half the patience. A subclass builds `network` and writes `prepare`, `batch_loss` and
    `validation_loss`.

    Args:
        learning_rate: The highest learning rate.
        batch_size: Examples in a batch, over all processes.
        weight_decay: AdamW's.
        patience: Stop after this many epochs without a better validation loss.
        clip: The largest norm of the gradient.
    """

    network: nn.Module
    training_set: Any = None

    def __init__(
        self,
        learning_rate: float = 0.01,
        batch_size: int = 512,
        weight_decay: float = 0.1,
        patience: int = 12,
        clip: float = 1.0,
        **shared: Any,
    ) -> None:
        super().__init__(**shared)
        check_number("model.learning_rate", self.settings.learning_rate, 0, above=True)
        check_number("model.batch_size", self.settings.batch_size, 1, 2**16, whole=True)
        check_number("model.weight_decay", self.settings.weight_decay, 0)
        check_number("model.patience", self.settings.patience, 1, whole=True)
        check_number("model.clip", self.settings.clip, 0, above=True)
        self.placeholder.requires_grad_(False)
        self._progress: dict[str, Any] = {}
        self._pool = np.empty(0, dtype=np.int64)
        self._planned: int | None = None
        self._validated_at = (-1, math.nan)

    def prepare(self) -> np.ndarray:
        """Keep what the two losses need in `self.training_set`, and return the training examples' numbers."""
        raise NotImplementedError

    def batch_loss(self, examples: np.ndarray) -> Tensor:
        raise NotImplementedError

    def validation_loss(self) -> float:
        raise NotImplementedError

    def starting_loss(self) -> float:
        """The validation loss that the first epoch has to beat."""
        return self.validation_loss()

    def conclude(self) -> None:
        """Whatever follows the return to the best weights, while `training_set` is still at hand."""

    def bind(self, data: SeriesData) -> None:
        super().bind(data)
        self._progress = {}

    def train_dataloader(self) -> range:
        """Step numbers, 8 to 80 an epoch by the length of the data: `training_step` slices its batch from tensors."""
        return range(int(np.clip(np.sum(self.series.part == TRAIN) // 512, 8, 80)))

    def _reopen(self) -> None:
        self.finished = False
        self.calibration = None

    def configure_optimizers(self) -> torch.optim.Optimizer:
        settings = self.settings
        self._trained = list(self.network.parameters())
        # A fused step unscales the gradients itself, which is too late for clipping them.
        fused = getattr(self.trainer.precision_plugin, "scaler", None) is None
        options = {"betas": (0.9, 0.99), "weight_decay": settings.weight_decay, "fused": fused}
        return torch.optim.AdamW(self._trained, settings.learning_rate, **options)

    def configure_gradient_clipping(self, optimizer: Any, *limit: Any, **named: Any) -> None:
        by_value = self.trainer.gradient_clip_algorithm == "value"
        clip = nn.utils.clip_grad_value_ if by_value else nn.utils.clip_grad_norm_
        clip(self._trained, self.trainer.gradient_clip_val or self.settings.clip, foreach=True)

    def on_train_start(self) -> None:
        if self.finished:
            self.trainer.should_stop = True
            return
        self._planned = None
        self._validated_at = (-1, math.nan)
        with torch.no_grad():
            if not self._progress:
                fit.learn(self, self.series)
            self._pool = self.prepare()
            if not self._progress:
                self._progress = {"loss": self.starting_loss(), "stalled": 0, "cut": 1.0, "best": self._weights()}

    def plan_epoch(self) -> None:
        """The batches follow from the seed and the epoch alone, so a resumed fit equals an unbroken one."""
        self._planned = self.current_epoch
        rng = np.random.default_rng([self.settings.seed, self.current_epoch])
        steps = int(self.trainer.num_training_batches)
        ranks = self.trainer.world_size
        size = math.ceil(min(self.settings.batch_size, len(self._pool)) / ranks) * ranks
        drawn = rng.choice(self._pool, (steps, size), replace=steps * size > len(self._pool))
        self._batches = drawn[:, self.global_rank :: ranks]
        self._losses: list[Tensor] = []
        done = self.current_epoch + (np.arange(steps) + 0.5) / steps
        cosine = (1 + np.cos(np.pi * done / self.epochs).clip(-1, 1)) / 2
        self._rates = self.settings.learning_rate * done.clip(0, 1) * np.minimum(cosine, self._progress["cut"])

    def training_step(self, batch: int) -> Tensor | None:
        if self.finished:  # the Trainer's minimum holds a fit open that had ended
            return None
        if self._planned != self.current_epoch:
            self.plan_epoch()
        self.trainer.optimizers[0].param_groups[0]["lr"] = float(self._rates[batch])
        loss = self.batch_loss(self._batches[batch])
        self._losses.append(loss.detach())
        return loss

    def validation_step(self, data: SeriesData) -> None:
        if self._progress and self.training_set is not None:
            self.log("val/loss", self._present_loss(), batch_size=1)
        else:
            super().validation_step(data)

    def on_train_epoch_end(self) -> None:
        if self.finished or self._planned != self.current_epoch:
            return
        loss = self._present_loss()
        trained = float(self.trainer.strategy.reduce(torch.stack(self._losses).mean()))
        if not math.isfinite(trained + loss):
            raise UserError(
                f"The loss became {trained + loss} in epoch {self.current_epoch + 1}: the weights overflowed. "
                f"Lower model.learning_rate (now {self.settings.learning_rate}), or look for wild values in the data."
            )
        self.log_dict({"train/loss": trained, "val/loss": loss, "train/learning_rate": self._rates[-1]})
        progress = self._progress
        patience = self.settings.patience
        if loss < progress["loss"]:
            progress.update(loss=loss, stalled=0, best=self._weights())
        else:
            progress["stalled"] += 1
        if progress["stalled"] == math.ceil(patience / 2):
            progress["cut"] = STALL_CUT * self._rates[-1].item() / self.settings.learning_rate
        trainer = self.trainer
        done = self.current_epoch + 1
        may_stop = done >= (trainer.min_epochs or 0) and trainer.global_step >= (trainer.min_steps or 0)
        if done >= self.epochs or (may_stop and (progress["stalled"] >= patience or trainer.should_stop)):
            self._finish()

    def _finish(self) -> None:
        if self._progress:
            self.network.load_state_dict(self._progress["best"])
            with torch.no_grad():
                self.conclude()
        self._progress = {}
        self._pool = self._pool[:0].copy()
        self.training_set = None
        super()._finish()

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_save_checkpoint(checkpoint)
        checkpoint["descent"] = self._progress

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_load_checkpoint(checkpoint)
        self._progress = checkpoint.get("descent", {})

    @property
    def epochs(self) -> int:
        """The most that the running fit takes."""
        trainer = self.trainer
        if trainer.max_epochs is not None and trainer.max_epochs >= 0:
            return trainer.max_epochs
        steps = math.ceil(trainer.num_training_batches / trainer.accumulate_grad_batches)
        least = max(MOST_EPOCHS, trainer.min_epochs or 0, math.ceil((trainer.min_steps or 0) / steps))
        return math.ceil(trainer.max_steps / steps) if trainer.max_steps > 0 else least

    def _present_loss(self) -> float:
        """`validation_loss`, once for each state of the weights, and in the precision that forecasts will have."""
        if self._validated_at[0] != self.global_step:
            with torch.no_grad(), torch.autocast(self.device.type, enabled=False):
                self._validated_at = self.global_step, self.validation_loss()
        return self._validated_at[1]

    def _weights(self) -> dict[str, Tensor]:
        return {key: value.clone() for key, value in self.network.state_dict().items()}

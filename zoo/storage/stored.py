"""A model's way into a checkpoint, and back."""

from collections.abc import Callable, Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any, ClassVar, Self

import pytorch_lightning
import torch

from datamodules.errors import UserError
from zoo.forecasting.predictor import Predictor
from zoo.forecasting.scaler import Scaler
from zoo.forecasting.schema import Schema
from zoo.plain import plain
from zoo.storage.checkpoint import record_of, write_checkpoint
from zoo.storage.migrations import FORMAT, KEY
from zoo.uncertainty.calibration import Calibration


class Stored(Predictor):
    """A model is its settings, its tensors, and a record in plain values that says what shape those have."""

    name: ClassVar[str]
    build: Callable[[], None]
    stand_in: "Stored | None"

    def __init__(self) -> None:
        super().__init__()
        self.plan: dict[str, Any] = {}
        self.finished, self.seen, self.stand_in = False, [], None

    @property
    def settings(self) -> Any:
        return self.hparams

    @property
    def warmup(self) -> int:
        return min(self.plan.get("warmup", 1), self.schema.fitted_rows // 6)

    def save(self, path: str | Path) -> None:
        """Write a checkpoint that `zoo.load` and `load_from_checkpoint` open."""
        self.check_bound()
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
            "class": own_class(type(self)),
            "schema": plain(asdict(self.schema)),
            "plan": self.plan,
            "calibration": self.calibration and self.calibration.to_plain(),
            "seen": self.seen,
            "finished": self.finished,
            "stand_in": self.stand_in and {"settings": dict(self.stand_in.hparams), **self.stand_in.record()},
            "handover": self.handover,
        }

    def restore(self, record: dict[str, Any]) -> None:
        """Take the shape that `record` describes, ready for its tensors."""
        if record["model"] != self.name:
            raise UserError(f"The checkpoint holds a model={record['model']}, not {self.name}. Use zoo.load.")
        if record["class"] and record["class"][1] not in [cls.__qualname__ for cls in type(self).__mro__]:
            name = record["class"][1]
            raise UserError(
                f"The checkpoint holds a {name}, not a {type(self).__name__}. Use {name}.load_from_checkpoint."
            )
        self.schema, self.plan = Schema.from_plain(record["schema"]), dict(record["plan"])
        self.calibration = record["calibration"] and Calibration.from_plain(record["calibration"])
        self.finished, self.seen = record["finished"], list(record["seen"])
        self.input_scaler, self.target_scaler = Scaler(len(self.schema.inputs)), Scaler(len(self.schema.target))
        self.build_seeded()
        self.stand_in, self.handover = None, record["handover"]
        if stand_in := record["stand_in"]:
            from zoo.storage.registry import create  # which needs this class

            self.stand_in = create("linear", **stand_in["settings"]).requires_grad_(False)
            self.stand_in.restore(stand_in)

    def build_seeded(self) -> None:
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(self.settings.seed)
            self.build()

    def changed(self, **settings: Any) -> Self:
        """A new model of this class, with these settings over its own, and its weights if it is fitted."""
        model = type(self)(**dict(self.settings) | settings)
        if self.bound:
            model.restore(self.record())
            try:
                model.load_state_dict(self.state_dict())
            except RuntimeError:
                raise UserError(
                    "The settings change the size of the model to start from. Leave its sizes alone."
                ) from None
        return model

    def load_state_dict(self, state_dict: Mapping[str, Any], *args: Any, **kwargs: Any) -> Any:
        if not self.bound:
            raise UserError(
                "A model takes its shape, its columns and its errors from data, so weights alone cannot fill one that "
                "has met none. Keep it with model.save(path), and open it with zoo.load or load_from_checkpoint."
            )
        return super().load_state_dict(state_dict, *args, **kwargs)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint[KEY] = self.record()

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.restore(record_of(checkpoint))


def own_class(cls: type) -> list[str] | None:
    """The module and the name of a user's class; None for one of the zoo's."""
    return None if cls.__module__.startswith("zoo.models.") else [cls.__module__, cls.__qualname__]

"""From a model's name, settings or checkpoint to the model."""

from __future__ import annotations

import inspect
import pkgutil
from collections.abc import Collection
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

from pytorch_lightning import LightningModule

from datamodules.errors import UserError, check_choice, unknown
from zoo.resources import pretrained
from zoo.storage.checkpoint import KEY, read_checkpoint
from zoo.storage.stored import Stored, own_class

if TYPE_CHECKING:
    from zoo.core.forecaster import Forecaster


def model_names() -> list[str]:
    """One name for each file in `zoo/models`."""
    modules = pkgutil.iter_modules([str(Path(__file__).parents[1] / "models")])
    return [module.name for module in modules if not module.ispkg]


def model_class(name: str) -> type[Forecaster]:
    """The class behind `model=NAME`. Nothing outside `zoo/models` can be named."""
    check_choice("model", name, model_names())
    members = vars(import_module(f"zoo.models.{name}")).values()
    return next(one for one in members if isinstance(one, type) and vars(one).get("name") == name)


def default_settings(cls: type[Forecaster]) -> dict[str, Any]:
    """The constructor's arguments with their defaults, the shared ones included."""
    settings: dict[str, Any] = {}
    for base in cls.__mro__[: cls.__mro__.index(LightningModule)]:
        if "__init__" in vars(base):
            for key, parameter in inspect.signature(vars(base)["__init__"]).parameters.items():
                if parameter.default is not parameter.empty:
                    settings.setdefault(key, parameter.default)
    return settings


def check_settings(cls: type[Forecaster], settings: dict[str, Any]) -> None:
    """Refuse a key that the class does not have."""
    valid = default_settings(cls)
    for key in settings.keys() - valid.keys():
        raise unknown(f"key for model={cls.name}", f"model.{key}", [f"model.{one}" for one in valid])


def take_settings(settings: dict[str, Any], own: Collection[str], others: Collection[str]) -> dict[str, Any]:
    """Take a model's `own` keys out of the settings of a call from Python. The rest must be among the `others`."""
    for key in settings.keys() - {*own, *others}:
        raise unknown("setting", key, dict.fromkeys([*own, *others]))
    return {key: settings.pop(key) for key in own if key in settings}


def create(name: str, **settings: Any) -> Forecaster:
    """A model that is not fitted yet."""
    check_settings(cls := model_class(name), settings)
    return cls(**settings)


def stored_class(record: dict[str, Any], source: str = "The checkpoint") -> type[Forecaster]:
    """The class that wrote a record. A user's own is sought among those already defined: nothing is imported."""
    if not record.get("class"):
        return model_class(record.get("model", ""))
    module, name = record["class"]
    defined, found = [Stored], []
    while defined:
        defined += (cls := defined.pop(0)).__subclasses__()
        found += [cls] * (cls.__qualname__ == name and own_class(cls) is not None)
    exact = [cls for cls in found if cls.__module__ == module]
    if not exact and len(set(found)) != 1:
        raise UserError(
            f"{source} holds a {name}, your own class from the module {module}. A checkpoint runs no code, so "
            f"import or define that class first, or use {name}.load_from_checkpoint."
        )
    return cast("type[Forecaster]", (exact or found)[-1])


def load(checkpoint: str | Path) -> Forecaster:
    """Open a checkpoint, a run folder, or a pretrained model by its name. No code in the file is run."""
    path = Path(checkpoint).expanduser()
    if str(checkpoint) in pretrained() and not path.is_file():
        path = pretrained()[str(checkpoint)]
    elif path.is_dir():
        path = path / "model.ckpt"
    if not path.is_file():
        if path.suffix or len(path.parts) > 1:
            raise UserError(f"There is no checkpoint at {path}. Give a run's model.ckpt, or a name from `zoo list`.")
        raise unknown("pretrained model", checkpoint, pretrained())
    stored = read_checkpoint(path)
    cls = stored_class(stored[KEY], str(path))
    try:
        model = cls(**stored["hyper_parameters"])
        model.restore(stored[KEY])
        model.load_state_dict(stored["state_dict"])
    except (LookupError, TypeError, ValueError, RuntimeError, AttributeError) as error:
        cause = str(error).splitlines()[0] if str(error) else type(error).__name__
        raise UserError(f"{path} is damaged, or not from this release, and cannot be used: {cause}") from None
    return model.eval()

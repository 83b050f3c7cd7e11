"""From a model's name or settings to the model. Classes are found by name, so none is imported here."""

import inspect
import pkgutil
from collections.abc import Collection
from importlib import import_module
from pathlib import Path
from typing import Any

from pytorch_lightning import LightningModule

from datamodules.errors import UserError, check_choice, unknown


def model_names() -> list[str]:
    """One name for each file in `zoo/models`."""
    modules = pkgutil.iter_modules([str(Path(__file__).parents[1] / "models")])
    return [module.name for module in modules if not module.ispkg]


def model_class(name: str) -> Any:
    """The class behind `model=NAME`. Nothing outside `zoo/models` can be named."""
    check_choice("model", name, model_names())
    members = vars(import_module(f"zoo.models.{name}")).values()
    return next(one for one in members if isinstance(one, type) and vars(one).get("name") == name)


def default_settings(cls: Any) -> dict[str, Any]:
    """The constructor's arguments with their defaults, the shared ones included."""
    settings: dict[str, Any] = {}
    for base in cls.__mro__[: cls.__mro__.index(LightningModule)]:
        if "__init__" in vars(base):
            for key, parameter in inspect.signature(vars(base)["__init__"]).parameters.items():
                if parameter.default is not parameter.empty:
                    settings.setdefault(key, parameter.default)
    return settings


def check_settings(cls: Any, settings: dict[str, Any]) -> None:
    """Refuse a key that the class does not have."""
    valid = default_settings(cls)
    for key in settings.keys() - valid.keys():
        raise unknown(f"key for model={cls.name}", f"model.{key}", [f"model.{one}" for one in valid])


def take_settings(settings: dict[str, Any], own: Collection[str], others: Collection[str]) -> dict[str, Any]:
    """Take a model's `own` keys out of the settings of a call from Python. The rest must be among the `others`."""
    for key in settings.keys() - {*own, *others}:
        raise unknown("setting", key, dict.fromkeys([*own, *others]))
    return {key: settings.pop(key) for key in own if key in settings}


def create(name: str, **settings: Any) -> Any:
    """A model that is not fitted yet."""
    check_settings(cls := model_class(name), settings)
    return cls(**settings)


def stored_class(record: dict[str, Any], source: str = "The checkpoint") -> Any:
    """The class that wrote a record. A user's own is sought among those already defined: nothing is imported."""
    if not record.get("class"):
        return model_class(record.get("model", ""))
    module, name = record["class"]
    defined: list[type] = [LightningModule]
    for cls in defined:
        defined += cls.__subclasses__()
    found = [cls for cls in defined if cls.__qualname__ == name and own_class(cls) and hasattr(cls, "traits")]
    exact = [cls for cls in found if cls.__module__ == module]
    if not exact and len(set(found)) != 1:
        raise UserError(
            f"{source} holds a {name}, your own class from the module {module}. A checkpoint runs no code, so "
            f"import or define that class first, or use {name}.load_from_checkpoint."
        )
    return (exact or found)[-1]


def own_class(cls: type) -> list[str] | None:
    """The module and the name of a user's class; None for one of the zoo's."""
    return None if cls.__module__.startswith("zoo.models.") else [cls.__module__, cls.__qualname__]

"""Fitting a model from Python."""

from typing import Any

from datamodules.errors import UserError, unknown
from datamodules.keys import TASK_KEYS
from datamodules.loading import Data, is_named, option_keys
from datamodules.module import SeriesData
from zoo.core.forecaster import Forecaster
from zoo.storage.registry import default_settings, model_class
from zoo.training.trainer import train


def fit(
    model: str | Forecaster,
    data: Data | SeriesData,
    *,
    trainer: dict[str, Any] | None = None,
    **settings: Any,
) -> Forecaster:
    """Fit a model, and return it.

    Args:
        model: A name such as "esn", or a model. A fitted one is left as it is, and a copy is trained further.
        data: A DataFrame, Series or array, a path, a name from `zoo list`, a `Dataset`, or a `SeriesData`.
        trainer: Arguments of Lightning's Trainer, such as {"max_epochs": 20}.
        settings: The `model.*` and `data.*` keys without their prefix, such as `target="cases"` or `units=300`.
            `seed` is the model's. Only a named data set keeps a test range aside, unless `test_size` is given.
    """
    cls = model_class(model) if isinstance(model, str) else type(model)
    own = default_settings(cls)
    others = [] if isinstance(data, SeriesData) else [*TASK_KEYS, *option_keys(data)]
    for key in settings.keys() - {*own, *others}:
        raise unknown("setting", key, dict.fromkeys([*own, *others]))
    for_model = {key: settings.pop(key) for key in own if key in settings}
    if isinstance(model, str):
        model = cls(**for_model)
    elif model.bound:
        model = cls(**(dict(model.settings) | for_model)).start_from(model)
    elif for_model:
        raise UserError(f"Give {', '.join(for_model)} to the model's constructor, or give the model by its name.")
    if not isinstance(data, SeriesData):
        if not is_named(data):
            settings.setdefault("test_size", 0)
        data = SeriesData(data, **settings)
    train(model, data, trainer)
    return model.eval()

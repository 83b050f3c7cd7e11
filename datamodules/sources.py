"""The data sets that have a name.

A source is a function in `datamodules.published` or `datamodules.systems` under the `source` decorator. Its
name is the data set's, its keyword arguments are further `data.*` keys, and the first line of its docstring
describes it.
"""

import importlib
import pkgutil
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

Source = TypeVar("Source", bound=Callable[..., Any])

_SOURCES: dict[str, Callable[..., Any]] = {}


def source(function: Source) -> Source:
    """Make a function available as `data=NAME`."""
    _SOURCES[function.__name__] = function
    return function


def is_path(data: str) -> bool:
    """Whether a word that names no source is meant as a file, rather than a mistyped name."""
    return bool(Path(data).suffix) or len(Path(data).parts) > 1 or Path(data).exists()


def sources() -> dict[str, Callable[..., Any]]:
    """Every source, by name."""
    for name in ("datamodules.published", "datamodules.systems"):
        for module in pkgutil.iter_modules(importlib.import_module(name).__path__):
            importlib.import_module(f"{name}.{module.name}")
    return dict(sorted(_SOURCES.items()))

"""Where series come from: the user's files, published data and simulated systems."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from datamodules.errors import UserError
    from datamodules.loading import load
    from datamodules.module import SeriesData
    from datamodules.systems.ode import simulate

__all__ = ["SeriesData", "UserError", "load", "simulate"]

_HOMES = {"SeriesData": "module", "UserError": "errors", "load": "loading", "simulate": "systems.ode"}


def __getattr__(name: str) -> Any:
    """Import on first use, so that help and mistakes are answered before torch has loaded."""
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)

"""Settings as the built-in types that a checkpoint or a config file can hold."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from datamodules.errors import UserError


def plain(value: Any) -> Any:
    """A setting as the built-in types that load with `weights_only=True`.

    >>> from pathlib import Path
    >>> plain({"size": (np.int64(3), Path("a"))})
    {'size': [3, 'a']}
    """
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, Sequence):
        return [plain(item) for item in value]
    raise UserError(f"A setting must be a number, text, list or dict, not a {type(value).__name__}.")

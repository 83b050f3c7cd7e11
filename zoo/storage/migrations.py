"""Bringing a checkpoint of an earlier format up to the present one, in memory."""

from collections.abc import Callable
from typing import Any

FORMAT = 2
KEY = "extreme_zoo"
Checkpoint = dict[str, Any]


def migrate(checkpoint: Checkpoint) -> None:
    """Change a checkpoint in place, one format at a time."""
    for version in range(checkpoint[KEY]["format"], FORMAT):
        _STEPS[version](checkpoint)
        checkpoint[KEY]["format"] = version + 1


def _from_1(checkpoint: Checkpoint) -> None:
    tensors = checkpoint["state_dict"]
    checkpoint["state_dict"] = {key.replace("_codec.", "_scaler."): value for key, value in tensors.items()}


_STEPS: dict[int, Callable[[Checkpoint], None]] = {1: _from_1}

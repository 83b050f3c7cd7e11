"""Settings and scores as YAML and JSON files."""

import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import yaml

from datamodules.errors import UserError
from datamodules.storage import write_text

CONFIG = "config.yaml"
NOW_AUTO = {"model.spectral_radius": 0.8, "model.input_scale": [0.2, 5.0], "model.precision": 32}


def write_yaml(path: Path, content: Mapping[str, Any]) -> None:
    write_text(path, yaml.safe_dump(dict(content), sort_keys=False, allow_unicode=True))


def read_yaml(path: Path) -> dict[str, Any]:
    try:
        content = yaml.safe_load(path.read_text(encoding="utf-8"))
    except (yaml.YAMLError, UnicodeDecodeError):
        content = None
    if not isinstance(content, dict):
        raise UserError(f"{path} is not a YAML file of settings.")
    return content


def differences(stored: Mapping[str, Any], config: Mapping[str, Any], keys: Sequence[str]) -> list[str]:
    """Which of the dotted settings under `keys` differ.

    A setting that a later release added does not count, nor does the data's path: its fingerprint stands for it.
    Nor does a default of release 0.1 that is now `auto`: for one step ahead, that is the same value.
    """
    old, new = (flatten({key: one.get(key) for key in keys}) for one in (stored, config))
    same = {"data.path", *(key for key, value in NOW_AUTO.items() if (old.get(key), new.get(key)) == (value, "auto"))}
    return [key for key, value in old.items() if new.get(key) != value and key not in same]


def flatten(config: Mapping[str, Any]) -> dict[str, Any]:
    """Nested settings under dotted keys.

    >>> flatten({"seed": 0, "model": {"units": 9}})
    {'seed': 0, 'model.units': 9}
    """
    flat: dict[str, Any] = {}
    for key, value in config.items():
        inner = flatten(value) if isinstance(value, Mapping) else {}
        flat |= {f"{key}.{name}": item for name, item in inner.items()} or {key: value}
    return flat


def write_json(path: Path, content: Mapping[str, Any]) -> None:
    write_text(path, json.dumps(content, indent=2, allow_nan=False) + "\n")


def read_json(path: Path) -> dict[str, Any]:
    """The file's object, or an empty one if it is missing or holds anything else."""
    try:
        content = json.loads(path.read_bytes())
    except (FileNotFoundError, NotADirectoryError, IsADirectoryError, ValueError):
        return {}
    return content if isinstance(content, dict) else {}

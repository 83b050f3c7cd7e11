"""The folder that a command writes."""

import json
import re
import shutil
import time
from collections.abc import Iterable, Mapping, Sequence
from itertools import count
from pathlib import Path
from typing import Any

import yaml

from datamodules.errors import UserError
from datamodules.storage import write_text

CONFIG = "config.yaml"
PLACES = ("out", "overwrite", "resume", "config")
"""Keys that say where a run goes rather than what it is. They are not stored."""
WORK = "unfinished"
"""The subfolder that holds the last finished epoch until a run is complete."""


def check_out(config: Mapping[str, Any], products: Iterable[str]) -> None:
    """Refuse an `out` that is a file, or that holds a run or any of the `products` (glob patterns), unasked."""
    if config["out"] is None:
        return
    out = Path(config["out"]).expanduser()
    if out.exists() and not out.is_dir():
        raise UserError(f"out={out} is a file. Give a folder.")
    if (found := _found(out, products)) and not config["overwrite"]:
        go_on = f"resume={out} to continue it, " if (out / WORK).exists() else ""
        raise UserError(
            f"{out} already holds a run ({found[0].name}). Give another out, {go_on}or overwrite=true to replace it."
        )


def open_folder(config: Mapping[str, Any], label: str, products: Iterable[str]) -> Path:
    """`out_folder`, with the config written into it. Only the `products` are ever removed."""
    check_out(config, products)
    out = out_folder(config, label)
    discard(out, products)
    write_yaml(out / CONFIG, {key: value for key, value in config.items() if key not in PLACES})
    return out


def out_folder(config: Mapping[str, Any], label: str) -> Path:
    """Create `out`, or a new folder under runs/ that is named after `label`."""
    out = _new_folder(label) if config["out"] is None else Path(config["out"]).expanduser()
    out.mkdir(parents=True, exist_ok=True)
    return out


def discard(out: Path, products: Iterable[str]) -> None:
    """Remove a run's files, and nothing else."""
    for path in _found(out, products):
        if path.is_dir():
            shutil.rmtree(path)
        else:
            path.unlink()


def output_file(config: Mapping[str, Any], suffixes: Sequence[str] = ()) -> Path:
    """The `out` of a command that writes one file."""
    out = Path(config["out"] or "").expanduser()
    if out.is_dir() or (suffixes and out.suffix.lower() not in suffixes):
        raise UserError(f"Give a file to write: {' or '.join(f'out=NAME{end}' for end in suffixes or ['.csv'])}.")
    if out.exists() and not config["overwrite"]:
        raise UserError(f"{out} exists. Give another out, or overwrite=true to replace it.")
    return out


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
    """
    old, new = (flatten({key: one.get(key) for key in keys}) for one in (stored, config))
    return [key for key, value in old.items() if new.get(key) != value and key != "data.path"]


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


def _found(out: Path, products: Iterable[str]) -> list[Path]:
    return list(dict.fromkeys(path for pattern in (CONFIG, *products) for path in out.glob(pattern)))


def _new_folder(label: str) -> Path:
    stem = re.sub(r"[^\w.-]+", "_", label)[:80] + time.strftime("-%Y%m%d-%H%M%S")
    for number in count(1):
        path = Path("runs", stem if number == 1 else f"{stem}-{number}")
        try:
            path.mkdir(parents=True)
        except FileExistsError:
            if not path.exists():
                raise
        else:
            break
    return path

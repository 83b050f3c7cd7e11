"""A detector's file: a zip of one JSON record, NumPy arrays without pickle, and the models' own checkpoints.

An object is stored as the attributes that its class lists in `STORED`. Their names and shapes are the format.
"""

import json
import tempfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from zipfile import ZIP_DEFLATED, BadZipFile, ZipFile

import cftime
import numpy as np
import pandas as pd
import torch

from datamodules.errors import UserError
from datamodules.model_calendars import calendar_of, elapsed, moved
from datamodules.storage import atomic
from zoo.core.forecaster import Forecaster
from zoo.storage import records

FORMAT, RECORD = 1, "detector.json"


class Archive:
    """Turns values into plain ones, and back, with what is not plain in a member of the zip."""

    def __init__(self, file: ZipFile, scratch: Path) -> None:
        self.file, self.scratch = file, scratch / "model.ckpt"

    def put(self, value: Any) -> Any:
        name = str(len(self.file.filelist))
        if hasattr(value, "STORED") or hasattr(value, "_fields"):
            return {"parts": {key: self.put(getattr(value, key)) for key in _parts(value)}}
        if isinstance(value, Forecaster):
            value.save(self.scratch)
            self.file.write(self.scratch, f"{name}.ckpt")
            return {"model": name}
        if isinstance(value, np.ndarray):
            with self.file.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, value, allow_pickle=False)
            return {"array": name}
        if isinstance(value, torch.Tensor):
            return {"tensor": self.put(value.numpy(force=True))}
        if isinstance(value, pd.Index):
            zone, calendar = getattr(value, "tz", None), calendar_of(value)
            ticks = elapsed(value) if calendar else (value.tz_convert(None) if zone else value).to_numpy()
            return {"index": self.put(ticks), "zone": zone and _zone_name(zone), "calendar": calendar}
        if isinstance(value, dict):
            return {"dict": {key: self.put(item) for key, item in value.items()}}
        if isinstance(value, list | tuple):
            return [self.put(item) for item in value]
        return value.item() if isinstance(value, np.generic) else value

    def get(self, stored: Any, new: Any = None) -> Any:
        """`new` is a fresh object of the same kind. It is filled, and an array must have its shape and type."""
        if isinstance(stored, list):
            return [self.get(item) for item in stored]
        if hasattr(new, "STORED"):
            for key in new.STORED:
                setattr(new, key, self.get(stored["parts"][key], getattr(new, key)))
            return new
        if hasattr(new, "_fields"):
            return type(new)(*(self.get(stored["parts"][key], getattr(new, key)) for key in new._fields))
        value = self._value(stored) if isinstance(stored, dict) else stored
        if isinstance(new, np.ndarray) and (value.shape, value.dtype) != (new.shape, new.dtype):
            raise ValueError(f"an array has the shape {value.shape}, not {new.shape}")
        return value

    def _value(self, stored: dict[str, Any]) -> Any:
        if "model" in stored:
            self.scratch.write_bytes(self.file.read(f"{stored['model']}.ckpt"))
            return records.load(self.scratch)
        if "array" in stored:
            with self.file.open(f"{stored['array']}.npy") as member:
                return np.lib.format.read_array(member, allow_pickle=False)
        if "tensor" in stored:
            return torch.from_numpy(self.get(stored["tensor"]))
        if "index" in stored:
            ticks = self.get(stored["index"])
            if stored["calendar"]:
                return moved(pd.Index([cftime.datetime(2001, 1, 1, calendar=stored["calendar"])] * len(ticks)), ticks)
            return pd.DatetimeIndex(ticks, tz="UTC").tz_convert(stored["zone"]) if stored["zone"] else pd.Index(ticks)
        return {key: self.get(item) for key, item in stored["dict"].items()}


def _parts(value: Any) -> tuple[str, ...]:
    return tuple(getattr(value, "STORED", None) or value._fields)


def _zone_name(zone: Any) -> str:
    try:
        return str(pd.Timestamp(0, tz=str(zone)).tz)
    except (LookupError, ValueError):
        raise UserError(
            f"The time zone {zone} has no name to store. Name it, as in timezone='Europe/Berlin'."
        ) from None


@contextmanager
def writing(path: str | Path) -> Iterator[tuple[Archive, dict[str, Any]]]:
    """Yields the archive, and its record to fill. The file is replaced atomically."""
    record: dict[str, Any] = {"format": FORMAT}
    with (
        atomic(Path(path).expanduser()) as partial,
        ZipFile(partial, "w", ZIP_DEFLATED, compresslevel=1) as file,
        tempfile.TemporaryDirectory() as scratch,
    ):
        yield Archive(file, Path(scratch)), record
        file.writestr(RECORD, json.dumps(record))


@contextmanager
def reading(path: Path) -> Iterator[tuple[Archive, dict[str, Any]]]:
    """Yields the archive and its record."""
    try:
        with ZipFile(path) as file, tempfile.TemporaryDirectory() as scratch:
            record = json.loads(file.read(RECORD))
            if record["format"] > FORMAT:
                raise UserError(
                    f"{path} has detector format {record['format']}, from a newer release; this one reads up to "
                    f"format {FORMAT}. Upgrade extreme-zoo."
                )
            yield Archive(file, Path(scratch)), record
    except UserError:
        raise
    except (BadZipFile, zlib.error, EOFError, LookupError, TypeError, ValueError, AttributeError) as error:
        raise UserError(f"{path} is damaged, or is no detector: {error}. Copy it again, or start anew.") from None

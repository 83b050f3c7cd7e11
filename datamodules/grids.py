"""From a name, a .npy or NetCDF file, or an array to a gridded field."""

import inspect
import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from datamodules.clock import Clock
from datamodules.errors import UserError, check_choice, unknown
from datamodules.field import Field, Lazy
from datamodules.loading import as_names, is_named, option_keys
from datamodules.model_calendars import calendar_of
from datamodules.reading.formats.netcdf import NETCDF, is_xarray, open_netcdf
from datamodules.reading.time.steps import find_step
from datamodules.sources import sources
from datamodules.storage import atomic

log = logging.getLogger(__name__)

_NUMPY = b"\x93NUMPY"


def is_field(data: Any) -> bool:
    """Whether `data` is a file or an array with three axes, or the name of a built-in field."""
    if is_named(data):
        return inspect.signature(sources()[data]).return_annotation is Field
    if isinstance(data, str | Path):
        path = Path(data).expanduser()
        if not is_netcdf(path):
            return _start(path) == _NUMPY and _mapped(path).ndim >= 3
        with open_netcdf(path, path.name) as dataset:
            return is_field(dataset)
    arrays = data.data_vars.values() if is_xarray(data) and hasattr(data, "data_vars") else [data]
    return isinstance(data, Field) or any(getattr(array, "ndim", 0) >= 3 for array in arrays)


def load_field(data: Any, resample: int | list[int] | None = None, **options: Any) -> Field:
    """Open what `is_field` accepts, without reading its values.

    Args:
        data: The field.
        resample: A factor to coarsen the grid by, or its new [rows, columns].
        options: The settings of a named field. For NetCDF, `target` names the variable and `time` its axis of
            time. For any file, `missing` gives numbers that mark land.
    """
    options = {key: value for key, value in options.items() if value is not None}
    named, path = is_named(data), Path(data).expanduser() if isinstance(data, str | Path) else None
    labelled = not named and (is_xarray(data) or (path is not None and is_netcdf(path)))
    keys = option_keys(data) if named else ["missing", *(["target", "time"] if labelled else [])]
    for key in options.keys() - keys:
        raise unknown("key for this field", f"data.{key}", [f"data.{one}" for one in (*keys, "resample")])
    missing = options.pop("missing", None)
    if named:
        field = sources()[data](**options)
    elif labelled:
        field = _from_xarray(data if path is None else open_netcdf(path, path.name), **options)
    elif isinstance(data, Field):
        field = data
    else:
        field = Field.from_array(_checked(np.asanyarray(data) if path is None else _mapped(path)))
    if missing is not None:
        field = _masked(field, missing)
    return field if resample is None else field.resampled(resample)


def is_netcdf(path: str | Path) -> bool:
    """Whether a file's first bytes are those of NetCDF."""
    return _start(Path(path).expanduser()).startswith(NETCDF)


def write_netcdf(field: Field, arrays: Mapping[str, np.ndarray], path: Path) -> None:
    """Write arrays [time, y, x] or [y, x] with the coordinates of a field that was read from NetCDF."""
    import xarray

    axes = {axis.name: axis for axis in (field.time, field.y, field.x)}
    dataset = xarray.Dataset({name: (list(axes)[-array.ndim :], array) for name, array in arrays.items()}, axes)
    with atomic(path) as scratch:
        dataset.to_netcdf(scratch)


def _start(path: Path) -> bytes:
    if not path.is_file():
        return b""
    with path.open("rb") as file:
        return file.read(len(_NUMPY))


def _mapped(path: Path) -> np.ndarray:
    try:
        return np.load(path, mmap_mode="r", allow_pickle=False)
    except (ValueError, EOFError) as error:
        raise UserError(f"{path.name} is damaged, or holds objects ({error}). Save plain numbers again.") from None


def _checked(values: Any) -> Any:
    if values.ndim != 3 or not values.size or values.dtype.kind not in "biuf":
        raise UserError(
            f"A field holds real numbers as [time, y, x], and this is {values.dtype} of shape {list(values.shape)}. "
            "Select one level or member first."
        )
    return values


def _masked(field: Field, missing: float | Sequence[float]) -> Field:
    marks = np.atleast_1d(missing)
    if marks.dtype.kind not in "iuf":
        raise UserError(f"data.missing={missing} is not possible: for a field it must be a number, or a list of them.")

    def part(*slices: slice) -> np.ndarray:
        values = field.read(*slices)
        return np.where(np.isin(values, [*marks, *marks.astype(np.float32)]), np.nan, values)

    return replace(field, values=Lazy(part))


def _from_xarray(data: Any, target: str | None = None, time: str | None = None) -> Field:
    array = _variable(data, target) if hasattr(data, "data_vars") else data
    if array.ndim > 3:
        array = array.squeeze(drop=True)
    axes = {str(name): array.get_index(name) for name in _checked(array).dims}
    if time is None:
        timed = (name for name, axis in axes.items() if axis.dtype.kind in "MO" or name.lower() in ("time", "t"))
        time = next(timed, next(iter(axes)))
    check_choice("data.time", time, axes)
    times = axes.pop(time)
    if not (times.is_monotonic_increasing and times.is_unique):
        raise UserError(f"The axis {time!r} does not rise from frame to frame. Sort it, or name another in data.time.")
    for name, axis in axes.items():
        axes[name] = (axis if axis.dtype.kind in "iuf" else pd.RangeIndex(len(axis))).rename(name)
    array, (y, x), clock = array.transpose(time, ...), axes.values(), _clock(times)
    year = clock.periods[-1] if clock.periods else None
    values = Lazy(lambda *slices: array[slices].to_numpy())
    return Field(values, times.rename(time), y, x, str(array.name or "value"), clock, year)


def _variable(dataset: Any, target: str | None) -> Any:
    gridded = [str(name) for name, array in dataset.data_vars.items() if array.ndim >= 3]
    names = as_names(target) or gridded
    if not gridded:
        raise UserError("The file has no variable over time and two axes of space, so it is no field.")
    if len(names) > 1:
        raise UserError(f"A field is one variable. Choose it with data.target: {', '.join(gridded)}.")
    check_choice("data.target", names[0], gridded)
    return dataset[names[0]]


def _clock(times: pd.Index) -> Clock:
    """The step of regular dates. Other frames are counted."""
    if len(times) < 3 or not (times.dtype.kind in "Miuf" or calendar_of(times)):
        return Clock()
    clock, faults = find_step(times, np.ones(len(times) - 1, dtype=bool))
    steps = np.diff(clock.position(times, times[0]))
    if not steps.max() <= 1.5 * steps.min():
        log.warning("The frames are not evenly spaced in time, and are read as if they were. Add missing ones as NaN.")
        return Clock()
    return clock if clock.periods and not faults.any() else Clock()

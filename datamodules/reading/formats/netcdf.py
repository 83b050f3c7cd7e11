"""Series at a point or at stations, from NetCDF files and xarray's objects."""

import math
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from datamodules.errors import UserError
from datamodules.model_calendars import calendar_of
from datamodules.reading.cells import Cells, Options, fold, setting
from datamodules.reading.formats.arrays import from_array, from_frame
from datamodules.reading.limits import check_shape

NETCDF = (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")


def is_xarray(data: Any) -> bool:
    return type(data).__module__.startswith("xarray")


def open_netcdf(source: Path | bytes, origin: str) -> Any:
    """A file as a Dataset, whose values are read when they are used."""
    extra = 'Install the extra: pip install ".[xarray]"'
    try:
        import netCDF4
        import xarray
    except ImportError:
        raise UserError(f"{origin} is a NetCDF file, which needs xarray. {extra}") from None
    try:
        if isinstance(source, bytes):
            source = xarray.backends.NetCDF4DataStore(netCDF4.Dataset("memory", memory=source))  # type: ignore[assignment]
        return xarray.open_dataset(source, cache=False, decode_timedelta=False)
    except (OSError, ValueError) as error:
        raise UserError(f"{origin} cannot be read as NetCDF ({str(error).splitlines()[0]}). Copy it again.") from None


def read_netcdf(data: bytes, origin: str, options: Options) -> Cells:
    with open_netcdf(data, origin) as dataset:
        return from_xarray(dataset, origin, options)


def from_xarray(data: Any, origin: str, options: Options) -> Cells:
    """The variables along time as columns. A further axis tells series apart."""
    is_array, wanted = not hasattr(data, "data_vars"), {fold(name) for name in options.wanted}
    dataset = (data.to_dataset(name=data.name or "value") if is_array else data).squeeze()
    along = {name: dataset[name] for name in (*dataset.sizes, *dataset.variables) if dataset[name].size > 1}
    timed = [name for name, one in along.items() if one.dtype.kind == "M" or calendar_of(one[..., :1].to_series())]
    timed = timed or [name for name in along if fold(name) in ("time", "t", "year", "date")]
    if not timed and (is_array or len(dataset.sizes) != 1):
        if is_array:
            return from_array(data.to_numpy(), origin)
        raise UserError(f"{origin} has no axis of time. Give it dates, or name it time.")
    time = min(timed, key=lambda name: (fold(name) not in wanted, along[name].ndim), default=None)
    axis = along[time].dims[-1] if time else next(iter(dataset.sizes))
    values = [name for name, one in dataset.data_vars.items() if axis in one.dims and name not in timed]
    if not values:
        raise UserError(f"{origin} has no variable along {axis!r}. It needs a value for each time.")
    leading = max(values, key=lambda name: (fold(name) in wanted, "bnds" not in str(name), along[name].ndim))
    places = [dim for dim in along[leading].dims if dim != axis]
    if len(places) > 1 and not wanted.issuperset(map(fold, places)):
        raise UserError(
            f"{origin} is a gridded field: `zoo detect` takes it. For a series in each cell, set "
            f"{setting('id', places)}."
        )
    kept = [name for name, one in along.items() if name in dataset.variables and {*one.dims} <= {axis, *places}]
    check_shape(origin, math.prod(along[leading].shape), len(kept))
    frame = dataset[kept].reset_coords()[kept].to_dataframe([*places, axis]).reset_index()
    for one in along.values():
        if one.attrs.get("sample_dimension") == axis and not places:  # Stations one after another, of these lengths.
            places = list(one.dims)
            frame[places[0]] = np.repeat(dataset[places[0]].to_numpy(), one.to_numpy().astype(int))
    names = [name for name in kept if along[name].dims == (*places,) and along[name].dtype.kind in "OSU"]
    for name in names:
        frame[name] = frame[name].map(lambda text: text.decode(errors="replace") if isinstance(text, bytes) else text)
    ids = [name for name in names if along[name].to_series().is_unique][:1] or places
    cells = replace(from_frame(frame, origin), unnamed=frozenset(["value"] * (is_array and not data.name)))
    return replace(cells, time=time and str(time), ids=(*map(str, ids),), values=(*map(str, values),))

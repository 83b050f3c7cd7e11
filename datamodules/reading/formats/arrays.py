"""Arrays and frames, from Python or from NumPy and MATLAB files."""

import io
import logging
import math
import warnings
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from datamodules.errors import UserError, listed
from datamodules.reading.cells import Cells, Options, distinct, fold
from datamodules.reading.limits import check_shape
from datamodules.reading.reshape import times_across
from datamodules.reading.time.dates import holds_dates

log = logging.getLogger(__name__)

_NUMERIC = {"double", "single", "logical"} | {f"{u}int{bits}" for u in ("", "u") for bits in (8, 16, 32, 64)}


def from_frame(source: pd.DataFrame | pd.Series, origin: str) -> Cells:
    """A frame's columns, after those levels of its index that have a name or may be time."""
    frame = source.to_frame("" if source.name is None else source.name) if isinstance(source, pd.Series) else source
    check_shape(origin, *frame.shape)
    names = [" ".join(map(str, name)) if isinstance(name, tuple) else name for name in frame.columns]
    if names == list(range(len(names))) or names == [""]:
        names = [""] * len(names)
    names = ["" if str(name).startswith("Unnamed: ") else name for name in names]
    columns, unnamed = (["value"], frozenset(["value"])) if names == [""] else distinct(names)
    result = frame.set_axis(columns, axis=1).reset_index(drop=True)
    time = None
    for level in reversed(range(frame.index.nlevels)):
        index = frame.index.get_level_values(level)
        if (name := _index_name(index, frame.index.nlevels > 1, columns)) is None:
            continue
        if name not in result or not pd.Index(result[name]).equals(index):
            name = f"{name} (index)" if name in result else name
            result.insert(0, name, index)
        if isinstance(index, pd.DatetimeIndex | pd.PeriodIndex):
            time = time or name
    return Cells(result, origin, unnamed=unnamed, time=time)


def _index_name(index: pd.Index, nested: bool, columns: list[str]) -> str | None:
    """The column that an index becomes, or None if it only labels the rows."""
    if index.name is not None:
        return str(index.name)
    years = index.dtype.kind == "i" and index.min() >= 1800 and index.max() <= 2100
    if years or index.dtype.kind in "fm" or holds_dates(pd.Series(index)):
        return "time"
    return "id" if nested or (index.dtype.kind == "O" and times_across(columns)) else None


def from_array(array: np.ndarray, origin: str) -> Cells:
    """An array of [time], [time, columns] or [series, time, columns], or one with named fields."""
    if array.dtype.names:
        return from_frame(pd.DataFrame(array.ravel()), origin)
    if not 1 <= array.ndim <= 3 or not array.size:
        raise UserError(
            f"{origin} has the shape {array.shape}. It must be [time], [time, columns] or [series, time, columns]."
        )
    flat = array.reshape(-1, array.shape[-1] if array.ndim > 1 else 1)
    if len(flat) == 1:
        flat = flat.T
    cells = from_frame(pd.DataFrame(_native(flat), copy=False), origin)
    if array.ndim == 3:
        cells.frame.insert(0, "id", np.arange(len(array)).repeat(len(flat) // len(array)))
    return replace(cells, is_array=True)


def read_npy(data: bytes, origin: str, options: Options) -> Cells:
    if b"'|O'" in data[:1024].partition(b"\n")[0]:
        raise UserError(f"{origin} holds Python objects, and loading them could run code. Save plain numbers.")
    return from_array(np.load(io.BytesIO(data), allow_pickle=False), origin)


def read_npz(data: bytes, origin: str, options: Options) -> Cells:
    """The arrays of an archive. Beside a `time`, a matrix with time along its rows is many series."""
    variables = {}
    with np.load(io.BytesIO(data), allow_pickle=False) as archive:
        for name in archive.files:
            try:
                variables[name] = np.asarray(archive[name])
            except ValueError:
                log.warning(f"{origin}: skipped {name!r}, which holds Python objects.")
    if list(variables) == ["arr_0"]:
        return from_array(variables["arr_0"], origin)
    time = variables.get("time")
    if time is not None and time.ndim in (1, 2):
        panels = [a.shape for a in variables.values() if a.ndim == 2 and a.shape[1] == time.shape[-1] > 1]
        if panels:
            shape = panels[0]
            variables = {
                name: np.broadcast_to(a, shape)[..., None] if a.shape in (shape, shape[1:]) else a
                for name, a in variables.items()
            }
    return _from_variables(variables, origin, options)


def read_mat(data: bytes, origin: str, options: Options) -> Cells:
    """The numeric variables of a MATLAB file."""
    from scipy.io import loadmat, whosmat  # Slow to import, and seldom needed.

    if data.startswith(b"MATLAB 7.3"):
        raise UserError(f"{origin} is in MATLAB's HDF5 format. Save it again with save(..., '-v7').")
    try:
        listing = [entry for entry in whosmat(io.BytesIO(data)) if entry[2] in _NUMERIC]
        check_shape(origin, sum(math.prod(shape) for _, shape, _ in listing), 1)
    except TypeError:  # SciPy cannot list a file that holds objects, though it can load one.
        pass
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # About objects, which are not read.
        contents = loadmat(io.BytesIO(data))
    variables = {
        name: array
        for name, array in contents.items()
        if isinstance(array, np.ndarray) and array.dtype.kind in "biufc" and not name.startswith("__")
    }
    return _from_variables(variables, origin, options)


def _from_variables(variables: Mapping[str, np.ndarray], origin: str, options: Options) -> Cells:
    """The variables of one length as columns. Time is a matrix's longer side; X gives X_0, X_1, …"""
    blocks = {}
    for name, array in variables.items():
        if array.size > 1 and array.ndim <= 3:
            matrix = array[:, None] if array.ndim == 1 else array
            blocks[name] = matrix.T if matrix.ndim == 2 and matrix.shape[0] < matrix.shape[1] else matrix
    if not blocks:
        raise UserError(f"{origin} holds no vectors or matrices of numbers. Save each column as one.")
    stems = {stem for name in options.wanted for stem in (fold(name), fold(name).rpartition("_")[0])}
    leading = max(blocks, key=lambda name: (fold(name) in stems, math.prod(blocks[name].shape[:-1])))
    rows = blocks[leading].shape[:-1]
    kept = {name: block for name, block in blocks.items() if block.shape[:-1] == rows}
    if others := [name for name in blocks if name not in kept]:
        log.info(f"{origin}: left out {listed(others)}, of another length than {listed(list(kept))}.")
    check_shape(origin, math.prod(rows), sum(block.shape[-1] for block in kept.values()))
    columns = {"id": np.arange(rows[0]).repeat(rows[1])} if len(rows) == 2 else {}
    for name, block in kept.items():
        for i in range(block.shape[-1]):
            columns[name if block.shape[-1] == 1 else f"{name}_{i}"] = _native(block[..., i].ravel())
    return Cells(pd.DataFrame(columns, copy=False), origin, is_array=True)


def _native(array: np.ndarray) -> np.ndarray:
    """In this machine's byte order, which pandas needs."""
    return array.astype(array.dtype.newbyteorder("="), copy=False)

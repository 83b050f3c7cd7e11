"""Opening a source, whose format its first bytes tell, whatever its name."""

import bz2
import gzip
import io
import lzma
import zipfile
from collections.abc import Callable
from difflib import get_close_matches
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from datamodules.errors import UserError
from datamodules.reading import limits
from datamodules.reading.arrays import from_array, from_frame, read_mat, read_npz
from datamodules.reading.cells import Cells, Options, listed, to_pandas
from datamodules.reading.text import read_text
from datamodules.reading.workbook import read_workbook

_PACKED: dict[bytes, Callable[..., Any]] = {b"\x1f\x8b": gzip.open, b"BZh9": bz2.open, b"\xfd7zXZ": lzma.open}
_GRIDDED = ", read only as a gridded field: `zoo detect` takes it. Save a series as CSV, Parquet or .npz"
_FOREIGN = {
    b"\xd0\xcf\x11\xe0": "an old or password-protected Excel workbook. Save it as plain .xlsx or CSV",
    b"\x89HDF": f"an HDF5 or NetCDF file{_GRIDDED}",
    b"CDF\x01": f"a NetCDF file{_GRIDDED}",
    b"CDF\x02": f"a NetCDF file{_GRIDDED}",
    b"%PDF": "a PDF document. Save the table as CSV",
}


def load(source: Any, options: Options) -> Cells:
    """The cells of a file, frame or array."""
    if isinstance(source, str | Path):
        path = Path(source).expanduser()
        cells = _parse(_read_bytes(path), path.name, options)
    elif isinstance(source, pd.DataFrame | pd.Series):
        cells = from_frame(source, "The data")
    elif hasattr(source, "__array__"):
        cells = from_array(np.asanyarray(source), "The array")
    else:
        raise UserError(f"Data must be a path, a DataFrame, a Series or an array, not {type(source).__name__}.")
    if cells.frame.empty:
        raise UserError(f"{cells.origin} is empty. It needs a row for each time.")
    return cells


def _read_bytes(path: Path) -> bytes:
    try:
        limits.check_bytes(path.name, path.stat().st_size)
        with path.open("rb") as file:
            return file.read() if path.is_file() else _drain(file, path.name)
    except FileNotFoundError:
        near = get_close_matches(path.name, [other.name for other in path.parent.glob("*")], n=1)
        hint = f"Did you mean {path.with_name(near[0])}?" if near else "Check the path."
        raise UserError(f"There is no file {path}. {hint}") from None
    except OSError as error:
        raise UserError(f"Cannot read {path}: {error.strerror}. Give the path of a file you may read.") from None


def _drain(stream: Any, origin: str) -> bytes:
    """Read a stream of unknown size, up to the limit."""
    buffer = io.BytesIO()
    while chunk := stream.read(1 << 24):
        buffer.write(chunk)
        limits.check_bytes(origin, buffer.tell(), at_least=True)
    return buffer.getvalue()


def _parse(data: bytes, origin: str, options: Options) -> Cells:
    for mark, what in _FOREIGN.items():
        if data.startswith(mark):
            raise UserError(f"{origin} is {what}.")
    readers = dict.fromkeys(_PACKED, _read_packed)
    readers |= {
        b"PK\x03\x04": _read_zip,
        b"PAR1": _read_parquet,
        b"\x93NUMPY": _read_npy,
        b"MATLAB ": read_mat,
    }
    reader = next((reader for mark, reader in readers.items() if data.startswith(mark)), None)
    if reader is None:
        return read_text(data, origin, options)
    try:
        return reader(data, origin, options)
    except (UserError, MemoryError):
        raise
    except Exception as error:  # Each library has its own errors for a damaged file.
        raise UserError(f"{origin} is damaged or cut short ({error}). Save or copy it again.") from error


def _read_packed(data: bytes, origin: str, options: Options) -> Cells:
    opener = next(opener for mark, opener in _PACKED.items() if data.startswith(mark))
    with opener(io.BytesIO(data)) as stream:
        return _parse(_drain(stream, origin), origin, options)


def _read_zip(data: bytes, origin: str, options: Options) -> Cells:
    """A workbook, a NumPy archive, or one zipped file."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        limits.check_bytes(origin, sum(member.file_size for member in archive.infolist()))
        names = [name for name in archive.namelist() if not name.endswith("/") and "__MACOSX" not in name]
        if "xl/workbook.xml" in names:
            return read_workbook(data, origin, options)
        if all(name.endswith(".npy") for name in names):
            return read_npz(data, origin, options)
        if len(names) == 1:
            return _parse(archive.read(names[0]), origin, options)
    raise UserError(f"{origin} is an archive of {listed(names, 4)}. Give one table, as CSV or .xlsx.")


def _read_parquet(data: bytes, origin: str, options: Options) -> Cells:
    import pyarrow.parquet  # Slow to import, and seldom needed.

    file = pyarrow.parquet.ParquetFile(io.BytesIO(data))
    limits.check_shape(origin, file.metadata.num_rows, file.metadata.num_columns)
    return from_frame(to_pandas(file.read(use_pandas_metadata=True)), origin)


def _read_npy(data: bytes, origin: str, options: Options) -> Cells:
    if b"'|O'" in data[:1024].partition(b"\n")[0]:
        raise UserError(f"{origin} holds Python objects, and loading them could run code. Save plain numbers.")
    return from_array(np.load(io.BytesIO(data), allow_pickle=False), origin)

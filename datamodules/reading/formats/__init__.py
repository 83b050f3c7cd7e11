"""The cells of any source. A file's first bytes tell its format, whatever its name."""

import io
import re
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from datamodules.errors import UserError
from datamodules.reading import limits
from datamodules.reading.bytes import PACKED, read_bytes, to_utf8, unpacked
from datamodules.reading.cells import Cells, Options, to_pandas
from datamodules.reading.formats.arrays import from_array, from_frame, read_mat, read_npy, read_npz
from datamodules.reading.formats.netcdf import NETCDF, from_xarray, is_xarray, read_netcdf
from datamodules.reading.formats.records import read_json
from datamodules.reading.formats.text import read_text
from datamodules.reading.formats.workbook import choose_table, read_workbook

_FOREIGN = {
    b"\xd0\xcf\x11\xe0": "an old or password-protected Excel workbook. Save it as plain .xlsx or CSV",
    b"%PDF": "a PDF document. Save the table as CSV",
}


def cells_of(source: Any, options: Options) -> Cells:
    """The cells of a file, frame or array."""
    if isinstance(source, str | Path):
        path = Path(source).expanduser()
        cells = _parse(read_bytes(path), path.name, options)
    elif isinstance(source, pd.DataFrame | pd.Series):
        cells = from_frame(source, "The data")
    elif is_xarray(source):
        cells = from_xarray(source, "The data", options)
    elif hasattr(source, "collect_schema") and hasattr(source, "collect"):  # A lazy frame of polars.
        cells = cells_of(source.collect(), options)
    elif hasattr(source, "__arrow_c_stream__") and hasattr(source, "columns"):
        cells = from_frame(to_pandas(pa.table(source)), "The data")
    elif hasattr(source, "__array__"):
        cells = from_array(np.asanyarray(source), "The array")
    else:
        raise UserError(f"Data must be a path, a data frame, a series or an array, not {type(source).__name__}.")
    if cells.frame.empty:
        raise UserError(f"{cells.origin} is empty. It needs a row for each time.")
    return cells


def _parse(data: bytes, origin: str, options: Options) -> Cells:
    for mark, what in _FOREIGN.items():
        if data.startswith(mark):
            raise UserError(f"{origin} is {what}.")
    if reader := next((reader for mark, reader in _BINARY.items() if data.startswith(mark)), None):
        try:
            return reader(data, origin, options)
        except (UserError, MemoryError):
            raise
        except Exception as error:  # Each library has its own errors for a damaged file.
            raise UserError(f"{origin} is damaged or cut short ({error}). Save or copy it again.") from error
    data = to_utf8(data, origin, options)
    if re.match(rb"\s*<(\?xml|!doctype|html|table)", data[:200], re.IGNORECASE):
        raise UserError(f"{origin} is XML or a web page, not a table. Save the data as CSV.")
    return (read_json if re.match(rb'\s*(\[\s*[\[{]|\{\s*")', data[:200]) else read_text)(data, origin, options)


def _read_zip(data: bytes, origin: str, options: Options) -> Cells:
    """A workbook, a NumPy archive, or a zipped table among its notes."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        limits.check_bytes(origin, sum(member.file_size for member in archive.infolist()))
        names = [name for name in archive.namelist() if not name.endswith("/") and "__MACOSX" not in name]
        if "xl/workbook.xml" in names:
            return read_workbook(data, origin, options)
        if all(name.endswith(".npy") for name in names):
            return read_npz(data, origin, options)
        if len(names) == 1:
            return _parse(archive.read(names[0]), origin, options)
        if "mimetype" in names or "[Content_Types].xml" in names:
            raise UserError(f"{origin} is an office document that is not read. Save the table as .xlsx or CSV.")
        heads = {name: archive.open(name).read(1 << 16) for name in names}
        texts = {name: None if head.startswith((*_BINARY,)) else head.decode("latin-1") for name, head in heads.items()}
        name, options = choose_table(texts, origin, options)
        return _parse(archive.read(name), f"{name} in {origin}", options)


def _read_parquet(data: bytes, origin: str, options: Options) -> Cells:
    import pyarrow.parquet  # Slow to import, and seldom needed.

    file = pyarrow.parquet.ParquetFile(io.BytesIO(data))
    limits.check_shape(origin, file.metadata.num_rows, file.metadata.num_columns)
    return from_frame(to_pandas(file.read(use_pandas_metadata=True)), origin)


_BINARY: dict[bytes, Callable[[bytes, str, Options], Cells]] = {
    **dict.fromkeys(PACKED, lambda data, origin, options: _parse(unpacked(data, origin), origin, options)),
    **dict.fromkeys(NETCDF, read_netcdf),
    b"PK\x03\x04": _read_zip,
    b"PAR1": _read_parquet,
    b"ARROW1": lambda data, origin, _: from_frame(to_pandas(pa.ipc.open_file(data).read_all()), origin),
    b"\x93NUMPY": read_npy,
    b"MATLAB ": read_mat,
}

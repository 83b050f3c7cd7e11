"""How much the reader takes, checked before the memory is spent."""

from datamodules.errors import UserError

MAX_BYTES = 2 * 10**9
MAX_COLUMNS = 10_000
MAX_VALUES = 200_000_000

# Bytes of memory at the peak, as benchmarks/reading.py measures them for clean CSV and for Parquet.
_PER_BYTE = 5
_PER_VALUE = 40


def check_bytes(origin: str, size: int, at_least: bool = False) -> None:
    """Refuse a file that holds, or unpacks to, too many bytes."""
    if size > MAX_BYTES:
        raise UserError(
            f"{origin} holds {'over ' * at_least}{size / 1e9:,.1f} GB, and the limit is {MAX_BYTES / 1e9:g} GB: "
            f"reading it would need about {_memory(size * _PER_BYTE)}. Keep only the rows and columns you need."
        )


def check_shape(origin: str, rows: int, columns: int, remedy: str = "Keep only what you need.") -> None:
    """Refuse a table with too many columns or values."""
    if columns > MAX_COLUMNS:
        limit, remedy = f"{MAX_COLUMNS:,} columns", f"Time must run down the rows. {remedy}"
    elif rows * columns > MAX_VALUES:
        limit = f"{MAX_VALUES:,} values"
    else:
        return
    raise UserError(
        f"{origin} has {rows:,} rows of {columns:,} columns, and the limit is {limit}: "
        f"reading it would need about {_memory(rows * columns * _PER_VALUE)}. {remedy}"
    )


def _memory(size: int) -> str:
    return f"{size / 1e9:,.1f} GB of memory" if size >= 1e9 else f"{size / 1e6:,.0f} MB of memory"

"""The one reader of users' data, and the one writer of CSV files."""

from datamodules.reading.reader import read
from datamodules.reading.writer import write_csv

__all__ = ["read", "write_csv"]

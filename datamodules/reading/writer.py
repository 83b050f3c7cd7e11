"""Writing a table as CSV."""

from pathlib import Path
from typing import TextIO

import pandas as pd

from datamodules.storage import atomic


def write_csv(frame: pd.DataFrame, destination: Path | TextIO) -> None:
    """Write the columns of `frame`; a path is replaced atomically."""
    if isinstance(destination, str | Path):
        with atomic(destination) as scratch:
            frame.to_csv(scratch, index=False)
    else:
        frame.to_csv(destination, index=False)

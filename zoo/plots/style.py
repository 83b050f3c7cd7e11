"""What all figures share."""

import io
from pathlib import Path
from typing import Any

import pandas as pd
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure

from datamodules.storage import atomic

TRUTH, MODEL, EXTREME, BASELINE = "#222222", "#0072b2", "#d55e00", "#999999"


class Shown(Figure):
    """A notebook draws a plain figure only after pyplot has been used, and pyplot would keep every figure alive."""

    def _repr_png_(self) -> bytes:
        self.savefig(picture := io.BytesIO(), format="png", dpi=90)
        return picture.getvalue()


def panels(rows: int = 1, columns: int = 1, size: tuple[float, float] = (9, 3.4), **options: Any) -> tuple[Figure, Any]:
    """A figure, and a flat array of its axes, each of `size` inches."""
    figure = Shown((size[0] * columns, size[1] * rows), layout="constrained")
    axes = figure.subplots(rows, columns, squeeze=False, **options).ravel()
    for axis in axes:
        axis.spines[["top", "right"]].set_visible(False)
    return figure, axes


def literal(text: object) -> str:
    """Users' text as it is: matplotlib would read what stands between dollar signs as a formula."""
    return str(text).replace("$", r"\$")


def time_axis(axis: Any, time: pd.Index) -> None:
    """Label the horizontal axis for dates or numbers."""
    if isinstance(time, pd.DatetimeIndex):
        axis.xaxis.set_major_formatter(ConciseDateFormatter(AutoDateLocator(), tz=time.tz))
    else:
        axis.set_xlabel("time")


def save(figure: Figure, path: Path) -> None:
    with atomic(path) as scratch:
        figure.savefig(scratch, dpi=110)

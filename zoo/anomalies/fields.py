"""Anomalies in a gridded field: a score for each cell, a map, and events."""

import tempfile
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd
from scipy.ndimage import median_filter
from tqdm import tqdm

from datamodules.errors import UserError, check_number
from datamodules.field import ALL, Field
from zoo.anomalies.events import Figures, event_table, measure, merge_alarms
from zoo.anomalies.settings import Settings, normal_rows
from zoo.anomalies.tiles import Task, Tile, score_tile, sea, tiles
from zoo.core.forecaster import Forecaster
from zoo.parallel import Workers

TILE, OVERLAP, WIDEST = 12, 2, 64
IN_MEMORY = 2**24
"""A result with more values than this lies in a temporary file."""


@dataclass(frozen=True, eq=False)
class FieldDetection:
    """The anomalies in a field. `zoo.detect` makes it. Arrays are [time, y, x], and NaN where there is no score.

    Attributes:
        field: The data.
        settings: The horizon and the windows that were used.
        forecast: What was forecast for each frame, `horizon` frames before it.
        error: Each cell's error.
        normality: Each cell's score.
        counts: The alarms in each cell, with the field's coordinates as the index and the columns. NaN on land.
        scores: time, error and normality of each frame: the mean error, and the lowest median score of 3 × 3
            cells, so that a lone cell makes no event.
        anomalies: Each event's start, end and lowest normality, and the coordinates where that was.
        metrics: Forecast errors beside naive ones, and with labels the scores against them.
    """

    field: Field
    settings: Settings
    forecast: np.ndarray
    error: np.ndarray
    normality: np.ndarray
    counts: pd.DataFrame
    scores: pd.DataFrame
    anomalies: pd.DataFrame
    metrics: Figures


def detect_field(
    field: Field, model: Forecaster, given: Mapping[str, Any], workers: Workers, trainer: dict[str, Any] | None = None
) -> FieldDetection:
    """Fit a model like `model` to each tile, and join the scores. `given` holds settings, `tile` and `overlap`."""
    given = dict(given)
    size, overlap = given.pop("tile", TILE), given.pop("overlap", OVERLAP)
    check_number("tile", size, 1, WIDEST, whole=True)
    check_number("overlap", overlap, 0, (WIDEST - size) // 2, whole=True)
    if model.bound:
        raise UserError("A checkpoint reads named columns, and a field needs a model for each tile. Give model=NAME.")
    if given.get("joint"):
        raise UserError("joint=true is for the columns of a series. A field is scored cell by cell.")
    if given.setdefault("score", "thesis") != "thesis" or "budget" in given:
        raise UserError("A field has the thesis's score. Leave out score= and budget=, and set alarm= instead.")
    pieces, normal = tiles(field.shape[1:], size, overlap), normal_rows(given.get("normal"), len(field.time))
    if normal == len(field.time):
        raise UserError(f"normal={given['normal']} leaves no frame to score. Lower it.")
    settings = Settings.of(given, normal, _sample(field, pieces, normal))
    # Events in different places follow each other closely, and should not run into one.
    settings = replace(settings, gap=given.get("gap", settings.horizon))
    time = field.time if field.clock.periods else pd.RangeIndex(len(field.time))
    common = time, field.clock, field.year, model, trainer, settings
    tasks = (Task(tile, field.read(ALL, *tile.area), *common, field.anomalies is not None) for tile in pieces)

    arrays: dict[str, np.ndarray] = defaultdict(lambda: _blank(field.shape))
    squares: dict[str, np.ndarray] = defaultdict(lambda: np.zeros(2))
    for outcome in tqdm(workers.map(score_tile, tasks), "Tiles", len(pieces), leave=False, disable=None, unit="tile"):
        for name, values in outcome.arrays.items():
            arrays[name][:, *outcome.core] = values
        for key, sums in outcome.squares.items():
            squares[key] += sums
    if not squares["detect/rmse_step"][1]:
        raise UserError(f"No cell has a value to score after the first {normal:,} frames. Lower normal=.")

    survey = _Survey(field, settings, arrays["error"], arrays["normality"])
    metrics = survey.figures("detect") | {key: float(np.sqrt(total / n)) for key, (total, n) in squares.items()}
    if field.anomalies is not None:
        metrics |= _Survey(field, settings, arrays["naive_error"], arrays["naive_normality"]).figures("moving_mean")
    scores = pd.DataFrame({"time": field.time, "error": survey.error, "normality": survey.normality})
    y, x = survey.places()
    anomalies = event_table(survey.events, field.time, survey.normality)
    anomalies[[field.y.name, field.x.name]] = pd.DataFrame({0: field.y[y], 1: field.x[x]})
    results = arrays["forecast"], arrays["error"], arrays["normality"]
    counts = pd.DataFrame(survey.counts, field.y, field.x)
    return FieldDetection(field, settings, *results, counts, scores.dropna(ignore_index=True), anomalies, metrics)


class _Survey:
    """What the cells' errors and scores say of each frame and of the whole record."""

    def __init__(self, field: Field, settings: Settings, error: np.ndarray, normality: np.ndarray) -> None:
        self.field, self.settings, self.cells = field, settings, normality
        self.error, self.normality = np.full((2, len(error)), np.nan)
        self.counts = np.full(error.shape[1:], np.nan)
        for frame, scores in enumerate(normality):
            if (scored := np.isfinite(scores)).any():
                self.error[frame] = error[frame][scored].mean(dtype=np.float64)
                self.normality[frame] = _smoothed(scores).min()
                self.counts[scored] = np.nan_to_num(self.counts[scored]) + (scores[scored] < settings.alarm)
        self.events = merge_alarms(self.normality, np.arange(len(error)), settings.alarm, settings.gap)

    def places(self) -> tuple[np.ndarray, ...]:
        """The row and the column of the least normal place in each event's least normal frame."""
        frames = (self.cells[rows[self.normality[rows].argmin()]] for rows in self.events)
        cells = [np.lexsort([frame.ravel(), _smoothed(frame).ravel()])[0] for frame in frames]
        return np.unravel_index(np.array(cells, dtype=np.int64), self.counts.shape)

    def figures(self, prefix: str) -> Figures:
        figures = measure(
            prefix, self.events, self.error, self.normality, self.field.anomalies, self.settings.tolerance
        )
        if (region := self.field.region) is not None and self.field.anomalies is not None:
            figures[f"{prefix}/iou"] = overlap_of_top(self.counts, region)
            start = self.field.anomalies[0, 0]
            alarms = (self.cells[start : start + self.settings.short] < self.settings.alarm).any(0)
            figures[f"{prefix}/iou_onset"] = float((alarms & region).sum() / max(1, (alarms | region).sum()))
        return figures


def overlap_of_top(counts: np.ndarray, region: np.ndarray) -> float | None:
    """The intersection over union of a region with as many cells of the highest counts. A tie goes against it.

    >>> overlap_of_top(np.array([5.0, 3.0, 3.0, 0.0]), np.array([True, True, False, False]))
    0.3333333333333333
    """
    counts, region = counts[np.isfinite(counts)], region[np.isfinite(counts)]
    top = np.lexsort([region, -counts])[: region.sum()]
    top = top[counts[top] > 0]
    both = region[top].sum()
    return float(both / (region.sum() + len(top) - both)) if region.any() else None


def _smoothed(scores: np.ndarray) -> np.ndarray:
    return median_filter(np.nan_to_num(scores, nan=1.0), 3, mode="mirror")


def _sample(field: Field, pieces: list[Tile], normal: int) -> np.ndarray:
    """The normal stretch [frames, cells] of up to four tiles that are spread over the field and not all land."""

    def found() -> Iterator[np.ndarray]:
        for group in np.array_split(np.arange(len(pieces)), 4):
            parts = (field.read(slice(normal), *pieces[i].core) for i in group)
            yield from islice((part[:, sea(part)] for part in parts if sea(part).any()), 1)

    if not (parts := list(found())):
        raise UserError(f"No cell has a value in half of the first {normal:,} frames. Check the variable, or normal=.")
    return np.hstack(parts)


def _blank(shape: tuple[int, int, int]) -> np.ndarray:
    if np.prod(shape) <= IN_MEMORY:
        return np.full(shape, np.nan, dtype=np.float32)
    with tempfile.TemporaryFile() as file:
        array = np.memmap(file, np.float32, "w+", shape=shape)
    array[:] = np.nan
    return array
